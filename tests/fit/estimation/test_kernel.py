import re
import warnings

import numpy as np
import pytest
import torch
from sklearn.datasets import make_moons
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression

from torch_optlik import FlexibleQDA
from torch_optlik._fit.estimation.kernel import FourierFeatures, KernelRegression
from torch_optlik.sklearn import FlexibleQDAClassifier

from ...helpers import DOUBLE, PAPER_RULE, blobs, close, randn, snapshot, stored


def moons(rows=200, seed=0):
    return tuple(map(torch.tensor, make_moons(rows, noise=0.15, random_state=seed)))


def chequers(rows, squares=2):
    """Two of the columns tell the class, and three are noise."""
    x = squares * torch.rand(rows, 5, dtype=DOUBLE)
    return x, x[:, :2].long().sum(1) % 2


def test_the_regression_is_scikit_learns_on_the_same_features():
    data = stored(*moons())
    rows, regression = data.training.rows, KernelRegression(data.training, data.priors)
    (term,) = regression.solve(0.5, rows.weights[None])
    waves = term.features.waves_and_fade(rows.x)[0]
    # Two classes share the penalty between two rows of weights.
    expected = LogisticRegression(C=4, tol=1e-8).fit(waves, rows.labels).predict_proba(waves)
    close(term.affine(waves).softmax(0).T, expected, 0.02)


def test_products_of_features_approach_the_kernel_of_their_frequencies():
    features, (a, b) = FourierFeatures.standard(3), 0.5 * randn(2, 50, 3)
    expected = ((a - b) @ features.frequencies.T).cos().mean(1)
    close((features.waves_and_fade(a)[0] * features.waves_and_fade(b)[0]).sum(1), expected, 0.12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("draw", "lag"),
    [
        (lambda rows: moons(rows, int(torch.randint(1000, ()))), 0.02),
        (chequers, 0.04),
        (lambda rows: chequers(rows, 3), 0.25),  # the limit that docs/tables.md states
    ],
    ids=["moons", "one bend a column", "two bends a column"],
)
def test_how_far_the_bent_boundaries_lag_behind_a_forest(draw, lag):
    scores = []
    for _ in range(3):
        train, test = draw(400), draw(1000)
        ours, straight = (FlexibleQDAClassifier(kernel=k).fit(*train) for k in ("auto", False))
        forest = RandomForestClassifier(random_state=0).fit(*train)
        assert not straight.kernel_ and f"kernel={ours.kernel_}" in repr(ours.model_)
        assert ours.kernel_ == bool(re.search(r"\na kernel step +yes", str(ours.report_)))
        scores.append([model.score(*test) for model in (ours, straight, forest)])
    bent, straight, forest = np.mean(scores, 0)
    assert bent > max(straight, forest - lag)


@pytest.mark.slow
def test_it_is_on_by_itself_only_in_the_estimator_and_where_it_helps():
    x, y = moons()
    assert FlexibleQDA.from_data(x, y).kernel is None
    assert FlexibleQDA.from_data(x, y, kernel="auto").kernel is not None
    assert not FlexibleQDAClassifier(**PAPER_RULE).fit(x, y).kernel_
    assert FlexibleQDAClassifier(**PAPER_RULE, kernel=True).fit(x[:6], y[:6]).kernel_
    assert sum(FlexibleQDAClassifier().fit(*blobs([100] * 3, 6)).kernel_ for _ in range(6)) <= 1
    wide = FlexibleQDAClassifier().fit(*blobs([20] * 2, 300))
    assert not wide.kernel_ and "features are many" in str(wide.report_)


def test_neither_order_nor_units_nor_generators_matter():
    (x, y), order = moons(), torch.randperm(200)
    states = torch.get_rng_state(), np.random.get_state()[1].copy()
    expected = FlexibleQDAClassifier().fit(x, y).predict_proba(x)
    assert torch.get_rng_state().equal(states[0]) and (np.random.get_state()[1] == states[1]).all()
    torch.manual_seed(1)
    close(FlexibleQDAClassifier().fit(x[order], y[order]).predict_proba(x), expected, 0)
    other = torch.cat([x * torch.tensor([1e4, 1e-3]) + 7, torch.ones(200, 1)], 1)
    close(FlexibleQDAClassifier().fit(other, y).predict_proba(other), expected, 1e-3)


@pytest.mark.parametrize("normalize", [False, True])
def test_both_units_of_the_parameters_hold_the_same_model_and_no_rows(normalize):
    x, y = chequers(150)
    options = {"covariance_type": "tied", "normalize": normalize, "linear": False, "kernel": True}
    plain = FlexibleQDA(5, 2, dtype=DOUBLE, **options)
    shapes = {name: value.shape for name, value in snapshot(plain).items()}
    standardised = FlexibleQDA.from_data(100 * x, y, dtype=DOUBLE, **options)
    close(standardised(100 * x), plain.fit(100 * x, y)(100 * x))
    assert {name: value.shape for name, value in snapshot(standardised).items()} == shapes
    for form in standardised.freeze(), FlexibleQDA.from_state_dict(snapshot(standardised)):
        close(form(100 * x), plain(100 * x))
    with pytest.raises(ValueError, match="kernel=True, but kernel=False"):
        FlexibleQDA(5, 2, **options | {"kernel": False}).load_state_dict(snapshot(plain))


def test_far_from_the_data_and_for_familiarity_only_the_gaussians_count():
    x, y = moons()
    model, without = (FlexibleQDA.from_data(x, y, kernel=True) for _ in range(2))
    for parameter in without.kernel.parameters():
        parameter.data.zero_()
    far = torch.nn.functional.normalize(randn(40, 2)) * torch.logspace(1, 15, 40)[:, None]
    close(model(far), without(far), 1e-6)
    assert (model(x) - without(x)).abs().mean() > 0.5
    with warnings.catch_warnings(action="error"):
        close(model.log_density(x), without.log_density(x), 0)
        close(model.familiarity(x), without.familiarity(x), 0)


def test_a_fresh_one_trains_and_has_true_gradients():
    (x, y), model = moons(), FlexibleQDA(2, 2, kernel=True, dtype=DOUBLE)
    optimiser = torch.optim.Adam(model.parameters(), 0.03)
    for _ in range(60):
        optimiser.zero_grad()
        torch.nn.functional.cross_entropy(model(x), y).backward()
        optimiser.step()
    assert model.evaluate(*moons(500, 1)).accuracy > 0.96
    assert torch.autograd.gradcheck(model, (3 * randn(8, 2)).requires_grad_())


def test_a_class_without_rows_is_never_predicted():
    x, y = moons()
    with pytest.warns(UserWarning, match="no rows of class 1"):
        model = FlexibleQDA(2, 3, kernel=True).fit(x, 2 * y)
    close(model.predict_proba(x)[:, ::2], FlexibleQDA(2, 2, kernel=True).fit(x, y).predict_proba(x))
