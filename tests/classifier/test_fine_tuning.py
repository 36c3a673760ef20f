"""Training after a fit, and fitting a model that other tools have wrapped."""

import copy
from functools import partial

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrize, prune

from torch_optlik import FlexibleQDA, KLHead, functional

from ..helpers import (
    assert_same_state,
    batches,
    blobs,
    close,
    every_covariance_type,
    every_structure,
    snapshot,
)

OPTIMISERS = {
    "SGD at 0.01": partial(torch.optim.SGD, lr=0.01, momentum=0.9),
    "SGD at 0.1": partial(torch.optim.SGD, lr=0.1, momentum=0.9),
    "AdamW at 0.001": partial(torch.optim.AdamW, lr=0.001),
    "AdamW at 0.01": partial(torch.optim.AdamW, lr=0.01),
}


def train(model, optimiser, data, **options):
    for rows, labels in data:
        optimiser.zero_grad()
        nn.functional.cross_entropy(model(rows), labels, **options).backward()
        optimiser.step()


def accuracy(model, x, y):
    return (model(x).argmax(1) == y).double().mean().item()


def assert_trains_on(start, x, y):
    """Each recipe lowers the training loss, and keeps the accuracy on other rows."""
    data, test = (x[:600], y[:600]), (x[600:], y[600:])
    for name, make in OPTIMISERS.items():
        model = copy.deepcopy(start)
        optimiser = make(model.parameters())
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 20)
        for batch in 2 * batches(*data, 64):
            train(model, optimiser, [batch])
            schedule.step()
        before, after = (nn.functional.cross_entropy(m(data[0]), data[1]) for m in (start, model))
        assert after < before and accuracy(model, *test) > accuracy(start, *test) - 0.01, name


def overlapping_classes():
    y = torch.arange(8600) % 5
    return torch.randn(8600, 40) + 0.4 * torch.randn(5, 40)[y], y


@pytest.mark.slow
@every_structure
@pytest.mark.parametrize(
    ("steps", "scale"), [(False, 0.01), (False, 100), (True, 0.01), (True, 100)]
)
def test_from_data_trains_on_in_any_units(covariance_type, steps, scale):
    x, y = overlapping_classes()
    x, options = scale * (x + 1), {"normalize": steps, "linear": steps}
    model = FlexibleQDA.from_data(x[:600], y[:600], covariance_type=covariance_type, **options)
    assert_trains_on(model, x, y)


@pytest.mark.slow
@every_covariance_type
def test_fit_and_from_moments_train_on_with_standardised_features(covariance_type):
    (x, y), options = overlapping_classes(), {"covariance_type": covariance_type}
    x = (x - x.mean(0)) / x.std(0)
    assert_trains_on(FlexibleQDA(40, 5, **options).fit(x[:600], y[:600]), x, y)
    moments = functional.class_moments(x[:600], y[:600], 5, **options)
    assert_trains_on(KLHead.from_moments(*moments, **options), x, y)


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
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
