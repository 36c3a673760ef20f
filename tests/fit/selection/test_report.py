import pickle
import re
from xml.etree import ElementTree

import numpy as np
import pytest
import torch
from sklearn.datasets import load_iris
from sklearn.metrics import recall_score

from torch_optlik import FlexibleQDA
from torch_optlik.sklearn import FlexibleQDAClassifier

from ...helpers import FIXTURES, PAPER_RULE, blobs


def page(report):
    return ElementTree.fromstring(report._repr_html_().replace("<br>", "\n"))


def cells(report):
    return [[cell.text for cell in row] for row in page(report).iter("tr")][1:]


@pytest.mark.parametrize("options", [{}, PAPER_RULE])
def test_its_figures_are_near_those_of_new_rows(options):
    x, y = blobs([4000, 3000, 2000], 8)
    model = FlexibleQDA.from_data(x[:1500], y[:1500], **options)
    found = model.report.accuracy, model.report.log_loss
    assert found == pytest.approx(model.evaluate(x[1500:], y[1500:]), abs=0.04)


def test_it_shows_the_rows_the_choices_and_the_skipped_steps():
    model = FlexibleQDA.from_data(*blobs([200] * 3, 4), radius=0.1, kept_bytes=300 * 48)
    text = str(model.report)
    assert "Read 600 rows of 4 features: 300 kept, 300 summed" in text
    assert "Held out 300 rows in 5 folds" in text
    assert re.search(
        r"\nwhat to shrink the covariance towards +(its diagonal|a sphere) +\d\.\d+\n", text
    )
    assert re.search("a radius for all classes +radius is given", text)
    assert re.search("scaling rows to length 1 +some rows were not kept", text)


@pytest.mark.parametrize("options", [{}, {"rule": "paper"}, {"pooling": 0.3}])
def test_it_states_the_settings_that_the_model_ends_up_with(options):
    x, y = load_iris(return_X_y=True)
    model = FlexibleQDA.from_data(x, y, dtype=torch.float64, **options)
    line = re.search("The model has (.*)", str(model.report))[1]
    for name in "pooling", "shrinkage", "temperature":
        assert f"{name} {getattr(model, name):.3g}" in line
    assert all(f"{radius:.3g}" in line.partition("radius")[2] for radius in model.radius)


def test_without_held_out_rows_it_has_no_figures():
    with pytest.warns(UserWarning, match="too few rows"):
        report = FlexibleQDA.from_data(*blobs([1, 1], 3)).report
    assert cells(report) == [["0", "1", "0", None], ["1", "1", "0", None]]
    assert report.accuracy is report.log_loss is None and "too few rows" in str(report)


def test_it_belongs_to_the_last_fit_and_to_no_state():
    model, data = FlexibleQDA(3, 2), blobs([20, 20], 3)
    assert model.report is None and FlexibleQDAClassifier().report_ is None
    assert pickle.loads(pickle.dumps(model.fit(*data))).report == model.report is not None
    model.load_state_dict(model.state_dict())
    assert model.report is None
    model.fit(*data).reset_parameters()
    assert model.report is None
    assert FlexibleQDAClassifier().fit(*load_iris(return_X_y=True)).report_.accuracy > 0.9


def test_a_notebook_shows_a_row_for_each_class_with_its_label_as_text():
    x, y = (values.numpy() for values in blobs([90, 60, 40], 3))
    labels = np.array(["$5 & up", "<b>old</b>", "<script>"])[y]
    rows, truth = x[100:][y[100:] < 2], labels[100:][y[100:] < 2]
    model = FlexibleQDAClassifier(radius=[0.1, 0.2, 0.3], kept_bytes=2000)
    report = pickle.loads(
        pickle.dumps(model.fit(x[:100], labels[:100], validation=(rows, truth)))
    ).report_
    recalls = recall_score(truth, model.predict(rows), labels=model.classes_[:2], average=None)
    expected = (
        model.classes_,
        map(str, np.bincount(y[:100])),
        ["0.1", "0.2", "0.3"],
        [*(f"{recall:.1%}" for recall in recalls), None],
    )
    assert cells(report) == list(map(list, zip(*expected, strict=True)))
    assert "No row of class <script> is held out" in page(report).find("p").text
    assert "radius is given" in page(report).find("pre").text


@pytest.mark.filterwarnings("ignore:Trying to unpickle")
def test_a_report_from_before_the_table_still_shows():
    saved = torch.load(FIXTURES / "format_3.pt", weights_only=False)
    alone = pickle.loads(pickle.dumps(saved["model"].report))
    del vars(alone)["_classes"]
    for report in saved["model"].report, saved["estimator"].report_, alone:
        assert page(report).find("p").text.startswith("Read ") and not cells(report)
    assert alone == saved["model"].report


def test_in_print_the_result_and_the_classes_come_before_the_search():
    model = FlexibleQDA.from_data(*blobs([30, 40, 50], 4))
    parts = (
        "Read 120 rows",
        "Held-out accuracy",
        "\n2      50 ",
        "The model has",
        "The search tried",
    )
    places = [str(model.report).index(part) for part in parts]
    assert places == sorted(places)


def test_in_print_many_classes_are_cut_to_the_least_accurate():
    report = FlexibleQDA.from_data(*blobs([10] * 30, 4, separation=6)).report
    printed = re.findall(r"\n\d+ +10 +\S+ +([\d.]+)%", str(report))
    accuracies = sorted(float(row[-1][:-1]) for row in cells(report))
    assert list(map(float, printed)) == accuracies[:20] and "of the 30 classes" in str(report)
