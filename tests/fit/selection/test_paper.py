"""`rule="paper"`, against a plain NumPy version of FQDA and KQDA."""

import itertools
import pickle

import numpy as np
import pytest
import torch
from sklearn.covariance import ledoit_wolf
from sklearn.datasets import load_breast_cancer, load_wine

from benchmarks import report, table1
from torch_optlik import ClassStatistics, FlexibleQDA, GaussianBall
from torch_optlik.estimators import Ridge
from torch_optlik.sklearn import FlexibleQDAClassifier

from ...helpers import DOUBLE, PAPER_RULE, blobs, close, every_ball

GRID = np.outer([1e-3, 1e-2, 1e-1], range(1, 10)).ravel()
UNITS = {"fisher_rao": np.sqrt(2), "kl": 2}


def optimistic_loss(q, n, radius, divergence):
    """The least loss on the ball's boundary, where one variance differs from the others."""
    if divergence == "fisher_rao":
        angle = np.linspace(0, np.pi, 2000)
        along = np.sqrt(2) * radius * np.cos(angle)
        across = -np.sqrt(2 / (n - 1)) * radius * np.sin(angle)
    else:  # each logarithm t of a variance costs e^-t + t - 1 of the budget
        t = np.linspace(0, 12, 50_001)
        cost = np.linspace(-1, 1, 2001) ** 3 * 2 * radius
        up, down = (lambda c, s=s: s * np.interp(c, np.expm1(-s * t) + s * t, t) for s in (1, -1))
        along = np.where(cost > 0, up(cost), down(-cost))
        across = down((2 * radius - abs(cost)) / (n - 1))
    return (q[:, None] * np.exp(-along) + along + (n - 1) * across).min(1)


def logits_on_the_grid(x, y, rows, divergence):
    """(grid, classes, rows), and the grid's radii."""
    n, found = x.shape[1], []
    radii = GRID * np.sqrt(n) / UNITS[divergence]
    for own in (x[y == c] for c in np.unique(y)):
        shrunk = ledoit_wolf(own / own.std(0))[0] * np.outer(own.std(0), own.std(0))
        q = (np.linalg.solve(shrunk, (rows - own.mean(0)).T).T * (rows - own.mean(0))).sum(1)
        losses = np.array([optimistic_loss(q, n, radius, divergence) for radius in radii])
        found.append(np.log(len(own)) - (losses + np.linalg.slogdet(shrunk)[1]) / 2)
    return np.stack(found, 1), radii


def correct(logits, choice, y):
    return (logits[choice, range(len(choice))].argmax(0) == y).sum()


@pytest.mark.parametrize("divergence", UNITS)
def test_two_classes_get_the_smallest_of_the_most_accurate_pairs(divergence):
    x, y = load_breast_cancer(return_X_y=True)
    train, held_out = (x[::3, :6], y[::3]), (x[1::3, :6], y[1::3])
    logits, radii = logits_on_the_grid(*train, held_out[0], divergence)
    pairs = map(list, itertools.product(range(27), repeat=2))
    best = min(pairs, key=lambda pair: (-correct(logits, pair, held_out[1]), radii[pair].sum()))
    model = FlexibleQDAClassifier(rule="paper", divergence=divergence)
    close(model.fit(*train, validation=held_out).radius_, radii[best])
    expected = torch.tensor(logits[best, [0, 1]].T).softmax(1)
    assert best[0] != best[1]
    close(model.predict_proba(held_out[0]), expected, 2e-3)


@pytest.mark.parametrize("divergence", UNITS)
def test_of_three_classes_none_has_a_better_or_an_equal_smaller_radius(divergence):
    x, y = load_wine(return_X_y=True)
    train, (rows, labels) = (x[::2, 1:5], y[::2]), (x[1::2, 1:5], y[1::2])
    logits, radii = logits_on_the_grid(*train, rows, divergence)
    model = FlexibleQDAClassifier(rule="paper", divergence=divergence)
    chosen = abs(model.fit(*train, validation=(rows, labels)).radius_[:, None] - radii).argmin(1)
    close(model.radius_, radii[chosen])
    assert correct(logits, chosen, labels) > max(
        correct(logits, [g] * 3, labels) for g in range(27)
    )
    for c in range(3):
        others = (np.where(np.arange(3) == c, g, chosen) for g in range(27))
        assert np.argmax([correct(logits, choice, labels) for choice in others]) == chosen[c]


@pytest.mark.parametrize("n", [3, 12])
def test_many_classes_get_the_radii_of_a_search_that_skips_nothing(n):
    x, y = (values.numpy() for values in blobs(range(30, 66, 3), n, dtype=DOUBLE))
    train, (rows, labels) = (x[::2], y[::2]), (x[1::2], y[1::2])
    model = FlexibleQDAClassifier(rule="paper").fit(*train, validation=(rows, labels))
    radii = GRID * np.sqrt(n / 2)
    nominal = model.model_.class_balls()
    balls = GaussianBall(nominal.loc, nominal.covariance, radii[:, None])
    scores = balls.log_prob(torch.tensor(rows)[:, None, None]) + model.model_.priors.log()
    logits = scores.permute(1, 2, 0).detach().numpy()
    chosen = np.full(12, np.argmax([correct(logits, [g] * 12, labels) for g in range(27)]))
    for _, c in np.ndindex(5, 12):
        others = (np.where(np.arange(12) == c, g, chosen) for g in range(27))
        chosen[c] = np.argmax([correct(logits, choice, labels) for choice in others])
    assert len(set(chosen)) > 2
    close(model.radius_, radii[chosen])


