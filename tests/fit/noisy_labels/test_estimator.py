import pickle

import numpy as np
import pandas as pd
import pytest
import skops.io
from sklearn.base import clone

from torch_optlik import FlexibleQDA
from torch_optlik.sklearn import FlexibleQDAClassifier

from ...helpers import close
from .data import noisy

NAMES = np.array(["ant", "bee", "cat"])


def named(**options):
    x, y, true = noisy(**options)
    return x.double().numpy(), NAMES[y], NAMES[true]


def estimator(**options):
    return FlexibleQDAClassifier(noisy_labels=True, kernel=False, **options)


def test_the_audit_has_arrays_the_users_labels_and_the_modules_values():
    X, y, true = named()
    frame = pd.DataFrame(X, index=np.arange(300)[::-1])
    model = clone(estimator()).fit(frame, pd.Series(y, frame.index))
    audit = model.audit_
    assert all(type(v) is np.ndarray for v in (audit.suspicion, audit.ranking, audit.confusion))
    assert np.sum(audit.suggested != true) < np.sum(y != true) / 4
    assert f"{audit.ranking[0]} {y[audit.ranking[0]]} {true[audit.ranking[0]]}" in " ".join(
        str(audit).split()
    )
    module = FlexibleQDA.from_data(X, np.searchsorted(NAMES, y), noisy_labels=True)
    close(module.audit.suspicion, audit.suspicion, 1e-4)
    close(model.statistics_.counts, np.unique(y, return_counts=True)[1])
    assert model.set_params(noisy_labels=False).fit(X, y).audit_ is None


@pytest.mark.parametrize("normalize", [False, True])
def test_the_means_are_those_of_the_true_classes(normalize):
    X, y, _ = named(sizes=[200] * 3, rate=0.3)
    true_means = 4.5 * np.eye(3, 6)
    as_labelled = np.stack([X[y == name].mean(0) for name in NAMES])
    means = estimator(normalize=normalize).fit(X, y).means_
    assert np.linalg.norm(means - true_means) < np.linalg.norm(means - as_labelled) / 2


def test_a_weight_of_2_counts_as_the_row_twice_and_one_of_0_as_no_row():
    X, y, _ = named()
    weights = np.arange(300) % 3
    weighted = estimator().fit(X, y, weights)
    repeated = estimator().fit(X.repeat(weights, 0), y.repeat(weights))
    close(weighted.predict_proba(X), repeated.predict_proba(X))
    close(weighted.audit_.suspicion.repeat(weights), repeated.audit_.suspicion)
    assert np.isnan(weighted.audit_.suspicion[::3]).all()
    assert (weighted.audit_.suggested[::3] == y[::3]).all()


def test_class_weights_go_by_the_true_class_and_leave_the_audit_alone():
    X, y, _ = named(sizes=[400, 100, 100], rate=0.3)
    model = estimator(class_weight={"cat": 4}).fit(X, y)
    assert np.abs(model.priors_ - np.array([4, 1, 4]) / 9).max() < 0.04
    close(model.audit_.confusion, estimator().fit(X, y).audit_.confusion)
    close(estimator(class_weight="balanced").fit(X, y).priors_, [1 / 3] * 3)


def test_groups_and_validation_rows_work_together():
    X, y, true = named()
    X_val, _, y_val = named(sizes=[20] * 3)
    model = estimator().fit(X, y, groups=np.arange(300) % 6, X_val=X_val, y_val=y_val)
    assert np.mean(model.audit_.suggested == true) > 0.97


def test_partial_fit_is_refused_and_nothing_changes():
    X, y, _ = named()
    model = estimator().fit(X, y)
    before = model.predict_proba(X)
    with pytest.raises(ValueError, match="needs all rows at once"):
        model.partial_fit(X, y)
    assert (model.predict_proba(X) == before).all() and model.statistics_.counts.sum() == 300


def test_the_audit_is_saved_and_skops_needs_no_further_type():
    X, y, _ = named()
    model = estimator().fit(X, y)
    plain = skops.io.dumps(FlexibleQDAClassifier().fit(X, y))
    trusted = skops.io.get_untrusted_types(data=plain)
    for loaded in pickle.loads(pickle.dumps(model)), skops.io.loads(skops.io.dumps(model), trusted):
        assert (loaded.audit_.suspicion == model.audit_.suspicion).all()
        assert (loaded.audit_.suggested == model.audit_.suggested).all()
        assert str(loaded.audit_) == str(model.audit_)
