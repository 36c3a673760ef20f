import math
from functools import partial

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.distributions import MultivariateNormal

from torch_optlik import KLHead
from torch_optlik.functional import class_moments, optimistic_log_prob

from .helpers import (
    DOUBLE,
    Operations,
    blobs,
    close,
    every_ball,
    every_covariance_type,
    eye,
    randn,
    random_covariance,
)


def problem(n=4, n_classes=3, rows=6):
    return 2 * randn(rows, n), randn(n_classes, n), random_covariance(n_classes, n)


@every_ball
@pytest.mark.parametrize("n", [1, 5])
def test_radius_zero_is_the_gaussian_density_with_its_gradients(ball, n):
    inputs = x, loc, covariance = [t.requires_grad_() for t in problem(n)]
    found = optimistic_log_prob(*inputs, 0.0, **ball)
    expected = MultivariateNormal(loc, covariance).log_prob(x[:, None])
    close(found, expected, 1e-12)
    gradients = [torch.autograd.grad(value.sum(), inputs) for value in (found, expected)]
    for ours, theirs in zip(*gradients, strict=True):
        close(ours, theirs)


@pytest.mark.slow
@every_ball
@pytest.mark.parametrize("n", [1, 3])
@pytest.mark.parametrize("identity", [False, True])
def test_first_and_second_derivatives(ball, n, identity):
    x, loc, covariance = problem(n, 2, 3)
    covariance = eye(n).repeat(2, 1, 1) if identity else covariance
    radius = torch.tensor([0.05, 1.3], dtype=DOUBLE)
    inputs = [t.requires_grad_() for t in (x, loc, covariance, radius)]

    def function(*tensors):
        return optimistic_log_prob(*tensors, **ball)

    assert gradcheck(function, inputs, check_forward_ad=True)
    assert gradgradcheck(function, inputs)


@pytest.mark.slow
@every_ball
@pytest.mark.parametrize("n", [1, 3])
@pytest.mark.parametrize("radius", [0.0, 0.4])
def test_derivatives_at_the_mean(ball, n, radius):
    _, loc, covariance = problem(n)
    assert gradgradcheck(
        lambda x: optimistic_log_prob(x, loc, covariance, radius, **ball),
        loc.clone().requires_grad_(),
    )
    inputs = [t.float().requires_grad_() for t in (loc, loc, covariance, torch.tensor(radius))]
    gradients = torch.autograd.grad(optimistic_log_prob(*inputs, **ball).sum(), inputs)
    assert all(gradient.isfinite().all() for gradient in gradients)


@every_ball
@pytest.mark.parametrize("radius", [0, 1e-8, 1, 50])
def test_float32_gradients_follow_float64_near_and_far(ball, radius):
    x = (randn(7, 4) * torch.logspace(-3, 6, 7)[:, None]).float()
    gradients = []
    for dtype in torch.float32, DOUBLE:
        rows = x.to(dtype, copy=True).requires_grad_()
        scores = optimistic_log_prob(rows, torch.zeros(1, 4), torch.eye(4)[None], radius, **ball)
        gradients += torch.autograd.grad(scores.sum(), rows)
    close(*gradients, 1e-3)


@every_ball
def test_affine_invariance(ball):
    x, loc, covariance = problem()
    matrix, offset = randn(4, 4), randn(4)
    moved = x @ matrix.T + offset, loc @ matrix.T + offset, matrix @ covariance @ matrix.T
    expected = optimistic_log_prob(x, loc, covariance, 0.7, **ball) - matrix.slogdet().logabsdet
    close(optimistic_log_prob(*moved, 0.7, **ball), expected)


@every_ball
def test_the_value_grows_with_the_radius(ball):
    inputs = problem()
    radii = [0, *torch.logspace(-6, 1.6, 30).tolist()]
    growth = torch.stack([optimistic_log_prob(*inputs, r, **ball) for r in radii]).diff(dim=0)
    assert (growth >= 0).all() and (growth[0] > 0).all()


@every_ball
def test_a_batch_equals_a_loop_with_a_radius_for_each_class(ball):
    (x, loc, covariance), radii = problem(), [0.0, 0.2, 3.0]
    looped = [
        [optimistic_log_prob(row, loc[[c]], covariance[[c]], radii[c], **ball) for c in range(3)]
        for row in x
    ]
    found = optimistic_log_prob(x.reshape(2, 3, 4), loc, covariance, radii, **ball)
    close(found, torch.tensor(looped, dtype=DOUBLE).reshape(2, 3, 3), 1e-12)


@every_covariance_type
@pytest.mark.parametrize("gradients", [False, True])
def test_chunks_and_triangle_blocks_give_the_gaussian_density(covariance_type, gradients):
    x, loc, full = problem(n=70, n_classes=5, rows=2000)
    variances = full.diagonal(dim1=1, dim2=2)
    given, dense = {
        "full": (full, full),
        "tied": (full[0], full[0]),
        "diag": (variances, variances.diag_embed()),
    }[covariance_type]
    with torch.set_grad_enabled(gradients):
        found = optimistic_log_prob(x, loc, given, 0, covariance_type=covariance_type)
    close(found, MultivariateNormal(loc, dense).log_prob(x[:, None]))


