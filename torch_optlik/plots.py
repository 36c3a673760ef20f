"""Plots, which need the `plot` extra. Each draws on `ax`, or on a new Axes, and returns it.

A `model` is a `FlexibleQDA` or a fitted `FlexibleQDAClassifier`, whose labels and column names are
then shown. Data come as for `FlexibleQDA.evaluate`: batches, or all rows with `y`.

A `model` may also be a fitted `Pipeline` that ends in that estimator. Data and points are then the
pipeline's own input, and the axes are those of the transformed rows, which the estimator sees.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.colors import to_rgb
except ImportError as error:
    raise ImportError("torch_optlik.plots needs matplotlib: pip install matplotlib") from error

from ._classifier.qda import FlexibleQDA
from ._heads.base import nominal_gaussians
from ._heads.trainable import OptimisticHead
from ._plotting.head_view import HeadView
from ._plotting.planes import plane_of, regions_in
from ._plotting.subject import Model, Subject, numbered, predictions
from ._support.checks import as_count
from ._support.inputs import as_tensor
from .geometry._descent import DescentResult

__all__ = ["convergence", "decision_regions", "ellipses", "loss_against_radius", "reliability"]

_MOST_IN_A_LEGEND = 20  # Further entries are left out, and the legend's title says so.
_MOST_IN_ONE_COLUMN = 14  # A longer legend takes two columns.


@torch.no_grad()
def decision_regions(model: Model, x: Any, y: Any, *, ax: Axes | None = None) -> Axes:
    """Draw the predicted class around the labelled rows `x` (N, n), paler where it is less sure.

    With more than two features, it shows a slice along the first two discriminant coordinates,
    which bends to pass near the mean of each class in `y`. The rows are projected onto it, so a
    row's own prediction may differ.
    """
    subject = Subject(model)
    rows = subject.rows(x, y)
    n = rows.x.shape[1]
    plane = plane_of(subject.model, rows.x, rows.labels, subject.column_names(x))
    # Each pixel is scored as a whole row, so wide rows get fewer pixels.
    regions = regions_in(plane, pixels=300 if n <= 16 else 120)
    colours = _class_colours(subject.model.n_classes)
    opacity = 0.45 * regions.confidence.float().unsqueeze(-1) ** 2
    image = torch.cat([colours[regions.winner], opacity], -1).numpy()

    ax = _or_new(ax)
    ax.imshow(image, origin="lower", extent=regions.extent, aspect="auto", interpolation="bilinear")
    for c in rows.labels.unique().tolist():
        across, up = plane.points[rows.labels == c].T
        colour = colours[c].tolist()
        name = subject.class_names[c]
        ax.scatter(across, up, s=16, color=colour, edgecolors="white", linewidths=0.5, label=name)
    if n == 1:
        ax.set_yticks(range(len(colours)), subject.class_names)
    if plane.title:
        ax.set_title(plane.title, fontsize="medium")
    return _labelled(ax, *plane.axis_names)


@torch.no_grad()
def ellipses(model: Model | OptimisticHead, point: Any, *, ax: Axes | None = None) -> Axes:
    """Draw each class's estimated Gaussian, and its optimistic one for `point` (2,).

    The ellipses lie two deviations from their means. The model must see two features. With
    `normalize`, the plot is of normalised rows.
    """
    if isinstance(model, OptimisticHead):
        head = model
        view = None
        names = numbered("class", model.n_classes)
        columns = numbered("feature", 2)
    else:
        subject = Subject(model)
        head = subject.model.head
        view = HeadView(subject.model)
        names = subject.class_names
        columns = subject.column_names()
        if subject.model.normalize:
            columns = [f"{name}, normalised" for name in columns]
        point = subject.point(point)
    if head.in_features != 2:
        raise ValueError(f"model must have 2 features for this plot; got {head.in_features}")
    point = as_tensor("point", point).to(head.loc)
    if point.shape != (2,):
        raise ValueError(f"point must have shape (2,); got {tuple(point.shape)}")
    if view is not None:
        point = view.rows(point)
    best = head.optimistic_gaussian(point)
    nominal = nominal_gaussians(head)
    angle = torch.linspace(0, 2 * math.pi, 200).to(best.loc)
    circle = 2 * torch.stack([angle.cos(), angle.sin()], 1)

    def coordinates(rows: Tensor) -> Any:
        """Return where to draw rows of the head's space: the values across, and the values up."""
        if view is not None:
            rows = view.in_user_units(rows)
        return rows.cpu().numpy().T

    ax = _or_new(ax)
    colours = _class_colours(head.n_classes).tolist()

    def draw_ellipses(kind: str, style: str, loc: Tensor, scale: Tensor) -> None:
        for c, curve in enumerate(loc.unsqueeze(1) + circle @ scale.mT):
            across, up = coordinates(curve)
            label = f"{names[c]}, {kind}" if len(names) > 1 else kind
            ax.plot(across, up, style, color=colours[c], label=label)

    draw_ellipses("estimated", "--", nominal.loc, nominal.scale_tril())
    draw_ellipses("optimistic", "-", best.loc, best.scale_tril)
    across, up = coordinates(point)
    ax.plot(across, up, "k*", markersize=11, label="observation")
    # A ring marks each estimated mean, and a dot each optimistic one.
    across, up = coordinates(nominal.loc)
    ax.scatter(across, up, s=60, facecolors="none", edgecolors=colours)
    across, up = coordinates(best.loc)
    ax.scatter(across, up, s=12, facecolors=colours, edgecolors=colours)
    return _labelled(ax, *columns)