@pytest.mark.parametrize(("method", "divergence"), [("FQDA", "fisher_rao"), ("KQDA", "kl")])
def test_the_benchmark_of_table_1_has_the_same_accuracy_at_every_pair(method, divergence):
    x, y = load_breast_cancer(return_X_y=True)
    x_train, x_test, y_train, y_test = report.split(x[:, :6], y, 0)
    logits, _ = logits_on_the_grid(x_train, y_train, x_test, divergence)
    expected = [correct(logits, pair, y_test) for pair in itertools.product(range(27), repeat=2)]
    found = table1.accuracies(method, table1.Fits(x[:, :6], y, 1), list(GRID * np.sqrt(6)))
    close(found[0, -1], 100 * np.array(expected) / len(y_test))


@pytest.mark.slow
@every_ball
def test_it_is_three_options_and_a_given_radius_stays(ball):
    x, y = blobs([30, 40, 20], 4, dtype=DOUBLE)
    model = FlexibleQDA(4, 3, rule="paper", dtype=DOUBLE, **ball).fit(x, y)
    for options in {"rule": "paper"}, PAPER_RULE, PAPER_RULE | {"rule": "paper"}:
        options = options | ball | {"radius": model.radius, "dtype": DOUBLE}
        close(FlexibleQDA.from_data(x, y, **options).predict_proba(x), model.predict_proba(x))
    assert FlexibleQDA.from_data(x, y, rule="paper", radius=0, **ball).radius.tolist() == [0] * 3


@pytest.mark.parametrize(
    "option",
    [
        {"covariance_estimator": Ridge(0.1)},
        {"covariance_estimator": "empirical"},
        {"covariance_type": "tied"},
        {"pooling": 0.5},
        {"temperature": 2},
        {"normalize": True},
        {"linear": True},
        {"kernel": True},
    ],
)
def test_an_option_that_would_change_it_is_refused(option):
    data, options = blobs([9, 9], 2), option | {"rule": "paper"}
    for call in (
        lambda: FlexibleQDA(2, 2, **options),
        lambda: FlexibleQDA.from_data(*data, **options),
        lambda: FlexibleQDAClassifier(**options).fit(*data),
    ):
        with pytest.raises(ValueError, match=f'rule="paper" means {next(iter(option))}='):
            call()


def test_so_are_unlabelled_rows_and_other_rules():
    x, y = blobs([9, 9], 2)
    with pytest.raises(ValueError, match="takes no unlabelled rows"):
        FlexibleQDA.from_data(x, y, rule="paper", unlabelled=x)
    with pytest.raises(ValueError, match="rule must be one of 'auto', 'paper'"):
        FlexibleQDA(2, 2, rule="FQDA")


def test_it_takes_five_folds_of_large_data_and_of_groups():
    x, y = blobs([4000] * 2, 2)
    assert "8,000 rows in 5 folds" in str(FlexibleQDA.from_data(x, y, rule="paper").report)
    model = FlexibleQDA.from_data(x[:300], y[:300], rule="paper", groups=torch.arange(300) // 10)
    assert "5 folds, by their 30 groups" in str(model.report)


def test_the_radii_follow_the_priors():
    x, y = blobs([900, 100], 4, separation=1)
    as_they_come, equal = (
        FlexibleQDA.from_data(x, y, rule="paper", priors=p) for p in (None, [1, 1])
    )
    recalls = [(equal.predict(x[y == c]) == c).double().mean() for c in range(2)]
    assert min(recalls) > 0.6 and not equal.radius.equal(as_they_come.radius)


def test_weights_statistics_and_pickles_give_the_same_model():
    (x, y), weights = blobs([40, 30, 20], 3, dtype=DOUBLE), torch.randint(1, 4, (90,))
    model = FlexibleQDA(3, 3, rule="paper", dtype=DOUBLE)
    again = pickle.loads(pickle.dumps(model)).fit(ClassStatistics(3, 3).update(x, y, weights))
    close(again(x), model.fit(x.repeat_interleave(weights, 0), y.repeat_interleave(weights))(x))


@pytest.mark.filterwarnings("ignore:there are no rows", "ignore:too few rows")
@pytest.mark.parametrize("sizes", [[1, 1], [2, 2], [30, 1], [30, 0, 30], [30, 30, 1], [30]])
def test_where_every_radius_is_as_good_the_smallest_wins(sizes):
    x, y = blobs(sizes, 4, separation=40)
    model = FlexibleQDA.from_data(x, y, rule="paper")
    close(model.radius, [2e-3 / np.sqrt(2)] * len(sizes), 1e-7)
    assert model.predict(x).equal(y)
