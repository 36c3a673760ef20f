import pytest
import torch

from torch_optlik import ClassStatistics
from torch_optlik._fit.estimation.model import estimate
from torch_optlik._fit.estimation.settings import Settings
from torch_optlik._fit.estimation.training_set import TrainingSet
from torch_optlik._fit.request import Request
from torch_optlik._fit.selection import duplicates
from torch_optlik._fit.selection.held_out import hold_out
from torch_optlik._fit.store.cleaning import cleaned
from torch_optlik._fit.store.gathering import Gathered
from torch_optlik._fit.store.statistics import add_rows, store_of

from ...helpers import DOUBLE, blobs, close, randn, stored


def split(*rows, **options):
    return hold_out(stored(*rows, **options))


@pytest.mark.parametrize("kept_bytes", [1200, 2**20])
@pytest.mark.parametrize("pooling", [0.0, 0.5, 1.0])
def test_held_out_distances_are_those_of_a_fit_without_the_fold(pooling, kept_bytes):
    x, y = blobs([20, 15], 3, dtype=DOUBLE)
    held, request = (
        split(x, y, kept_bytes=kept_bytes),
        Request.checked(covariance_estimator="empirical", pooling=pooling),
    )
    assert len(held.folds) == 5 and len(held.labels) == held.whole.rows.length
    for rest, (held_out, *_) in held.folds:
        training = TrainingSet(rest, held.whole, held.class_sizes, None, request, 8)
        model = estimate(training, Settings(False, "diagonal", 0, "full", own_weight=1 - pooling))
        q, log_det = model.distances(held_out)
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
    held = split(many, torch.arange(len(many)) % 2)
    for rest, held_out in held.folds:
        fitted = rest.rows.x[rest.rows.weights > 0]
        ours, theirs = (
            set(torch.cdist(rows, x).argmin(1).tolist()) for rows in (held_out.x, fitted)
        )
        assert not ours & theirs and len(ours | theirs) == 2 * originals
    close(held.class_sizes, [originals] * 2)


@pytest.mark.parametrize("n", [1, 2, 5, 50])
def test_ordinary_rows_and_large_clusters_are_no_duplicates(n):
    x, y = randn(600, n), torch.arange(600) % 2
    for rows in x, x + 10 * randn(6, n).repeat(100, 1), x.exp(), (2 * x).round():
        training = split(rows, y).whole
        assert duplicates.near_copy_leaders(training.rows).bincount().max() < 10
        assert not duplicates.interpolated_classes(training.rows)


def test_a_row_with_a_soft_label_is_held_out_of_all_its_classes_at_once():
    x = randn(40, 3)
    share = torch.rand(40)
    held = split(x.repeat(2, 1), torch.arange(80) // 40, torch.cat([share, 1 - share]))
    assert all(len(rows.x.unique(dim=0)) * 2 == rows.length for _, rows in held.folds)


def test_a_corrupt_row_does_not_put_its_class_into_one_fold():
    x, y = blobs([50, 50], 3)
    x[0] = 1e5
    sizes = [fold.held_out.length for fold in split(x, y, wild_rows="keep").folds]
    assert sum(sizes) == 100 and max(sizes) < 25


def test_large_classes_need_one_fold_and_a_rare_class_gets_all():
    assert len(split(*blobs([6000, 6000], 2)).folds) == 1
    assert split(*blobs([6000, 20], 2)).labels.sum() == 20


def test_no_fold_takes_a_whole_class():
    x, y = blobs([30, 30, 10], 3)
    statistics = ClassStatistics(3, 3)
    add_rows(statistics, x, y, None, torch.where(y == 2, 99, torch.arange(70) % 6))
    held = hold_out(cleaned(Gathered(store_of(statistics)), Request.checked(), None))
    assert len(held.folds) == 5 and held.labels.bincount(minlength=3).tolist() == [30, 30, 0]
    assert all(fold.training.weight[2] == 10 for fold in held.folds)


def labelled_grid():
    grid = torch.cartesian_prod(*map(torch.arange, [4, 4, 4, 3, 3, 3]))[torch.randperm(1728)]
    return grid, (grid[:, 0] + grid[:, 1] > 3).long() + 2 * (grid[:, 3] * grid[:, 5] > 1)


@pytest.mark.parametrize("rows", [400, 1300])
def test_the_points_of_a_grid_are_no_copies(rows):
    grid, y = (part[:rows] for part in labelled_grid())
    for x in grid, torch.nn.functional.one_hot(grid).flatten(1):
        close(split(x.double(), y).class_sizes, y.bincount())


def test_jittered_copies_of_the_points_of_a_grid_count_once():
    grid, y = (part[:400] for part in labelled_grid())
    close(split(grid.repeat(5, 1) + 1e-3 * randn(2000, 6), y.repeat(5)).class_sizes, y.bincount())
