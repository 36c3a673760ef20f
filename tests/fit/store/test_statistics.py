import math

import numpy as np
import pytest
import torch
from sklearn.covariance import ledoit_wolf
from sklearn.preprocessing import StandardScaler

from torch_optlik import ClassStatistics, FlexibleQDA
from torch_optlik._reading import reader

from ...helpers import (
    DOUBLE,
    PAPER_RULE,
    assert_same_state,
    batches,
    blobs,
    close,
    every_covariance_type,
    every_structure,
    randn,
    snapshot,
)


def shrunk(stats):
    model = FlexibleQDA(stats.in_features, stats.n_classes, **PAPER_RULE, dtype=DOUBLE)
    return model.fit(stats).head.covariance.detach()


def sklearn_shrunk(x):
    scaler = StandardScaler().fit(x)
    return ledoit_wolf(scaler.transform(x))[0], torch.tensor(np.outer(scaler.scale_, scaler.scale_))


def assert_same_moments(found, expected):
    for name in "counts", "means", "scatter":
        close(getattr(found, name), getattr(expected, name), 1e-10)
    if found.covariance_type == "full":
        close(shrunk(found), shrunk(expected), 1e-10)


any_budget = pytest.mark.parametrize("kept_bytes", [0, 600, 2**20], ids=["no", "some", "all"])


@any_budget
@every_covariance_type
def test_moments_match_torch(covariance_type, kept_bytes):
    x, y = blobs([20, 9], 3, dtype=DOUBLE)
    stats = ClassStatistics(3, 2, covariance_type=covariance_type, kept_bytes=kept_bytes)
    for batch in batches(x, y, 4):
        stats.update(*batch)
    full = torch.stack([x[y == c].T.cov() * ((y == c).sum() - 1) for c in range(2)])
    expected = {"full": full, "tied": full.sum(0), "diag": full.diagonal(dim1=1, dim2=2)}
    close(stats.scatter, expected[covariance_type], 1e-12)
    close(stats.means, torch.stack([x[y == c].mean(0) for c in range(2)]), 1e-12)


@pytest.mark.slow
@any_budget
@pytest.mark.parametrize("size", [1, 7, 1000])
@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize("n", [1, 8])
def test_streamed_ledoit_wolf_matches_scikit_learn(size, ordered, n, kept_bytes):
    x, y = blobs([120, 30, 5], n, dtype=DOUBLE)
    x = (x.exp() + 5000) * torch.logspace(-5, 5, n)
    order = x[:, 0].argsort() if ordered else slice(None)
    stats = ClassStatistics(n, 3, kept_bytes=kept_bytes)
    for batch in batches(x[order], y[order], size):
        stats.update(*batch)
    for c, found in enumerate(shrunk(stats)):
        expected, scale = sklearn_shrunk(x[y == c])
        close(found / scale, expected, 1e-10)


@pytest.mark.parametrize("kept_bytes", [0, 500_000, 2**26], ids=["no", "some", "all"])
def test_a_fit_matches_scikit_learn_however_many_rows_it_keeps(kept_bytes, monkeypatch):
    monkeypatch.setattr(reader, "block_rows", lambda n: 400)
    x, y = blobs([1500, 95, 5], 65, dtype=DOUBLE)
    x = (x.exp() + 5000) * torch.logspace(-5, 5, 65)
    order = x[:, 0].argsort()  # so that the means keep moving

    def through_one_buffer():
        buffer = torch.empty_like(x[:400])
        for rows, labels in batches(x[order], y[order], 400):
            yield buffer.copy_(rows), labels

    model = FlexibleQDA(65, 3, **PAPER_RULE, kept_bytes=kept_bytes, dtype=DOUBLE)
    model.fit(through_one_buffer())
    for c, found in enumerate(model.head.covariance):
        expected, scale = sklearn_shrunk(x[y == c])
        close(found / scale, expected, 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["auto", "ledoit_wolf"])
@pytest.mark.parametrize("setting", ["radius", "pooling", "temperature", None])
@every_covariance_type
def test_a_fit_gathers_all_that_its_settings_need(covariance_type, setting, estimator):
    x, y = blobs([40, 30], 4, dtype=DOUBLE)
    options = (
        PAPER_RULE | {"covariance_estimator": estimator} | ({setting: "auto"} if setting else {})
    )
    model = FlexibleQDA(4, 2, covariance_type=covariance_type, dtype=DOUBLE, **options)
    stats = ClassStatistics(4, 2, covariance_type=covariance_type).update(x, y)
    close(model.fit([(x, y)])(x), model.fit(stats)(x), 1e-6)


