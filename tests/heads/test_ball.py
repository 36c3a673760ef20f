import itertools
import math

import pytest
import torch
from torch.autograd import gradcheck
from torch.distributions import MultivariateNormal

from torch_optlik import FlexibleQDA, GaussianBall
from torch_optlik.functional import optimistic_log_prob, optimistic_set_log_prob

from ..helpers import (
    DOUBLE,
    Operations,
    blobs,
    close,
    every_ball,
    every_ball_for_sets,
    every_structure,
    eye,
    randn,
    random_covariance,
)

# The batch shapes of loc, covariance, radius and the observations
SHAPES = [
    ((), (), (), ()),
    ((3,), (), (), (2, 1)),
    ((), (2, 1), (3,), ()),
    ((2, 3), (3,), (2, 1), (3,)),
]


def problem(shapes, *observation):
    loc, covariance, radius, x = shapes
    return (
        randn(*loc, 4),
        random_covariance(*covariance, 4),
        randn((*radius,)).abs(),
        randn(*x, *observation),
    )


def one_by_one(function, shapes, *tensors, **ball):
    """`function` is one of `functional`'s, called for a single class at a time."""
    batch = torch.broadcast_shapes(*shapes)
    pairs = zip(tensors, shapes, strict=True)
    loc, covariance, radius, x = (t.expand((*batch, *t.shape[len(shape) :])) for t, shape in pairs)
    indices = itertools.product(*map(range, batch))
    scores = [function(x[i], loc[i][None], covariance[i][None], radius[i], **ball) for i in indices]
    return torch.cat(scores).view(batch)


@every_ball
@pytest.mark.parametrize("shapes", SHAPES)
def test_rows_broadcast(ball, shapes):
    *moments, x = problem(shapes, 4)
    balls = GaussianBall(*moments, **ball)
    expected = one_by_one(optimistic_log_prob, shapes, *moments, x, **ball)
    close(balls.log_prob(x), expected)
    close(balls.optimistic_gaussian(x).log_prob(x), expected)
    batch = torch.broadcast_shapes(*shapes[:3])
    assert balls.batch_shape == balls.radius.shape == balls.loc.shape[:-1] == batch
    assert balls.covariance.shape == (*batch, 4, 4)


@pytest.mark.slow
@every_ball_for_sets
@pytest.mark.parametrize("shapes", SHAPES)
@pytest.mark.parametrize("size", [3, 9])
def test_masked_sets_broadcast(ball, shapes, size):
    *moments, xs = problem(shapes, size, 4)
    balls, kept = GaussianBall(*moments, **ball), xs[..., 1:, :].clone()
    expected = one_by_one(optimistic_set_log_prob, shapes, *moments, kept, **ball)
    xs[..., 0, :] = math.nan
    mask = ~xs[..., 0].isnan()
    close(balls.set_log_prob(xs, mask), expected)
    best = balls.optimistic_set_gaussian(xs, mask)
    close(sum(best.log_prob(row) for row in kept.unbind(-2)), expected)


@every_ball
def test_radius_zero_is_the_density_and_gradients_are_right(ball):
    *inputs, x = problem(SHAPES[-1], 4)
    expected = MultivariateNormal(*inputs[:2]).log_prob(x)
    close(GaussianBall(*inputs[:2], 0, **ball).log_prob(x), expected, 1e-7)

    def score(loc, covariance, radius, x):
        return GaussianBall(loc, covariance, radius, **ball).log_prob(x)

    assert gradcheck(score, [t.requires_grad_() for t in (*inputs, x)], fast_mode=True)


def test_no_matrix_is_copied_for_each_row():
    balls, x = GaussianBall(randn(5, 30), random_covariance(5, 30), 0.5), randn(200, 1, 30)
    with Operations() as operations:
        balls.log_prob(x)
        balls.set_log_prob(x.view(100, 1, 2, 30))
    assert operations.largest <= 100 * 5 * 3 * 30  # two rows of spread, and the mean


