import math
import pickle

import numpy as np
import pytest
import torch

from torch_optlik import ClassStatistics, FlexibleQDA
from torch_optlik._fit.store.statistics import add_rows, store_of

from ...helpers import DOUBLE, assert_same_state, blobs, close, every_covariance_type, snapshot
from .test_statistics import any_budget, assert_same_moments


def gathered(x, y, n_classes, weight=None, groups=None, **options):
    statistics = ClassStatistics(x.shape[1], n_classes, **options)
    add_rows(statistics, x, y, weight, groups)
    return statistics


def only(classes, x, y, *others):
    """The rows of these classes, labelled by their positions."""
    rows, labels = (y.unsqueeze(1) == torch.tensor(classes)).nonzero().T
    return x[rows], labels, len(classes), *(other[rows] for other in others)


def logits(statistics, x):
    return FlexibleQDA.from_data(statistics, dtype=DOUBLE)(x)


@any_budget
@pytest.mark.parametrize(
    ("covariance_type", "classes"), [("full", [3, 0, 2]), ("diag", [1]), ("tied", [2, 0, 3, 1])]
)
def test_selecting_equals_gathering_the_rows_that_remain(covariance_type, classes, kept_bytes):
    (x, y), weight = blobs([30, 20, 10, 25], 4, dtype=DOUBLE), torch.rand(85) + 1
    options = {"covariance_type": covariance_type, "kept_bytes": kept_bytes}
    statistics = gathered(x, y, 4, weight, **options)
    assert statistics.select_classes(classes) is statistics
    expected = gathered(*only(classes, x, y, weight), **options)
    assert_same_moments(pickle.loads(pickle.dumps(statistics)), expected)
    more = only(classes, x + 1, y)[:2]
    assert_same_moments(statistics.update(*more), expected.update(*more))


@pytest.mark.parametrize("kind", [list, tuple, np.array, torch.tensor, torch.DoubleTensor])
def test_a_selected_state_is_that_of_the_remaining_rows_with_their_groups(kind):
    (x, y), weight, groups = blobs([30, 20, 25], 4), torch.rand(75) + 1, torch.arange(75) % 7
    x[(y == 2).nonzero()[0]] = -9999
    statistics = gathered(x, y, 3, weight, groups).select_classes(kind([2, 0]))
    assert_same_state(statistics, snapshot(gathered(*only([2, 0], x, y, weight, groups))))


def test_removing_the_only_summed_class_leaves_no_sums():
    x, y = blobs([12, 200, 12], 4, dtype=DOUBLE)
    options = {"covariance_type": "tied", "kept_bytes": 60 * 64}
    statistics = gathered(x, y, 3, **options).select_classes([0, 2])
    assert_same_state(statistics, snapshot(gathered(*only([0, 2], x, y), **options)))


def test_a_wild_row_beyond_the_budget_can_still_be_left_out():
    x, y = blobs([90, 90, 90], 4, dtype=DOUBLE)
    x[(y == 2).nonzero()[0]] = -9999
    statistics = gathered(x, y, 3, kept_bytes=90 * 64).select_classes([2, 0])
    statistics = ClassStatistics(4, 1, kept_bytes=40 * 64).merge(statistics, [1, 0])
    with pytest.warns(UserWarning, match="left out 1 training row.*of class 1"):
        assert FlexibleQDA.from_data(statistics).class_balls().loc.abs().max() < 10


@pytest.mark.filterwarnings("error")
def test_a_pooled_scatter_is_scaled_to_its_degrees_of_freedom_with_a_warning():
    x, y = blobs([30, 11, 5, 1], 3, dtype=DOUBLE)
    statistics = gathered(x, y, 4, covariance_type="lowrank", kept_bytes=0)
    scatter = statistics.scatter
    close(statistics.select_classes([0, 1, 2]).scatter, scatter, 0)  # one row adds no scatter
    before = snapshot(statistics)
    with pytest.raises(UserWarning):
        statistics.select_classes([2, 1])
    assert_same_state(statistics, before)
    with pytest.warns(UserWarning, match="scaled to the rows that remain"):
        statistics.select_classes([2, 1])
    close(statistics.scatter, scatter * (4 + 10) / (29 + 10 + 4))
    close(statistics.means, torch.stack([x[y == 2].mean(0), x[y == 1].mean(0)]))


