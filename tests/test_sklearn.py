import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.datasets import load_iris
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.estimator_checks import parametrize_with_checks

from torch_optlik import FlexibleQDA
from torch_optlik.estimators import Ridge
from torch_optlik.sklearn import FlexibleQDAClassifier

from .helpers import DOUBLE, close

X, Y = load_iris(return_X_y=True)


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore:there are no rows of class"
)  # one check gives a class no weight
@parametrize_with_checks([FlexibleQDAClassifier()])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_it_is_the_torch_model():
    ours = FlexibleQDAClassifier(divergence="kl").fit(X, Y)
    model = FlexibleQDA.from_data(X, Y, divergence="kl", kernel="auto", dtype=DOUBLE)
    logits = model(torch.tensor(X))
    close(ours.decision_function(X), logits)
    close(ours.predict_log_proba(X), logits.log_softmax(1))
    close(ours.score_samples(X), model.log_density(X))


def test_a_searched_pipeline_on_a_data_frame_survives_pickle():
    frame, labels = pd.DataFrame(X, columns=list("abcd")), pd.Series(np.array(list("zyx"))[Y])
    grid = {"flexibleqdaclassifier__covariance_estimator": ["auto", Ridge(100.0)]}
    pipeline = make_pipeline(
        StandardScaler().set_output(transform="pandas"), FlexibleQDAClassifier()
    )
    search = pickle.loads(pickle.dumps(GridSearchCV(pipeline, grid, cv=3).fit(frame, labels)))
    assert list(search.best_params_.values()) == ["auto"]
    assert (search.predict(frame) == labels).mean() > 0.95


@pytest.mark.parametrize("options", [{}, {"covariance_type": "lowrank", "rank": 1, "pooling": 0.5}])
def test_partial_fit_ends_where_fit_does(options):
    model = FlexibleQDAClassifier(**options)
    with pytest.raises(ValueError, match="classes must be passed"):
        model.partial_fit(X, Y)
    with pytest.warns(UserWarning, match="no rows of class"):
        model.partial_fit(X[:60], Y[:60], classes=[2, 1, 0])
    model.partial_fit(X[60:], Y[60:])
    close(model.predict_proba(X), FlexibleQDAClassifier(**options).fit(X, Y).predict_proba(X), 1e-6)


def test_a_failed_fit_changes_nothing():
    model = FlexibleQDAClassifier().fit(X, Y)
    before = model.predict_proba(X)
    with pytest.raises(ValueError, match="y must hold labels from"):
        model.partial_fit(X, Y + 1)
    with pytest.raises(ValueError, match="not negative"):
        model.fit(X[:, :2], Y + 1, sample_weight=-np.ones(150))
    close(model.predict_proba(X), before, 0)
    assert model.classes_.tolist() == [0, 1, 2] and model.statistics_.counts.sum() == 150
    del model.statistics_
    close(pickle.loads(pickle.dumps(model)).predict_proba(X), before, 0)
    with pytest.raises(ValueError, match="statistics_, which has been deleted"):
        model.partial_fit(X, Y)


NAMES = np.array(list("zyx"))[Y]


@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_values_for_each_class_are_matched_by_label(kind):
    values = kind({"z": 0.1, "x": 0.7, "y": 0.2})
    model = FlexibleQDAClassifier(priors=values, radius=values).fit(X, NAMES).model_
    close(model.priors, [0.7, 0.2, 0.1])
    close(model.radius, [0.7, 0.2, 0.1])
    with pytest.raises(ValueError, match=r"priors is matched by label.*\['x', 'y', 'z'\]"):
        FlexibleQDAClassifier(priors=kind(dict(enumerate([1, 1, 1])))).fit(X, NAMES)


@pytest.mark.parametrize("class_weight", ["balanced", {"x": 3.0}])
def test_class_weight_is_a_weight_for_each_row(class_weight):
    x, y = X[:120], NAMES[:120]
    weighted = FlexibleQDAClassifier().fit(x, y, compute_sample_weight(class_weight, y))
    model = FlexibleQDAClassifier(class_weight=class_weight).fit(x, y)
    close(model.predict_proba(X), weighted.predict_proba(X), 1e-6)


def test_a_scalar_weight_and_a_subclass_with_its_own_parameter():
    class Thresholded(FlexibleQDAClassifier):
        def __init__(self, *, threshold=0.5):
            super().__init__()
            self.threshold = threshold

    twice = FlexibleQDAClassifier().fit(X, Y, np.full(150, 2.0))
    close(Thresholded().fit(X, Y, 2.0).predict_proba(X), twice.predict_proba(X), 0)


@pytest.mark.parametrize("normalize", [False, True])
def test_the_fitted_attributes_are_in_the_units_and_order_of_the_data(normalize):
    options = {"radius": [0.1, 0.2, 0.3], "covariance_type": "tied", "linear": True}
    model = FlexibleQDAClassifier(normalize=normalize, **options).fit(X[:120], NAMES[:120])
    lda = LinearDiscriminantAnalysis().fit(X[:120], NAMES[:120])
    close(model.means_, lda.means_)
    close(model.priors_, lda.priors_)
    close(model.radius_, options["radius"])
    assert (model.covariance_type_, model.normalize_, model.linear_) == ("tied", normalize, True)
    assert model.rank_ is None
    assert FlexibleQDAClassifier(covariance_type="lowrank", rank=2).fit(X, NAMES).rank_ == 2
    for name in "temperature", "pooling", "shrinkage":
        assert f"{name}={getattr(model, name + '_'):.3g}" in repr(model.model_)
    assert f"normalize={normalize}" in repr(model.model_) and "[0.1, 0.2, 0.3]" in repr(
        model.model_
    )
    coordinates = model.set_output(transform="pandas").transform(X)
    assert list(coordinates) == ["flexibleqdaclassifier0", "flexibleqdaclassifier1"]
    assert abs(np.corrcoef(coordinates.iloc[:, 0], lda.transform(X)[:, 0])[0, 1]) > 0.9


