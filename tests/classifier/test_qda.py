import math

import pytest
import torch
from sklearn.metrics import log_loss
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_optlik import ClassStatistics, FlexibleQDA

from ..helpers import (
    PAPER_RULE,
    assert_same_state,
    batches,
    blobs,
    close,
    every_structure,
    snapshot,
)


def test_logits_predictions_and_evaluation_agree():
    x, y = blobs([60, 30, 30], 4)
    loader = DataLoader(TensorDataset(x, y), batch_size=50)
    model = FlexibleQDA(4, 3, radius=[0.1, 0.2, 0.3], temperature=2, pooling=0.4).fit(loader)
    close(model(x), model.head(x) / 2 + torch.tensor([0.5, 0.25, 0.25]).log(), 1e-6)
    close(model.radius, [0.1, 0.2, 0.3], 1e-7)
    close(model.pooling, 0.4, 1e-7)
    close(model.predict_proba(x), model(x).softmax(1), 1e-7)
    result = model.evaluate(loader)
    close(result.accuracy, (model.predict(x) == y).double().mean())
    close(result.log_loss, log_loss(y, model(x).detach().double().softmax(1)), 1e-6)


@pytest.mark.slow
@every_structure
@pytest.mark.parametrize("settings", [{}, PAPER_RULE])
def test_full_statistics_serve_every_type_and_stay_as_they_are(covariance_type, settings):
    x, y = blobs([40, 40], 4)
    stats, model = (
        ClassStatistics(4, 2).update(x, y),
        FlexibleQDA(4, 2, covariance_type=covariance_type, **settings),
    )
    before = snapshot(stats)
    close(model.fit(stats)(x), model.fit(batches(x, y))(x), 1e-5)
    assert_same_state(stats, before)


def test_a_backbone_runs_in_eval_mode_and_gets_its_modes_back():
    x, y = blobs([40, 40], 4)
    backbone = nn.Sequential(nn.Linear(4, 3), nn.BatchNorm1d(3), nn.Dropout(), nn.Dropout().eval())
    before, seen = snapshot(backbone), []
    backbone.register_forward_hook(lambda *call: seen.append(call[2].requires_grad))
    model = FlexibleQDA(3, 2).fit(batches(x, y), backbone=backbone)
    result = model.evaluate(batches(x, y), backbone=backbone)
    with pytest.raises(ValueError, match="batch 0: y must"):
        model.fit([(x, y + 5)], backbone=backbone)
    assert [module.training for module in backbone] == [True, True, True, False]
    assert seen and not any(seen)
    assert_same_state(backbone, before)
    features = [(backbone.eval()(x), y)]
    close(result, FlexibleQDA(3, 2).fit(features).evaluate(features), 1e-4)


def test_batches_move_to_the_backbones_device():
    class Elsewhere(nn.Linear):
        def forward(self, inputs):
            assert inputs["pixels"].is_meta
            return x

    x, y = blobs([20, 20], 2, separation=30)
    model = FlexibleQDA(2, 2).fit([({"pixels": x}, y)], backbone=Elsewhere(1, 1, device="meta"))
    assert model.predict(x).equal(y)


@pytest.mark.parametrize("mode", [torch.inference_mode, lambda: torch.autocast("cpu")])
def test_a_fit_ignores_the_callers_mode(mode):
    x, y = blobs([30, 30], 3)
    model = FlexibleQDA(3, 2)
    with mode():
        model.fit(batches(x * 1, y))
    model(x).sum().backward()
    close(model(x), FlexibleQDA(3, 2).fit(batches(x, y))(x), 0)


@pytest.mark.slow
@every_structure
def test_end_to_end_training_and_fine_tuning(covariance_type):
    x, y = blobs([100] * 3, 6)
    network = nn.Sequential(
        nn.Linear(6, 8), nn.ReLU(), FlexibleQDA(8, 3, covariance_type=covariance_type)
    )
    optimiser = torch.optim.AdamW(network.parameters(), lr=0.01)

    def train():
        losses = []
        for _ in range(60):
            optimiser.zero_grad()
            losses.append(nn.functional.cross_entropy(network(x), y))
            losses[-1].backward()
            optimiser.step()
        return losses[-1] / losses[0]

    assert train() < 0.5
    network[2].fit(batches(x, y), backbone=network[:2])
    fitted_loc = network[2].head.loc.clone()
    assert train() < 0.95 and not network[2].head.loc.equal(fitted_loc)


