"""Whole models that version 0.5.0 pickled, opened without running any code of the file's own.

`safe_globals` goes by the module that defines a class today, so these tests fail if a pickled class
moves or is renamed, even if an alias keeps plain unpickling alive.
"""

import io

import joblib
import pandas as pd
import pytest
import torch
from torch import nn

from torch_optlik import FisherRaoHead, FlexibleQDA, KLHead, LogOddsHead, SetQDA

from ..helpers import FIXTURES, blobs, close

PLAIN_CLASSES = [FlexibleQDA, FisherRaoHead, nn.Linear]


def load(file, classes):
    with torch.serialization.safe_globals(classes):
        return torch.load(file, weights_only=True)


def assert_computes_what_it_did(saved):
    model = saved["model"]
    close(model(saved["x"]), saved["logits"], 1e-4)
    if "familiarity" in saved:
        close(model.familiarity(saved["x"]), saved["familiarity"], 1e-3)
    if "accuracy" in saved:
        report = model.report
        assert (report.accuracy, report.log_loss) == (saved["accuracy"], saved["log_loss"])
        assert "60" in str(report) and "<table>" in report._repr_html_()


@pytest.mark.parametrize("name", ["fitted", "paper", "head"])
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_released_model_opens_with_three_trusted_classes(name):
    assert_computes_what_it_did(load(FIXTURES / "format_5_safe.pt", PLAIN_CLASSES)[name])


def test_a_released_model_keeps_its_given_settings_for_the_next_fit():
    model = load(FIXTURES / "format_5_safe.pt", PLAIN_CLASSES)["paper"]["model"]
    model.fit(*blobs([10, 10, 10], 3))
    close(model.radius, [0.1, 0.2, 0.3], 1e-7)
    close(model.priors, [1 / 6, 2 / 6, 3 / 6], 1e-7)


def test_a_model_that_is_pickled_today_needs_no_further_class():
    x, y = blobs([15, 15], 2)
    model = FlexibleQDA.from_data(x, y, linear=True)
    file = io.BytesIO()
    torch.save(model, file)
    file.seek(0)
    loaded = load(file, PLAIN_CLASSES)
    close(loaded(x), model(x), 0)
    assert str(loaded.report) == str(model.report)


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_other_released_models_open_with_the_classes_of_their_parts():
    examples = [FlexibleQDA(2, 2, linear=True, kernel=True), LogOddsHead(2, 2), KLHead(2, 2)]
    examples += [model.freeze() for model in examples]
    classes = {type(part) for model in examples for part in model.modules()}
    models = load(FIXTURES / "format_5_models.pt", [*classes, SetQDA])
    assert len(models) == 7
    for saved in models.values():
        assert_computes_what_it_did(saved)


@pytest.mark.filterwarnings("ignore:Trying to unpickle")
def test_a_released_estimator_and_its_results_open_by_joblib():
    saved = joblib.load(FIXTURES / "format_5_estimator.joblib")
    estimator = saved["estimator"]
    frame = pd.DataFrame(saved["x"], columns=["a", "b", "c"])
    close(estimator.predict_proba(frame), saved["proba"])
    close(estimator.familiarity(frame), saved["familiarity"], 1e-6)
    assert saved["report"].accuracy == estimator.report_.accuracy == saved["accuracy"]
    assert str(saved["report"]) == str(estimator.report_)
    close(saved["evaluation"].accuracy, 55 / 60)
    assert estimator.partial_fit(frame, saved["y"]).statistics_.counts.tolist() == [40] * 3
