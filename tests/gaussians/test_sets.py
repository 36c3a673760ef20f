import math

import pytest
import torch
from torch.autograd import gradcheck
from torch.distributions import MultivariateNormal

from torch_optlik.functional import optimistic_log_prob, optimistic_set_log_prob

from .. import reference
from ..helpers import (
    DOUBLE,
    close,
    every_ball_for_sets,
    eye,
    loss_of,
    randn,
    random_covariance,
)


def loss_of_spectrum(spectrum, radius, divergence, dtype=DOUBLE):
    n = len(spectrum)
    xs = (n * torch.tensor(spectrum, dtype=DOUBLE)).sqrt().diag().to(dtype)
    moments = xs.new_zeros(1, n), torch.eye(n)[None]
    return loss_of(optimistic_set_log_prob(xs, *moments, radius, divergence=divergence)[0], n, n)


@pytest.mark.parametrize(
    ("spectrum", "radius", "fisher_rao", "kl"),
    [
        ([9], 0.5, 5.144725004, 3.268754717),
        ([4, 1.5, 0.2, 0], 0.5, 3.963146544, 2.889445236),
        ([1.2, 0.9, 1.1], 0.5, 3.172271221, 3.172271221),
        ([30, 5, 0.5], 1, 13.305700044, 8.165545113),
    ],
)
def test_reference_values(spectrum, radius, fisher_rao, kl):
    close(loss_of_spectrum(spectrum, radius, "fisher_rao"), fisher_rao)
    close(loss_of_spectrum(spectrum, radius, "kl"), kl)


@pytest.mark.slow
@pytest.mark.parametrize("divergence", ["fisher_rao", "kl"])
@pytest.mark.parametrize("radius", [1e-8, 1e-2, 1, 6, 50])
def test_matches_a_high_precision_solver(divergence, radius):
    solver = getattr(reference, f"{divergence}_spectrum")
    edge = math.exp(math.sqrt(2) * min(radius, 6))
    spectra = [[0, 0], [1e12, 3, 0], [1e-9, 1e-3, 40], [1, 1], [edge * 1.001, 1], [edge * 0.999, 1]]
    for spectrum in spectra:
        expected = float(solver(spectrum, radius))
        close(loss_of_spectrum(spectrum, radius, divergence), expected)
        close(loss_of_spectrum(spectrum, radius, divergence, torch.float32), expected, 1e-4)


@every_ball_for_sets
@pytest.mark.parametrize("n", [1, 6])
def test_a_repeated_row_scores_as_so_many_single_observations(ball, n):
    x, moments = 2 * randn(5, n), (randn(3, n), random_covariance(3, n), [0, 0.1, 2])
    for size in 1, 3, 9:
        found = optimistic_set_log_prob(x[:, None].expand(5, size, n), *moments, **ball)
        close(found, size * optimistic_log_prob(x, *moments, **ball))


@every_ball_for_sets
def test_radius_zero_is_the_sum_of_densities(ball):
    xs, loc, covariance = randn(2, 7, 4), randn(3, 4), random_covariance(3, 4)
    expected = MultivariateNormal(loc, covariance).log_prob(xs[..., None, :]).sum(1)
    close(optimistic_set_log_prob(xs, loc, covariance, 0, **ball), expected)


@pytest.mark.parametrize(
    ("divergence", "ambiguity"),
    [("kl", "joint"), ("kl", "covariance"), ("fisher_rao", "covariance")],
)
def test_a_large_ball_gives_the_maximum_likelihood(divergence, ambiguity):
    xs, loc = randn(30, 3), randn(1, 3)
    mean = xs.mean(0) if ambiguity == "joint" else loc[0]
    best = MultivariateNormal(mean, (xs - mean).T @ (xs - mean) / 30)
    found = optimistic_set_log_prob(
        xs, loc, eye(3)[None], 20, divergence=divergence, ambiguity=ambiguity
    )
    close(found[0], best.log_prob(xs).sum())


@every_ball_for_sets
def test_a_mask_gives_sets_of_unequal_size(ball):
    xs, moments = randn(4, 6, 4), (randn(2, 4), random_covariance(2, 4), 0.6)
    sizes = [6, 3, 1]
    expected = [optimistic_set_log_prob(xs[i, :m], *moments, **ball) for i, m in enumerate(sizes)]
    mask = torch.arange(6) < torch.tensor([*sizes, 0])[:, None]
    padded = xs.masked_fill(~mask[..., None], math.nan).requires_grad_()
    found = optimistic_set_log_prob(padded, *moments, mask=mask, **ball)
    close(found, torch.stack([*expected, torch.zeros(2)]))
    found.sum().backward()
    assert padded.grad.isfinite().all() and not padded.grad[~mask].any()


