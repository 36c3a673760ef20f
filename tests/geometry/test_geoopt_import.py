"""When geoopt is loaded, and that it runs on a torch without TorchScript, such as 2.16."""

import subprocess
import sys

import pytest

from ..helpers import FIXTURES

PROGRAM = """
import sys, torch

for name in "script", "trace", "freeze":
    vars(torch.jit).pop(name, None)

import torch_optlik

x, y = torch.randn(30, 3), torch.arange(30) % 2
torch_optlik.KLHead(3, 2).set_log_prob(x)
torch_optlik.FlexibleQDA.from_data(x, y, rule="paper", radius=0.5)
torch_optlik.SetQDA(3, 2)(x[None])
assert "geometry" in dir(torch_optlik) and not hasattr(torch_optlik, "geography")
assert not hasattr(sys.modules["torch_optlik._ball"], "__path__")
assert "geoopt" not in sys.modules

if sys.argv[1] == "pickle":
    ball = torch.load(sys.argv[2], weights_only=False)["ball"]
    assert type(ball) is torch_optlik.geometry.FisherRaoBall
else:
    ball = torch_optlik.geometry.FisherRaoBall(torch.eye(2), 0.5)
assert "geoopt" in sys.modules and not hasattr(torch.jit, "script")

import geoopt

point = geoopt.ManifoldParameter(ball.origin(), manifold=ball)
point.trace().backward()
geoopt.optim.RiemannianAdam([point], lr=10.0).step()
assert abs(ball.dist(point, ball.center) - 0.5) < 1e-4

# These reach the matrix functions that geoopt would script at their first use.
wide = torch.tensor([[2.0, 1.0], [1.0, 2.0]])
root = geoopt.linalg.sym_inv_sqrtm1(wide)
assert torch.allclose(root @ wide @ root, torch.eye(2), atol=1e-5)
assert torch.allclose(geoopt.linalg.sym_logm(wide).matrix_exp(), wide, atol=1e-5)
descent = torch_optlik.geometry.projected_geodesic_descent
assert descent(wide, torch.eye(2), 0.5, average=True, tol=0.01).converged
assert not hasattr(torch.jit, "script")
"""


def run(first_use):
    command = [sys.executable, "-c", PROGRAM, first_use, FIXTURES / "format_1_models.pt"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=FIXTURES.parents[1])
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_geoopt_loads_at_the_first_use_of_geometry_and_needs_no_torchscript():
    run("attribute")


@pytest.mark.slow
def test_an_old_pickle_of_a_ball_loads_geoopt_too():
    run("pickle")