@pytest.mark.parametrize("covariance_type", ["full", "tied"])
def test_the_scatter_of_many_wide_rows_matches_torch(covariance_type):
    x, weight = randn(600, 70), torch.randint(1, 4, (600,))
    stats = ClassStatistics(70, 1, covariance_type=covariance_type)
    for rows in slice(300), slice(300, 310), slice(310, None):
        stats.update(x[rows], torch.zeros_like(weight[rows]), weight[rows])
    close(stats.scatter.squeeze(0) / (weight.sum() - 1), x.T.cov(fweights=weight), 1e-12)


def test_ledoit_wolf_gives_a_constant_column_the_pooled_scale():
    x, y = blobs([30, 30], 4, dtype=DOUBLE)
    x[y == 0, 3] = 0.1
    expected, scale = sklearn_shrunk(x[y == 0])
    scale[3, 3] = x[y == 1, 3].var(correction=0) / 2
    close(shrunk(ClassStatistics(4, 2).update(x, y))[0] / scale, expected, 1e-10)


def test_tied_ledoit_wolf_is_that_of_the_residuals():
    x, y = blobs([40, 25], 6, dtype=DOUBLE)
    means = torch.stack([x[y == c].mean(0) for c in range(2)])
    expected, scale = sklearn_shrunk(x - means[y])
    model = FlexibleQDA(6, 2, **PAPER_RULE, covariance_type="tied", dtype=DOUBLE)
    close(model.fit(batches(x, y)).head.covariance / scale, expected, 1e-10)


@any_budget
@every_covariance_type
def test_merging_equals_one_pass(covariance_type, kept_bytes):
    x, y = blobs([30, 20, 10], 4, dtype=DOUBLE)

    def gather(rows):
        stats = ClassStatistics(4, 3, covariance_type=covariance_type, kept_bytes=kept_bytes)
        return stats.update(x[rows], y[rows])

    left = (x[:, 0] > 0) & (y != 2)
    other = gather(~left)
    before = snapshot(other)
    assert_same_moments(gather(left).merge(gather(y < 0)).merge(other), gather(y >= 0))
    assert_same_state(other, before)
    assert_same_moments(other.merge(other), gather((~left).nonzero().repeat(2, 1)[:, 0]))


@every_covariance_type
def test_weights_repeat_and_drop_rows(covariance_type):
    (x, y), weight = blobs([20, 20], 3), torch.tensor([2, 1, 1, 0]).repeat(10)
    weighted, repeated = (ClassStatistics(3, 2, covariance_type=covariance_type) for _ in range(2))
    weighted.update(x, y, weight)
    repeated.update(x.repeat_interleave(weight, 0), y.repeat_interleave(weight))
    assert_same_moments(weighted, repeated)


def test_normalised_weights_fit_as_no_weights():
    x, y = blobs([30, 30], 4, dtype=DOUBLE)
    gathered = (ClassStatistics(4, 2).update(x, y, w) for w in (None, torch.full((60,), 1 / 64)))
    close(*(FlexibleQDA(4, 2, dtype=DOUBLE).fit(stats)(x) for stats in gathered), 1e-6)


