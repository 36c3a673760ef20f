"""Small classes beside large ones, and rows that cannot show how sure a model may be."""

import math

import pytest
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from torch_optlik import ClassStatistics, FlexibleQDA
from torch_optlik.sklearn import FlexibleQDAClassifier

from ..helpers import PAPER_RULE, close, every_ball, randn

pytestmark = pytest.mark.filterwarnings("error:the validation rows are grossly")


def unit_gaussians(n_classes, n, separation):
    loc = separation * randn(n_classes, n) / math.sqrt(n)

    def draw(sizes):
        y = torch.arange(n_classes).repeat_interleave(torch.tensor(sizes))
        return randn(len(y), n) + loc[y], y

    return draw, draw([200] * n_classes)


def recall(model, x, y):
    return (model.predict(x) == y).double().mean()


@pytest.mark.slow
@pytest.mark.parametrize("few", [1, 2, 8])
@pytest.mark.parametrize(("n", "many"), [(60, 200), (150, 60)])
def test_a_ball_gives_a_small_class_its_rows_back(few, n, many):
    recalls = []
    for _ in range(3):
        (draw, (x, y)), sizes = unit_gaussians(6, n, 3.5), torch.tensor([few] * 2 + [many] * 4)
        sizes = sizes[torch.randperm(6)]
        train, small = draw(sizes.tolist()), sizes[y] == few
        options = {"priors": [1] * 6, "covariance_type": "tied", "linear": False}
        ball, plain = (FlexibleQDA.from_data(*train, radius=r, **options) for r in ("auto", 0))
        assert ball.radius[sizes == few].min() > ball.radius[sizes == many].max()
        recalls.append([recall(model, x[small], y[small]) for model in (ball, plain)])
    with_ball, without = torch.tensor(recalls).mean(0)
    least = 0.25 if few == 1 else 0.45  # no held-out row can tune the ball of a class of one
    assert with_ball > max(without + 0.03, least)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "many"), [(60, 200), (150, 60)])
def test_on_unequal_classes_the_defaults_beat_a_balanced_probe(n, many):
    for few in 1, 2, 3, 8:
        draw, (x, y) = unit_gaussians(6, n, 3.5)
        train = draw([few] * 2 + [many] * 4)
        accuracy, loss = FlexibleQDA.from_data(*train, priors=[1] * 6).evaluate(x, y)
        probe = LogisticRegression(class_weight="balanced").fit(*train)
        assert accuracy > probe.score(x, y) and loss < log_loss(y, probe.predict_proba(x))


@every_ball
def test_every_ball_does(ball):
    draw, (x, y) = unit_gaussians(4, 100, 3)
    model = FlexibleQDA(100, 4, covariance_type="tied", priors=[1] * 4, **ball)
    assert recall(model.fit(*draw([2, 80, 80, 80])), x[y == 0], 0) > 0.5


def test_a_class_that_comes_late_is_treated_as_if_it_had_been_there():
    draw, (x, _) = unit_gaussians(3, 40, 3)
    (rows, y), options = draw([60, 60, 2]), {"priors": [1] * 3, "kernel": False}
    expected = FlexibleQDAClassifier(**options).fit(rows, y).predict_proba(x)
    statistics = ClassStatistics(40, 2).update(rows[:120], y[:120]).add_classes(1)
    found = FlexibleQDA.from_data(statistics.update(rows[120:], y[120:]), **options)
    close(found.predict_proba(x), expected, 1e-4)
    with pytest.warns(UserWarning, match="no rows of class 2"):
        estimator = FlexibleQDAClassifier(**options).partial_fit(rows[:120], y[:120], [0, 1, 2])
    close(estimator.partial_fit(rows[120:], y[120:]).predict_proba(x), expected)


@pytest.mark.slow
@pytest.mark.parametrize("rows", [2, 3, 5, 8])
@pytest.mark.parametrize("n", [30, 300])
def test_a_few_rows_are_never_far_worse_than_guessing(rows, n):
    for _ in range(8):
        draw, test = unit_gaussians(2, n, 1.0)
        assert FlexibleQDA.from_data(*draw([rows] * 2)).evaluate(*test).log_loss < 1.3 * math.log(2)


@pytest.mark.parametrize("n", [30, 300])
def test_but_a_few_rows_that_lie_well_apart_make_it_sure(n):
    for _ in range(3):
        draw, test = unit_gaussians(2, n, 2 * n**0.25)
        assert FlexibleQDA.from_data(*draw([5] * 2)).evaluate(*test).log_loss < math.log(2) / 2


@pytest.mark.slow
@pytest.mark.parametrize(("rows", "pull"), [(4, 0.1), (12, 0.01), (12, 0.3)])
def test_rows_that_a_backbone_drew_together_double_the_loss_unless_others_validate(rows, pull):
    """docs/held_out.md states this limit."""
    ratios = []
    for _ in range(3):
        draw, test = unit_gaussians(10, 100, 4)
        x, y = draw([rows] * 10)
        x = x.view(10, rows, 100).mean(1)[y].lerp(x, pull)
        probe = log_loss(test[1], LogisticRegression().fit(x, y).predict_proba(test[0]))
        models = (FlexibleQDA.from_data(x, y, validation=v) for v in (None, draw([5] * 10)))
        ratios.append([model.evaluate(*test).log_loss / probe for model in models])
    alone, validated = torch.tensor(ratios).T
    assert alone.mean() < 2 and validated.max() < 1


@pytest.mark.filterwarnings("ignore:too few rows")
@pytest.mark.parametrize("sizes", [[18, 2], [6, 2], [40, 2, 2], [40, 1, 1]])
def test_caution_does_not_bury_a_rare_class_that_lies_far_off(sizes):
    for _ in range(3):
        draw, test = unit_gaussians(len(sizes), 4, 30)
        assert FlexibleQDA.from_data(*draw(sizes)).evaluate(*test).accuracy > 0.95


@pytest.mark.parametrize("divergence", ["fisher_rao", "kl"])
def test_with_a_given_temperature_each_class_gets_the_radius_that_suits_it(divergence):
    y = torch.arange(2400) % 2
    x = (randn(2400, 6) + 0.7 * y[:, None]).mul(1.2).exp()  # heavy tails, of unlike volumes
    rule = PAPER_RULE | {"divergence": divergence}
    model, *common = (
        FlexibleQDA.from_data(x[:400], y[:400], **rule | {"radius": radius})
        for radius in ("auto", 0, 0.5, 2, 6)
    )
    best = min(other.evaluate(x[400:], y[400:]).log_loss for other in common)
    assert model.temperature == 1 and model.evaluate(x[400:], y[400:]).log_loss < 0.9 * best


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rule", ["auto", "paper"])
def test_a_fit_that_could_hold_out_no_rows_says_so(rule):
    draw, (x, y) = unit_gaussians(3, 5, 3)
    with pytest.warns(UserWarning, match="no setting was tuned.*uncalibrated. Raise kept_bytes"):
        FlexibleQDA.from_data(x, y, kept_bytes=0, rule=rule)
    with pytest.warns(UserWarning, match="uncalibrated. More rows"):
        assert "uncalibrated" in str(FlexibleQDA.from_data(*draw([1] * 3), rule=rule).report)
    FlexibleQDA.from_data(*draw([3] * 3), rule=rule)
    FlexibleQDA.from_data(x, y, kept_bytes=0, rule="paper", radius=0.3)  # nothing is left to tune
