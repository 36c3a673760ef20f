"""The cheap forms that the search scores are the Gaussians that the fit hands over."""

from functools import partial

import pytest
import torch

from torch_optlik import ClassStatistics, FlexibleQDA
from torch_optlik._estimation.spectral_models import ClassAxes, FullModel, LowRankModel, TiedModel
from torch_optlik._estimation.spectrum import Spectrum
from torch_optlik._store.statistics import store_of

from ..helpers import DOUBLE, PAPER_RULE, blobs, close, eye, randn


def moments(x, y):
    classes = [x[y == c] for c in range(int(y.max()) + 1)]
    residuals = torch.cat([rows - rows.mean(0) for rows in classes])
    return torch.stack([rows.T.cov() for rows in classes]), residuals.T.cov(correction=len(classes))


@pytest.mark.parametrize("rows", [4, 30], ids=["in the span", "in all features"])
@pytest.mark.parametrize("target", ["diagonal", "spherical"])
@pytest.mark.parametrize("kind", ["tied", "lowrank", "full"])
def test_a_model_follows_its_formula_in_both_forms(kind, target, rows):
    x, y = blobs([rows] * 3, 16, dtype=DOUBLE)
    x, (own, pooled) = (x := x * torch.logspace(-1, 1, 16)), moments(x, y)
    training = store_of(ClassStatistics(16, 3).update(x, y)).training()
    spectrum = Spectrum.of_rows(training, target, training.columns)
    variance = pooled.diagonal()
    shared = 0.7 * pooled + 0.3 * eye(16) * (variance if target == "diagonal" else variance.mean())
    parts, axes = (spectrum, 0.3, training, 0.4), partial(ClassAxes.of, training, spectrum, 0.3)
    if kind == "tied":
        model, expected = TiedModel(spectrum, 0.3), shared.expand(3, 16, 16)
    elif kind == "full":
        model, expected = FullModel(*parts, partial(axes, 16)), 0.6 * shared + 0.4 * own
    else:
        root = torch.linalg.cholesky(shared)
        values, vectors = torch.linalg.eigh(root.inverse() @ own @ root.inverse().T)
        directions = root @ vectors[..., -2:] * (0.4 * (values[:, None, -2:] - 1).relu()).sqrt()
        model = LowRankModel(*parts, partial(axes, 2), 2)
        expected = shared + directions @ directions.mT

    found = torch.cat(
        [g.covariance().expand(len(g.loc), 16, 16) for g in model.gaussians(model.loc)]
    )
    close(found, expected)
    queries = randn(7, 16)
    q, log_det = model.distances(model.embed(queries), model.loc)
    for either in spectrum, Spectrum.of_rows(training, target, training.columns):  # not decomposed
        close(either.solve(queries.double(), 0.3), queries.double() @ shared.inverse())
    centred = queries - model.loc[:, None]
    close(q, (centred @ expected.inverse() * centred).sum(2))
    close(log_det - log_det[0], expected.logdet() - expected[0].logdet())


@pytest.mark.parametrize("pooling", [0, 0.3, 1])
def test_a_wide_full_fit_keeps_a_given_pooling_and_reports_its_shrinkage(pooling):
    x, y = blobs([30] * 3, 150, dtype=DOUBLE)
    model, (own, pooled) = (
        FlexibleQDA(150, 3, pooling=pooling, dtype=DOUBLE).fit(x, y),
        moments(x, y),
    )
    close(model.pooling, pooling)
    left = model.head.covariance - (1 - model.shrinkage) * own.lerp(pooled, pooling)
    close(left, left.diagonal(0, 1, 2).diag_embed())
    close(left.diagonal(0, 1, 2).mean() / pooled.diag().mean(), model.shrinkage)


def test_a_wide_search_factorises_no_matrix_for_each_class_and_candidate(monkeypatch):
    sizes = []
    for name in "cholesky", "cholesky_ex", "eigh":
        real = getattr(torch.linalg, name)
        record = lambda m, real=real: sizes.extend(m.shape[-1:] * m.shape[:-2].numel()) or real(m)  # noqa: E731
        monkeypatch.setattr(torch.linalg, name, record)
    FlexibleQDA(200, 6).fit(*blobs([8] * 6, 200))
    assert sizes.count(200) <= 1 + 6


@pytest.mark.parametrize("settings", [{}, PAPER_RULE])
def test_lowrank_finds_the_direction_of_each_class(settings):
    y, axes = torch.arange(1200) % 4, torch.linalg.qr(randn(24, 4)).Q.T
    x = randn(1200, 24) + 6 * randn(1200, 1) * axes[y]
    model = FlexibleQDA(24, 4, covariance_type="lowrank", rank=1, **settings).fit(x[:800], y[:800])
    leading = torch.linalg.eigh(model.head.covariance.double()).eigenvectors[..., -1]
    assert ((leading * axes).sum(1).abs() > 0.95).all()
    assert model.evaluate(x[800:], y[800:]).accuracy > 0.65  # the means are equal
