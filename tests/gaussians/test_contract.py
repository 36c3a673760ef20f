"""What every covariance structure must do, checked against dense Gaussians."""

import copy
import math
from dataclasses import FrozenInstanceError

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.distributions import MultivariateNormal

from torch_optlik import FisherRaoHead, KLHead
from torch_optlik._gaussians import STRUCTURES, factored, set_scoring
from torch_optlik._heads.trainable import parameters_of
from torch_optlik.functional import optimistic_log_prob, optimistic_set_log_prob

from ..helpers import (
    DOUBLE,
    Operations,
    blobs,
    close,
    dense_covariance,
    every_ball,
    every_ball_for_sets,
    every_structure,
    randn,
    random_head,
)

pytestmark = every_structure


@every_ball
def test_scores_and_maximisers_are_those_of_the_dense_covariances(covariance_type, ball):
    head, x = random_head(4, 3, covariance_type, [0.0, 0.3, 2.0], **ball), randn(2, 5, 4)
    expected = optimistic_log_prob(x, head.loc, dense_covariance(head), head.radius, **ball)
    close(head(x), expected)
    close(head.freeze()(x), expected)
    close(head.optimistic_gaussian(x).log_prob(x[..., None, :]), expected)


@every_ball_for_sets
def test_sets_are_those_of_the_dense_covariances(covariance_type, ball):
    head, xs = random_head(4, 3, covariance_type, **ball), randn(2, 6, 4)
    expected = optimistic_set_log_prob(xs, head.loc, dense_covariance(head), 0.5, **ball)
    close(head.set_log_prob(xs), expected)
    rows = head.optimistic_set_gaussian(xs).log_prob(xs.transpose(0, 1)[..., None, :])
    close(rows.sum(0), expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rows", "classes", "n"),
    [(1, 2, 70), (17, 2, 70), (40, 60, 70), (9000, 2, 70), (5, 3, 131), (3200, 3, 131)],
)
def test_every_size_gives_the_plain_density_and_its_gradients(covariance_type, rows, classes, n):
    head, x = random_head(n, classes, covariance_type, 0), randn(rows, n).requires_grad_()
    expected = MultivariateNormal(head.loc, dense_covariance(head)).log_prob(x[:, None])
    with torch.no_grad():
        close(head(x), expected)
    gradients = (
        torch.autograd.grad(s.mean(), [x, *head.parameters()]) for s in (head(x), expected)
    )
    for pair in zip(*gradients, strict=True):
        close(*pair)


@pytest.mark.slow
@pytest.mark.parametrize("start", ["random", "identity", "far apart"])
@pytest.mark.parametrize("in_bands", [False, True])
def test_first_and_second_derivatives(covariance_type, start, in_bands, monkeypatch):
    monkeypatch.setattr(factored, "_LEAST_BANDED", 1 if in_bands else 100)
    head = random_head(3, 2, covariance_type, rank=2)
    for name, parameter in head.named_parameters():
        parameter.data *= start != "identity" or name == "loc"
    head.loc.data[0] += 30 * (start == "far apart")
    names = [name for name, _ in head.named_parameters()]
    inputs = [t.detach().requires_grad_() for t in (head.loc + randn(2, 3), *head.parameters())]

    def call(x, *values):
        return torch.func.functional_call(head, dict(zip(names, values, strict=True)), x)

    assert gradcheck(call, inputs, check_forward_ad=True, check_batched_grad=True)
    assert gradgradcheck(call, inputs)


def test_parameters_survive_the_way_through_gaussians(covariance_type):
    head = random_head(5, 3, covariance_type)
    given = parameters_of(head, DOUBLE)
    gaussians = STRUCTURES[covariance_type].from_parameters(given)
    for form in gaussians, gaussians.for_serving():
        close(type(form).from_parameters(form.parameters()).covariance(), head.covariance)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["eager", "on a device", "frozen", "mapped", "frozen and mapped"])
