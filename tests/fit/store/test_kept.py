import pickle

import pytest
import torch

from torch_optlik import ClassStatistics, FlexibleQDA
from torch_optlik._fit.store.statistics import store_of

from ...helpers import DOUBLE, assert_same_state, batches, blobs, close, every_structure, snapshot

ROW_BYTES = 4 + 32  # of one float32 feature


def kept(stats):
    state = stats.state_dict()
    return state["sample_x"][:, 0], state["sample_labels"], state["sample_weights"]


def test_the_budget_is_met_and_shared_fairly_and_a_rare_class_is_kept_whole():
    x = torch.arange(40_003.0)[:, None]
    y = (x[:, 0] >= 20_000).long() + (x[:, 0] >= 40_000)
    rows, labels, _ = kept(ClassStatistics(1, 3, kept_bytes=4099 * ROW_BYTES).update(x, y))
    assert labels.bincount().tolist() == [2048, 2048, 3]
    assert ((rows[labels < 2] // 10_000).long().bincount() - 1024).abs().max() < 80


def test_neither_order_nor_batches_nor_shards_change_what_is_kept():
    x, y = blobs([900, 500, 20], 1)
    make, order = lambda: ClassStatistics(1, 3, kept_bytes=200 * ROW_BYTES), torch.randperm(1420)
    whole, streamed, merged = make().update(x, y), make(), make()
    for batch in batches(x[order], y[order], 37):
        streamed.update(*batch)
    for batch in batches(x, y, 500):
        merged.merge(make().update(*batch))
    for other in streamed, merged:
        assert all(map(torch.equal, kept(other), kept(whole)))
        close(other.scatter, whole.scatter)


def test_copies_stay_together_beyond_the_budget():
    (x, y), stats = blobs([300, 300], 1), ClassStatistics(1, 2, kept_bytes=100 * ROW_BYTES)
    for _ in range(7):
        stats.update(x, y)
    assert kept(stats)[2].tolist() == [7] * 100 and stats.counts.tolist() == [2100, 2100]


def test_every_shard_has_an_equal_chance():
    shards = [ClassStatistics(1, 100, kept_bytes=800 * ROW_BYTES) for _ in range(8)]
    for rank, shard in enumerate(shards):
        shard.update(rank + torch.rand(2000, 1) / 2, torch.arange(2000) % 100)
    for shard in shards[1:]:
        shards[0].merge(shard)
    assert (kept(shards[0])[0].long().bincount() - 100).abs().max() < 35


def test_reading_or_saving_the_statistics_changes_no_later_result():
    x, y = blobs([200, 200], 1)
    left, right = (ClassStatistics(1, 2, kept_bytes=50 * ROW_BYTES) for _ in range(2))
    for batch in batches(x, y):
        left.update(*batch)
        right = pickle.loads(pickle.dumps(right.update(*batch)))
    assert all(map(torch.equal, kept(left), kept(right)))
    before = snapshot(left)
    FlexibleQDA(1, 2).fit(left)
    assert_same_state(left, before)


@pytest.mark.slow
@every_structure
@pytest.mark.parametrize("kept_bytes", [6000, 2**20], ids=["beyond", "within"])
def test_shuffled_rows_give_the_same_model(covariance_type, kept_bytes):
    (x, y), order = blobs([300, 200, 100], 5), torch.randperm(600)
    options = {"covariance_type": covariance_type, "kept_bytes": kept_bytes, "dtype": DOUBLE}
    first = FlexibleQDA.from_data(x, y, **options)
    close(FlexibleQDA.from_data(batches(x[order], y[order], 7), **options)(x), first(x), 1e-6)


@pytest.mark.parametrize("kept_bytes", [0, 3000])
@pytest.mark.parametrize("covariance_type", ["auto", "lowrank"])
@pytest.mark.filterwarnings("ignore:too few rows")
def test_beyond_the_budget_the_means_are_exact_and_the_model_is_sound(kept_bytes, covariance_type):
    x, y = blobs([500] * 3, 6, separation=4, dtype=DOUBLE)
    model = FlexibleQDA.from_data(x, y, kept_bytes=kept_bytes, covariance_type=covariance_type)
    assert (
        model.evaluate(x, y).accuracy > FlexibleQDA.from_data(x, y).evaluate(x, y).accuracy - 0.03
    )
    tied = FlexibleQDA(6, 3, covariance_type="lowrank", kept_bytes=kept_bytes, dtype=DOUBLE)
    close(tied.fit(x, y).head.loc, torch.stack([x[y == c].mean(0) for c in range(3)]))


def test_few_wide_rows_make_a_small_pickle():
    stats = ClassStatistics(384, 10).update(*blobs([10] * 10, 384))
    assert len(pickle.dumps(stats)) < 200_000


def test_beside_diagonal_sums_the_kept_rows_give_the_pooled_scatter():
    x, y = blobs([300, 100], 3, dtype=DOUBLE)
    stats = ClassStatistics(3, 2, covariance_type="diag", kept_bytes=3000).update(x, y)
    training = store_of(stats).training()
    rows, labels = training.rows.x, training.rows.labels
    scatters = [size * rows[labels == c].T.cov(correction=0) for c, size in enumerate([300, 100])]
    assert len(rows) < 100
    close(training.pooled.scatter[0], sum(scatters))
    close(training.pooled.mean, torch.stack([x[y == c].mean(0) for c in range(2)]))
