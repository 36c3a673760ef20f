import copy
from functools import partial

import pandas as pd
import pytest
import torch
from torch.nn.functional import cross_entropy

from torch_optlik import FisherRaoHead, FlexibleQDA, GaussianBall, KLHead, LogOddsHead, SetQDA
from torch_optlik.functional import optimistic_log_prob, optimistic_set_log_prob

from ..helpers import (
    DOUBLE,
    HEADS,
    blobs,
    close,
    dense_covariance,
    every_ball,
    every_covariance_type,
    every_structure,
    eye,
    make_head,
    randn,
    random_covariance,
)


@every_ball
@every_covariance_type
def test_a_head_is_the_function_of_its_moments(ball, covariance_type):
    loc, full, x = randn(3, 4), random_covariance(3, 4), randn(2, 5, 4)
    variances, radius = full.diagonal(dim1=1, dim2=2), [0.0, 0.3, 2.0]
    given = {"full": full, "tied": full[0], "diag": variances}[covariance_type]
    dense = {"full": full, "tied": full[[0] * 3], "diag": variances.diag_embed()}[covariance_type]
    head = make_head(ball, loc, given, radius, covariance_type=covariance_type)
    for found, expected in (head.loc, loc), (head.covariance, given), (head.radius, radius):
        close(found, expected)
    close(head(x), optimistic_log_prob(x, loc, dense, radius, **ball))
    close(head.optimistic_gaussian(x).log_prob(x[..., None, :]), head(x))
    if ball != {"divergence": "fisher_rao", "ambiguity": "joint"}:
        close(head.set_log_prob(x), optimistic_set_log_prob(x, loc, dense, radius, **ball))


SGD = partial(torch.optim.SGD, momentum=0.9)


@pytest.mark.slow
@pytest.mark.parametrize("divergence", HEADS)
@pytest.mark.parametrize(("optimiser", "rate"), [(SGD, 0.1), (torch.optim.Adam, 0.05)])
def test_a_bare_head_trains_and_stays_positive_definite(divergence, optimiser, rate):
    (x, y), head = blobs([50] * 3, 5), HEADS[divergence](5, 3, learn_radius=True)
    steps, before = optimiser(head.parameters(), lr=rate), cross_entropy(head(x), y)
    for _ in range(80):
        steps.zero_grad()
        cross_entropy(head(x), y).backward()
        steps.step()
    assert cross_entropy(head(x), y) < before / 2
    assert (torch.linalg.eigvalsh(head.covariance) > 0).all()
    assert (head.radius > 0).all() and (head.radius != 0.5).all()
    expected = optimistic_log_prob(x, head.loc, head.covariance, head.radius, divergence=divergence)
    close(head(x), expected, 1e-4)


def test_scores_follow_the_parameters_at_once():
    head, other, x = FisherRaoHead(4, 3), FisherRaoHead(4, 3, 2.0), torch.randn(5, 4)
    with torch.inference_mode():
        before = head(x)
    head.load_state_dict(other.state_dict())
    assert head(x).equal(other(x)) and not head(x).equal(before)
    head.log_scale.data += 1
    assert not head(x).equal(other(x))
    assert head.to(DOUBLE)(x).dtype == DOUBLE


@every_ball
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_scored_in_float32(ball, dtype):
    model, x = FlexibleQDA(6, 3, **ball).to(dtype), (300 * torch.randn(5, 6)).to(dtype)
    found = model(x)
    assert found.dtype == torch.float32
    close(found, copy.deepcopy(model).double()(x.double()), 1e-5)


def test_autocast_does_not_reach_the_scores():
    head = FisherRaoHead.from_moments(torch.randn(3, 6), random_covariance(3, 6).float())
    backbone = torch.nn.Linear(4, 6)
    with torch.autocast("cpu", torch.bfloat16):
        features = backbone(torch.randn(5, 4))
        found = head(features), optimistic_log_prob(features, head.loc, head.covariance, 0.5)
    for scores in found:
        close(scores, head(features.float()), 1e-5)
    found[0].sum().backward()
    assert features.dtype == torch.bfloat16 and backbone.weight.grad.isfinite().all()