def test_a_column_that_one_side_alone_uses_keeps_its_exact_activity():
    x, y = blobs([30, 20, 10], 3, dtype=DOUBLE)
    x[:, 0] *= (y == 0) & (x[:, 2] > 0)
    x[:, 1] *= (y != 0) & (x[:, 2] > 0)
    statistics = gathered(x, y, 3, kept_bytes=0).select_classes([1, 2])
    close(store_of(statistics).summed.activity, (x[y > 0] != 0).sum(0))


@any_budget
@every_covariance_type
@pytest.mark.parametrize("classes", [[2, 3, 4], [1, 0, 1], [2, 2, 2]])
def test_merging_under_other_labels_equals_one_pass(classes, covariance_type, kept_bytes):
    (x, y), (far, own) = blobs([30, 20], 4, dtype=DOUBLE), blobs([25, 15, 9], 4, 5, DOUBLE)
    weight = torch.rand(99) + 1
    options = {"covariance_type": covariance_type, "kept_bytes": kept_bytes}
    here, other = (
        gathered(x, y, 2, weight[:50], **options),
        gathered(far, own, 3, weight[50:], **options),
    )
    before, labels = snapshot(other), torch.cat([y, torch.tensor(classes)[own]])
    assert here.merge(other, classes=classes) is here
    assert_same_moments(
        here, gathered(torch.cat([x, far]), labels, max(classes) + 1, weight, **options)
    )
    assert_same_state(other, before)


@any_budget
def test_statistics_merge_with_themselves_under_other_labels(kept_bytes):
    x, y = blobs([30, 20], 4, dtype=DOUBLE)
    statistics = gathered(x, y, 2, kept_bytes=kept_bytes)
    expected = gathered(x.repeat(2, 1), torch.cat([y, y + 1]), 3, kept_bytes=kept_bytes)
    assert_same_moments(statistics.merge(statistics, np.array([1, 2])), expected)


def test_joined_classes_keep_a_constant_column_constant():
    x, y = blobs([7, 11, 13], 3, dtype=DOUBLE)
    x[:, 0] = 0.1
    other = gathered(x, y + 1, 4, torch.rand(31), kept_bytes=0)
    assert ClassStatistics(3, 1).merge(other, [0] * 4).scatter[0, 0, 0] == 0


def test_a_fit_of_two_sites_equals_a_fit_of_their_rows_and_groups():
    (x, y), groups = blobs([30, 30, 30, 30], 4, dtype=DOUBLE), torch.arange(120) % 6
    first, second = (gathered(*only(c, x, y, torch.ones(120), groups)) for c in ([0, 1], [3, 2]))
    with torch.inference_mode():
        first.merge(second, torch.tensor([3, 2])).select_classes([3, 1, 2])
    rows, labels, _, ids = only([3, 1, 2], x, y, groups)
    close(logits(first, x), FlexibleQDA.from_data(rows, labels, groups=ids, dtype=DOUBLE)(x), 1e-6)


@pytest.mark.parametrize(
    ("method", "classes", "message"),
    [
        ("select", [0, 3], "from 0 to 2; got 3"),
        ("select", [1, 0, 1], r"repeats \[1\]"),
        ("select", [], "at least one label"),
        ("select", 1, "a sequence"),
        ("select", {0, 1}, "a sequence"),
        ("select", torch.tensor([True, False, True]), "got True"),
        ("select", ["cat"], "got 'cat'"),
        ("merge", [0, -1, 2], "from 0; got -1"),
        ("merge", [0, 1.5, 2], "got 1.5"),
        ("merge", [0, math.inf, 2], "got inf"),
        ("merge", [0, None, 2], "got None"),
        ("merge", {0: 1, 1: 2, 2: 0}, "a sequence"),
        ("merge", [4, 5], "each of the other's 3 classes; got 2"),
        ("merge", [0, 1, 10**12], "labels up to 1000000000000"),
    ],
)
def test_bad_labels_are_named_and_change_nothing(method, classes, message):
    statistics = gathered(*blobs([9, 9, 9], 2), 3, kept_bytes=400)
    before = snapshot(statistics)
    with pytest.raises((ValueError, MemoryError), match=message):
        if method == "select":
            statistics.select_classes(classes)
        else:
            statistics.merge(statistics, classes)
    assert_same_state(statistics, before)
