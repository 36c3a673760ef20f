"""`SetQDAClassifier`."""

import pickle

import numpy as np
import pytest
import sklearn
import torch
from sklearn.model_selection import GroupKFold, cross_val_score

from torch_optlik import SetQDA
from torch_optlik.sklearn import SetQDAClassifier

from ..helpers import close
from .data import signals

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.usefixtures("brief_training")]


@pytest.mark.slow
def test_the_estimator_takes_channels_first_text_labels_and_routed_groups():
    xs, y, _ = signals(90)
    X, names, groups = xs.mT.numpy(), np.array(["a", "b", "c"])[y], np.arange(90) // 9
    ragged = [rows[:, : 8 + k % 5] for k, rows in enumerate(X)]
    estimator = pickle.loads(pickle.dumps(SetQDAClassifier().fit(ragged, names, groups)))
    sets = [torch.tensor(rows.T) for rows in ragged]
    model = SetQDA.from_data(sets, y, groups=groups, dtype=torch.float64)
    close(estimator.predict_proba(X), model.predict_proba(xs))
    assert (estimator.predict(ragged) == estimator.classes_[model.predict(sets)]).all()
    with pytest.raises(ValueError, match=r"\(sets, 4, M\).*channels before the rows"):
        estimator.predict(xs.numpy())
    with sklearn.config_context(enable_metadata_routing=True), pytest.warns(match="whatever their"):
        cross_val_score(estimator, X, names, cv=GroupKFold(2), params={"groups": groups // 5})


@pytest.mark.slow
def test_skops_saves_the_estimator():
    import skops.io

    xs, y, _ = signals(30)
    estimator = SetQDAClassifier([0.1, 0.2, 0.3], "fisher_rao", "tied", True).fit(xs.mT, y)
    saved = skops.io.dumps(estimator)
    loaded = skops.io.loads(saved, trusted=skops.io.get_untrusted_types(data=saved))
    close(loaded.predict_proba(xs.mT), estimator.predict_proba(xs.mT), 0)
    assert loaded.report_ == estimator.report_ and loaded.model_.ordered


@pytest.mark.slow
def test_values_for_each_class_go_by_label_and_weigh_validation_sets_too():
    xs, y, _ = signals(150, 4)
    X, names, weight = xs.mT.numpy(), np.array(["a", "b", "c"])[y], 0.5 + torch.rand(90)
    radius, factors = {"c": 0.3, "b": 0.2, "a": 0.1}, torch.tensor([1, 5, 1])
    estimator = SetQDAClassifier(radius, class_weight={"b": 5})
    assert estimator.report_ is None
    estimator.fit(X[:90], names[:90], sample_weight=weight, X_val=X[90:], y_val=names[90:])
    close(estimator.radius_, [0.1, 0.2, 0.3])
    totals = y[:90].bincount(weight) * factors
    close(estimator.model_.priors, totals / totals.sum(), 1e-6)
    expected = estimator.model_.evaluate(xs[90:], y[90:], weight=factors[y[90:]])
    close([estimator.report_.accuracy, estimator.report_.log_loss], expected, 1e-4)
    close(estimator.familiarity(X), estimator.model_.familiarity(xs), 0)
    assert "<td>b</td>" in estimator.report_._repr_html_()
    assert not (SetQDAClassifier(class_weight={"a": 0}).fit(X, names).predict(X) == "a").any()
    rare = (y > 0) | (torch.arange(150) < 30)
    equal = (
        {"class_weight": "balanced"},
        {"priors": "balanced"},
        {"priors": dict.fromkeys("abc", 2)},
    )
    for options in equal:
        close(SetQDAClassifier(**options).fit(X[rare], names[rare]).model_.priors, [1 / 3] * 3)


def test_a_subclass_may_add_a_parameter_and_a_failed_fit_changes_nothing():
    class Tagged(SetQDAClassifier):
        def __init__(self, radius="auto", tag=None):
            super().__init__(radius)
            self.tag = tag

    xs, y, _ = signals(120)
    estimator = Tagged().fit(xs.mT, y)
    xs[70, 3, 2] = torch.nan
    with pytest.raises(ValueError, match=r"^data: .*row 3 of set 70 "):
        estimator.fit(xs.mT, y + 5)
    assert estimator.classes_.tolist() == [0, 1, 2]


def test_weights_given_as_the_third_argument_get_a_warning_and_real_ids_get_none():
    xs, y, _ = signals(30)
    ids = np.arange(30) // 6
    with pytest.warns(UserWarning, match="not whole numbers.*sample_weight="):
        SetQDAClassifier().fit(xs.mT, y, list(0.5 + ids))
    for groups in ids.astype(float), [f"{k}.5" for k in ids]:
        assert "by their 5 groups" in str(SetQDAClassifier().fit(xs.mT, y, groups).report_)


@pytest.mark.parametrize("lengths", [[20] * 6, [20, 21] * 3], ids=["equal", "unequal"])
def test_series_without_an_axis_of_channels_are_told_to_add_one(lengths):
    series = [np.ones(length) for length in lengths]
    with pytest.raises(ValueError, match=r"one channel.*series\[None, :\]"):
        SetQDAClassifier().fit(series, [0, 1] * 3)


def test_a_validation_label_that_the_training_sets_lack_is_named():
    X = signals(6)[0].mT
    with pytest.raises(ValueError, match="y_val holds the label 'c', which y lacks. Leave"):
        SetQDAClassifier().fit(X, list("ababab"), X_val=X, y_val=list("abcabc"))
