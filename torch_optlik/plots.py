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
from ._plotting.planes import plane_of
from ._plotting.subject import Model, Subject, numbered, predictions
from ._support.checks import as_count
from ._support.inputs import as_tensor
from .geometry._descent import DescentResult

__all__ = ["convergence", "decision_regions", "ellipses", "loss_against_radius", "reliability"]

_MOST_IN_A_LEGEND = 20


@torch.no_grad()
def decision_regions(model: Model, x: Any, y: Any, *, ax: Axes | None = None) -> Axes:
    """The predicted class around the labelled rows `x` (N, n), paler where it is less certain.

    With more than two features, it shows a slice along the first two discriminant coordinates,
    which bends to pass near the mean of each class in `y`. The rows are projected onto it, so a
    row's own prediction may differ.
    """
    subject = Subject(model)
    rows, labels, *_ = subject.rows(x, y)
    plane = plane_of(subject.model, rows, labels, subject.column_names(x))
    low, high = plane.points.amin(0), plane.points.amax(0)
    margin = torch.where(high > low, 0.15 * (high - low), 1)
    (left, bottom), (right, top) = (low - margin).tolist(), (high + margin).tolist()
    pixels = 300 if rows.shape[1] <= 16 else 120
    ends = (left, right), (bottom, top)
    axes = (torch.linspace(*pair, pixels, dtype=low.dtype, device=low.device) for pair in ends)
    grid = torch.stack(torch.meshgrid(*axes, indexing="xy"), -1)
    # Each call rebuilds the model's constants, and each point becomes a whole row.
    parts = [plane.probabilities(part).cpu().max(1) for part in grid.view(-1, 2).split(4096)]
    confidence, winner = (torch.cat(p).view(pixels, pixels) for p in zip(*parts, strict=True))
    colours = _class_colours(subject.model.n_classes)
    image = torch.cat([colours[winner], 0.45 * confidence.float().unsqueeze(-1) ** 2], -1)

    ax = _or_new(ax)
    extent = left, right, bottom, top
    ax.imshow(image.numpy(), origin="lower", extent=extent, aspect="auto", interpolation="bilinear")
    for c in labels.unique().tolist():
        across, up = plane.points[labels == c].T
        colour, name = colours[c].tolist(), subject.class_names[c]
        ax.scatter(across, up, 16, color=colour, edgecolors="white", linewidths=0.5, label=name)
    if rows.shape[1] == 1:
        ax.set_yticks(range(len(colours)), subject.class_names)
    if plane.title:
        ax.set_title(plane.title, fontsize="medium")
    return _labelled(ax, *plane.axis_names)


@torch.no_grad()
def ellipses(model: Model | OptimisticHead, point: Any, *, ax: Axes | None = None) -> Axes:
    """Each class's estimated Gaussian, and its optimistic one for `point` (2,), at two deviations.

    The model must see two features. With `normalize`, the plot is of normalised rows.
    """
    view, columns = None, numbered("feature", 2)
    if isinstance(model, OptimisticHead):
        head, names = model, numbered("class", model.n_classes)
    else:
        subject = Subject(model)
        head, names, view = subject.model.head, subject.class_names, HeadView(subject.model)
        point = subject.point(point)
        columns = [
            name + ", normalised" * subject.model.normalize for name in subject.column_names()
        ]
    if head.in_features != 2:
        raise ValueError(f"model must have 2 features for this plot; got {head.in_features}")
    point = as_tensor("point", point).to(head.loc)
    if point.shape != (2,):
        raise ValueError(f"point must have shape (2,); got {tuple(point.shape)}")
    point = view.rows(point) if view else point
    best, nominal = head.optimistic_gaussian(point), nominal_gaussians(head)
    angle = torch.linspace(0, 2 * math.pi, 200).to(best.loc)
    circle = 2 * torch.stack([angle.cos(), angle.sin()], 1)

    def drawn(rows: Tensor) -> Any:
        return (view.in_user_units(rows) if view else rows).cpu().numpy().T

    ax, colours = _or_new(ax), _class_colours(head.n_classes).tolist()
    for kind, style, loc, scale in (
        ("estimated", "--", nominal.loc, nominal.scale_tril()),
        ("optimistic", "-", best.loc, best.scale_tril),
    ):
        for c, curve in enumerate(loc.unsqueeze(1) + circle @ scale.mT):
            label = f"{names[c]}, {kind}" if len(names) > 1 else kind
            ax.plot(*drawn(curve), style, color=colours[c], label=label)
    ax.plot(*drawn(point), "k*", markersize=11, label="observation")
    for (across, up), size, fill in (
        (drawn(nominal.loc), 60, "none"),
        (drawn(best.loc), 12, colours),
    ):
        ax.scatter(across, up, size, facecolors=fill, edgecolors=colours)
    return _labelled(ax, *columns)


