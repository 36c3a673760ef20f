"""The plane in which decision regions are drawn."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._classifier.qda import FlexibleQDA
from .._support.decompositions import principal_axes
from .head_view import HeadView


class Plane(NamedTuple):
    points: Tensor  # (m, 2), where the rows lie in it
    probabilities: Callable[[Tensor], Tensor]  # of the classes, at any points (k, 2)
    axis_names: list[str]
    title: str = ""


def plane_of(model: FlexibleQDA, x: Tensor, y: Tensor, columns: list[str]) -> Plane:
    if model.in_features == 1:
        points = torch.cat([x, y.unsqueeze(1).to(x)], 1)
        return Plane(points, lambda at: model.predict_proba(at[:, :1]), [*columns, "class"])
    if model.in_features == 2:
        return Plane(x, model.predict_proba, columns)
    return _slice(model, x, y)


def _slice(model: FlexibleQDA, x: Tensor, y: Tensor) -> Plane:
    """Each point stands for the typical row that has those discriminant coordinates.

    A flat slice would miss the classes whose means lie off it, and give their place to others. So
    this one bends: it passes through the means of the classes that lie near each point.
    """
    view = HeadView(model)
    like, discriminants = view.rows(x), view.discriminants()
    rows = like.cpu().double()
    center, projection = (t.cpu().double() for t in discriminants[:2])
    projection = projection[:, :2]
    names = [f"discriminant {k + 1}" for k in range(projection.shape[1])]
    mean = rows.mean(0)
    centred = rows - mean
    while projection.shape[1] < 2:  # two classes have only one discriminant
        leftover = torch.ones_like(mean).diag() - projection @ _back(centred, projection)
        values, axes = principal_axes(centred @ leftover, 1)
        deviation = (values / len(rows)).sqrt()
        axis = leftover @ axes.T / torch.where(deviation > 0, deviation, 1)
        projection = torch.cat([projection, axis], 1)
        names.append("main axis of the remaining spread")
    origin, back = (mean - center) @ projection, _back(centred, projection)
    coordinates = (rows - center) @ projection
    _, index, counts = y.cpu().unique(return_inverse=True, return_counts=True)
    means = rows.new_zeros(len(counts), len(mean)).index_add(0, index, centred) / counts[:, None]
    places = means @ projection
    offsets = means - places @ back  # from the flat slice; they change no coordinate

    def probabilities(points: Tensor) -> Tensor:
        points = points - origin
        # In these coordinates, a class has a deviation of about 1.
        nearness = (counts.log() - torch.cdist(points, places).square() / 2).softmax(1)
        return view.logits((mean + points @ back + nearness @ offsets).to(like)).softmax(1)

    title = f"A slice through {model.in_features} features.\nRows off it may get another class."
    return Plane(coordinates, probabilities, names, title)


def _back(centred: Tensor, projection: Tensor) -> Tensor:
    """From coordinates to rows, by regression. Where rows are too few, it is still an inverse."""
    fitted = torch.linalg.pinv(centred @ projection) @ centred
    missing = torch.ones_like(fitted[:, 0]).diag() - fitted @ projection
    return fitted + missing @ torch.linalg.pinv(projection)
