import matplotlib
import numpy as np
import pytest
import torch
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from sklearn.calibration import calibration_curve
from sklearn.datasets import load_iris
from torch import nn

from torch_optlik import FlexibleQDA, KLHead, SetQDA, geometry, plots
from torch_optlik.sklearn import FlexibleQDAClassifier

from .helpers import PAPER_RULE, assert_same_state, batches, blobs, close, eye, snapshot

matplotlib.use("agg")


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture
def fitted():
    x, y = blobs([40, 40, 40], 2)
    return FlexibleQDA(2, 3, **PAPER_RULE).fit([(x, y)]), x, y


def test_decision_regions_show_the_predictions(fitted, ax):
    assert plots.decision_regions(*fitted, ax=ax) is ax
    left, right, bottom, top = ax.images[0].get_extent()
    for pixel, corner in ((0, -1), (right, bottom)), ((-1, 0), (left, top)):
        winner = fitted[0].predict(torch.tensor(corner))
        close(ax.images[0].get_array().data[pixel][:3], to_rgb(f"C{winner}"), 1e-6)


def test_ellipses_are_two_deviations_from_each_mean(fitted):
    head, point = fitted[0].head, torch.tensor([3.0, 1.0])
    lines, best = plots.ellipses(head, point).lines, head.optimistic_gaussian(point)
    for line, covariance in (lines[1], head.covariance[1]), (lines[4], best.covariance_matrix[1]):
        centred = torch.tensor(line.get_xydata()).float() - head.loc[1]
        close((centred @ covariance.inverse() * centred).sum(1), [4] * 200, 1e-4)


def test_loss_against_radius_leaves_the_model_alone(fitted, ax):
    model, x, y = fitted
    before = snapshot(model)
    plots.loss_against_radius(model, iter(batches(x, y)), [0, 2], ax=ax)
    refits = (FlexibleQDA(2, 3, **PAPER_RULE | {"radius": r}).fit([(x, y)]) for r in (0, 2))
    close(ax.lines[0].get_ydata(), [refit.evaluate([(x, y)]).log_loss for refit in refits], 1e-6)
    assert_same_state(model, before)


def test_reliability_bins_average_to_the_accuracy(fitted, ax):
    model, x, y = fitted
    accuracies = plots.reliability(model, batches(x, y), bins=6, ax=ax).lines[0].get_ydata()
    close(accuracies.mean(), model.evaluate([(x, y)]).accuracy)


@pytest.mark.parametrize(
    ("make", "shape"),
    [
        (nn.Linear, (120, 4)),
        (KLHead, (120, 4)),
        (lambda n, n_classes: FlexibleQDA(n, n_classes).freeze(), (120, 4)),
        (SetQDA, (120, 6, 4)),
    ],
)
def test_reliability_of_any_module_is_scikit_learns_curve(make, shape):
    model, x, y = make(4, 3), torch.randn(shape), torch.randint(3, (120,))
    confidence, winner = model(x).detach().softmax(1).max(1)
    accuracies, confidences = calibration_curve(
        (winner == y).numpy(), confidence.numpy(), n_bins=6, strategy="quantile"
    )
    for data in (x, y), (batches(x, y),):
        line = plots.reliability(model, *data, bins=6, ax=Figure().subplots()).lines[0]
        close(line.get_xydata(), np.c_[confidences, accuracies], 1e-5)


def test_reliability_runs_a_network_in_eval_mode_and_leaves_it_alone(ax):
    network = nn.Sequential(nn.BatchNorm1d(2), nn.Dropout(), nn.Linear(2, 3))
    (x, y), before = blobs([40, 40, 40], 2), snapshot(network)
    line = plots.reliability(network, x, y, bins=1, ax=ax).lines[0]
    assert network.training
    assert_same_state(network, before)
    close(line.get_xdata(), [network.eval()(x).softmax(1).amax(1).mean().item()], 1e-6)


@pytest.mark.parametrize(("logits", "n_classes"), [(1, 1), (1, 2), (2, 3)])
def test_reliability_refuses_too_few_logits(logits, n_classes, ax):
    with pytest.raises(ValueError, match=f"a logit for each of . classes; got {logits}"):
        plots.reliability(nn.Linear(2, logits), *blobs([5] * n_classes, 2), ax=ax)


