import pytest
import torch

from torch_optlik._fit.estimation.settings import Settings
from torch_optlik._fit.estimation.shapes import ShapeEstimator
from torch_optlik._fit.request import Request
from torch_optlik._fit.selection import duplicates
from torch_optlik._fit.selection.held_out import hold_out

from ...helpers import DOUBLE, blobs, close, randn, stored


def dealt(*rows, **options):
    return hold_out(stored(*rows, **options))


@pytest.mark.parametrize("kept_bytes", [1200, 2**20])
@pytest.mark.parametrize("pooling", [0.0, 0.5, 1.0])
def test_held_out_distances_are_those_of_a_fit_without_the_fold(pooling, kept_bytes):
    x, y = blobs([20, 15], 3, dtype=DOUBLE)
    deal, request = (
        dealt(x, y, kept_bytes=kept_bytes),
        Request.checked(covariance_estimator="empirical", pooling=pooling),
    )
    assert len(deal.folds) == 5 and len(deal.labels) == deal.whole.rows.length
    for rest, (held_out, *_) in deal.folds:
        estimator = ShapeEstimator(rest, deal.whole, request, 8, None)
        shapes = estimator.shapes(Settings(False, "diagonal", 0, "full", 8, own_weight=1 - pooling))
        q, log_det = shapes.distances(held_out, estimator.loc)
        others = ~(x[:, None] == held_out).all(2).any(1)
        classes = [x[others & (y == c)] for c in range(2)]
        pooled = torch.cat([rows - rows.mean(0) for rows in classes]).T.cov(correction=2)
        for c, rows in enumerate(classes):
            centred, covariance = held_out - rows.mean(0), rows.T.cov().lerp(pooled, pooling)
            close(q[c], (centred @ covariance.inverse() * centred).sum(1))
            close(log_det[c], covariance.logdet())


@pytest.mark.parametrize("jitter", [1e-3, 0.1, 0.3])
@pytest.mark.parametrize(("originals", "copies"), [(5, 40), (30, 3), (20, 100)])
def test_near_copies_share_a_fold_and_count_once(originals, copies, jitter):
    x = randn(2 * originals, 40)
    many = x.repeat(copies, 1) + jitter * randn(2 * originals * copies, 40)
    deal = dealt(many, torch.arange(len(many)) % 2)
    for rest, held_out in deal.folds:
        fitted = rest.rows.x[rest.rows.weights > 0]
        ours, theirs = (
            set(torch.cdist(rows, x).argmin(1).tolist()) for rows in (held_out.x, fitted)
        )
        assert not ours & theirs and len(ours | theirs) == 2 * originals
    close(deal.class_sizes, [originals] * 2)


@pytest.mark.parametrize("n", [1, 2, 5, 50])
def test_ordinary_rows_and_large_clusters_are_no_duplicates(n):
    x, y = randn(600, n), torch.arange(600) % 2
    for rows in x, x + 10 * randn(6, n).repeat(100, 1), x.exp(), (2 * x).round():
        training = dealt(rows, y).whole
        assert duplicates.near_copy_leaders(training.rows).bincount().max() < 10
        assert not duplicates.interpolated_classes(training.rows)


def test_a_row_with_a_soft_label_is_held_out_of_all_its_classes_at_once():
    x = randn(40, 3)
    share = torch.rand(40)
    deal = dealt(x.repeat(2, 1), torch.arange(80) // 40, torch.cat([share, 1 - share]))
    assert all(len(held.x.unique(dim=0)) * 2 == held.length for _, held in deal.folds)


def test_a_corrupt_row_does_not_put_its_class_into_one_fold():
    x, y = blobs([50, 50], 3)
    x[0] = 1e5
    sizes = [fold.held_out.length for fold in dealt(x, y, wild_rows="keep").folds]
    assert sum(sizes) == 100 and max(sizes) < 25


def test_large_classes_need_one_fold_and_a_rare_class_gets_all():
    assert len(dealt(*blobs([6000, 6000], 2)).folds) == 1
    assert dealt(*blobs([6000, 20], 2)).labels.sum() == 20
