import pytest
import torch
from sklearn.datasets import load_wine

from torch_optlik import ClassStatistics, FlexibleQDA
from torch_optlik._fit.estimation import dense

from ...helpers import DOUBLE, PAPER_RULE, batches, blobs, close, every_ball, randn


def test_pooling_follows_the_data():
    y = torch.arange(600) % 2
    alike = FlexibleQDA(10, 2).fit([((randn(600, 10) + 0.5 * y[:, None]) @ randn(10, 10), y)])
    stretch = torch.tensor([[1.0, 3.0], [3.0, 1.0]])[y]
    unlike = FlexibleQDA(2, 2).fit([(randn(600, 2) * stretch, y)])
    assert alike.pooling >= 0.75 and unlike.pooling <= 0.1


def test_heavy_tails_get_more_optimism_than_gaussian_data():
    y = torch.arange(2000) % 2
    noises = randn(2000, 3), torch.distributions.StudentT(2.0).sample((2000, 3))
    light, heavy = (FlexibleQDA(3, 2).fit([(e + 1.5 * y[:, None], y)]).radius for e in noises)
    assert light.max() < 1 < heavy.min()


@pytest.mark.slow
@every_ball
def test_the_defaults_beat_the_papers_rule_on_few_rows(ball):
    x, y = blobs([400] * 3, 20)
    train, test = [(x[:60], y[:60])], [(x[60:], y[60:])]
    ours, paper = (
        FlexibleQDA(20, 3, **ball, **s).fit(train).evaluate(test) for s in ({}, PAPER_RULE)
    )
    assert ours.log_loss < paper.log_loss and ours.accuracy > paper.accuracy - 0.01


def test_mixed_units_get_the_diagonal_target():
    x, y = (torch.tensor(a) for a in load_wine(return_X_y=True))
    model = FlexibleQDA(13, 3).fit([(x[::6], y[::6])])
    assert model.shrinkage_target == "diagonal" and model.evaluate([(x, y)]).accuracy > 0.93


def test_label_sorted_data_gives_the_same_model():
    x, y = blobs([3000, 3000, 50], 3, dtype=DOUBLE)
    order = y.argsort(stable=True)
    fits = (FlexibleQDA(3, 3).fit(batches(x[o], y[o], 500)) for o in (order, slice(None)))
    close(*(model.predict_proba(x) for model in fits), 1e-5)


def test_discrete_features_get_their_frequencies():
    x = torch.tensor([0.0] * 400 + [1] * 100 + [0] * 100 + [1] * 400)[:, None]
    model = FlexibleQDA(1, 2).fit([(x, torch.arange(1000) // 500)])
    close(model.predict_proba(torch.tensor([[0.0], [1]])), [[0.8, 0.2], [0.2, 0.8]], 0.02)


@pytest.mark.parametrize("estimator", ["auto", "ledoit_wolf"])
@pytest.mark.parametrize("sizes", [[1, 1], [2, 2, 2], [1] * 12, [30]])
@pytest.mark.filterwarnings("ignore:too few rows")
def test_too_few_rows_get_fixed_settings(sizes, estimator):
    x, y = blobs(sizes, 8, separation=20)
    model = FlexibleQDA(8, len(sizes), covariance_estimator=estimator).fit([(x, y)])
    assert not model.radius.any() and model.predict(x + 0.01).equal(y)


def test_a_refit_chooses_again_and_leaves_the_random_state_alone():
    first, second, model = [blobs([40, 40], 3)], [blobs([9, 60], 3)], FlexibleQDA(3, 2)
    state = torch.get_rng_state()
    model.fit(first).fit(second)
    assert torch.get_rng_state().equal(state)
    close(model(first[0][0]), FlexibleQDA(3, 2).fit(second)(first[0][0]), 0)


def test_working_on_a_few_classes_at_a_time_changes_nothing(monkeypatch):
    x, y = blobs([20] * 5, 4, dtype=DOUBLE)
    expected = FlexibleQDA(4, 5, dtype=DOUBLE).fit([(x, y)])(x)
    monkeypatch.setattr(dense, "_CHUNK_ELEMENTS", 32)
    close(FlexibleQDA(4, 5, dtype=DOUBLE).fit([(x, y)])(x), expected, 1e-5)


@pytest.mark.parametrize("how", ["weights", "copies", "near copies"])
def test_a_balanced_minority_does_not_leak_across_folds(how):
    def draw(y):
        return randn(len(y), 30) + 0.4 * y[:, None], y

    (x, y), test = draw(torch.arange(330) // 300), draw(torch.arange(2000) % 2)
    stats, repeats = ClassStatistics(30, 2), 1 + 9 * y
    if how == "weights":
        stats.update(x, y, repeats)
    else:
        jitter = 1e-3 * randn(600, 30) * (how == "near copies")
        stats.update(x.repeat_interleave(repeats, 0) + jitter, y.repeat_interleave(repeats))
    assert FlexibleQDA(30, 2).fit(stats).evaluate([test]).accuracy > 0.75


@pytest.mark.parametrize("row", [0, 60, 140])
def test_one_corrupt_validation_cell_does_not_choose_the_settings(row):
    x, y = (torch.tensor(a) for a in load_wine(return_X_y=True))
    rows = x[1::2].clone()
    rows[row // 2, 1] = 99999
    clean, corrupt = (
        FlexibleQDA(13, 3, wild_rows="keep").fit(x[::2], y[::2], validation=(v, y[1::2]))
        for v in (x[1::2], rows)
    )
    expected, found = (model.evaluate(x[1::2], y[1::2]) for model in (clean, corrupt))
    assert found.accuracy > 0.93 and found.log_loss < expected.log_loss + 0.05