@pytest.mark.parametrize("covariance_type", ["tied", "diag"])
def test_derivatives_of_the_structured_types(covariance_type):
    x, loc, full = problem(3, 2, 3)
    covariance = full[0] if covariance_type == "tied" else full.diagonal(dim1=1, dim2=2)
    inputs = [t.clone().requires_grad_() for t in (x, loc, covariance)]

    def function(*tensors):
        return optimistic_log_prob(*tensors, 0.4, covariance_type=covariance_type)

    assert gradcheck(function, inputs) and gradgradcheck(function, inputs)


def test_float32_far_from_the_origin_and_from_other_classes():
    x, loc, covariance = problem()
    offsets = torch.tensor([5000.0, 5000, -5000])[:, None]
    inputs = [t.float() for t in (x + 5000, loc + offsets, covariance)]
    expected = optimistic_log_prob(*(t.double() for t in inputs), 0.5)
    close(optimistic_log_prob(*inputs, 0.5), expected, 1e-5)


@every_ball
def test_a_nan_row_stays_in_its_row(ball):
    x, *moments = problem()
    expected = optimistic_log_prob(x, *moments, 0.5, **ball)
    x[0, 1] = math.nan
    found = optimistic_log_prob(x, *moments, 0.5, **ball)
    assert found[0].isnan().all()
    close(found[1:], expected[1:], 0)


def test_no_tensor_has_rows_by_classes_by_a_matrix():
    shapes = (1024, 256), (100, 256), (100, 256, 256)
    inputs = [torch.empty(shape, device="meta", requires_grad=True) for shape in shapes]
    with Operations() as operations:
        optimistic_log_prob(*inputs, 0.5).sum().backward()
    assert operations.largest <= 1024 * 100 * 256


def test_asymmetry_by_rounding_is_accepted():
    x, loc, covariance = problem()
    rounded = covariance * (1 + 1e-7 * randn(3, 4, 4))
    close(*(optimistic_log_prob(x, loc, c, 1) for c in (rounded, covariance)), 1e-5)


def spoil(index, value):
    def change(tensor):
        tensor[index] = value
        return tensor

    return change


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("x", lambda x: x[:, :3], r"x must have shape \(\.\.\., 4\).*got \(6, 3\)"),
        ("x", lambda x: x.numpy(), "x must be a torch.Tensor; got ndarray"),
        ("x", lambda x: x * 1j, "x must be real"),
        ("loc", lambda loc: loc[0], "loc must have shape"),
        ("loc", spoil((2, 0), math.inf), "loc must be finite, but class 2"),
        ("covariance", lambda c: c[0], r"covariance must have shape \(3, 4, 4\)"),
        ("covariance", spoil((1, 0, 0), -1), "positive definite, but class 1"),
        ("covariance", spoil((2, 0, 1), 5), "symmetric, but class 2"),
        ("covariance", spoil((0, 0, 1), math.nan), "finite, but class 0"),
        ("radius", lambda _: -0.1, "radius must be from 0 to 50; got -0.1"),
        ("radius", lambda _: 51, "radius must be from 0 to 50; got 51"),
        ("radius", lambda _: torch.tensor([0, math.nan, 1]), "radius must be .*got nan"),
        ("radius", lambda _: [1, 2], r"radius must .* shape \(3,\).*got shape \(2,\)"),
        ("radius", lambda _: "auto", "radius must be a number"),
        ("divergence", lambda _: "fr", "divergence must be one of .*got 'fr'"),
        ("ambiguity", lambda _: None, "ambiguity must be one of"),
    ],
)
def test_bad_arguments_are_named(name, change, message):
    arguments = dict(zip(["x", "loc", "covariance"], problem(), strict=True), radius=0.5)
    arguments[name] = change(arguments.get(name))
    with pytest.raises((ValueError, TypeError), match=message):
        optimistic_log_prob(**arguments)


def test_what_cannot_be_checked_under_vmap_gives_nan():
    x, loc, covariance = problem()
    covariances = torch.stack([covariance, -covariance, covariance])
    radii = torch.tensor([0.5, 0.5, -1], dtype=DOUBLE)
    found = torch.func.vmap(lambda c, r: optimistic_log_prob(x, loc, c, r))(covariances, radii)
    close(found[0], optimistic_log_prob(x, loc, covariance, 0.5))
    assert found[1:].isnan().all()


@every_covariance_type
def test_class_moments_follow_their_formula(covariance_type):
    x, y = blobs([4, 7, 1], 3, dtype=DOUBLE)
    own = [x[y == c].T.cov() for c in range(2)]
    pooled = (3 * own[0] + 6 * own[1]) / 9
    blended = torch.stack([*(0.6 * s + 0.4 * pooled for s in own), pooled])
    shrunk = torch.stack([0.8 * s + 0.2 * s.trace() / 3 * eye(3) for s in blended])
    expected = {"full": shrunk, "tied": shrunk[2], "diag": shrunk.diagonal(dim1=1, dim2=2)}
    found = class_moments(x, y, 3, pooling=0.4, shrinkage=0.2, covariance_type=covariance_type)
    close(found[0], torch.stack([x[y == c].mean(0) for c in range(3)]))
    close(found[1], expected[covariance_type])


