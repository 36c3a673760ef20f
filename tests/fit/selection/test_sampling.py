"""Rows as people really have them, against plain peers."""

import numpy as np
import pytest
import torch
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis as LDA
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score

from torch_optlik import ClassStatistics, FlexibleQDA

from ...helpers import close, randn

either_way = pytest.mark.parametrize(
    "fit",
    [FlexibleQDA.from_data, lambda x, y: FlexibleQDA(x.shape[1], int(y.max()) + 1).fit(x, y)],
    ids=["from_data", "fit"],
)


def unit_gaussians(n_classes, n, separation):
    loc = separation * randn(n_classes, n)

    def draw(*sizes):
        y = torch.arange(n_classes).repeat_interleave(torch.tensor(sizes))
        return randn(len(y), n) + loc[y], y

    return draw, draw(*[1000] * n_classes)


def shortfall(fit, peer, train, test):
    return peer.fit(*train).score(*test) - fit(*train).evaluate(*test).accuracy


@either_way
def test_a_weighted_random_sampler(fit):
    draw, test = unit_gaussians(2, 30, 0.4)
    x, y = draw(5000, 30)
    drawn = torch.multinomial(1 / y.bincount()[y], 5030, replacement=True)
    assert shortfall(fit, LDA(), (x[drawn], y[drawn]), test) < 0.05


@pytest.mark.slow
@either_way
@pytest.mark.parametrize("jitter", [0, 0.1, 0.5])
def test_copies_and_near_copies(fit, jitter):
    draw, test = unit_gaussians(3, 30, 0.4)
    x, y = draw(20, 20, 20)
    train = x.repeat(50, 1) + jitter * randn(3000, 30), y.repeat(50)
    assert shortfall(fit, LDA(), train, test) < 0.05


def test_copies_are_weights():
    x, y = unit_gaussians(3, 30, 0.4)[0](20, 20, 20)
    weighted = FlexibleQDA.from_data(ClassStatistics(30, 3).update(x, y, torch.full((60,), 200)))
    close(FlexibleQDA.from_data(x.repeat(200, 1), y.repeat(200))(x), weighted(x), 0)


@either_way
def test_smote_is_named(fit):
    x, y = unit_gaussians(2, 30, 0.4)[0](1000, 20)
    rare, start = x[1000:], torch.randint(20, (980,))
    end = torch.cdist(rare, rare).argsort()[start, torch.randint(1, 6, (980,))]
    made = rare[start].lerp(rare[end], torch.rand(980, 1).double())
    with pytest.warns(UserWarning, match="class 1 are interpolated.*SMOTE"):
        fit(torch.cat([x, made]), torch.arange(2000) // 1000)


@pytest.mark.slow
@either_way
@pytest.mark.parametrize("seed", range(3))
def test_twenty_positives_among_twenty_thousand(fit, seed):
    torch.manual_seed(seed)
    draw, (x, y) = unit_gaussians(2, 20, 0.5)
    train = draw(19_980, 20)
    ours = roc_auc_score(y, fit(*train)(x).detach().diff()[:, 0])
    assert ours > roc_auc_score(y, LDA().fit(*train).decision_function(x)) - 0.03


@pytest.mark.slow
@either_way
@pytest.mark.parametrize("seed", range(8))
def test_two_rows_a_class(fit, seed):
    torch.manual_seed(seed)
    draw, test = unit_gaussians(5, 64, 0.6)
    assert shortfall(fit, LogisticRegression(), draw(*[2] * 5), test) < 0.06


@pytest.mark.slow
@either_way
@pytest.mark.parametrize("n", [20, 200])
def test_noise_that_all_columns_share(fit, n):
    draw, test = unit_gaussians(3, n, 3 / np.sqrt(n))
    train, test = ((x + 1000 * randn(len(x), 1), y) for x, y in (draw(500, 500, 500), test))
    assert shortfall(fit, LDA(), train, test) < 0.02
