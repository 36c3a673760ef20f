import itertools
import math
import random

import pytest
import torch

from torch_optlik._solvers import scalar
from torch_optlik.functional import optimistic_log_prob

from .. import reference
from ..helpers import DOUBLE, close, every_ball, loss_of

PUBLISHED = [
    (2, 0, 0.3, -0.600000000, -1.372493712, -0.600000000, -1.372493712),
    (2, 9, 0.5, 5.045626965, 2.841591330, 4.474935193, 1.763644654),
    (10, 1, 0.03, 0.872720779, -0.019609503, 0.859447118, -0.122809546),
    (10, 25, 1, 6.424102587, 1.657375598, 5.626731835, 0.578065899),
    (64, 500, 2, 29.455309115, 1.993016913, 28.497850434, 0.931152036),
    (512, 10000, 5, -55.460706210, -46.516068012, -56.481308046, -47.577337388),
]


def score(q, n, radius, dtype=DOUBLE, **ball):
    x = torch.zeros(n, dtype=dtype)
    x[0] = math.sqrt(q)
    moments = x.new_zeros(1, n), x.new_ones(1, n)
    return optimistic_log_prob(x, *moments, radius, covariance_type="diag", **ball)[0]


def expected_score(q, n, radius, **ball):
    return -(reference.loss(q, n, radius, **ball) + n * math.log(2 * math.pi)) / 2


@pytest.mark.parametrize("row", PUBLISHED)
def test_reference_values(row):
    n, q, radius, *values = row
    balls = itertools.product(["covariance", "joint"], ["fisher_rao", "kl"])
    for (ambiguity, divergence), value in zip(balls, values, strict=True):
        found = score(q, n, radius, divergence=divergence, ambiguity=ambiguity)
        assert loss_of(found, n).item() == pytest.approx(value, abs=1e-9)


@pytest.mark.slow
@every_ball
@pytest.mark.parametrize("n", [1, 2, 7, 2048])
def test_matches_a_high_precision_solver(ball, n):
    draw = random.Random(n)
    slow = ball == {"divergence": "fisher_rao", "ambiguity": "joint"}
    cases = list(itertools.product([0, 1, 1e12], [1e-8, 10 if slow else 50]))
    cases += [
        (10 ** draw.uniform(-3, 12), 10 ** draw.uniform(-3, 1)) for _ in range(5 if slow else 25)
    ]
    for q, radius in cases:
        expected = expected_score(q, n, radius, **ball)
        close(score(q, n, radius, **ball), expected, 1e-9)
        close(score(q, n, radius, torch.float32, **ball), expected, 1e-4)


@pytest.mark.slow
@every_ball
@pytest.mark.parametrize("n", [1, 2, 3, 10, 30, 2048])
def test_the_fixed_steps_suffice_on_a_dense_grid(ball, n, monkeypatch):
    q = torch.cat([torch.zeros(1), torch.logspace(-12, 12, 300), torch.logspace(12, 38, 60)])
    radius = torch.cat([torch.tensor([0, 1e-30, 1e-12]), torch.logspace(-8, 1.69, 60)])[:, None]

    def scores(dtype):
        loss = scalar.optimistic_loss(q.to(dtype), n, radius.to(dtype), **ball)
        return -(loss + n * math.log(2 * math.pi)) / 2

    single, double = scores(torch.float32), scores(DOUBLE)
    monkeypatch.setattr(scalar, "_newton_steps", lambda q: 20)
    converged = scores(DOUBLE)
    close(double, converged, 1e-11)
    close(single[:, q <= 1e12], converged[:, q <= 1e12], 1e-4)
    close(single[:-1], converged[:-1], 1e-3)


@pytest.mark.parametrize("divergence", ["fisher_rao", "kl"])
@pytest.mark.parametrize("q", [1e-300, 1e30, 1e100, 1e300])
def test_extreme_distances_in_float64(divergence, q):
    ball = {"divergence": divergence, "ambiguity": "covariance"}
    for n, radius in itertools.product([5, 10], [1e-6, 1, 50]):
        close(score(q, n, radius, **ball), expected_score(q, n, radius, **ball))


@pytest.mark.parametrize("radius", [1e3, 1e6])
def test_large_kl_radii(radius):
    ball = {"divergence": "kl", "ambiguity": "covariance"}
    for q, n in itertools.product([0, 3, 1e12], [1, 2, 300]):
        close(score(q, n, radius, **ball), expected_score(q, n, radius, **ball))


@every_ball
def test_a_distance_that_overflows_scores_minus_infinity(ball):
    for n, radius in itertools.product([1, 3, 20], [0, 0.5, 50]):
        assert score(1e60, n, radius, torch.float32, **ball) == -math.inf
        assert score(math.nan, n, radius, torch.float32, **ball).isnan()


@pytest.mark.parametrize("n", [1, 2, 50, 2048])
def test_the_joint_fisher_rao_optimum_is_the_only_stationary_point(n):
    v = torch.linspace(-60, 60, 3000, dtype=DOUBLE)[:, None]
    curve = scalar._JointCurve(v, torch.logspace(-6, 14, 100, dtype=DOUBLE), n)
    assert (curve.radius.diff(dim=0) > 0).all()


SOLVED = [("fisher_rao", "covariance"), ("kl", "covariance"), ("fisher_rao", "joint")]


@pytest.mark.parametrize("ball", SOLVED, ids="-".join)
@pytest.mark.parametrize("n", [1, 2, 5, 8, 30, 2048])
def test_the_quick_first_derivatives_hold_in_float32(ball, n):
    q, radius = torch.logspace(-6, 12, 200), torch.logspace(-3, 1.69, 40)[:, None]

    def slopes(dtype, create_graph):
        inputs = [t.to(dtype).clone().requires_grad_() for t in torch.broadcast_tensors(q, radius)]
        loss = scalar.optimistic_loss(inputs[0], n, inputs[1], *ball)
        return torch.autograd.grad(loss.sum(), inputs, create_graph=create_graph)

    found, expected = slopes(torch.float32, False), slopes(DOUBLE, True)
    close(found[0].log(), expected[0].log(), 1e-4)
    close(found[1], expected[1], 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("ball", SOLVED, ids="-".join)
@pytest.mark.parametrize("order", [2, 3, 4, 5])
@pytest.mark.parametrize("argument", [0, 1], ids=["q", "radius"])
def test_each_derivative_is_the_slope_of_the_one_before(ball, order, argument):
    def derivative(count, step):
        inputs = [torch.tensor(value, dtype=DOUBLE) for value in ([0.3, 3, 40], [0.7, 0.4, 1.5])]
        inputs[argument].add_(step).requires_grad_()
        value = scalar.optimistic_loss(inputs[0], 6, inputs[1], *ball)
        for _ in range(count):
            (value,) = torch.autograd.grad(value.sum(), inputs[argument], create_graph=True)
        return value

    slope = (derivative(order - 1, 1e-5) - derivative(order - 1, -1e-5)) / 2e-5
    close(derivative(order, 0), slope, 1e-7)
