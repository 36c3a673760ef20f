import math

import pytest
import torch

from torch_optlik import FisherRaoHead
from torch_optlik.functional import optimistic_set_log_prob
from torch_optlik.geometry import (
    descent_constants,
    fisher_rao_distance,
    geodesic,
    projected_geodesic_descent,
)

from ..helpers import DOUBLE, close, eye, loss_of, randn, random_covariance


def problem(n, rows, radius, spread=2.0):
    """Three problems, and their exact values."""
    xs, center = spread * randn(3, rows, n), random_covariance(n)
    exact = optimistic_set_log_prob(xs, 0 * center[:1], center[None], radius)[:, 0]
    return xs.mT @ xs / rows, center, loss_of(exact, n, rows)


def loss(scatter, covariance):
    return (scatter * covariance.inverse()).sum((-2, -1)) + covariance.logdet()


@pytest.mark.slow
@pytest.mark.parametrize("rows", [1, 2, 3, 4, 5, 40])
@pytest.mark.parametrize(
    ("radius", "spread"), [(0, 1), (1e-6, 1), (0.3, 2), (2, 0.01), (5, 1), (5, 1e3)]
)
def test_agrees_with_the_exact_solver_at_every_rank(rows, radius, spread):
    scatter, center, exact = problem(5, rows, radius, spread)
    result = projected_geodesic_descent(scatter, center, radius)
    assert result.converged.all()
    close(result.value, exact, 1e-6)
    close(loss(scatter, result.covariance), result.value, 1e-8)
    assert (fisher_rao_distance(result.covariance, center) <= radius + 1e-8).all()
    assert result.history.shape == (result.iterations.max() + 1, 3)


def test_units_change_neither_the_steps_nor_the_optimum():
    scatter, center, exact = problem(4, 2, 1.0)
    units = torch.tensor([1e-9, 1e-3, 1, 1e7], dtype=DOUBLE).diag()
    result = projected_geodesic_descent(units @ scatter @ units, units @ center @ units, 1.0)
    close(result.value - 2 * units.logdet(), exact, 1e-6)
    assert result.iterations.equal(projected_geodesic_descent(scatter, center, 1.0).iterations)


@pytest.mark.slow
@pytest.mark.parametrize("steps", [5, 200])
@pytest.mark.parametrize(("n", "rows", "radius"), [(1, 1, 0.5), (4, 1, 0.1), (4, 9, 1.5)])
def test_the_corrected_bound_of_the_theorem_holds(n, rows, radius, steps):
    scatter, center, exact = problem(n, rows, radius)
    result = projected_geodesic_descent(
        scatter, center, radius, max_iter=steps, step_size="theorem", tol=0
    )
    bound = descent_constants(scatter, center, radius, max_iter=steps).gap_bound
    assert (result.value - exact > -1e-9).all() and (result.value - exact <= bound).all()
    assert (result.value < result.history[0]).all()


def test_the_printed_bound_of_the_theorem_fails():
    radius, tanh = 0.5, math.tanh(math.sqrt(2))
    gamma = math.exp(math.sqrt(2)) / math.sqrt(2) / 100**2 * (1.5 * math.exp(0.5**0.5) - 1)
    step = 2**0.25 * math.sqrt(radius * tanh / 200) / gamma
    result = projected_geodesic_descent(
        150 * eye(1), 100 * eye(1), radius, max_iter=199, step_size=step, tol=0
    )
    promised = 2**1.75 * radius**1.5 * gamma / math.sqrt(200 * tanh)
    assert result.value - (1 + math.log(150)) > 1000 * promised


def test_the_constants_bound_the_slope_and_the_curvature():
    scatter, center, _ = problem(3, 10, 0.8)
    constants = descent_constants(scatter, center, 0.8, max_iter=1)
    for _ in range(10):
        far = random_covariance(2, 3)
        a, b = geodesic(center, far, 0.8 / fisher_rao_distance(center, far))
        length, values = fisher_rao_distance(a, b), [loss(scatter, c) for c in (a, b)]
        curvature = 4 * (sum(values) - 2 * loss(scatter, geodesic(a, b, 0.5))) / length**2
        assert (constants.strong_convexity <= curvature).all()
        assert (curvature <= constants.smoothness).all()
        assert ((values[0] - values[1]).abs() <= constants.gradient_bound * length).all()


def test_the_average_is_the_geodesic_one():
    scatter, center, _ = problem(3, 2, 1.0)

    def run(steps, average):
        return projected_geodesic_descent(
            scatter, center, 1.0, max_iter=steps, step_size=0.01, tol=0, average=average
        ).covariance

    close(run(2, True), geodesic(geodesic(center, run(1, False), 1 / 2), run(2, False), 1 / 3))


def test_the_papers_stopping_rule():
    scatter, center, _ = problem(5, 1, 1.0)
    result = projected_geodesic_descent(scatter[0], center, 1.0, stop="improvement", tol=1e-4)
    improvement = (result.history.diff() / result.history[1:]).abs()
    assert result.converged and improvement[-1] < 1e-4 <= improvement[:-1].min()


def test_it_says_when_it_did_not_converge():
    scatter, center, _ = problem(5, 1, 3.0)
    with pytest.warns(RuntimeWarning, match="did not converge on 3 of 3"):
        assert not projected_geodesic_descent(scatter, center, 3.0, max_iter=2).converged.any()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"scatter": -eye(2)}, "scatter must be positive semi-definite"),
        ({"center": 0 * eye(2)}, "center must be positive definite"),
        ({"radius": -1}, "radius must be from 0"),
        ({"max_iter": 0}, "max_iter must be a positive integer"),
        ({"step_size": 0}, "step_size must be a finite number above 0"),
        ({"step_size": 1e9}, "step_size or radius is too large"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(ValueError, match=message):
        projected_geodesic_descent(
            **{"scatter": 3 * eye(2), "center": eye(2), "radius": 1} | change
        )


@pytest.mark.parametrize("method", ["forward", "set_log_prob"])
def test_the_geodesic_head_has_the_exact_values_and_gradients(method):
    moments, x = (randn(3, 4), random_covariance(3, 4), [0.05, 0.5, 20]), 2 * randn(2, 3, 4)
    results = []
    for solver in "geodesic", "exact":
        head = FisherRaoHead.from_moments(*moments, solver=solver, learn_radius=True)
        scores = getattr(head, method)(x.requires_grad_())
        results.append([scores, *torch.autograd.grad(scores.sum(), [x, *head.parameters()])])
    close(results[0][0], results[1][0], 1e-6)
    for found, expected in zip(*results, strict=True):
        close(found, expected, 1e-3)
