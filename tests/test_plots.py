import matplotlib
import pytest
import torch
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from torch_optlik import FlexibleQDA, geometry, plots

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


def test_convergence_shows_the_gap(ax):
    result = geometry.projected_geodesic_descent(9 * eye(2), eye(2), 1.0)
    plots.convergence(result, optimum=1.0, ax=ax)
    close(ax.lines[0].get_ydata(), result.history - 1)


def test_two_features_are_required():
    with pytest.raises(ValueError, match="must have 2 features"):
        plots.ellipses(FlexibleQDA(3, 2), torch.zeros(3))
