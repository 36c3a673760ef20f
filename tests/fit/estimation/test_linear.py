import math

import pytest
import torch
from sklearn.linear_model import LogisticRegression

from torch_optlik import ClassStatistics, FlexibleQDA
from torch_optlik._fit.estimation import linear
from torch_optlik._held_out import logistic

from ...helpers import DOUBLE, PAPER_RULE, blobs, close, every_structure, randn, stored


def skewed_table(rows):
    """Six log-normal columns, and two classes with a flat boundary between them."""
    x = randn(rows, 6).mul(1.2).exp()
    return x, (x[:, 0] - x[:, 1] + 0.2 * randn(rows) > 0).long()


def embedding(rows, n=96, n_classes=4):
    """Skewed along a few strong axes, which set the classes apart; normal along the faint ones."""
    strong = randn(rows, 6).mul(1.1).exp()
    y = (3 * strong[:, :n_classes] + randn(rows, n_classes)).argmax(1)
    faint = randn(rows, n - 6) + 2 * randn(n_classes, n - 6)[y] / math.sqrt(n)
    return torch.cat([strong, 0.2 * faint], 1) @ torch.linalg.qr(randn(n, n)).Q, y


@pytest.mark.parametrize("n", [5, 90], ids=["in all features", "in the span"])
def test_each_weighting_gets_scikit_learns_ridge_regression(n, monkeypatch):
    monkeypatch.setattr(logistic, "_TOLERANCE", 1e-14)
    monkeypatch.setattr(logistic, "_STEPS", 500)
    x, y = blobs([20] * 3, n, dtype=DOUBLE)
    x, weightings = (x - x.mean(0)) / x.var(0).sum().sqrt(), randn(2, 60).relu()
    solver = logistic.LogisticSolver(x, y, torch.full((3,), 1 / 3))
    solver.solve(1.0, weightings[:1])  # a start from elsewhere changes nothing
    rows = torch.nn.functional.pad(x, (0, 1), value=1)
    for found, weights in zip(solver.solve(0.1, weightings), weightings, strict=True):
        peer = LogisticRegression(C=10, fit_intercept=False, tol=1e-12, max_iter=9999)
        close(found(x).T.softmax(1), peer.fit(rows, y, weights).predict_proba(rows), 1e-5)


def test_it_ignores_the_units_and_the_origin():
    x, y = embedding(600)
    plain, moved = (
        FlexibleQDA.from_data(rows, y, linear=True, dtype=DOUBLE) for rows in (x, 1000 * x + 50)
    )
    close(moved.predict_proba(1000 * x + 50), plain.predict_proba(x), 1e-4)


@every_structure
@pytest.mark.parametrize("settings", [{}, PAPER_RULE])
def test_the_logits_add_the_term_and_the_gaussians_still_describe_the_data(
    covariance_type, settings
):
    x, y = blobs([40, 30, 20], 4, dtype=DOUBLE)
    options = settings | {"covariance_type": covariance_type, "dtype": DOUBLE}
    model = FlexibleQDA(4, 3, linear=True, **options).fit(x, y)
    close(model(x), model.head(x) / model.temperature + model.priors.log() + model.linear(x))
    close(model.log_density(x), FlexibleQDA(4, 3, **options).fit(x, y).log_density(x))
    assert model.linear.weight.any()


def test_it_helps_where_the_classes_are_not_gaussian():
    x = randn(3000, 6).mul(1.2).exp()
    y = (x[:, 0] - x[:, 1] + 0.2 * randn(3000) > 0).long()
    fits = [FlexibleQDA.from_data(x[:600], y[:600], linear=flag) for flag in ("auto", False)]
    with_term, without = (model.evaluate(x[600:], y[600:]).log_loss for model in fits)
    assert fits[0].linear is not None and with_term < 0.9 * without


@pytest.mark.parametrize("sizes", [[1, 1], [2, 2], [9]])
@pytest.mark.filterwarnings("ignore:too few rows")
def test_it_can_be_asked_for_with_too_few_rows_to_judge_it(sizes):
    x, y = blobs(sizes, 6, separation=20)
    assert FlexibleQDA.from_data(x, y, linear=True, normalize=True).predict(x).equal(y)


def test_beyond_its_budget_it_is_fitted_on_fewer_rows(monkeypatch):
    monkeypatch.setattr(linear, "_MOST_WORK", 300 * 6 * 2)
    x, y = skewed_table(4000)
    assert len(linear.regression_rows(stored(x, y).training, 6)) == 300
    fits = [FlexibleQDA.from_data(x[:2000], y[:2000], linear=flag) for flag in ("auto", False)]
    with_term, without = (model.evaluate(x[2000:], y[2000:]).log_loss for model in fits)
    assert with_term < 0.95 * without


def test_a_weight_counts_as_repeats_beyond_its_budget_too(monkeypatch):
    monkeypatch.setattr(linear, "_MOST_WORK", 100 * 6 * 2)
    x, y = skewed_table(400)
    weighted = ClassStatistics(6, 2).update(x, y, torch.full((400,), 2.0))
    repeated = ClassStatistics(6, 2).update(x.repeat(2, 1), y.repeat(2))
    first, second = (FlexibleQDA.from_data(data, linear=True) for data in (weighted, repeated))
    close(first.predict_proba(x), second.predict_proba(x))