def test_values_that_could_be_misread_are_matched_or_refused():
    frame, shares = pd.DataFrame(X, columns=list("abcd")), pd.Series([7, 2, 1], index=[2, 1, 0])
    close(FlexibleQDA(4, 3, priors=shares).priors, [0.1, 0.2, 0.7], 1e-7)
    for pool in frame[list("dcba")], [frame[list("dcba")]]:
        with pytest.raises(ValueError, match="same order"):
            FlexibleQDAClassifier().fit(frame, Y, unlabelled=pool)
    with pytest.raises(ValueError, match="class_weight, if not a dict"):
        FlexibleQDAClassifier(class_weight=[1, 2, 3, 4]).fit(X, Y)


def test_several_labels_and_new_ones_are_refused_with_the_remedy():
    with pytest.raises(ValueError, match="OneVsRestClassifier"):
        FlexibleQDAClassifier().fit(X, np.c_[Y > 0, Y > 1])
    with pytest.raises(ValueError, match="classes= of partial_fit.*add_classes"):
        FlexibleQDAClassifier().fit(X[:100], Y[:100]).partial_fit(X, Y)


@pytest.mark.slow
@pytest.mark.parametrize("kept_bytes", [3000, 2**20])
@pytest.mark.parametrize("later", [["x", "yy"], ["z", "yy", "x"]])
def test_further_labels_join_the_sorted_classes(later, kept_bytes):
    y, values = np.array(["z", "x", "yy"])[Y], {"z": 0.1, "x": 0.7, "yy": 0.2}
    options = {"priors": values, "radius": values, "kept_bytes": kept_bytes}
    model = FlexibleQDAClassifier(**options).partial_fit(X[:50], y[:50], classes=["z"])
    model.partial_fit(X[50:], y[50:], classes=later)
    assert model.classes_.tolist() == ["x", "yy", "z"]
    close(model.predict_proba(X), FlexibleQDAClassifier(**options).fit(X, y).predict_proba(X), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "classes", "message"),
    [
        ({"priors": [1, 2]}, [2], r"priors goes by position.*\[2\]"),
        ({"radius": torch.ones(2)}, torch.arange(3), r"radius goes by position.*\[2\]"),
        ({"priors": {0: 1, 1: 2}}, [2], r"no value for \[2\]"),
        ({}, ["a"], "string and number"),
        ({}, [3], "y must hold labels from"),
    ],
)
def test_further_labels_that_are_refused_change_nothing(options, classes, message):
    model = FlexibleQDAClassifier(**options).fit(X[:90], Y[:90])
    with pytest.raises(ValueError, match=message):
        model.partial_fit(X[100:], Y[100:], classes=classes)
    model.partial_fit(X[90:100], Y[90:100], classes=[1.0])
    assert model.classes_.dtype == Y.dtype and model.statistics_.counts.tolist() == [50, 50]


def test_statistics_that_no_longer_match_the_labels_are_refused():
    model = FlexibleQDAClassifier().fit(X, Y)
    model.statistics_.select_classes([0, 2])
    with pytest.raises(ValueError, match="statistics_ has 2 classes, but classes_ has 3"):
        model.partial_fit(X[:50], Y[:50])


def test_a_warning_names_the_label():
    with pytest.warns(UserWarning, match="no rows of class y,"):
        FlexibleQDAClassifier().fit(X, NAMES, sample_weight=1.0 * (NAMES != "y"))


def test_skops_saves_all_of_it():
    import skops.io

    options = {"kernel": True, "priors": [1, 2, 3], "covariance_estimator": Ridge(0.1)}
    model = FlexibleQDAClassifier(**options).fit(X[::2], NAMES[::2])
    saved = skops.io.dumps(model)
    loaded = skops.io.loads(saved, trusted=skops.io.get_untrusted_types(data=saved))
    assert loaded.report_ == model.report_
    close(loaded.familiarity(X), model.familiarity(X), 0)
    for step in lambda m: m, lambda m: m.partial_fit(X, NAMES), lambda m: m.model_.fit(X, Y):
        close(step(loaded).predict_proba(X), step(model).predict_proba(X), 0)


def test_a_copy_keeps_what_was_done_to_the_torch_model():
    model = FlexibleQDAClassifier().fit(X, Y)
    model.model_.register_forward_hook(lambda module, rows, logits: -logits)
    assert copy.deepcopy(model).score(X, Y) == model.score(X, Y) < 0.1


def test_balanced_priors_stay_equal_as_classes_arrive():
    model = FlexibleQDAClassifier(priors="balanced").partial_fit(X[:70], Y[:70], [0, 1])
    close(model.priors_, [1 / 2] * 2)
    model.partial_fit(X[100:110], Y[100:110], [2])
    close(pickle.loads(pickle.dumps(model)).priors_, [1 / 3] * 3)