def loss_against_radius(
    model: Model, loader: Any, radii: Sequence[float], *, y: Any = None, ax: Axes | None = None
) -> Axes:
    """The log loss of held-out data when all classes share each radius in turn.

    The other settings stay as they are, and so does `model`. A dotted line marks its own loss.
    """
    subject = Subject(model)
    batches, own = subject.batches(loader, y), subject.model
    trial = FlexibleQDA.from_state_dict(own.state_dict())
    radii, losses = [*map(float, radii)], []
    for radius in radii:
        trial.radius = radius
        losses.append(trial.evaluate(batches, progress=False).log_loss)

    ax = _or_new(ax)
    (line,) = ax.plot(radii, losses, marker=".", label="one radius for all classes")
    loss = own.evaluate(batches, progress=False).log_loss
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
    """Accuracy against confidence on held-out data, in bins that hold equally many rows.

    `model` may also be any module that gives finite logits (..., C) for a softmax. It runs as a
    fit's `backbone` does: in eval mode, on a batch's first item or on a mapping's entries.
    """
    proba, labels, weights, *_ = predictions(model, loader, y)
    confidence, winner = proba.max(1)
    groups = confidence.argsort().tensor_split(min(as_count("bins", bins), len(proba)))
    means = [
        [(weights[rows] @ values[rows].double() / weights[rows].sum()).item() for rows in groups]
        for values in (confidence, winner == labels)
    ]

    ax, diagonal = _or_new(ax), "perfectly calibrated"
    ax.plot(*means, marker="o", label=label or "model")
    if diagonal not in ax.get_legend_handles_labels()[1]:
        ax.axline((1, 1), slope=1, color="grey", linestyle=":", label=diagonal)
    return _labelled(ax, "confidence", "accuracy")


def convergence(
    result: DescentResult,
    *,
    optimum: float | Tensor | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """L at each step of a descent or, given the exact `optimum`, the gap to it on a log scale."""
    history = result.history.cpu().double()
    if optimum is not None:
        gap = history - as_tensor("optimum", optimum).detach().cpu().double()
        history = gap.clamp(min=torch.finfo(result.history.dtype).eps)

    ax = _or_new(ax)
    ax.plot(history.reshape(len(history), -1).numpy())[0].set_label(label or "descent")
    if optimum is not None:
        ax.set_yscale("log")
    return _labelled(ax, "step", "L" if optimum is None else "L - L*")


def _or_new(ax: Axes | None) -> Axes:
    return plt.subplots(figsize=(7, 4), layout="constrained")[1] if ax is None else ax


def _labelled(ax: Axes, xlabel: str, ylabel: str) -> Axes:
    """With a legend beside the Axes, where it hides no data."""
    ax.set(xlabel=xlabel, ylabel=ylabel)
    handles, labels = ax.get_legend_handles_labels()
    most = _MOST_IN_A_LEGEND
    title = f"first {most} of {len(labels)}" if len(labels) > most else None
    options = {"title": title, "fontsize": "small", "ncols": 1 + (len(labels) > most * 0.7)}
    ax.legend(handles[:most], labels[:most], loc="upper left", bbox_to_anchor=(1, 1), **options)
    return ax


def _class_colours(count: int) -> Tensor:
    """(C, 3). The usual cycle has only ten."""
    cycle = (f"C{c}" if count <= 10 else plt.get_cmap("turbo")(c * 0.618 % 1) for c in range(count))
    return torch.tensor([to_rgb(colour) for colour in cycle], device="cpu")