@pytest.mark.parametrize("distance", [30, 1e3, 1e5])
def test_float32_holds_when_crowds_of_classes_lie_far_apart(
    covariance_type, form, distance, monkeypatch
):
    crowd = {"mapped": 8, "on a device": 2}.get(form, 20)
    if form == "on a device":
        monkeypatch.setattr(torch.Tensor, "is_cpu", False)
    radii = [0, 20] * (3 * crowd // 2)  # Each of the three crowds has classes of both radii.
    head = random_head(16, 3 * crowd, covariance_type, radii).float()
    head.loc.data += distance * torch.randn(3, 16).repeat(crowd, 1)
    x = head.loc.detach() + torch.randn(3 * crowd, 16) * torch.logspace(-2, 0, 3 * crowd)[:, None]
    scorer = head.freeze() if "frozen" in form else head
    found = torch.vmap(scorer)(x) if "mapped" in form else scorer(x)
    close(found, copy.deepcopy(head).double()(x.double()), 1e-4)


@pytest.mark.parametrize("form", ["eager", "frozen", "mapped"])
def test_an_overflow_scores_minus_infinity_and_nan_stays_in_its_row(covariance_type, form):
    head, x = random_head(16, 12, covariance_type, divergence="kl").float(), torch.randn(6, 16)
    x[:4, 5] = torch.tensor([1e30, torch.nan, torch.inf, 1e15])
    scores = {"eager": head, "frozen": head.freeze(), "mapped": torch.vmap(head)}[form](x)
    assert scores[0].isneginf().all() and scores[1].isnan().all() and scores[3:].isfinite().all()
    assert not scores[2].isfinite().any()


@pytest.mark.parametrize("unit", [1e-22, 1e22])
def test_units_at_the_edge_of_float32(covariance_type, unit):
    head, x = random_head(4, 3, covariance_type).float(), torch.randn(5, 4)
    expected = head(x) - 4 * math.log(unit)
    head.loc.data *= unit
    head.log_scale.data += math.log(unit) / head._pace
    close(head(x * unit), expected, 1e-5)


@pytest.mark.parametrize("shape", [(), (0,), (2, 0), (2, 3, 1)])
def test_any_leading_dimensions(covariance_type, shape):
    head, x = KLHead(4, 3, covariance_type=covariance_type), torch.randn(*shape, 4)
    with torch.inference_mode():
        assert head.optimistic_gaussian(x).batch_shape == (*shape, 3)
        assert head.set_log_prob(torch.randn(*shape, 2, 4)).shape == (*shape, 3)
        for scores in head(x), head.freeze()(x):
            assert scores.shape == (*shape, 3) and scores.is_contiguous()


def test_autocast_does_not_reach_the_scores(covariance_type):
    head, x = random_head(6, 3, covariance_type).float(), torch.randn(5, 6).bfloat16()
    with torch.autocast("cpu", torch.bfloat16):
        found = head(x), head.freeze()(x)
    for scores in found:
        close(scores, head(x.float()), 1e-5)


def test_adam_trains_every_parameter_and_the_covariances_stay_positive_definite(covariance_type):
    (x, y), head = blobs([50] * 3, 5, 4), FisherRaoHead(5, 3, covariance_type=covariance_type)
    start, optimiser = copy.deepcopy(head), torch.optim.Adam(head.parameters(), lr=0.05)
    for _ in range(60):
        optimiser.zero_grad()
        (loss := torch.nn.functional.cross_entropy(head(x), y)).backward()
        optimiser.step()
    assert loss < torch.nn.functional.cross_entropy(start(x), y) / 2
    assert (torch.linalg.eigvalsh(dense_covariance(head)) > 0).all()
    assert not any(map(torch.equal, head.parameters(), start.parameters()))


def test_another_device_gets_few_operations(covariance_type):
    head = KLHead(512, 1000, covariance_type=covariance_type, device="meta")
    with torch.no_grad(), Operations() as operations:
        head(torch.empty(256, 512, device="meta"))
    assert len(operations.names) < 1000


@pytest.mark.parametrize("device", ["cpu", "meta"])
def test_only_full_covariances_form_a_matrix_or_a_batch_for_each_class(covariance_type, device):
    head = KLHead(96, 100, covariance_type=covariance_type, device=device)
    with Operations() as operations:
        head(torch.randn(96, 96, device=device)).sum().backward()
    assert (operations.largest < 96 * 96 * 100 / 8) == (covariance_type != "full")


def test_freezing_copies(covariance_type):
    head, x = random_head(4, 3, covariance_type, dtype=DOUBLE), randn(5, 4)
    frozen, before = head.freeze(), head(x).detach()
    for tensor in head.state_dict().values():
        tensor += 1
    close(frozen(x), before)
    assert not list(frozen.parameters())


@pytest.mark.slow
def test_second_derivatives_agree_in_forward_and_reverse_mode(covariance_type):
    head, x = random_head(3, 2, covariance_type, rank=2), randn(3, 3)
    for name, parameter in head.named_parameters():

        def total(value, name=name):
            return torch.func.functional_call(head, {name: value}, x).sum()

        expected = torch.autograd.functional.hessian(total, parameter.detach(), vectorize=True)
        close(torch.func.jacfwd(torch.func.jacfwd(total))(parameter.detach()), expected)


@pytest.mark.slow
@every_ball_for_sets
@pytest.mark.parametrize("size", [3, 40])
def test_sets_in_chunks_score_as_they_do_whole(covariance_type, ball, size, monkeypatch):
    head = random_head(5, 7, covariance_type, torch.linspace(0.1, 2, 7), **ball)
    xs, mask = randn(2, 3, size, 5), torch.rand(2, 3, size) < 0.7

    def scores_and_gradients():
        scores = head.set_log_prob(xs, mask)
        return scores, *torch.autograd.grad(scores.sum(), list(head.parameters()))

    expected = scores_and_gradients()
    monkeypatch.setattr(set_scoring, "chunk_elements", lambda like: 40)
    for pair in zip(scores_and_gradients(), expected, strict=True):
        close(*pair)


@pytest.mark.slow
@pytest.mark.parametrize(("sets", "size", "classes"), [(600, 4, 40), (30, 2000, 40), (1, 20, 3000)])
def test_the_memory_of_sets_is_bounded(covariance_type, sets, size, classes, monkeypatch):
    head, xs = KLHead(16, classes, covariance_type=covariance_type), torch.randn(sets, size, 16)
    monkeypatch.setattr(set_scoring, "chunk_elements", lambda like: 2**16)
    with torch.no_grad(), Operations() as operations:
        head.set_log_prob(xs)
    parameters = max(parameter.numel() for parameter in head.parameters())
    assert operations.largest <= max(2**17, parameters)


@pytest.mark.parametrize("form", ["eager", "mapped"])
@pytest.mark.parametrize("size", [5, 50])
def test_sets_near_far_classes_keep_their_digits(covariance_type, form, size):
    head = random_head(16, 12, covariance_type, divergence="kl").float()
    head.loc.data += 3e5 * torch.randn(3, 16).repeat(4, 1)
    xs = head.loc.detach()[:, None] + torch.randn(12, size, 16)
    found = torch.vmap(head.set_log_prob)(xs) if form == "mapped" else head.set_log_prob(xs)
    close(found, head.double().set_log_prob(xs.double()), 1e-4)


def test_a_backward_pass_may_run_under_autocast(covariance_type):
    head, x = random_head(130, 3, covariance_type).float(), torch.randn(5, 130)
    expected = torch.autograd.grad(head(x).mean(), head.loc)[0]
    with torch.autocast("cpu", torch.bfloat16):
        head(x).mean().backward()
    close(head.loc.grad, expected, 0.02)


@pytest.mark.slow
def test_a_strict_export_gives_the_scores(covariance_type):
    head, x = random_head(4, 3, covariance_type), randn(5, 4)
    close(torch.export.export(head, (x,), strict=True).module()(x), head(x))


def test_scoring_without_gradients_leaves_the_gaussians_their_gradients(covariance_type):
    head, x = random_head(4, 3, covariance_type), randn(50, 4)
    gaussians = STRUCTURES[covariance_type].from_parameters(parameters_of(head, DOUBLE))
    with torch.no_grad():
        gaussians.squared_distances(x)
    found = gaussians.squared_distances(x).T + gaussians.log_det
    expected = -2 * MultivariateNormal(head.loc, dense_covariance(head)).log_prob(x[:, None])
    gradients = (torch.autograd.grad(s.sum(), list(head.parameters())) for s in (found, expected))
    for pair in zip(*gradients, strict=True):
        close(*pair)
    with pytest.raises(FrozenInstanceError):
        gaussians.log_det = None