def loss_against_radius(
    model: Model, loader: Any, radii: Sequence[float], *, y: Any = None, ax: Axes | None = None
) -> Axes:
    """Draw the log loss of held-out data when all classes share each radius in turn.

    The other settings stay as they are, and so does `model`. A dotted line marks its own loss.
    """
    subject = Subject(model)
    batches = subject.batches(loader, y)
    trial = FlexibleQDA.from_state_dict(subject.model.state_dict())
    radii = [float(radius) for radius in radii]
    losses = []
    for radius in radii:
        trial.radius = radius
        losses.append(trial.evaluate(batches, progress=False).log_loss)

    ax = _or_new(ax)
    (line,) = ax.plot(radii, losses, marker=".", label="one radius for all classes")
    loss = subject.model.evaluate(batches, progress=False).log_loss
    ax.axhline(loss, color=line.get_color(), linestyle=":", label="the model's own radii")
    return _labelled(ax, "radius", "held-out log loss")


def reliability(
    model: Model | nn.Module,
    loader: Any,
    y: Any = None,
    *,
    bins: int = 10,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw accuracy against confidence on held-out data, in bins that hold equally many rows.

    `model` may also be any module that gives finite logits (..., C) for a softmax. It runs as a
    fit's `backbone` does: in eval mode, on a batch's first item or on a mapping's entries.
    """
    rows = predictions(model, loader, y)
    confidence, winner = rows.x.max(1)
    n_bins = min(as_count("bins", bins), rows.length)
    members = confidence.argsort().tensor_split(n_bins)

    def mean_of_each_bin(values: Tensor) -> list[float]:
        means = []
        for index in members:
            weights = rows.weights[index]
            means.append((weights @ values[index].double() / weights.sum()).item())
        return means

    confidences = mean_of_each_bin(confidence)
    accuracies = mean_of_each_bin(winner == rows.labels)

    ax = _or_new(ax)
    ax.plot(confidences, accuracies, marker="o", label=label or "model")
    # Several models may be drawn on the same Axes, and need only one diagonal.
    diagonal = "perfectly calibrated"
    _, drawn_labels = ax.get_legend_handles_labels()
    if diagonal not in drawn_labels:
        ax.axline((1, 1), slope=1, color="grey", linestyle=":", label=diagonal)
    return _labelled(ax, "confidence", "accuracy")


def convergence(
    result: DescentResult,
    *,
    optimum: float | Tensor | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the objective L at each step of a descent.

    If the exact `optimum` is given, the plot shows the gap to it, on a log scale.
    """
    history = result.history.cpu().double()
    if optimum is not None:
        gap = history - as_tensor("optimum", optimum).detach().cpu().double()
        history = gap.clamp(min=torch.finfo(result.history.dtype).eps)

    ax = _or_new(ax)
    # A batch of descents has a line for each, and one entry in the legend.
    lines = ax.plot(history.reshape(len(history), -1).numpy())
    lines[0].set_label(label or "descent")
    if optimum is not None:
        ax.set_yscale("log")
    return _labelled(ax, "step", "L" if optimum is None else "L - L*")


def _or_new(ax: Axes | None) -> Axes:
    """Return the given Axes, or those of a new figure."""
    if ax is None:
        _, ax = plt.subplots(figsize=(7, 4), layout="constrained")
    return ax


def _labelled(ax: Axes, xlabel: str, ylabel: str) -> Axes:
    """Name the axes, add a legend beside them where it hides no data, and return `ax`."""
    ax.set(xlabel=xlabel, ylabel=ylabel)
    handles, labels = ax.get_legend_handles_labels()
    most = _MOST_IN_A_LEGEND
    ax.legend(
        handles[:most],
        labels[:most],
        title=f"first {most} of {len(labels)}" if len(labels) > most else None,
        ncols=2 if len(labels) > _MOST_IN_ONE_COLUMN else 1,
        fontsize="small",
        loc="upper left",
        bbox_to_anchor=(1, 1),
    )
    return ax


def _class_colours(count: int) -> Tensor:
    """Return a colour for each class, as red, green and blue values (C, 3)."""
    if count <= 10:
        colours = [to_rgb(f"C{c}") for c in range(count)]
    else:
        # The usual cycle has only ten. Steps of the golden ratio keep successive classes apart.
        spectrum = plt.get_cmap("turbo")
        colours = [to_rgb(spectrum(c * 0.618 % 1)) for c in range(count)]
    return torch.tensor(colours, device="cpu")
