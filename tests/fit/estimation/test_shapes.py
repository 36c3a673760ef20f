"""The cheap forms that the search scores are the Gaussians that the fit hands over."""

import pytest
import torch
from sklearn.covariance import ledoit_wolf_shrinkage

from torch_optlik import ClassStatistics, FlexibleQDA
from torch_optlik._fit.estimation import shapes
from torch_optlik._fit.estimation.head_form import head_gaussians
from torch_optlik._fit.estimation.model import estimate
from torch_optlik._fit.estimation.settings import Settings
from torch_optlik._fit.estimation.training_set import TrainingSet

from ...helpers import DOUBLE, PAPER_RULE, blobs, close, eye, randn, stored


def moments(x, y):
    classes = [x[y == c] for c in range(int(y.max()) + 1)]
    residuals = torch.cat([rows - rows.mean(0) for rows in classes])
    return torch.stack([rows.T.cov() for rows in classes]), residuals.T.cov(correction=len(classes))


@pytest.mark.parametrize("rows", [2, 4, 30], ids=["in the span", "few rows", "many rows"])
@pytest.mark.parametrize("target", ["diagonal", "spherical"])
@pytest.mark.parametrize("kind", ["tied", "lowrank", "full"])
def test_shapes_follow_their_formula_in_both_forms(kind, target, rows, monkeypatch):
    monkeypatch.setattr(shapes, "_CHEAP_FACTORISATIONS", 0)
    x, y = blobs([rows] * 3, 16, dtype=DOUBLE)
    x, (own, pooled) = (x := x * torch.logspace(-0.2, 0.2, 16)), moments(x, y)
    variance = pooled.diagonal()
    shared = 0.7 * pooled + 0.3 * eye(16) * (variance if target == "diagonal" else variance.mean())
    if kind == "tied":
        expected = shared.expand(3, 16, 16)
    elif kind == "full":
        expected = 0.6 * shared + 0.4 * own
    else:
        root = torch.linalg.cholesky(shared)
        values, vectors = torch.linalg.eigh(root.inverse() @ own @ root.inverse().T)
        directions = root @ vectors[..., -2:] * (0.4 * (values[:, None, -2:] - 1).relu()).sqrt()
        expected = shared + directions @ directions.mT

    data, queries = stored(x, y), randn(7, 16)
    settings = Settings(False, target, 0.3, kind, own_weight=0.4 * (kind != "tied"))
    for dtype in None, DOUBLE:
        rows = data.training
        model = estimate(
            TrainingSet(rows, rows, rows.weight, None, data.request, 2, dtype), settings
        )
        (q, log_det), loc = model.distances(queries), model.loc
        centred = queries - loc[:, None]
        close(model.shapes.solve(queries), queries @ shared.inverse())
        close(q, (centred @ expected.inverse() * centred).sum(2))
        close(log_det - log_det[0], expected.logdet() - expected[0].logdet())
    found = [g.covariance().expand(len(g.loc), 16, 16) for g in head_gaussians(model)]
    close(torch.cat(found), expected)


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


@pytest.mark.parametrize("covariance_type", ["full", "tied"])
def test_the_model_shows_how_far_ledoit_wolf_shrank(covariance_type):
    x, y = blobs([30, 60], 5, dtype=DOUBLE)
    parts = [x[y == c] - x[y == c].mean(0) for c in range(2)]
    parts = parts if covariance_type == "full" else [torch.cat(parts)]
    expected = sum(len(z) * ledoit_wolf_shrinkage((z / z.std(0)).numpy()) for z in parts) / 90
    options = PAPER_RULE | {"covariance_type": covariance_type, "dtype": DOUBLE}
    model = FlexibleQDA.from_data(x, y, **options)
    close(model.shrinkage, expected)
    assert f"shrinkage={expected:.3g}, shrinkage_target='diagonal'" in repr(model)


def _classes_that_differ_in_shape():
    y, x = torch.arange(1500) % 2, torch.randn(1500, 10, dtype=DOUBLE)
    x[y == 1, :2] *= 5
    x = x @ torch.randn(10, 10, dtype=DOUBLE) * torch.logspace(-3, 3, 10)
    return x[:1000], y[:1000], (x[1000:], y[1000:])


@pytest.mark.parametrize("kept_bytes", [0, 2000])
def test_full_sums_give_the_low_rank_shapes_of_all_rows(kept_bytes):
    (x, y, validation), weight = _classes_that_differ_in_shape(), torch.rand(1000) + 1
    options = {"covariance_type": "lowrank", "rank": 3, "linear": False, "normalize": False}
    found, expected = (
        FlexibleQDA.from_data(
            ClassStatistics(10, 2, kept_bytes=budget).update(x, y, weight),
            validation=validation,
            dtype=DOUBLE,
            **options,
        )
        for budget in (kept_bytes, 2**20)
    )
    assert found.evaluate(*validation).accuracy > 0.7  # the means alone can only guess
    close(found.class_balls().covariance / expected.class_balls().covariance, torch.ones(2, 10, 10))


@pytest.mark.filterwarnings("error")
def test_a_low_rank_fit_warns_if_neither_rows_nor_sums_show_the_shapes():
    x, y, validation = _classes_that_differ_in_shape()
    options = {"covariance_type": "lowrank", "validation": validation}
    with pytest.warns(UserWarning, match="too few rows of class 0, 1 are kept"):
        FlexibleQDA.from_data(x, y, kept_bytes=0, **options)
    FlexibleQDA.from_data(x, y, kept_bytes=0, pooling=1, **options)
    FlexibleQDA.from_data(x, y, kept_bytes=9000, **options)
