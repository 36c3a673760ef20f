"""Training after a fit, and fitting a model that other tools have wrapped."""

import copy

import pytest
import torch
from sklearn.linear_model import LogisticRegression
from torch import nn
from torch.nn.utils import parametrize, prune

from torch_optlik import FlexibleQDA

from ..helpers import assert_same_state, batches, blobs, close, every_structure, snapshot

OPTIMISERS = {
    "SGD": lambda parameters: torch.optim.SGD(parameters, 0.05, momentum=0.9),
    "AdamW": lambda parameters: torch.optim.AdamW(parameters, 1e-3),
}


def train(model, optimiser, data, **options):
    for rows, labels in data:
        optimiser.zero_grad()
        nn.functional.cross_entropy(model(rows), labels, **options).backward()
        optimiser.step()


def accuracy(model, x, y):
    return (model(x).argmax(1) == y).double().mean().item()


@every_structure
@pytest.mark.parametrize("steps", [False, True])
@pytest.mark.parametrize("scale", [0.01, 1, 100])
def test_an_epoch_costs_no_more_than_it_costs_a_linear_layer(covariance_type, steps, scale):
    y = torch.arange(4600) % 5
    x = scale * (torch.randn(4600, 40) + 0.4 * torch.randn(5, 40)[y] + 1)
    data, test = (x[:600], y[:600]), (x[600:], y[600:])
    probe, layer = LogisticRegression(C=0.1).fit(data[0] / scale, data[1]), nn.Linear(40, 5)
    layer.weight.data, layer.bias.data = (
        torch.tensor(values).float() for values in (probe.coef_ / scale, probe.intercept_)
    )
    options = {"covariance_type": covariance_type, "normalize": steps, "linear": steps}
    ours = FlexibleQDA.from_data(*data, **options)
    for make in OPTIMISERS.values():
        losses = []
        for model in map(copy.deepcopy, (ours, layer)):
            before = accuracy(model, *test)
            train(model, make(model.parameters()), batches(*data))
            losses.append(before - accuracy(model, *test))
        assert losses[0] < max(losses[1], 0) + 0.01


@every_structure
@pytest.mark.parametrize("make", [FlexibleQDA.from_data, None], ids=["from_data", "fit"])
def test_a_class_without_rows_waits_until_it_is_trained(covariance_type, make):
    x, y = blobs([100] * 3, 5, separation=6)
    options, known = {"n_classes": 3, "covariance_type": covariance_type}, (x[y < 2], y[y < 2])
    with pytest.warns(UserWarning, match="no rows of class 2"):
        model = make(*known, **options) if make else FlexibleQDA(5, **options).fit(*known)
    far = 30 * torch.randn(500, 5)
    assert (model(far).argmax(1) < 2).all() and not model.freeze().predict_proba(x)[:, 2].any()
    assert nn.functional.cross_entropy(model(x), y, label_smoothing=0.1) < 10
    train(model, torch.optim.Adam(model.parameters(), 0.05), [(x, y)] * 200, label_smoothing=0.1)
    assert (model.predict(x[y == 2]) == 2).double().mean() > 0.9


def test_a_compiled_head_is_fitted():
    (x, y), model = blobs([20, 20], 3), FlexibleQDA(3, 2)
    model.head = torch.compile(model.head, backend="eager")
    close(model.fit(x, y)(x), FlexibleQDA(3, 2).fit(x, y)(x), 1e-5)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda head: prune.l1_unstructured(head, "loc", 0.5),
        lambda head: parametrize.register_parametrization(head, "loc", nn.Tanh()),
    ],
)
def test_a_pruned_or_parametrised_head_is_refused_and_left_alone(wrap):
    model = FlexibleQDA(3, 2)
    wrap(model.head)
    before = snapshot(model)
    with pytest.raises(
        RuntimeError, match="cannot write head.loc, which is pruned or parametrised"
    ):
        model.fit(*blobs([20, 20], 3))
    assert_same_state(model, before)


@every_structure
@pytest.mark.parametrize("faintness", [1e-8, 1e-33])
def test_a_dead_unit_may_wake_up_but_a_telling_faint_column_counts(covariance_type, faintness):
    """MiniLM has units of 1e-33. The other scales differ, so that a diagonal target wins."""
    y, options = torch.arange(1500) % 3, {"covariance_type": covariance_type, "linear": True}
    x = (torch.randn(1500, 40) + 0.2 * torch.randn(3, 40)[y]) * torch.logspace(-1, 0.5, 40)
    x[:, 0] = faintness * torch.randn(1500)
    model = FlexibleQDA.from_data(x[:300], y[:300], **options)
    close(model.predict_proba(x + 1e-4 * torch.eye(40)[0]), model.predict_proba(x), 1e-4)
    assert (model.familiarity(x[300:]) < 0.05).double().mean() < 0.1
    x[:, 0] += 10 * faintness * y
    assert FlexibleQDA.from_data(x[:300], y[:300], **options).evaluate(x, y).accuracy > 0.99


@pytest.mark.filterwarnings("ignore:there are no rows")
def test_priors_neither_wake_a_class_without_rows_nor_turn_the_coordinates():
    x, y = blobs([30] * 3, 5)
    model = FlexibleQDA(5, 4, priors=[1, 1, 50, 1], covariance_type="tied").fit(x, y)
    before = model.transform(x)[:, :2]
    model.priors.copy_(torch.tensor([0, 0.5, 0.5, 0]))
    model.head.loc.data += 1e-5
    assert set(model.predict(x).tolist()) == {1, 2}
    close(model.transform(x)[:, :2], before, 1e-3)


@every_structure
@pytest.mark.parametrize("n", [16, 64])
def test_a_recipe_that_trains_a_linear_layer_trains_a_fresh_head(covariance_type, n):
    y, losses = torch.arange(1280) % 10, []
    x = (3 * torch.randn(1280, 256) + torch.randn(10, 256)[y]).relu()
    for head in torch.nn.Linear(n, 10), FlexibleQDA(n, 10, covariance_type=covariance_type):
        network = torch.nn.Sequential(torch.nn.Linear(256, n), torch.nn.ReLU(), head)
        optimiser = torch.optim.SGD(network.parameters(), 0.1, momentum=0.9)
        for batch in torch.randperm(3 * 1280).remainder(1280).split(64):
            optimiser.zero_grad()
            torch.nn.functional.cross_entropy(network(x[batch]), y[batch]).backward()
            optimiser.step()
        losses.append(torch.nn.functional.cross_entropy(network(x), y).item())
    assert losses[1] < losses[0] + 0.3