def test_a_printed_head_shows_its_radius_and_only_a_solver_that_was_chosen():
    assert "radius=0.1" in repr(KLHead(2, 3, 0.1)) and "solver" not in repr(KLHead(2, 3))
    assert "solver='geodesic'" in repr(FisherRaoHead(2, 3, solver="geodesic", device="meta"))


def test_a_model_made_on_the_meta_device_can_be_initialised():
    with torch.device("meta"):
        model = FlexibleQDA(4, 2, radius=[0.1, 0.2], priors=[3, 1], temperature=2)
    model.to_empty(device="cpu").reset_parameters()
    close(model.radius, [0.1, 0.2], 1e-7)
    close(model.priors, [0.75, 0.25], 1e-7)
    assert model(torch.randn(3, 4)).isfinite().all() and model.temperature == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"in_features": 0}, "in_features must be a positive integer; got 0"),
        ({"n_classes": 2.5}, "n_classes must be a positive integer; got 2.5"),
        ({"radius": -1}, "radius must be from 0 to 50; got -1"),
        ({"radius": 0, "learn_radius": True}, "above 0 with learn_radius"),
        ({"solver": "newton"}, "solver must be one of"),
        ({"solver": "geodesic", "ambiguity": "mean"}, 'needs ambiguity="covariance"'),
        ({"covariance_type": "spherical"}, "covariance_type must be one of"),
        ({"dtype": torch.long}, "dtype must be a floating-point type"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        FisherRaoHead(**{"in_features": 3, "n_classes": 2} | options)


@every_ball
@pytest.mark.parametrize("log_gain", [-200, 4.6, 14.5, 100, 1e4])
def test_a_learnt_radius_has_finite_gradients_at_and_beyond_its_cap(ball, log_gain):
    head = HEADS[ball["divergence"]](8, 3, ambiguity=ball["ambiguity"], learn_radius=True)
    head.log_radius_gain.data[0] = log_gain
    x, wide = torch.randn(2, 4, 8), copy.deepcopy(head).double()
    scores = head(x)
    close(scores, wide(x.double()), 1e-4)
    if ball != {"divergence": "fisher_rao", "ambiguity": "joint"}:
        close(sets := head.set_log_prob(x), wide.set_log_prob(x.double()), 1e-4)
        scores = scores + sets.unsqueeze(1)
    scores.sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in head.parameters())


@every_ball
@pytest.mark.parametrize("covariance_type", ["full", "tied", "diag"])
def test_a_fresh_head_is_spherical_and_as_steep_as_a_linear_layer(ball, covariance_type):
    make = partial(HEADS[ball["divergence"]], 64, 3, ambiguity=ball["ambiguity"], dtype=DOUBLE)
    head, plain = (make(radius, covariance_type=covariance_type) for radius in (0.5, [0, 0, 0]))
    close(dense_covariance(plain), eye(64).expand(3, 64, 64))
    close(dense_covariance(head), dense_covariance(head)[0, 0, 0] * dense_covariance(plain))
    # The slope of a linear layer's logit in its weights is the row itself.
    x = randn(64)
    slope = torch.autograd.grad(head(x)[0], head.loc)[0][0]
    assert 0.85 < slope.norm() / x.norm() < 1.15


@pytest.mark.parametrize("learn_radius", [False, True])
@pytest.mark.parametrize("radius", [2, [0.1, 1.0, 3.0]])
def test_an_assigned_radius_is_written_in_place_and_outlives_a_reset(radius, learn_radius):
    head, x = KLHead(4, 3, learn_radius=learn_radius, dtype=DOUBLE), randn(5, 4)
    head.log_radius_gain.data += 1
    tensors = head.state_dict(keep_vars=True)
    head.radius = radius
    assert all(tensors[name] is t for name, t in head.state_dict(keep_vars=True).items())
    for _ in range(2):
        close(head(x), optimistic_log_prob(x, head.loc, head.covariance, radius, divergence="kl"))
        head.reset_parameters()


