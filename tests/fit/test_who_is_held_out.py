"""`groups=` and `validation=`."""

import collections
import re

import numpy as np
import pandas as pd
import pytest
import sklearn
import torch
from sklearn.model_selection import GroupKFold, cross_validate
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

from torch_optlik import ClassStatistics, FlexibleQDA
from torch_optlik.sklearn import FlexibleQDAClassifier

from ..helpers import DOUBLE, PAPER_RULE, batches, blobs, close, randn

pytestmark = pytest.mark.filterwarnings("error:the validation rows are grossly")

Named = collections.namedtuple("Named", "speaker rows label")


def speakers(count, size, spanning, loc):
    """The rows of one speaker and class share a part as large as their own."""
    group = torch.arange(count * size) // size
    y = (torch.arange(count * size) if spanning else group) % len(loc)
    return loc[y] + randn(count, *loc.shape)[group, y] + randn(len(y), loc.shape[1]), y, group


def flagged(model, x):
    return (model.familiarity(x) < 0.05).double().mean()


@pytest.mark.slow
@pytest.mark.parametrize("kept_bytes", [2**20, 120_000], ids=["within", "beyond"])
@pytest.mark.parametrize(
    ("count", "size", "spanning"), [(36, 20, False), (120, 6, False), (15, 48, True)]
)
def test_new_groups_are_familiar_and_score_as_reported(count, size, spanning, kept_bytes):
    found = []
    for _ in range(3):  # a few dozen groups set the p-values, so one draw in ten is far off
        loc = 0.3 * randn(3, 40)
        x, y, group = speakers(count, size, spanning, loc)
        rows, labels, _ = speakers(900, 1, False, loc)
        told, untold = (
            FlexibleQDA.from_data(x, y, groups=g, kept_bytes=kept_bytes) for g in (group, None)
        )
        seen = int(re.search(r"by their (\d+) groups", str(told.report))[1])
        assert 0.95 * count < seen <= count  # beyond the budget, a small group may keep no row
        losses = [model.evaluate(rows, labels).log_loss for model in (told, untold)]
        found.append([flagged(told, rows), told.report.log_loss, *losses])
    share, reported, loss, untold_loss = torch.tensor(found).mean(0)
    assert 0.01 < share < 0.12 and loss < min(untold_loss, 1.1) and abs(reported - loss) < 0.25


@pytest.fixture
def grouped():
    return speakers(12, 6, True, randn(3, 4))


@pytest.mark.slow
def test_every_form_of_ids_gives_the_same_model(grouped):
    x, y, group = grouped
    expected, names = (
        FlexibleQDA.from_data(x, y, groups=group)(x),
        [f"s{g}" for g in group.tolist()],
    )
    assert not expected.allclose(FlexibleQDA.from_data(x, y)(x))
    halved = {"backbone": lambda rows: 2 * rows}
    parts = list(zip(x.split(10), y.split(10), group.split(10), strict=True))
    for data, groups, options in (
        ((x, y), names, {}),
        ((x, y), pd.Series(names, index=range(72, 0, -1), dtype="category"), {}),
        ((x, y), group.double().numpy()[:, None], {}),
        ((x / 2, y), np.array(names), halved),
        ((x.view(12, 6, 4), y.view(12, 6)), range(12), {}),
        ((x, torch.eye(3)[y]), group, {}),
        ((parts[::-1],), 2, {}),
        (([(g, a, b) for a, b, g in parts],), 0, {}),
        (([Named(g, a, b) for a, b, g in parts],), "speaker", {}),
        (([{"rows": a / 2, "labels": b, "who": g} for a, b, g in parts],), "who", halved),
    ):
        close(FlexibleQDA.from_data(*data, groups=groups, **options)(x), expected, 1e-6)


def test_the_ids_in_unlabelled_batches_are_no_input(grouped):
    x, y, group = grouped
    loader = [{"rows": x, "labels": y, "who": group}]
    found = FlexibleQDA(4, 3).fit(
        loader, groups="who", unlabelled=loader, backbone=lambda rows: rows
    )
    close(found(x), FlexibleQDA(4, 3).fit(x, y, groups=group, unlabelled=x)(x), 0)


