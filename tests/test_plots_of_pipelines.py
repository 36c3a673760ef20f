"""Plots of a pipeline, which must be those of its estimator on the transformed rows."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from sklearn.compose import make_column_transformer
from sklearn.decomposition import PCA, TruncatedSVD
from sklearn.exceptions import NotFittedError
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler

from torch_optlik import plots
from torch_optlik.sklearn import FlexibleQDAClassifier

from .helpers import PAPER_RULE, blobs, close


def estimator():
    return FlexibleQDAClassifier(**PAPER_RULE)


def axes():
    return Figure().subplots()


def axis_names(ax):
    return [ax.get_xlabel(), ax.get_ylabel()]


def drawn(ax):
    """All the numbers in a picture, in one vector."""
    parts = [line.get_xydata() for line in ax.lines]
    parts += [scatter.get_offsets() for scatter in ax.collections]
    parts += [image.get_array() for image in ax.images]
    return np.concatenate([np.asarray(part).ravel() for part in parts])


@pytest.fixture
def table():
    """A column of text and two of numbers, with gaps in rows 1 and 2."""
    x, y = blobs([30, 30], 3)
    frame = pd.DataFrame(x[:, :2].double().numpy(), columns=["age", "pay"])
    frame["town"] = np.where(x[:, 2] > 0, "north", "south")
    frame.loc[1, "town"] = np.nan
    frame.loc[2, "age"] = np.nan
    return frame, np.array(["no", "yes"])[y]


def encoder():
    numbers = make_pipeline(SimpleImputer(), StandardScaler())
    return make_column_transformer((numbers, ["age", "pay"]), (OneHotEncoder(), ["town"]))


PLOTS = {
    "regions": lambda model, x, y: plots.decision_regions(model, x, y, ax=axes()),
    "ellipses": lambda model, x, y: plots.ellipses(model, getattr(x, "iloc", x)[0], ax=axes()),
    "radii": lambda model, x, y: plots.loss_against_radius(model, x, [0, 1], y=y, ax=axes()),
    "reliability": lambda model, x, y: plots.reliability(model, x, y, ax=axes()),
    "batches": lambda model, x, y: plots.reliability(
        model, iter([(x[:20], y[:20]), (x[20:], y[20:])]), ax=axes()
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("plot", PLOTS)
@pytest.mark.parametrize("output", ["default", "pandas"])
@pytest.mark.filterwarnings("error")
def test_a_plot_takes_a_table_with_text_and_gaps(plot, output, table):
    x, y = table
    reduction = PCA(2).set_output(transform=output)
    inner = Pipeline([("nothing", "passthrough"), ("pca", reduction), ("qda", estimator())])
    pipeline = make_pipeline(encoder(), inner).fit(x, y)
    rows = reduction.transform(pipeline[0].transform(x))
    close(drawn(PLOTS[plot](pipeline, x, y)), drawn(PLOTS[plot](inner[-1], rows, y)))


@pytest.mark.parametrize("row", [0, 1, 2])
@pytest.mark.filterwarnings("error")
def test_a_point_is_one_row_of_the_input_in_any_form(row, table):
    x, y = table
    pipeline = make_pipeline(encoder(), PCA(2), estimator()).fit(x, y)
    series = x.iloc[row]
    for point in series, series.iloc[::-1], dict(series), list(series), x.iloc[[row]]:
        star = plots.ellipses(pipeline, point, ax=axes()).lines[-1]
        close(star.get_xydata()[0], pipeline[:-1].transform(x)[row])


def test_a_point_that_is_an_array_reaches_the_steps_as_an_array():
    x, y = np.random.default_rng(0).normal(size=(40, 3)), np.arange(40) % 2
    pipeline = make_pipeline(FunctionTransformer(lambda a: 2 * a[:, :2]), estimator()).fit(x, y)
    close(plots.ellipses(pipeline, x[0], ax=axes()).lines[-1].get_xydata()[0], 2 * x[0, :2])


def test_a_point_of_another_shape_is_refused(table):
    x, y = table
    pipeline = make_pipeline(encoder(), PCA(2), estimator()).fit(x, y)
    with pytest.raises(ValueError, match="a value for each of the columns.*'town'"):
        plots.ellipses(pipeline, [0.0, 1.0], ax=axes())
    with pytest.raises(ValueError, match="one row of the pipeline's input; got 60"):
        plots.ellipses(pipeline, x, ax=axes())


@pytest.mark.parametrize("plot", ["ellipses", "reliability"])
def test_the_input_may_be_a_list_of_texts(plot):
    words = np.random.default_rng(0).choice(["red", "green", "blue", "grey", "pink"], (40, 6))
    texts = [" ".join(row) for row in words]
    y = (words == "red").any(1)
    pipeline = make_pipeline(TfidfVectorizer(), TruncatedSVD(2), estimator()).fit(texts, y)
    rows = pipeline[:-1].transform(texts)
    close(drawn(PLOTS[plot](pipeline, texts, y)), drawn(PLOTS[plot](pipeline[-1], rows, y)))


@pytest.mark.parametrize("plot", ["regions", "ellipses"])
@pytest.mark.parametrize(
    ("steps", "names"),
    [
        ([], ["age", "pay"]),
        ([StandardScaler()], ["age, transformed", "pay, transformed"]),
        ([PCA(2)], ["pca0, transformed", "pca1, transformed"]),
        (
            [FunctionTransformer(lambda x: np.asarray(x)[:, ::-1])],
            ["feature 0, transformed", "feature 1, transformed"],
        ),
    ],
)
def test_the_axes_name_what_the_estimator_sees(plot, steps, names, table):
    x, y = table[0][["age", "pay"]].fillna(0), table[1]
    ax = PLOTS[plot](make_pipeline(*steps, estimator()).fit(x, y), x, y)
    assert axis_names(ax) == names
    assert ax.get_legend().get_texts()[0].get_text().startswith("no")


@pytest.mark.parametrize("plot", PLOTS)
def test_an_unfitted_or_foreign_pipeline_is_refused(plot, table):
    with pytest.raises(NotFittedError, match="not fitted yet"):
        PLOTS[plot](make_pipeline(encoder(), estimator()), *table)
    foreign = make_pipeline(encoder(), make_pipeline(LogisticRegression())).fit(*table)
    with pytest.raises(TypeError, match="must end in a FlexibleQDAClassifier.*LogisticRegression"):
        PLOTS[plot](foreign, *table)