def test_log_density_is_the_mixture_and_is_low_far_away():
    x, y = blobs([60, 20], 3)
    model = FlexibleQDA(3, 2, radius=0).fit([(x, y)])
    components = torch.distributions.MultivariateNormal(model.head.loc, model.head.covariance)
    classes = torch.distributions.Categorical(torch.tensor([0.75, 0.25]))
    mixture = torch.distributions.MixtureSameFamily(classes, components)
    close(model.log_density(x), mixture.log_prob(x), 1e-5)
    assert model.log_density(x + 20).max() < model.log_density(x).min()


@pytest.mark.parametrize(("progress", "shown"), [(True, True), (False, False)])
def test_progress(progress, shown, capsys):
    FlexibleQDA(2, 2).fit(batches(*blobs([20, 20], 2)), progress=progress)
    assert ("Reading" in capsys.readouterr().err) == shown


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda x, y: [(x, y), (x * math.nan, y)], "batch 1: x must be finite"),
        (lambda x, y: [(x, y + 1)], "labels from 0 to 1; got 2"),
        (lambda x, y: [(x[:, :1], y)], r"x must have shape \(rows, 2\)"),
        (lambda x, y: [(x.double() * 1e50, y)], "must fit in torch.float32"),
        (lambda x, y: [(x.double() * 1e-200, y)], "squares underflow"),
        (lambda x, y: [], "empty"),
        (lambda x, y: [(x[:0], y[:0])], "empty"),
        (lambda x, y: (x, y), r"each batch must be a pair \(x, y\)"),
        (lambda x, y: [(x,)], "tuple of length 1"),
        (lambda x, y: x, "data must be an iterable"),
        (lambda x, y: ClassStatistics(3, 2), "in_features=3"),
        (lambda x, y: ClassStatistics(2, 2, covariance_type="diag"), "covariance_type='diag'"),
    ],
)
def test_a_failed_fit_changes_nothing(make, message):
    x, y = blobs([20, 20], 2)
    model = FlexibleQDA(2, 2).fit([(x, y)])
    before = snapshot(model)
    with pytest.raises((ValueError, TypeError), match=message):
        model.fit(make(x, y))
    assert_same_state(model, before)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"radius": -1}, "radius must be from 0"),
        ({"radius": "big"}, "radius, if not a number, must be"),
        ({"pooling": 1.5}, "pooling must be a number from 0 to 1; got 1.5"),
        ({"temperature": 0}, "temperature must be a finite number above 0"),
        ({"covariance_estimator": "oas"}, "covariance_estimator.*got 'oas'"),
        ({"priors": [-0.1, 1.1]}, "priors must be finite, not negative"),
        ({"priors": [0.2, 0.3, 0.5]}, r"priors must have shape \(2,\)"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        FlexibleQDA(2, 2, **options)


def test_a_model_made_under_inference_mode_can_be_fitted():
    x, y = blobs([30, 30], 3)
    with torch.inference_mode():
        found = FlexibleQDA(3, 2).fit([(x, y)])(x)
    close(found, FlexibleQDA(3, 2).fit([(x, y)])(x), 0)


def test_an_offset_that_the_dtype_cannot_hold_gets_a_warning():
    x, y = blobs([30, 30], 3)
    with pytest.warns(UserWarning, match="rounding to torch.float32 moves a mean"):
        FlexibleQDA(3, 2).fit([(x.double() + 1.7e9, y)])


def test_an_assigned_radius_counts_as_given_and_survives_a_state():
    data, model = blobs([20, 20], 3), FlexibleQDA(3, 2)
    model.radius = [0.25, 2]
    close(model.fit(*data).radius, [0.25, 2], 0)
    for other in model, FlexibleQDA.from_state_dict(model.state_dict()):
        other.reset_parameters()
        close(other.radius, [0.25, 2], 0)
    for bad, message in (-1, "from 0 to 50"), ([1, 2, 3], "each class"), ("robust", "KLHead"):
        with pytest.raises(ValueError, match=message):
            model.radius = bad
    close(model.fit(*data).radius, [0.25, 2], 0)
