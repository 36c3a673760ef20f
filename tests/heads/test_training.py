"""Fresh heads beside `nn.Linear`, in the mean of several seeds."""

from functools import cache, partial

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy

from benchmarks import brake
from torch_optlik import KLHead

from ..helpers import HEADS, every_structure

every_kind = pytest.mark.parametrize("kind", HEADS.values())
every_braked_structure = pytest.mark.parametrize("covariance_type", ["full", "diag"])


def mean_loss(make_network, make_data, rate, steps, seeds=4):
    """On the training rows, under SGD with momentum at a constant rate."""
    total = 0
    for seed in range(seeds):
        torch.manual_seed(seed)
        (x, y), network = make_data(), make_network()
        optimiser = torch.optim.SGD(network.parameters(), rate, momentum=0.9)
        for batch in torch.randperm(64 * steps).remainder(len(x)).split(64):
            optimiser.zero_grad()
            cross_entropy(network(x[batch]), y[batch]).backward()
            optimiser.step()
        total += cross_entropy(network(x), y).item() / seeds
    return total


@pytest.mark.slow
@every_kind
@every_structure
def test_on_frozen_features_a_slow_recipe_trains_it_as_fast_as_a_linear_layer(
    kind, covariance_type
):
    def data():
        y = torch.arange(640) % 20
        return torch.randn(640, 48) + 0.5 * torch.randn(20, 48)[y], y

    makers = partial(kind, 48, 20, covariance_type=covariance_type), partial(nn.Linear, 48, 20)
    ours, peer = (mean_loss(make, data, 0.01, 25) for make in makers)
    assert ours < peer + 0.1


@cache
def loss_under_a_fast_recipe(head, n, **options):
    return sum(brake.training_loss(partial(head, **options), n, seed) for seed in range(4)) / 4


@pytest.mark.slow
@every_kind
@every_structure
@pytest.mark.parametrize("n", [8, 24])
def test_a_narrow_head_trains_under_a_fast_recipe(kind, covariance_type, n):
    """Without its brake, a head's loss is at least 0.65 above nn.Linear's. This allows half that.

    Four seeds cannot show that a braked head leads: benchmarks.brake takes forty.
    """
    allowed = 0.33 if covariance_type in ("full", "diag") else 0.1
    ours = loss_under_a_fast_recipe(kind, n, covariance_type=covariance_type)
    assert ours < loss_under_a_fast_recipe(nn.Linear, n) + allowed


@pytest.mark.slow
@every_kind
@every_braked_structure
@pytest.mark.parametrize("has_body", [False, True])
def test_a_narrow_head_keeps_up_under_a_slow_recipe(kind, covariance_type, has_body):
    def data():
        y = torch.arange(1280) % 10
        return torch.randn(1280, 16) + torch.randn(10, 16)[y], y

    def network(head):
        body = [nn.Linear(16, 16), nn.ReLU()] if has_body else []
        return nn.Sequential(*body, head(16, 10))

    heads = partial(kind, covariance_type=covariance_type), nn.Linear
    ours, peer = (mean_loss(partial(network, head), data, 0.01, 150) for head in heads)
    assert ours < peer + 0.1


@pytest.mark.slow
@every_kind
@pytest.mark.parametrize(("n", "factor"), [(2, 1), (4, 1), (8, 30), (16, 30)])
def test_a_narrow_head_learns_classes_that_differ_in_spread_alone(kind, n, factor):
    """A braked head needs the higher rate that docs/heads.md gives, or many more steps."""
    y, deviation, head = torch.arange(256) % 2, torch.tensor([[0.5], [1.5]]), kind(n, 2)
    covariances = {"params": [head.log_scale, head.coupling], "lr": 0.01 * factor}
    optimiser = torch.optim.AdamW([{"params": [head.loc]}, covariances], 0.01)
    for x in torch.randn(300, 256, n) * deviation[y]:  # new rows, so that nothing is overfitted
        optimiser.zero_grad()
        cross_entropy(head(x), y).backward()
        optimiser.step()
    x, y = torch.randn(2048, n) * deviation[y.repeat(8)], y.repeat(8)
    best = torch.distributions.Normal(0, deviation).log_prob(x[:, None]).sum(2)
    assert cross_entropy(head(x), y) < cross_entropy(best, y) + 0.1


@pytest.mark.slow
@every_kind
@every_braked_structure
@pytest.mark.parametrize(
    "recipe",
    [partial(torch.optim.SGD, lr=0.01, momentum=0.9), partial(torch.optim.AdamW, lr=0.001)],
    ids=["sgd", "adamw"],
)
def test_a_narrow_head_is_soon_accurate_under_a_slow_recipe(kind, covariance_type, recipe):
    y = torch.arange(3280) % 10
    x = torch.randn(3280, 16) + 0.75 * torch.randn(10, 16)[y]

    def accuracy(head):
        optimiser = recipe(head.parameters())
        for batch in torch.randperm(64 * 100).remainder(1280).split(64):
            optimiser.zero_grad()
            cross_entropy(head(x[batch]), y[batch]).backward()
            optimiser.step()
        return (head(x[1280:]).argmax(1) == y[1280:]).float().mean()

    ours = accuracy(kind(16, 10, covariance_type=covariance_type))
    assert ours > accuracy(nn.Linear(16, 10)) - 0.02


@pytest.mark.slow
def test_the_robust_radius_is_slow_to_learn_wrong_labels_by_heart():
    y = torch.arange(1200) % 6
    x = torch.randn(1200, 64) + 0.5 * torch.randn(6, 64)[y]
    given = torch.cat([(y[:120] + torch.randint(1, 6, (120,))) % 6, y[120:400]])

    def accuracy(head):
        network = nn.Sequential(nn.Linear(64, 64), nn.BatchNorm1d(64), nn.ReLU(), head)
        optimiser = torch.optim.AdamW(network.parameters(), 0.003)
        for batch in torch.randperm(64 * 150).remainder(400).split(64):
            optimiser.zero_grad()
            cross_entropy(network(x[batch]), given[batch]).backward()
            optimiser.step()
        return (network.eval()(x[400:]).argmax(1) == y[400:]).float().mean()

    robust, plain = (accuracy(KLHead(64, 6, r, covariance_type="diag")) for r in ("robust", 0))
    assert robust > max(plain, accuracy(nn.Linear(64, 6))) + 0.07


@pytest.mark.slow
def test_the_robust_radius_lets_a_head_be_sure_of_two_classes():
    y = torch.arange(1280) % 2
    x = torch.randn(1280, 16) + y[:, None]
    head = KLHead(128, 2, "robust", covariance_type="diag")
    network = nn.Sequential(nn.Linear(16, 128), nn.BatchNorm1d(128), nn.ReLU(), head)
    optimiser = torch.optim.SGD(network.parameters(), 0.1, momentum=0.9)
    for batch in torch.randperm(64 * 150).remainder(640).split(64):
        optimiser.zero_grad()
        cross_entropy(network(x[batch]), y[batch]).backward()
        optimiser.step()
    confidence = network.eval()(x[640:]).softmax(1).amax(1)
    assert confidence.median() > 0.9