@pytest.mark.parametrize("shots", [1, 3])
def test_gradients_reach_the_support_set(shots):
    (support, y), query = blobs([shots] * 3, 5, dtype=DOUBLE), randn(2, 5)

    def episode(rows):
        return optimistic_log_prob(query, *class_moments(rows, y, 3), 0.5)

    assert gradcheck(episode, support.requires_grad_())
    episodes = torch.stack([support, 2 * support])
    close(torch.func.vmap(episode)(episodes), torch.stack([episode(rows) for rows in episodes]))


def test_a_support_set_needs_every_class():
    with pytest.raises(ValueError, match="class 2 has no rows"):
        class_moments(*blobs([3, 3], 2), 3)


def test_repeated_support_rows_give_the_moments_of_one_shot():
    x, y = torch.randn(3, 4), torch.arange(3)
    close(class_moments(x.repeat(3, 1), y.repeat(3), 3)[1], class_moments(x, y, 3)[1], 1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, DOUBLE])
@pytest.mark.parametrize(("rows", "n"), [(50, 3), (400, 8), (20_000, 64)])
def test_a_covariance_that_is_singular_but_for_rounding_is_refused_in_any_units(dtype, rows, n):
    for draw in range(10):
        x = torch.randn(rows, n)
        x = (x - x.mean(1, keepdim=True)).to(dtype) * torch.logspace(-draw, draw, n)
        loc, covariance = x.mean(0)[None], x.T.cov()[None]
        for call in KLHead.from_moments, partial(optimistic_log_prob, x[:2].double()):
            with pytest.raises(ValueError, match="class 0 is not. It is singular.*shrinkage"):
                call(loc, covariance, 0.1)
        shrunk = torch.lerp(covariance, covariance[0].diag().diag(), 1e-4)
        assert KLHead.from_moments(loc, shrunk)(x[:2]).isfinite().all()


def test_class_moments_of_a_batch_are_those_of_each_set():
    x = randn(2, 3, 20, 4) * torch.logspace(-2, 2, 6).view(2, 3, 1, 1)
    y = torch.stack([blobs([k, 1, 19 - k], 1)[1] for k in range(1, 18, 3)]).view(2, 3, 20)
    for labels in y, y[0, 0]:
        pairs = zip(x.flatten(0, 1), labels.expand(2, 3, 20).flatten(0, 1), strict=True)
        expected = map(torch.stack, zip(*(class_moments(*pair, 3) for pair in pairs), strict=True))
        for found, each in zip(class_moments(x, labels, 3), expected, strict=True):
            close(found, each.unflatten(0, (2, 3)))
    mapped = torch.vmap(partial(class_moments, n_classes=3))(x[0], y[0])
    close(mapped[1], class_moments(x[0], y[0], 3)[1])
    with pytest.raises(ValueError, match="class 1 has no rows in set 1, 2"):
        class_moments(x, y.index_put((torch.tensor(1), torch.tensor(2)), torch.tensor(0)), 3)
    with pytest.raises(ValueError, match='batches of rows need covariance_type="full"'):
        class_moments(x, y, 3, covariance_type="diag")
    with pytest.raises(ValueError, match=r"y must have shape \(2, 3, 20\) or \(20,\)"):
        class_moments(x, y[0], 3)


@every_covariance_type
def test_pooling_and_shrinkage_can_be_learnt(covariance_type):
    def covariance(x, pooling, shrinkage):
        options = {"pooling": pooling, "shrinkage": shrinkage, "covariance_type": covariance_type}
        return class_moments(x, torch.arange(7) % 3, 3, **options)[1]

    inputs = randn(7, 2), torch.tensor(0.3, dtype=DOUBLE), torch.tensor([0.6], dtype=DOUBLE)
    assert gradcheck(covariance, [tensor.requires_grad_() for tensor in inputs])
    with pytest.raises(ValueError, match="shrinkage must be a number from 0 to 1; got 1.5"):
        covariance(inputs[0], 0.5, torch.tensor(1.5))


@pytest.mark.parametrize("sizes", [[5] * 300, [1200] + [1] * 299], ids=["equal", "one large"])
def test_class_moments_take_memory_in_proportion_to_the_rows(sizes):
    x, y = blobs(sizes, 8)
    with Operations() as operations:
        _, covariance = class_moments(x, y, 300)
    assert operations.largest <= 2 * covariance.numel()


def test_class_moments_adds_no_int64_by_index_which_mps_refused():
    with Operations() as operations:
        class_moments(torch.randn(12, 4), torch.arange(12) % 3, 3)
    added = [t.dtype for t in operations.results_of("index_add")]
    assert added and torch.int64 not in added