def test_convergence_shows_the_gap(ax):
    result = geometry.projected_geodesic_descent(9 * eye(2), eye(2), 1.0)
    plots.convergence(result, optimum=1.0, ax=ax)
    close(ax.lines[0].get_ydata(), result.history - 1)


def test_two_features_are_required():
    with pytest.raises(ValueError, match="must have 2 features"):
        plots.ellipses(FlexibleQDA(3, 2), torch.zeros(3))


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_every_plot_takes_the_estimator_with_its_names():
    iris = load_iris(as_frame=True)
    x, y, new = iris.data.iloc[:, :2], iris.target_names[iris.target], lambda: Figure().subplots()
    model = FlexibleQDAClassifier().fit(x, y)
    for ax in (
        plots.decision_regions(model, x, y, ax=new()),
        plots.ellipses(model, x.iloc[0], ax=new()),
    ):
        assert [ax.get_xlabel(), ax.get_ylabel()] == list(x) and "setosa" in legend(ax)[0]
    for data in ([(x, y)],), (x, y):
        close(
            plots.reliability(model, *data, ax=new()).lines[0].get_ydata().mean(), model.score(x, y)
        )
    own = plots.loss_against_radius(model, x, [0], y=y, ax=new()).lines[1].get_ydata()[0]
    close(own, -model.predict_log_proba(x)[np.arange(150), iris.target].mean())
    with pytest.raises(ValueError, match="y must hold labels from"):
        plots.reliability(model, x, iris.target, ax=new())


@pytest.mark.parametrize("normalize", [False, True])
@pytest.mark.parametrize(("n", "n_classes"), [(1, 3), (9, 2), (9, 3)])
def test_at_any_width_a_row_lies_in_its_region_if_the_plane_decides(n, n_classes, normalize, ax):
    x, y = blobs([50] * n_classes, n, separation=4)
    options = {"covariance_type": "tied", "radius": 0, "linear": False, "normalize": normalize}
    model = FlexibleQDA.from_data(5 * x + 20, y, **options)
    plots.decision_regions(model, 5 * x + 20, y, ax=ax)
    points = np.concatenate([scatter.get_offsets() for scatter in ax.collections])
    rows = (5 * x + 20)[y.argsort(stable=True)]
    if n > 1:
        close(points[:, : n_classes - 1], model.transform(rows), 1e-4)
    assert ("slice" in ax.get_title()) == (n > 2) and len(legend(ax)) == n_classes
    low, high = np.reshape(ax.images[0].get_extent(), (2, 2)).T
    column, line = np.rint((points - low) / (high - low) * 299).astype(int).T
    expected = np.array([to_rgb(f"C{c}") for c in model.predict(rows)])
    assert np.isclose(ax.images[0].get_array()[line, column, :3], expected).all(1).mean() > 0.97


def test_a_class_whose_mean_lies_off_the_plane_has_its_region(ax):
    torch.manual_seed(0)
    y = torch.arange(500) % 5
    means = torch.tensor([[20.0, 0, 0], [-20, 0, 0], [0, 15, 0], [0, -6, 0], [0, 0, 12]])
    x = means[y] + torch.randn(500, 3)
    model = FlexibleQDA.from_data(x, y, **PAPER_RULE)
    plots.decision_regions(model, x, y, ax=ax)
    low, high = np.reshape(ax.images[0].get_extent(), (2, 2)).T
    for c, scatter in enumerate(ax.collections):
        column, line = np.rint((scatter.get_offsets().mean(0) - low) / (high - low) * 299)
        close(ax.images[0].get_array().data[int(line), int(column), :3], to_rgb(f"C{c}"), 1e-6)


def test_ellipses_of_a_rescaled_model_are_in_the_units_of_the_data():
    x, y = blobs([40, 40], 2)
    data, point = (50 * x + 300, y), torch.tensor([400.0, 200.0])
    models = FlexibleQDA.from_data(*data, **PAPER_RULE), FlexibleQDA(2, 2, **PAPER_RULE).fit(*data)
    found, expected = (plots.ellipses(m, point, ax=Figure().subplots()).lines for m in models)
    for ours, plain in zip(found, expected, strict=True):
        close(ours.get_xydata(), plain.get_xydata(), 1e-4)
