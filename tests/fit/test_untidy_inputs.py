"""Inputs that break Gaussian classifiers."""

import math

import pytest
import torch
from torch.nn.functional import cross_entropy

from torch_optlik import FlexibleQDA

from ..helpers import DOUBLE, PAPER_RULE, batches, blobs, close, every_ball, every_structure, randn

either_rule = pytest.mark.parametrize("settings", [{}, PAPER_RULE], ids=["auto", "paper"])


def fit(x, y, n_classes=None, **options):
    return FlexibleQDA(x.shape[1], n_classes or int(y.max()) + 1, **options).fit(batches(x, y))


def accuracy(model, x, y):
    assert model(x).isfinite().all()
    return model.evaluate([(x, y)]).accuracy


@pytest.mark.parametrize("factor", [2, 3.7])
def test_a_column_that_is_a_multiple_of_another_in_one_class(factor):
    x, y = blobs([40, 40], 4, separation=4)
    x[y == 1, 2] = factor * x[y == 1, 0]
    assert accuracy(fit(x, y), x, y) > 0.9
    with pytest.raises(ValueError, match='class 1 is singular.*"ledoit_wolf"'):
        fit(x, y, covariance_estimator="empirical")


@either_rule
@every_structure
def test_five_rows_a_class_in_32_features(settings, covariance_type):
    x, y = blobs([200] * 3, 32, separation=8)
    few = torch.cat([(y == c).nonzero()[:5, 0] for c in range(3)])
    model = fit(100 * x[few], y[few], covariance_type=covariance_type, **settings)
    assert accuracy(model, 100 * x, y) > 0.8


@either_rule
@every_structure
def test_a_column_that_is_zero_only_in_training(settings, covariance_type):
    x, y = blobs([300] * 3, 5, separation=3)
    options = settings | {"covariance_type": covariance_type}
    expected = accuracy(fit(x[:200], y[:200], **options), x[200:], y[200:])
    wider = torch.cat([x, 1e6 * torch.randn(900, 1) * (torch.arange(900) >= 200)[:, None]], 1)
    assert accuracy(fit(wider[:200], y[:200], **options), wider[200:], y[200:]) > expected - 0.02


@pytest.mark.parametrize("elsewhere", [0, 1], ids=["dead elsewhere", "alive elsewhere"])
def test_a_relu_feature_that_fires_once_in_a_class(elsewhere):
    x, y = blobs([300] * 3, 5, separation=3)
    expected = accuracy(fit(x[:200], y[:200]), x[200:], y[200:])
    relu = torch.randn(900).relu()
    relu[:200] *= (y[:200] != 0) * elsewhere
    relu[(y == 0).nonzero()[0]] = 1e-3
    relu[200:] *= (y[200:] != 0) | (torch.rand(700) < 0.1)
    wider = torch.cat([x, relu[:, None]], 1)
    assert accuracy(fit(wider[:200], y[:200]), wider[200:], y[200:]) > expected - 0.03


@either_rule
def test_columns_that_vary_nowhere_or_only_between_classes(settings):
    y = torch.tensor([0] * 30 + [1] * 10)
    close(fit(torch.ones(40, 2), y, **settings).predict_proba(torch.ones(2)), [0.75, 0.25], 1e-3)
    x = torch.stack([torch.randn(40), y * 1e-3], 1)
    assert accuracy(fit(x, y, **settings), x, y) == 1


@pytest.mark.parametrize("estimator", ["auto", "ledoit_wolf", "empirical"])
def test_a_class_of_one_row_borrows_the_pooled_covariance(estimator):
    x, y = blobs([10, 10, 1], 3, separation=0)
    x += 8 * torch.eye(3)[y]
    model = fit(x, y, covariance_estimator=estimator, pooling=0)
    close(model.head.covariance[2], model.head.covariance[:2].mean(0), 0.1)
    assert accuracy(model, x, y) == accuracy(fit(x, y, covariance_estimator=estimator), x, y) == 1


@either_rule
@every_structure
def test_a_class_without_rows(settings, covariance_type):
    x, y = blobs([30, 0, 30], 3)
    with pytest.warns(UserWarning, match="no rows of class 1"):
        model = fit(x, y, priors=[1, 8, 1], covariance_type=covariance_type, **settings)
    assert not model.predict_proba(torch.cat([x, 1e25 * x]))[:, 1].any()
    loss = cross_entropy(model(x), torch.eye(3)[y])
    loss.backward()
    assert loss.isfinite() and all(p.grad.isfinite().all() for p in model.parameters())
    assert model.evaluate([(x, 0 * y + 1)]) == (0, math.inf)


@either_rule
@pytest.mark.parametrize("factor", [1e-8, 1e8])
def test_the_scale_of_the_data_does_not_matter(settings, factor):
    x, y = blobs([40, 30, 20], 5, dtype=DOUBLE)
    x[:, 0], x[y == 0, 1] = 0, 0
    expected = fit(x, y, **settings).predict_proba(x + 0.1)
    close(fit(factor * x, y, **settings).predict_proba(factor * (x + 0.1)), expected, 1e-4)


@pytest.mark.parametrize("settings", [{"covariance_estimator": "ledoit_wolf"}, PAPER_RULE])
def test_ledoit_wolf_ignores_the_units_of_each_column(settings):
    (x, y), units = blobs([40, 30, 20], 5, dtype=DOUBLE), torch.logspace(-8, 6, 5)
    x[y == 0, 1] = 0
    expected = fit(x, y, **settings).predict_proba(x)
    close(fit(units * x, y, **settings).predict_proba(units * x), expected, 1e-4)


