"""The plane in which decision regions are drawn, and the predictions across it."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._classifier.qda import FlexibleQDA
from .._support.decompositions import principal_axes
from .head_view import HeadView

# The picture reaches beyond the rows by this share of their range, on every side.
_MARGIN = 0.15
# Points are scored in parts of this size. Each call rebuilds the model's constants, which favours
# large parts, but each point becomes a whole row, which takes memory.
_POINTS_AT_ONCE = 4096


class Plane(NamedTuple):
    """Two coordinates in which to draw the rows and the model's predictions."""

    points: Tensor  # (m, 2), where the rows lie in the plane
    probabilities: Callable[[Tensor], Tensor]  # from any points (k, 2) to the classes' (k, C)
    axis_names: list[str]
    title: str = ""


class Regions(NamedTuple):
    """The predictions at the pixels of a square picture, whose first line is the lowest."""

    winner: Tensor  # (pixels, pixels), the predicted class
    confidence: Tensor  # (pixels, pixels), its probability
    extent: tuple[float, float, float, float]  # left, right, bottom and top


def plane_of(model: FlexibleQDA, x: Tensor, y: Tensor, columns: list[str]) -> Plane:
    """Return the plane in which to show the labelled rows, whose columns have these names."""
    if model.in_features == 1:
        # The second axis only sets the classes' rows apart.
        points = torch.cat([x, y.unsqueeze(1).to(x)], 1)
        return Plane(points, lambda at: model.predict_proba(at[:, :1]), [*columns, "class"])
    if model.in_features == 2:
        return Plane(x, model.predict_proba, columns)
    return _discriminant_slice(model, x, y)


def regions_in(plane: Plane, pixels: int) -> Regions:
    """Return the predictions on a square grid that covers the plane's rows with a margin."""
    low = plane.points.amin(0)
    high = plane.points.amax(0)
    margin = torch.where(high > low, _MARGIN * (high - low), 1)
    left, bottom = (low - margin).tolist()
    right, top = (high + margin).tolist()
    across = torch.linspace(left, right, pixels, dtype=low.dtype, device=low.device)
    up = torch.linspace(bottom, top, pixels, dtype=low.dtype, device=low.device)
    grid = torch.stack(torch.meshgrid(across, up, indexing="xy"), -1).view(-1, 2)
    best = [plane.probabilities(part).cpu().max(1) for part in grid.split(_POINTS_AT_ONCE)]
    return Regions(
        winner=torch.cat([part.indices for part in best]).view(pixels, pixels),
        confidence=torch.cat([part.values for part in best]).view(pixels, pixels),
        extent=(left, right, bottom, top),
    )


def _discriminant_slice(model: FlexibleQDA, x: Tensor, y: Tensor) -> Plane:
    """Return a slice through three or more features, along the first two discriminant coordinates.

    Each point stands for the typical row that has its coordinates. A flat slice would miss the
    classes whose means lie off it, and give their place to others. So this one bends: it passes
    through the means of the classes that lie near each point.
    """
    view = HeadView(model)
    head_rows = view.rows(x)
    discriminants = view.discriminants()
    rows = head_rows.cpu().double()
    mean = rows.mean(0)
    centred = rows - mean
    projection, names = _two_axes(discriminants.projection.cpu().double(), centred)
    to_rows = _inverse_projection(centred, projection)

    # The plot's coordinates are measured from the model's centre, as those of `transform` are.
    center = discriminants.center.cpu().double()
    coordinates = (rows - center) @ projection
    coordinates_of_mean = (mean - center) @ projection

    _, index, counts = y.cpu().unique(return_inverse=True, return_counts=True)
    class_sums = rows.new_zeros(len(counts), len(mean)).index_add(0, index, centred)
    class_means = class_sums / counts[:, None]
    class_points = class_means @ projection
    # These lead from the flat slice to each class's mean, and change neither coordinate.
    offsets = class_means - class_points @ to_rows

    def probabilities(points: Tensor) -> Tensor:
        points = points - coordinates_of_mean
        # In these coordinates, a class has a deviation of about 1.
        nearness = (counts.log() - torch.cdist(points, class_points).square() / 2).softmax(1)
        typical_rows = mean + points @ to_rows + nearness @ offsets
        return view.logits(typical_rows.to(head_rows)).softmax(1)

    title = f"A slice through {model.in_features} features.\nRows off it may get another class."
    return Plane(coordinates, probabilities, names, title)


def _two_axes(discriminants: Tensor, centred: Tensor) -> tuple[Tensor, list[str]]:
    """Return a projection (n, 2) onto the best two discriminants, and the names of its axes.

    Two classes have only one discriminant. The other axis is then the one along which the rows
    spread most, apart from what the first explains.
    """
    projection = discriminants[:, :2]
    names = [f"discriminant {k + 1}" for k in range(projection.shape[1])]
    while projection.shape[1] < 2:
        identity = torch.ones_like(centred[0]).diag()
        unexplained = identity - projection @ _inverse_projection(centred, projection)
        values, axes = principal_axes(centred @ unexplained, 1)
        deviation = (values / len(centred)).sqrt()
        axis = unexplained @ axes.T / torch.where(deviation > 0, deviation, 1)
        projection = torch.cat([projection, axis], 1)
        names.append("main axis of the remaining spread")
    return projection, names


def _inverse_projection(centred: Tensor, projection: Tensor) -> Tensor:
    """Return the matrix that leads from coordinates back to typical rows, found by regression."""
    regression = torch.linalg.pinv(centred @ projection) @ centred
    # Too few rows do not span all the coordinates. The plain inverse then serves for the rest.
    identity = torch.ones_like(regression[:, 0]).diag()
    unspanned = identity - regression @ projection
    return regression + unspanned @ torch.linalg.pinv(projection)
