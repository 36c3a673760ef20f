import pickle
import re

import pytest
from sklearn.datasets import load_iris

from torch_optlik import FlexibleQDA
from torch_optlik.sklearn import FlexibleQDAClassifier

from ...helpers import PAPER_RULE, blobs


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
    assert re.search(r"\ntarget +\w+ +\d\.\d+ +\w+ +\d\.\d+\n", text)
    assert re.search("common radius +radius is given", text)
    assert re.search("normalize +some rows were not kept", text)


def test_without_held_out_rows_it_has_no_figures():
    report = FlexibleQDA.from_data(*blobs([1, 1], 3)).report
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