@any_budget
@every_structure
@pytest.mark.filterwarnings("ignore:too few rows")
def test_new_classes_and_rows_join_saved_statistics(covariance_type, kept_bytes, tmp_path):
    x, y = blobs([30, 30, 30], 4, dtype=DOUBLE)
    early = (y < 2) & (torch.arange(90) < 60)
    options = {"covariance_type": covariance_type, "kept_bytes": kept_bytes}
    stats = ClassStatistics(4, 2, **options).update(x[early], y[early])
    torch.save(stats.state_dict(), tmp_path / "stats.pt")
    stats = ClassStatistics.from_state_dict(torch.load(tmp_path / "stats.pt", weights_only=True))
    stats.add_classes(1).update(x[~early], y[~early])
    fits = (FlexibleQDA(4, 3, **options, dtype=DOUBLE).fit(data)(x) for data in (stats, [(x, y)]))
    close(*fits, 1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": torch.tensor([[0, 0], [math.nan, 0]])}, "x must be finite.*row 1, column 0"),
        ({"x": torch.tensor([[0, math.inf], [0, 0]])}, "x must be finite.*got inf"),
        ({"x": np.full((2, 2), 1e80)}, "below 1e70"),
        ({"x": torch.zeros(2, 3)}, r"x must have shape \(rows, 2\).*got \(2, 3\)"),
        ({"x": [["a", "b"]]}, "x must be a tensor or an array of numbers"),
        ({"y": torch.tensor([0, 2])}, "labels from 0 to 1; got 2 in row 1"),
        ({"y": torch.tensor([-1, 0])}, "got -1 in row 0"),
        ({"y": torch.tensor([0.5, 0])}, "whole class labels"),
        ({"y": torch.tensor([math.nan, 0])}, "whole class labels"),
        ({"y": torch.eye(2)}, r"y must have shape \(2,\)"),
        ({"weight": torch.tensor([1, -1])}, "weight must be finite and not negative"),
    ],
)
def test_a_refused_update_changes_nothing(change, message):
    stats = ClassStatistics(2, 2).update(*blobs([5, 5], 2))
    before = snapshot(stats)
    with pytest.raises((ValueError, TypeError), match=message):
        stats.update(**{"x": torch.zeros(2, 2), "y": torch.tensor([0, 1])} | change)
    assert_same_state(stats, before)


def test_statistics_of_another_shape_or_a_damaged_state_are_refused():
    stats = ClassStatistics(2, 2).update(*blobs([5, 5], 2))
    before, damaged = snapshot(stats), ClassStatistics(2, 2).state_dict()
    del damaged["sample_labels"]
    with pytest.raises(ValueError, match="other has n_classes=3"):
        stats.merge(ClassStatistics(2, 3))
    with pytest.raises(ValueError, match="covariance_type='diag'"):
        stats.load_state_dict(ClassStatistics(2, 2, covariance_type="diag").state_dict())
    with pytest.raises(ValueError, match="sample_labels"):
        stats.load_state_dict(damaged)
    assert_same_state(stats, before)


@pytest.mark.parametrize(
    ("name", "value"),
    [(name, -1) for name in ("weight", "rows", "scatter", "sample_weights", "sample_copies")]
    + [("sample_labels", -1), ("sample_labels", 2), ("mean", math.nan), ("sample_x", math.inf)],
)
def test_impossible_values_in_a_state_are_refused_by_name(name, value):
    state = ClassStatistics(2, 2, kept_bytes=200).update(*blobs([9, 9], 2)).state_dict()
    state[name].view(-1)[-1] = value
    with pytest.raises(ValueError, match=f"'{name}'. is damaged: it holds {value}"):
        ClassStatistics.from_state_dict(state)


@pytest.mark.parametrize("position", range(1, 7))
def test_a_damaged_header_is_refused(position):
    state = ClassStatistics(2, 2).state_dict()
    header = state["header"]
    for damaged in header[:position], header.index_fill(0, torch.tensor(position), -1):
        with pytest.raises(ValueError, match="'header'. is damaged"):
            ClassStatistics.from_state_dict(state | {"header": damaged})


def test_a_loaded_budget_is_announced_and_a_merge_keeps_the_own_one():
    saved = ClassStatistics(2, 2, kept_bytes=999).update(*blobs([5, 5], 2))
    stats = ClassStatistics(2, 2, kept_bytes=0).merge(saved)
    assert "kept_bytes=0, rows=10" in repr(stats) and len(stats.state_dict()["sample_x"]) == 0
    with pytest.warns(UserWarning, match="kept_bytes=999, which replaces kept_bytes=0"):
        stats.load_state_dict(saved.state_dict())
    assert "kept_bytes=999, rows=10" in repr(stats)


def test_a_size_that_cannot_fit_is_refused_at_once(monkeypatch):
    for kind in ClassStatistics, FlexibleQDA:
        with pytest.raises(MemoryError, match=r'[\d,]{14,} bytes.*"tied" or "diag"'):
            kind(2048, 1000)
    monkeypatch.setenv("TORCH_OPTLIK_MAX_BYTES", "1e5")
    with pytest.raises(MemoryError, match="limit of 100,000"):
        FlexibleQDA(10, 2).fit([])