def test_groups_pass_through_pipelines_and_routing_and_outlast_partial_fit(grouped):
    x, y, group = (values.numpy() for values in grouped)
    pipeline = make_pipeline(StandardScaler(), FlexibleQDAClassifier())
    estimator = pipeline.fit(x, y, flexibleqdaclassifier__groups=group)[-1]
    assert "by their 12 groups" in str(estimator.report_)
    estimator.statistics_ = ClassStatistics.from_state_dict(estimator.statistics_.state_dict())
    assert "by their 12 groups" in str(estimator.partial_fit(x[:9] + 1, y[:9]).report_)
    with sklearn.config_context(enable_metadata_routing=True):
        found = cross_validate(
            pipeline, x, y, params={"groups": group}, cv=GroupKFold(2), return_estimator=True
        )
    assert all("by their 6 groups" in str(fit[-1].report_) for fit in found["estimator"])


def test_too_few_groups_get_a_warning_and_a_lone_group_a_line(grouped):
    x, y, group = grouped
    for groups in 0 * y, y:
        with pytest.warns(UserWarning, match="no class has rows of two groups"):
            model = FlexibleQDA.from_data(x, y, groups=groups)
        close(model(x), FlexibleQDA.from_data(x, y)(x), 1e-6)
        assert "No class has rows of two groups" in str(model.report)
    model = FlexibleQDA.from_data(x, y, groups=torch.where(y == 2, 99, group))
    assert "No row of class 2 is held out" in str(model.report)
    assert (model.predict(x[y == 2]) == 2).double().mean() > 0.5
    assert FlexibleQDA.from_data(x, y, groups=group % 2).report.accuracy > 0.4


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda x, y: ((x, y), {"groups": y[1:]}),
            "groups must have one entry for each of 40 rows",
        ),
        (lambda x, y: (([(x, y, y[1:])],), {"groups": 2}), r"batch 0: groups must .* \(40,\)"),
        (lambda x, y: (([(x, y)],), {"groups": "who"}), "groups='who' must be a key or a position"),
        (lambda x, y: (([(x, y)],), {"groups": y}), "With batches, it must be"),
        (lambda x, y: ((x, y), {"groups": [None, 1] * 20}), "missing ids"),
        (lambda x, y: ((x, y), {"groups": y / y}), "missing ids"),
        (lambda x, y: ((x, y), {"group": y}), "pass groups= instead"),
        (lambda x, y: ((x, y), {"groups": y, "validation": (x, y)}), "give only one"),
        (lambda x, y: ((ClassStatistics(3, 2),), {"groups": y}), "None with ClassStatistics"),
        (lambda x, y: ((x, y), {"validation": x}), r"a loader or a pair \(x, y\)"),
        (lambda x, y: ((x, y), {"validation": []}), "validation must hold at least one row"),
        (lambda x, y: ((x, y), {"validation": (x[:, :2], y)}), "validation batch 0: x must"),
    ],
)
def test_bad_arguments_are_named(make, message):
    data, options = make(*blobs([20, 20], 3))
    with pytest.raises((ValueError, TypeError), match=message):
        FlexibleQDA.from_data(*data, **options)


@pytest.mark.parametrize("pull", [0.05, 0.4])
@pytest.mark.parametrize("kept_bytes", [2**20, 9000], ids=["within", "beyond"])
def test_validation_rows_calibrate_a_backbone_that_was_tuned_on_the_others(pull, kept_bytes):
    x, y = blobs([800] * 4, 30, separation=3)
    means = torch.stack([x[:200][y[:200] == c].mean(0) for c in range(4)])[y[:200]]
    train, validation, test = (
        (means.lerp(x[:200], pull), y[:200]),
        (x[200:700], y[200:700]),
        (x[700:], y[700:]),
    )
    model = FlexibleQDA.from_data(*train, validation=validation, kept_bytes=kept_bytes)
    accuracy, log_loss = model.evaluate(*validation)
    assert model.report.accuracy == pytest.approx(accuracy, abs=1.5 / 500)  # a row near a tie
    close(model.report.log_loss, log_loss, 2e-3)
    assert model.evaluate(*test).log_loss < 1.3 * model.report.log_loss
    assert 0.025 < flagged(model, test[0]) < 0.085


