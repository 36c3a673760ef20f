import pytest
import torch
from sklearn.linear_model import LogisticRegression

from torch_optlik import ClassStatistics, FlexibleQDA
from torch_optlik._estimation import logistic
from torch_optlik._store.statistics import store_of

from ..helpers import DOUBLE, PAPER_RULE, blobs, close, every_structure, randn


@pytest.mark.parametrize("n", [5, 90], ids=["in all features", "in the span"])
def test_without_the_tilt_it_is_scikit_learns_ridge_regression(n, monkeypatch):
    monkeypatch.setattr(logistic, "_TILT", 0)
    monkeypatch.setattr(logistic, "_TOLERANCE", 1e-14)
    monkeypatch.setattr(logistic, "_STEPS", 500)
    x, y = blobs([20] * 3, n, dtype=DOUBLE)
    training = store_of(ClassStatistics(n, 3).update(x, y)).training()
    solver = logistic.Logistic([training], "spherical", training.columns, 60)
    solver.solve(0.1)
    (weight,), (bias,) = solver.affine_maps()
    rows = torch.nn.functional.pad((x - x.mean(0)) / x.var(0).sum().sqrt(), (0, 1), value=1)
    peer = LogisticRegression(C=10, fit_intercept=False, tol=1e-12, max_iter=9999).fit(rows, y)
    close((x @ weight.T + bias).softmax(1), peer.predict_proba(rows), 1e-5)
    solver.start_from(weight, bias)
    close(solver.affine_maps()[0][0], weight)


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
def test_it_can_be_asked_for_with_too_few_rows_to_judge_it(sizes):
    x, y = blobs(sizes, 6, separation=20)
    assert FlexibleQDA.from_data(x, y, linear=True, normalize=True).predict(x).equal(y)


def test_with_the_brier_score_a_few_extreme_rows_hardly_tilt_the_boundary():
    x = randn(600, 2)
    y = (x[:, 0] + 0.2 * randn(600) > 0).long()
    x[:12], y[:12] = torch.tensor([3.0, 4]) + 0.5 * randn(12, 2), 0
    training, tilts = store_of(ClassStatistics(2, 2).update(x, y)).training(), []
    for share in 0, 0.7:
        solver = logistic.Logistic([training], "spherical", training.columns, 600, share)
        solver.solve(0.01)
        along, across = solver.affine_maps()[0][0].diff(dim=0)[0]
        tilts.append(abs(across / along))
    assert tilts[1] < 0.5 * tilts[0]