@either_rule
@every_structure
def test_float32_values_near_5000(settings, covariance_type):
    x, y = blobs([60, 60], 5)
    x, options = x + 5000, settings | {"covariance_type": covariance_type}
    expected = fit(x.double(), y, dtype=DOUBLE, **options).predict_proba(x.double())
    close(fit(x, y, **options).predict_proba(x), expected, 5e-4)  # the spacing of float32 there


@either_rule
def test_a_one_shot_generator_of_uneven_batches_in_a_reused_buffer(settings):
    x, y = blobs([40, 40], 3)

    def generate(buffer):
        for rows in torch.arange(80).split([1, 50, 0, 29]):
            yield buffer[: len(rows)].copy_(x[rows]), y[rows]

    model = FlexibleQDA(3, 2, **settings).fit(generate(torch.empty(50, 3)))
    close(model(x), FlexibleQDA(3, 2, **settings).fit([(x, y)])(x), 1e-6)


@either_rule
def test_identical_classes_get_their_priors(settings):
    x = torch.randn(53, 3)
    model = fit(x.repeat(2, 1), torch.arange(106) // 53, priors=[0.9, 0.1], **settings)
    close(model.predict_proba(x), torch.tensor([0.9, 0.1]).expand(53, 2), 1e-5)


@every_ball
@pytest.mark.parametrize("radius", [0, 0.5])
def test_a_query_far_from_every_class(ball, radius):
    y = torch.arange(200) % 2
    model = fit(
        torch.randn(200, 3) * (1 + 3 * y[:, None]), y, **ball, **PAPER_RULE | {"radius": radius}
    )
    far = torch.logspace(3, 38, 36)[:, None] * torch.ones(3)
    close(model.predict_proba(far), torch.tensor([0, 1]).expand(36, 2))
    assert model(far).log_softmax(1).isfinite().all()


@pytest.mark.parametrize(
    "convert",
    [
        lambda x, y: (x, y.int()),
        lambda x, y: [x, y.to(torch.uint8)],
        lambda x, y: (x.long(), y.bool()),
        lambda x, y: (x.half(), y.float()),
        lambda x, y: (x.bfloat16(), y[:, None]),
        lambda x, y: (x.numpy()[:, ::-1][:, ::-1], y.tolist()),
    ],
)
def test_everyday_types_are_accepted(convert):
    x, y = blobs([30, 30], 3)
    x = (10 * x).round()
    batch, model = convert(x, y), fit(x, y)
    close(FlexibleQDA(3, 2).fit([batch]).evaluate([batch]), model.evaluate([(x, y)]), 1e-6)
    assert model.predict(batch[0]).equal(model.predict(x))


@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_a_scored_row_that_is_not_finite(value):
    x, y = blobs([30, 30], 3)
    model = fit(x, y)
    x[4, 1] = value
    assert model.predict_proba(x).isnan().any(1).nonzero().tolist() == [[4]]
    with pytest.raises(ValueError, match=r"row \[4\] scores NaN"):
        model.predict(x)


def test_a_rare_feature_that_a_class_has_not_shown_is_not_taken_as_impossible():
    y = torch.arange(600) % 2
    x = torch.randn(600, 3) * torch.tensor([[1, 1e-2, 0], [1e-2, 1, 0]])[y]
    x[[0, 2], 2] = 4
    model = fit(x, y)
    # One such row among the 300 of the class would give this variance.
    close(model.head.covariance[1, 2, 2] / (4**2 / 300), 1, 0.1)


@pytest.mark.parametrize("columns", [1, 4])
@pytest.mark.parametrize("factor", [30, 1e3, 1e4])
def test_one_very_wide_class_leaves_the_others_apart(factor, columns):
    x, y = randn(1200, 4), torch.arange(1200) % 2
    x[:, 0] += 3 * y
    y[::15], x[::15, :columns] = 2, factor * x[::15, :columns]
    assert accuracy(FlexibleQDA.from_data(x[:600], y[:600]), x[600:], y[600:]) > 0.9


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:too few rows")
@pytest.mark.parametrize("kept_bytes", [0, 60, 400])
@pytest.mark.parametrize("options", [{}, {"linear": True}, {"kernel": True}])
def test_a_fit_with_hardly_any_kept_rows_is_about_as_good(kept_bytes, options):
    x, y = blobs([400] * 2, 4, separation=3)
    train, test = (x[:300], y[:300]), (x[300:], y[300:])
    expected = FlexibleQDA.from_data(*train, covariance_type="tied").evaluate(*test).log_loss
    for validation in None, test, (x[-4:], y[-4:]):
        model = FlexibleQDA.from_data(
            *train, kept_bytes=kept_bytes, validation=validation, **options
        )
        assert model.evaluate(*test).log_loss < expected + 0.1


@pytest.mark.filterwarnings("ignore:too few rows")
@pytest.mark.parametrize("term", ["linear", "kernel"])
def test_a_term_that_learnt_nothing_takes_no_weight(term):
    x, y = blobs([200] * 2, 4, separation=3)
    for validation in None, (x[300:], y[300:]):
        without, with_it = (
            FlexibleQDA.from_data(x[:300], y[:300], kept_bytes=0, validation=validation, **options)
            for options in ({}, {term: True})
        )
        close(with_it.predict_proba(x), without.predict_proba(x), 5e-3)