def test_validation_rows_come_in_any_form_and_are_never_fitted_on():
    x, y = blobs([60] * 3, 4, dtype=DOUBLE)
    train, (rows, labels) = (x[:90], y[:90]), (x[90:], y[90:])
    model = FlexibleQDA(4, 3, **PAPER_RULE)
    close(model.fit(*train, validation=(rows + 1, labels))(x), model.fit(*train)(x))
    expected = FlexibleQDA.from_data(*train, validation=(rows, labels), dtype=DOUBLE).predict_proba(
        x
    )
    for form in (
        [rows.numpy().astype(">f8"), labels.tolist()],
        (rows, labels[:, None].tolist()),
        tuple(batches(rows, labels, 45)),
        iter(batches(rows, labels)),
    ):
        close(
            FlexibleQDA.from_data(*train, validation=form, dtype=DOUBLE).predict_proba(x), expected
        )
    halved = {"validation": (rows / 2, labels), "backbone": lambda x: 2 * x, "dtype": DOUBLE}
    for data in (train[0] / 2, train[1]), (ClassStatistics(4, 3).update(*train),):
        close(FlexibleQDA.from_data(*data, **halved).predict_proba(x), expected)
    names, estimator = np.array(list("abc")), FlexibleQDAClassifier(kernel=False)
    estimator.fit(train[0], names[train[1]], validation=(rows, names[labels]))
    close(estimator.predict_proba(x), expected)
    assert FlexibleQDA.from_data(x[:9], y[:9], validation=(rows, labels), unlabelled=x).moved.any()


@pytest.mark.parametrize("classes", [1, 2])
@pytest.mark.filterwarnings("ignore:too few rows")
def test_validation_rows_may_lack_classes_or_have_others(classes):
    x, y = blobs([300] * 5, 10, separation=4)
    train, validation = (y < 4) & (torch.arange(1500) < 150), (y < classes) | (y == 4)
    with pytest.warns(UserWarning, match="left out 300 validation rows of class 4,"):
        model = FlexibleQDA.from_data(x[train], y[train], validation=(x[validation], y[validation]))
    assert "3 is held out: the validation data lack it" in str(model.report)
    plain = FlexibleQDA.from_data(x[train], y[train]).evaluate(x[y < 4], y[y < 4])
    assert model.evaluate(x[y < 4], y[y < 4]).accuracy > plain.accuracy - 0.03


def test_class_weights_hold_for_validation_rows_too():
    x, y = blobs([2700, 300], 4, separation=1.5)
    model, rare = FlexibleQDAClassifier(class_weight="balanced"), x[1500:][y[1500:] == 1]
    expected = model.fit(x[:500], y[:500]).predict(rare).mean()
    model.fit(x[:500], y[:500], validation=(x[500:1500], y[500:1500]))
    assert model.predict(rare).mean() > expected - 0.07


def test_the_estimator_leaves_out_and_names_validation_labels_that_training_lacks():
    x, y = (values.numpy() for values in blobs([60] * 3, 4))
    names, train, known = np.array(["b", "a", "c"])[y], (y != 1) & (np.arange(180) < 90), y != 1
    model = FlexibleQDAClassifier(class_weight={"c": 2.0})
    expected = model.fit(x[train], names[train], validation=(x[known], names[known])).predict_proba(
        x
    )
    with pytest.warns(UserWarning, match="left out 60 validation rows of class a,"):
        model.fit(x[train], names[train], validation=(x, names))
    close(model.predict_proba(x), expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("offset", "scale"), [(100, 10), (5, 1), (0, 1e-3), (0, np.array([1, 1, 1, 50]))]
)
def test_a_pipeline_transforms_validation_rows_or_the_fit_warns(offset, scale):
    x, y = (values.numpy() for values in blobs([100] * 3, 4, dtype=DOUBLE))
    x = offset + scale * x
    z = StandardScaler().fit(x[:200]).transform(x)
    expected = FlexibleQDAClassifier(kernel=False)
    expected.fit(z[:200], y[:200], validation=(z[200:], y[200:]))
    steps = [("scale", StandardScaler()), ("qda", FlexibleQDAClassifier(kernel=False))]
    with pytest.warns(UserWarning, match="validation rows are grossly unlike.*X_val"):
        Pipeline(steps).fit(x[:200], y[:200], qda__validation=(x[200:], y[200:]))
    with sklearn.config_context(enable_metadata_routing=True):
        steps[1][1].set_fit_request(X_val=True, y_val=True)
        pipeline = Pipeline(steps, transform_input=["X_val"])
        pipeline.fit(x[:200], y[:200], X_val=x[200:], y_val=y[200:])
    close(pipeline.predict_proba(x), expected.predict_proba(z))
    with pytest.raises(ValueError, match="X_val and y_val must be given together"):
        expected.fit(z, y, X_val=z)
