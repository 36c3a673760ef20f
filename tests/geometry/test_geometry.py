import copy
import math
import pickle

import numpy as np
import pytest
import scipy.linalg
import torch
from torch.autograd import gradcheck
from torch.distributions import MultivariateNormal

from torch_optlik.geometry import (
    FisherRaoBall,
    fisher_rao_distance,
    geodesic,
    kl_divergence,
    project_to_ball,
)

from ..helpers import DOUBLE, close, eye, randn, random_covariance

# isort: split
import geoopt  # Without TorchScript, it loads only after our `geometry`.


def test_distance_matches_generalised_eigenvalues_and_geoopt():
    a, b = random_covariance(4, 6), random_covariance(6)
    expected = [np.linalg.norm(np.log(scipy.linalg.eigvalsh(m, b))) / math.sqrt(2) for m in a]
    close(fisher_rao_distance(a, b), expected)
    close(geoopt.SymmetricPositiveDefinite().dist(a, b) / math.sqrt(2), expected)


def test_distance_is_invariant_under_inversion_and_units():
    a, b = random_covariance(2, 5)
    units = torch.logspace(-8, 8, 5, dtype=DOUBLE).diag()
    for other in (a.inverse(), b.inverse()), (units @ a @ units, units @ b @ units), (b, a):
        close(fisher_rao_distance(*other), fisher_rao_distance(a, b))


def test_kl_matches_torch():
    a, b = random_covariance(3, 5), random_covariance(2, 1, 5)
    normals = (MultivariateNormal(0 * randn(5), covariance) for covariance in (a, b))
    close(kl_divergence(a, b), torch.distributions.kl_divergence(*normals))


def test_the_geodesic_is_geoopts():
    (a, b), t = random_covariance(2, 5), torch.tensor([0, 0.3, 1, 1.5], dtype=DOUBLE)
    manifold = geoopt.SymmetricPositiveDefinite()
    close(geodesic(a, b, t), manifold.expmap(a, t[:, None, None] * manifold.logmap(a, b)))


def test_the_projection_is_the_nearest_point_of_the_ball():
    center, points = random_covariance(4), random_covariance(3, 4)
    radius = torch.tensor([0, 0.5, 30], dtype=DOUBLE)
    projected, distance = (
        project_to_ball(points, center, radius),
        fisher_rao_distance(points, center),
    )
    close(fisher_rao_distance(projected, center), distance.minimum(radius))
    # The triangle inequality allows no shorter move.
    close(fisher_rao_distance(projected, points), (distance - radius).clamp(min=0))


@pytest.mark.slow
@pytest.mark.parametrize("spectrum", [[2.0, 2, 2], [3.0, 3, 0.5], [1.1, 1, 1], [4.0, 2, 0.3]])
def test_gradients_at_repeated_eigenvalues(spectrum):
    a, b = torch.tensor(spectrum, dtype=DOUBLE).diag().requires_grad_(), eye(3).requires_grad_()
    number = torch.tensor(0.3, dtype=DOUBLE, requires_grad=True)
    assert gradcheck(fisher_rao_distance, (a, b)) and gradcheck(kl_divergence, (a, b))
    assert gradcheck(project_to_ball, (a, b, number)) and gradcheck(geodesic, (a, b, number))


def test_gradients_at_the_centre_are_finite_and_second_ones_are_refused():
    a = eye(3).requires_grad_()
    total = fisher_rao_distance(a, eye(3)) + project_to_ball(a, eye(3), 0.5).trace()
    (gradient,) = torch.autograd.grad(total, a, create_graph=True)
    close(gradient, eye(3))
    with pytest.raises(NotImplementedError, match="second derivatives"):
        gradient.sum().backward()


@pytest.mark.parametrize(
    ("a", "message"),
    [
        (torch.zeros(2, 2), "a must be positive definite"),
        (torch.ones(2, 3), r"a must have shape \(\.\.\., n, n\)"),
        (torch.eye(3), "same size"),
        (torch.eye(2).repeat(3, 1, 1), "broadcast"),
    ],
)
def test_bad_matrices_are_named(a, message):
    with pytest.raises(ValueError, match=message):
        fisher_rao_distance(a, torch.eye(2).repeat(2, 1, 1))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, DOUBLE])