def test_dtypes_and_autocast():
    loc, covariance, x = torch.randn(3, 4), random_covariance(3, 4).float(), torch.randn(3, 4)
    with torch.autocast("cpu", torch.bfloat16):
        found = GaussianBall(loc, covariance, [0.1, 0.2, 0.3]).log_prob(x)
    wide = GaussianBall(loc, covariance, [0.1, 0.2, 0.3]).log_prob(x.double())
    assert (found.dtype, wide.dtype) == (torch.float32, DOUBLE)
    close(found, wide, 1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: GaussianBall(randn(3), eye(2), 1), r"shapes \(\.\.\., n\) and .*got \(3,\)"),
        (lambda: GaussianBall(randn(3, 2), eye(2), [1, 2]), "and radius must have batch shapes"),
        (lambda: GaussianBall(randn(2), torch.ones(5, 2, 2), 1), "matrix 0 is not.*shrinkage"),
        (lambda: GaussianBall(randn(2) / 0, eye(2), 1), "loc must be finite"),
        (lambda: GaussianBall(randn(2), eye(2), -1), "radius must be from 0 to 50"),
        (lambda: GaussianBall(randn(3, 2), eye(2), 1).log_prob(randn(5, 2)), r"got \(5,\), \(3,\)"),
        (lambda: GaussianBall(randn(2), eye(2), 1).set_log_prob(randn(2)), "xs must have shape"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@every_structure
def test_a_classifiers_balls_are_in_the_units_of_the_data(covariance_type):
    x, y = blobs([40, 30, 20], 5, dtype=DOUBLE)
    x = (x + 10) * torch.tensor([1e-3, 1, 50, 1, 0])  # the last column is left out
    options = {"normalize": False, "linear": False, "radius": [0.1, 0.5, 1], "dtype": DOUBLE}
    model = FlexibleQDA.from_data(x, y, covariance_type=covariance_type, **options)
    for form in model, model.freeze():
        balls = form.class_balls()
        close(balls.loc, torch.stack([x[y == c].mean(0) for c in range(3)]))
        close(balls.log_prob(x[:, None]) / model.temperature + model.priors.log(), model(x), 1e-7)
        assert (balls.covariance[:, 4, 4] > 1e8 * x.var(0).max()).all()


def test_balls_that_do_not_exist_or_fit_are_refused():
    with pytest.raises(ValueError, match="normalize=False"):
        FlexibleQDA(3, 2, normalize=True).class_balls()
    with pytest.raises(MemoryError, match="One dense covariance for each class"):
        FlexibleQDA(2048, 1000, covariance_type="diag").class_balls()


@pytest.mark.parametrize("shapes", [*SHAPES, ((1, 2, 1), (), (), (3, 1, 5))])
def test_pieces_score_as_the_whole_does(shapes, monkeypatch):
    *moments, xs = problem(shapes, 6, 4)
    balls, mask = GaussianBall(*moments), torch.rand(xs.shape[:-1]) < 0.7
    expected = balls.set_log_prob(xs, mask), balls.log_prob(xs[..., 0, :])
    monkeypatch.setattr("torch_optlik._heads.ball.chunk_elements", lambda like: 8)
    close(balls.set_log_prob(xs, mask), expected[0])
    close(balls.log_prob(xs[..., 0, :]), expected[1])


@pytest.mark.slow
@pytest.mark.parametrize("batch", [(120,), (10, 12)])
def test_many_observations_take_bounded_memory(batch, monkeypatch):
    balls, xs = GaussianBall(randn(50, 8), eye(8), 0.5), randn(*batch, 1, 4, 8)
    monkeypatch.setattr("torch_optlik._heads.ball.chunk_elements", lambda like: 4000)
    with torch.no_grad(), Operations() as operations:
        balls.set_log_prob(xs)
        balls.log_prob(xs[..., 0, :])
    assert operations.largest <= 10_000
