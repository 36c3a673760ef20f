import math

import pytest
import torch
from scipy.optimize import minimize
from torch.distributions import MultivariateNormal, kl_divergence

from torch_optlik import FisherRaoHead, geometry

from ..helpers import (
    close,
    every_ball,
    every_ball_for_sets,
    eye,
    make_head,
    randn,
    random_covariance,
)


def shoot(velocity, n):
    """The exponential map of the whole Gaussian manifold at N(0, I), after Eriksen (1987)."""
    a, b = velocity[..., :n], velocity[..., n:].reshape(*velocity.shape[:-1], n, n)
    b = (b + b.mT) / 2
    length = (a.square().sum(-1) + b.square().sum((-2, -1)) / 2).sqrt()
    generator = velocity.new_zeros(*velocity.shape[:-1], 2 * n + 1, 2 * n + 1)
    generator[..., :n, :n], generator[..., n + 1 :, n + 1 :] = -b, b
    generator[..., :n, n], generator[..., n, :n] = a, a
    generator[..., n + 1 :, n], generator[..., n, n + 1 :] = -a, -a

    def at_distance(distance):
        flow = torch.matrix_exp(generator * (distance / length)[..., None, None])
        covariance = flow[..., :n, :n].inverse()
        mean = (covariance @ flow[..., :n, n : n + 1])[..., 0]
        return MultivariateNormal(mean, (covariance + covariance.mT) / 2)

    return at_distance


def divergence_from(nominal, other, ball):
    if ball["divergence"] == "kl":
        return kl_divergence(nominal, other)
    if ball["ambiguity"] == "mean":
        return (2 * kl_divergence(nominal, other)).sqrt()
    return geometry.fisher_rao_distance(nominal.covariance_matrix, other.covariance_matrix)


@every_ball
@pytest.mark.parametrize("n", [1, 4])
def test_the_maximiser_attains_the_value(ball, n):
    loc = randn(3, n)
    head = make_head(ball, loc, random_covariance(3, n), [0, 0.3, 2])
    x = torch.cat([3 * randn(5, n), loc]).reshape(2, 4, n)
    best = head.optimistic_gaussian(x)
    assert best.batch_shape == (2, 4, 3)
    close(best.log_prob(x[..., None, :]), head(x))


@every_ball_for_sets
@pytest.mark.parametrize("size", [1, 2, 9])
def test_the_maximiser_of_a_set_lies_in_the_ball_and_attains_the_value(ball, size):
    loc, covariance, xs = randn(3, 4), random_covariance(3, 4), 2 * randn(5, size, 4)
    head = make_head(ball, loc, covariance, [0.01, 0.3, 3])
    mask = torch.rand(5, size) < torch.linspace(1, 0.5, size)
    best = head.optimistic_set_gaussian(xs, mask)
    rows = best.log_prob(xs.transpose(0, 1)[..., None, :])
    close((rows * mask.T[..., None]).sum(0), head.set_log_prob(xs, mask))
    assert (
        divergence_from(MultivariateNormal(loc, covariance), best, ball) < head.radius + 1e-9
    ).all()
    if ball["ambiguity"] == "covariance":
        close(best.loc, loc.expand(5, 3, 4))
    if ball["ambiguity"] == "mean":
        close(best.covariance_matrix, covariance.expand(5, 3, 4, 4))


@pytest.mark.slow
@every_ball
def test_no_random_member_of_the_ball_beats_the_value(ball):
    n, radius, x = 2, 0.5, 2 * randn(6, 2)
    velocity = randn(20_000, n + n * n)
    velocity[:, :n] *= ball["ambiguity"] != "covariance"
    members = shoot(velocity, n)(torch.rand(20_000) * (radius if ball["divergence"] != "kl" else 2))
    if ball["ambiguity"] == "mean":
        members = MultivariateNormal(randn(20_000, n) / 2, eye(n))
    inside = torch.ones(20_000, dtype=torch.bool)
    if ball != {"divergence": "fisher_rao", "ambiguity": "joint"}:
        inside = divergence_from(MultivariateNormal(0 * x[0], eye(n)), members, ball) <= radius
    rivals = members.log_prob(x[:, None])[:, inside].amax(1)
    margin = make_head(ball, 0 * x[:1], eye(n)[None], radius)(x)[:, 0] - rivals
    assert (margin > -1e-12).all() and (margin < 0.4).all()


@pytest.mark.slow
@pytest.mark.parametrize(("n", "radius"), [(1, 0.7), (2, 0.2), (2, 3.0), (3, 1.5)])
def test_joint_fisher_rao_matches_a_search_of_the_whole_manifold(n, radius):
    x = 3 * randn(n)

    def objective(values):
        velocity = torch.tensor(values, requires_grad=True)
        loss = -shoot(velocity, n)(radius).log_prob(x)
        return loss.item(), torch.autograd.grad(loss, velocity)[0].numpy()

    starts = randn(4, n + n * n).numpy()
    searches = [minimize(objective, v, jac=True, options={"gtol": 1e-10}) for v in starts]
    winner = min(searches, key=lambda search: search.fun)
    head = FisherRaoHead.from_moments(0 * x[None], eye(n)[None], radius, ambiguity="joint")
    close(head(x)[0], -winner.fun, 1e-8)
    best, found = head.optimistic_gaussian(x), shoot(torch.tensor(winner.x), n)(radius)
    close(best.loc[0], found.loc, 1e-5)
    close(best.covariance_matrix[0], found.covariance_matrix, 1e-5)


@every_ball
def test_an_ill_conditioned_maximiser_is_still_a_valid_gaussian(ball):
    head = make_head(ball, torch.zeros(1, 3), torch.eye(3)[None], 50)
    assert head.optimistic_gaussian(1e4 * torch.randn(4, 3)).scale_tril.isfinite().all()


def test_the_maximiser_refuses_nan_and_too_many_rows(monkeypatch):
    head = FisherRaoHead(2, 3)
    with pytest.raises(ValueError, match=r"must be finite, but those at \[1\]"):
        head.optimistic_gaussian(torch.tensor([[0, 0], [math.nan, 0]]))
    monkeypatch.setenv("TORCH_OPTLIK_MAX_BYTES", "1000")
    with pytest.raises(MemoryError, match="fewer rows"):
        head.optimistic_gaussian(torch.zeros(100, 2))
