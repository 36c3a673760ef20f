import math

import pytest
import torch
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from torch_optlik import ClassStatistics, FlexibleQDA
from torch_optlik import _fit as fit
from torch_optlik._estimation.spectrum import Spectrum
from torch_optlik._selection import contrasts, linear
from torch_optlik._store.statistics import store_of

from ..helpers import DOUBLE, blobs, close, eye, randn


def embedding(rows, n=96, n_classes=4):
    """Skewed along a few strong axes, which set the classes apart; normal along the faint ones."""
    strong = randn(rows, 6).mul(1.1).exp()
    y = (3 * strong[:, :n_classes] + randn(rows, n_classes)).argmax(1)
    faint = randn(rows, n - 6) + 2 * randn(n_classes, n - 6)[y] / math.sqrt(n)
    return torch.cat([strong, 0.2 * faint], 1) @ torch.linalg.qr(randn(n, n)).Q, y


@pytest.mark.parametrize("rows", [5, 60], ids=["in the span", "in all features"])
def test_each_discriminant_is_scikit_learns(rows):
    x, y = blobs([rows] * 3, 20, dtype=DOUBLE)
    training = store_of(ClassStatistics(20, 3).update(x + 5, y)).training()
    spectrum = Spectrum.of_rows(training, "spherical", training.columns)
    for shrinkage, mix in zip(contrasts._SHRINKAGES, eye(3), strict=True):
        weight, bias = contrasts.mixed_discriminants(spectrum, mix)
        peer = LinearDiscriminantAnalysis("lsqr", shrinkage).fit(x + 5, y)
        expected = torch.tensor(peer.decision_function(x + 5)) * (rows - 1) / rows  # its divisor
        close(((x + 5) @ weight.T + bias).diff(), expected.diff(), 1e-8)


def test_they_help_where_only_the_faint_axes_are_normal(monkeypatch):
    x, y = embedding(9000)

    def loss():
        model = FlexibleQDA.from_data(x[:1000], y[:1000], normalize=False)
        return model.evaluate(x[1000:], y[1000:]).log_loss

    with_contrasts = loss()
    monkeypatch.setattr(contrasts, "_LEAST_ROWS", math.inf)
    assert with_contrasts < 0.95 * loss()


@pytest.mark.parametrize("given", [{}, {"temperature": 8.0, "covariance_type": "lowrank"}])
def test_the_term_of_each_fold_is_the_one_that_was_judged(given, monkeypatch):
    seen, choose = [], fit.best_partners
    monkeypatch.setattr(
        fit, "best_partners", lambda *args: seen.append((args[0], choose(*args))) or seen[0][1]
    )
    model = FlexibleQDA.from_data(*embedding(600), linear=True, **given)
    ((trial, (candidate, term, _)),) = seen
    logits = []
    for index, fold in enumerate(trial.folds):
        weight, bias = linear.of_fold(trial, candidate, term, index)
        logits.append(fold.held_out @ weight.T + bias)
    assert term.mix.any() and model.temperature == given.get("temperature", model.temperature)
    close(torch.cat(logits).T, term.held_out)


def test_they_ignore_the_units_and_the_origin():
    x, y = embedding(600)
    plain, moved = (FlexibleQDA.from_data(rows, y, dtype=DOUBLE) for rows in (x, 1000 * x + 50))
    close(moved.predict_proba(1000 * x + 50), plain.predict_proba(x), 1e-4)