@pytest.mark.slow
@every_ball_for_sets
@pytest.mark.parametrize("case", ["few", "many", "repeated", "many and flat", "equal eigenvalues"])
def test_gradients(ball, case):
    xs = {
        "few": randn(2, 3),
        "many": randn(8, 3),
        "repeated": randn(1, 3).repeat(2, 1),
        "many and flat": randn(8, 3) * torch.tensor([1, 0, 1]),
        "equal eigenvalues": 3 * eye(3),
    }[case]
    radius = torch.tensor([0.2, 4.0], dtype=DOUBLE)
    inputs = [t.requires_grad_() for t in (xs, 0 * randn(2, 3), eye(3).repeat(2, 1, 1), radius)]
    assert gradcheck(lambda *tensors: optimistic_set_log_prob(*tensors, **ball), inputs)


@pytest.mark.parametrize("argument", range(4))
def test_second_derivatives_are_refused(argument):
    inputs = [randn(4, 3), randn(2, 3), random_covariance(2, 3), torch.ones(2, dtype=DOUBLE)]
    leaf = inputs[argument].requires_grad_()
    (gradient,) = torch.autograd.grad(
        optimistic_set_log_prob(*inputs).sum(), leaf, create_graph=True
    )
    with pytest.raises(NotImplementedError, match="second derivatives"):
        gradient.sum().backward()


def test_second_derivatives_of_mean_ambiguity():
    inputs = [t.requires_grad_() for t in (randn(4, 3), randn(2, 3), random_covariance(2, 3))]
    assert torch.autograd.gradgradcheck(
        lambda *tensors: optimistic_set_log_prob(*tensors, 0.3, ambiguity="mean"), inputs
    )


@every_ball_for_sets
def test_a_nan_stays_in_its_set_and_vmap_agrees(ball):
    xs, moments = randn(3, 2, 4), (randn(2, 4), random_covariance(2, 4), 0.6)
    expected = torch.func.vmap(lambda rows: optimistic_set_log_prob(rows, *moments, **ball))(xs)
    xs[0, 0, 0] = math.nan
    found = optimistic_set_log_prob(xs, *moments, **ball)
    assert found[0].isnan().all()
    close(found[1:], expected[1:])


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((3, 2), {"ambiguity": "joint"}, "single observations, not sets"),
        ((2,), {}, r"xs must have shape \(\.\.\., M, 2\)"),
        ((0, 2), {}, "at least one row"),
        ((3, 2), {"mask": torch.ones(3)}, "mask must be boolean"),
        ((3, 2), {"mask": torch.ones(2).bool()}, r"mask must be boolean with shape \(3,\)"),
    ],
)
def test_refusals(shape, options, message):
    with pytest.raises(ValueError, match=message):
        optimistic_set_log_prob(randn(*shape), randn(1, 2), eye(2)[None], 0.5, **options)


def test_repeated_rows_in_float32_and_a_large_ball():
    x, moments = 1000 * torch.randn(5), (torch.zeros(1, 5), torch.eye(5)[None], 50)
    found = optimistic_set_log_prob(x.expand(3, 5), *moments)
    close(found, 3 * optimistic_log_prob(x.double(), *moments), 1e-4)


@every_ball_for_sets
def test_a_long_set_keeps_the_digits_of_its_faint_axes(ball):
    """In a scatter matrix, float32 would round them away."""
    rows = randn(5, 200, 4) * torch.tensor([1, 1, 1e-2, 1e-3]) @ torch.linalg.qr(randn(4, 4)).Q
    xs, moments = rows.float(), (torch.zeros(1, 4), torch.eye(4)[None])
    expected = optimistic_set_log_prob(xs.double(), *moments, 30, **ball)
    close(optimistic_set_log_prob(xs, *moments, 30, **ball), expected, 1e-4)


@every_ball_for_sets
@pytest.mark.parametrize("size", [3, 16, 40])
@pytest.mark.parametrize("distance", [10, 1e3, 2e5])
def test_a_far_set_keeps_its_own_spread_in_float32(ball, size, distance):
    """A large ball reaches the set, and then the score rests on that spread."""
    xs = torch.randn(8, size, 16) + distance * torch.randn(8, 1, 16)
    moments = torch.randn(3, 16), random_covariance(3, 16).float(), [1, 10, 50]
    expected = optimistic_set_log_prob(xs.double(), *moments, **ball) / size
    close(optimistic_set_log_prob(xs, *moments, **ball) / size, expected, 1e-4)
