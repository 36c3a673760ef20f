import pytest
import torch

from torch_optlik import ClassStatistics
from torch_optlik._estimation.covariances import Blend, DenseModel, Estimates
from torch_optlik._gaussians import Full
from torch_optlik._selection import duplicates as twins
from torch_optlik._selection.folds import Folds, in_dealing_order
from torch_optlik._store.statistics import store_of

from ..helpers import DOUBLE, blobs, close, randn


def dealt(x, y, weight=None, **options):
    store = store_of(ClassStatistics(x.shape[1], int(y.max()) + 1, **options).update(x, y, weight))
    training, keys = in_dealing_order(store.training(), store.kept.keys)
    return training, Folds(training, keys)


@pytest.mark.parametrize("kept_bytes", [1200, 2**20])
@pytest.mark.parametrize("pooling", [0.0, 0.5, 1.0])
def test_held_out_distances_are_those_of_a_fit_without_the_fold(pooling, kept_bytes):
    x, y = blobs([20, 15], 3, dtype=DOUBLE)
    training, deal = dealt(x, y, kept_bytes=kept_bytes)
    assert len(deal.of(training)) == 5 and len(deal.labels) == training.rows.length
    for rest, held_out in deal.of(training):
        model = DenseModel(Estimates(rest, Full, "empirical"), Blend(pooling))
        q, log_det = model.distances(held_out, model.loc)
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
    training, deal = dealt(many, torch.arange(len(many)) % 2)
    source = torch.cdist(training.rows.x[deal.index], x).argmin(1)
    assert len(torch.stack([source, deal.fold_of_row]).unique(dim=1).T) == 2 * originals
    close(deal.class_sizes, [originals] * 2)


@pytest.mark.parametrize("n", [1, 2, 5, 50])
def test_ordinary_rows_and_large_clusters_are_no_twins(n):
    x, y = randn(600, n), torch.arange(600) % 2
    for rows in x, x + 10 * randn(6, n).repeat(100, 1), x.exp(), (2 * x).round():
        training, _ = dealt(rows, y)
        assert twins.near_copy_leaders(training.rows).bincount().max() < 10
        assert not twins.interpolated_classes(training.rows)


def test_a_row_with_a_soft_label_is_held_out_of_all_its_classes_at_once():
    x = randn(40, 3)
    share = torch.rand(40)
    training, deal = dealt(x.repeat(2, 1), torch.arange(80) // 40, torch.cat([share, 1 - share]))
    assert all(len(held.unique(dim=0)) * 2 == len(held) for _, held in deal.of(training))


def test_a_corrupt_row_does_not_put_its_class_into_one_fold():
    x, y = blobs([50, 50], 3)
    x[0] = 1e5
    assert dealt(x, y)[1].fold_of_row.bincount().max() < 25


def test_large_classes_need_one_fold_and_a_rare_class_gets_all():
    assert dealt(*blobs([6000, 6000], 2))[1].fold_of_row.max() == 0
    assert dealt(*blobs([6000, 20], 2))[1].labels.sum() == 20
