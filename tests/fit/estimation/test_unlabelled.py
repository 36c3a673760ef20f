import math

import pytest
import torch

from torch_optlik import ClassStatistics, FlexibleQDA
from torch_optlik._fit.selection import plan
from torch_optlik.sklearn import FlexibleQDAClassifier

from ...helpers import (
    DOUBLE,
    PAPER_RULE,
    assert_same_state,
    close,
    every_structure,
    randn,
    snapshot,
)


@pytest.fixture
def draw():
    loc = 0.5 * randn(6, 40)

    def rows(each):
        y = torch.arange(6 * each) % 6
        return randn(len(y), 40) + loc[y], y

    return rows


@pytest.mark.slow
@every_structure
@pytest.mark.parametrize("steps", [False, True])
@pytest.mark.parametrize("each", [1, 3])
@pytest.mark.filterwarnings("ignore:too few rows")
def test_a_pool_helps_a_few_labelled_rows(draw, covariance_type, steps, each):
    train, test, pool = draw(each), draw(200), draw(150)[0]
    options = {"covariance_type": covariance_type, "normalize": steps, "linear": steps}
    without, model = (FlexibleQDA.from_data(*train, unlabelled=u, **options) for u in (None, pool))
    assert model.evaluate(*test).accuracy > without.evaluate(*test).accuracy + 0.04
    assert model.log_density(pool).mean() > without.log_density(pool).mean()
    assert model.moved.all() and not without.moved.any()


@pytest.mark.parametrize("divergence", ["fisher_rao", "kl"])
@pytest.mark.parametrize("size", [0.2, 1.0])
def test_the_means_stay_in_their_balls_and_moved_says_how_far(draw, divergence, size, monkeypatch):
    monkeypatch.setattr(plan, "_MOVES", (size,))
    train, options = draw(3), {"divergence": divergence, "dtype": DOUBLE}
    before, after = (
        FlexibleQDA(40, 6, **options).fit(*train, unlabelled=u) for u in (None, draw(99)[0])
    )
    close(after.head.covariance, before.head.covariance)
    shift = after.head.loc - before.head.loc
    lengths = (torch.linalg.solve(before.head.covariance, shift) * shift).sum(1).sqrt()
    close(after.moved, lengths, 1e-6)
    assert size / 3 < lengths.max() / math.sqrt(40 / 3) <= size


def test_a_pool_of_few_classes_or_with_corrupt_rows_does_no_harm(draw):
    train, test, (pool, labels) = draw(3), draw(200), draw(150)
    base = FlexibleQDA.from_data(*train, normalize=False).evaluate(*test).accuracy
    for rows, gain in (pool[labels < 2], -0.01), (torch.cat([pool, 1e9 * pool[:9]]), 0.04):
        model = FlexibleQDA.from_data(*train, unlabelled=rows, normalize=False)
        assert model.evaluate(*test).accuracy > base + gain


def test_every_form_of_pool_gives_the_same_model(draw):
    (x, y), (pool, labels) = draw(3), draw(50)
    expected = FlexibleQDA.from_data(x, y, unlabelled=pool, dtype=DOUBLE).predict_proba(x)
    loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(pool, labels), 64, True)
    for form in pool.numpy(), pool.tolist(), iter(pool.split(7)), loader, [{"rows": pool}]:
        close(FlexibleQDA.from_data(x, y, unlabelled=form, dtype=DOUBLE).predict_proba(x), expected)
    halved = {"unlabelled": pool / 2, "backbone": lambda rows: 2 * rows, "dtype": DOUBLE}
    for data in (x / 2, y), (ClassStatistics(40, 6).update(x, y),):
        close(FlexibleQDA.from_data(*data, **halved).predict_proba(x), expected)
    close(FlexibleQDAClassifier(kernel=False).fit(x, y, unlabelled=pool).predict_proba(x), expected)


def test_given_settings_are_kept(draw):
    model = FlexibleQDA(40, 6, **PAPER_RULE).fit(*draw(4), unlabelled=draw(50)[0])
    assert model.temperature == 1 and (model.radius == 0.3).all()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda pool: [pool, pool * math.nan], "unlabelled batch 1: x must be finite"),
        (lambda pool: pool[:, :3], r"unlabelled batch 0: x must have shape \(rows, 40\)"),
        (lambda pool: pool[:0], "unlabelled must hold at least one row"),
        (lambda pool: 3, "unlabelled must be a tensor, an array or a loader"),
    ],
)
def test_a_bad_pool_is_named_and_changes_nothing(draw, spoil, message):
    model = FlexibleQDA(40, 6).fit(*draw(3))
    before = snapshot(model)
    with pytest.raises((ValueError, TypeError), match=message):
        model.fit(*draw(3), unlabelled=spoil(draw(5)[0]))
    assert_same_state(model, before)