@pytest.mark.parametrize("rate", [0.05, 1e4])
@pytest.mark.parametrize(
    ("optimiser", "options"),
    [("RiemannianSGD", {}), ("RiemannianSGD", {"momentum": 0.9}), ("RiemannianAdam", {})],
)
def test_a_parameter_stays_in_the_ball(optimiser, options, rate, dtype):
    ball = FisherRaoBall(random_covariance(2, 4).to(dtype), torch.tensor([0.2, 1.5]))
    point = geoopt.ManifoldParameter(ball.origin(), manifold=ball)
    steps = getattr(geoopt.optim, optimiser)([point], lr=rate, stabilize=5, **options)
    for _ in range(20):
        steps.zero_grad()
        (1e3 * torch.randn_like(point) * point).sum().backward()
        steps.step()
        assert (ball.dist(point, ball.center) <= ball.radius + 1e-4).all()
    assert (ball.dist(point, ball.center) > 0.05).all()


def test_riemannian_sgd_finds_the_optimistic_likelihood():
    ball = FisherRaoBall(eye(2), 0.5)
    point, x = geoopt.ManifoldParameter(eye(2), manifold=ball), 3 * eye(2)[0]
    optimiser = geoopt.optim.RiemannianSGD([point], lr=0.1)
    for _ in range(60):
        optimiser.zero_grad()
        (loss := x @ point.inverse() @ x + point.logdet()).backward()
        optimiser.step()
    close(loss, 5.045626965)


def test_the_metric_the_gradient_and_the_transport_agree():
    ball = FisherRaoBall(random_covariance(4), 3)
    (x, y), (u, v) = ball.random(2, 4, 4), ball.proju(None, randn(2, 4, 4) / 50)
    close(ball.inner(x, ball.egrad2rgrad(x, u), v), (u * v).sum())
    close(ball.dist(x, ball.expmap(x, u)), ball.norm(x, u))
    close(ball.transp(x, y, v), geoopt.SymmetricPositiveDefinite().transp(x, y, v))


def test_points_outside_are_refused_and_any_matrix_can_be_projected():
    ball = FisherRaoBall(eye(2), 0.5)
    for matrix in 0 * eye(2), 3 * eye(2), -eye(2), torch.tensor([[1, 0.3], [0, 1]]):
        assert not ball.check_point_on_manifold(matrix)
        assert ball.check_point_on_manifold(ball.projx(matrix))


def test_a_parameter_survives_copies_and_casts():
    ball, model = FisherRaoBall(random_covariance(3).float(), 0.5), torch.nn.Module()
    model.point = geoopt.ManifoldParameter(ball.projx(100 * torch.eye(3)), manifold=ball)
    widened = copy.deepcopy(copy.deepcopy(model).to(DOUBLE))
    for other in copy.deepcopy(model), pickle.loads(pickle.dumps(model)), widened:
        other.point.trace().neg().backward()
        geoopt.optim.RiemannianAdam(other.parameters(), lr=10).step()
        close(fisher_rao_distance(other.point, ball.center), 0.5, 1e-5)


def test_autocast_does_not_reach_the_geometry():
    a, b = random_covariance(2, 4).float()
    with torch.autocast("cpu"):
        distance = fisher_rao_distance(project_to_ball(a, b, 0.5), b)
    close(distance, 0.5, 1e-5)


def test_expmap_stays_in_the_ball_and_logmap_inverts_it_with_a_gradient_everywhere():
    center, step = random_covariance(3), 0.1 * random_covariance(3)
    ball, plain = FisherRaoBall(center, 6.0), geoopt.SymmetricPositiveDefinite()
    for inside in step, 4 * center:
        close(ball.expmap(center, inside), plain.expmap(center, inside))
        close(ball.logmap(center, ball.expmap(center, inside)), inside)
    close(ball.dist(ball.expmap(center, 1e4 * step), center), 6.0, 1e-6)
    point = center.clone().requires_grad_()
    (ball.logmap(center, point) * step).sum().backward()
    close(point.grad, step)  # at the centre, the logarithm's derivative is the identity


@pytest.mark.slow
@pytest.mark.parametrize("radius", [0, 15, 1e3])
def test_random_points_of_any_ball_pass_its_check_in_float32(radius):
    ball = FisherRaoBall(random_covariance(4).float(), radius)
    points = ball.random(200, 4, 4)
    assert all(ball.check_point_on_manifold(point) for point in points)
    assert ball.dist(points, ball.center).median() >= min(radius, 15) / 3