@pytest.mark.parametrize(
    ("radius", "message"),
    [(51, "0 to 50"), ([1, 2], "each class"), (0, "above 0"), ("a", "number")],
)
def test_a_refused_radius_changes_nothing(radius, message):
    head = FisherRaoHead(4, 3, learn_radius=True)
    with pytest.raises((ValueError, TypeError), match=message):
        head.radius = radius
    head.reset_parameters()
    close(head.radius, [0.5] * 3)


def test_log_odds_pass_a_radius_on_and_frozen_heads_refuse_one():
    model = LogOddsHead(4, 2)
    model.radius *= 4
    close(model.head.radius, [2] * 3)
    with pytest.raises(AttributeError, match="frozen"):
        model.freeze().radius = 1


@pytest.mark.parametrize(
    "make",
    [
        partial(FisherRaoHead, 4, 3),
        partial(KLHead, 4, 3, ambiguity="mean"),
        *(partial(kind, 4, 3, divergence="kl") for kind in (LogOddsHead, FlexibleQDA, SetQDA)),
        partial(GaussianBall, randn(2), eye(2), divergence="kl"),
        partial(optimistic_log_prob, randn(2), randn(1, 2), eye(2)[None], divergence="kl"),
        lambda radius: setattr(LogOddsHead(4, 3, divergence="kl"), "radius", radius),
    ],
)
def test_the_robust_radius_is_refused_elsewhere(make):
    with pytest.raises(ValueError, match="only KLHead"):
        make(radius="robust")


@pytest.mark.parametrize(("n_classes", "radius"), [(1, 5.0178), (9, 5.0178), (100, 2.7544)])
def test_the_robust_radius_follows_its_formula(n_classes, radius):
    head = KLHead(128, n_classes, covariance_type="diag", ambiguity="joint")
    head.radius = "robust"
    made = KLHead.from_moments(head.loc, head.covariance, "robust", covariance_type="diag")
    for found in head.radius, made.radius:
        close(found, [radius] * n_classes, 1e-4)
    with pytest.raises(ValueError, match="'robust'; got 'auto'"):
        head.radius = "auto"


def test_a_saved_head_keeps_the_robust_radius_of_its_day():
    saved, x = KLHead(128, 2, 35.302, covariance_type="diag"), torch.randn(5, 128)
    head = KLHead(128, 2, "robust", covariance_type="diag")
    head.load_state_dict(saved.state_dict())
    close(head(x), saved(x), 0)


@every_structure
@pytest.mark.parametrize(
    "kind",
    [
        partial(KLHead, learn_radius=True),
        LogOddsHead,
        FlexibleQDA,
        partial(FlexibleQDA, normalize=True, linear=True, kernel=True),
    ],
)
def test_two_forward_passes_survive_a_broadcast_of_the_buffers(kind, covariance_type):
    """In older torch, DistributedDataParallel writes into every buffer at each forward pass."""
    model, x = kind(6, 3, covariance_type=covariance_type), torch.randn(4, 6, requires_grad=True)
    expected = torch.autograd.grad(2 * model(x).sum(), x)[0]
    first = model(x).sum()
    for buffer in model.buffers():
        buffer.copy_(buffer.clone())
    (first + model(x).sum()).backward()
    close(x.grad, expected, 1e-5)


def test_a_series_of_radii_goes_by_label():
    radii, loc = pd.Series([3.0, 1.0, 2.0], index=[2, 0, 1]), randn(3, 2)
    assigned = [KLHead(2, 3), LogOddsHead(2, 2), FlexibleQDA(2, 3), SetQDA(2, 3)]
    for model in assigned:
        model.radius = radii
    given = [kind(2, 3, radius=radii) for kind in (FisherRaoHead, FlexibleQDA, SetQDA)]
    for model in *assigned, *given, GaussianBall(loc, eye(2), radii):
        close(model.radius, [1, 2, 3])
    score = partial(optimistic_log_prob, randn(5, 2), loc, eye(2), covariance_type="tied")
    close(score(radii), score([1, 2, 3]), 0)
