"""Plots, which need the `plot` extra. Each draws on `ax`, or on a new Axes, and returns it."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.colors import to_rgb
except ImportError as error:
    raise ImportError("torch_optlik.plots needs matplotlib: pip install matplotlib") from error

from ._fitting.reader import Reader
from ._modules.heads import OptimisticHead
from ._modules.qda import FlexibleQDA
from ._modules.scorer import nominal_gaussians
from ._modules.versioned import options_of
from ._support.checks import as_count
from ._support.inputs import as_batch, as_tensor
from .geometry._descent import DescentResult

__all__ = ["convergence", "decision_regions", "ellipses", "loss_against_radius", "reliability"]


def decision_regions(model: FlexibleQDA, x: Tensor, y: Tensor, *, ax: Axes | None = None) -> Axes:
    """The predicted class around the labelled rows `x` (N, 2), paler where it is less certain."""
    _check_two_features(model)
    x, y, _ = as_batch(x, y, None, 2, model.n_classes)
    low, high = x.amin(0), x.amax(0)
    margin = torch.where(high > low, 0.15 * (high - low), 1)
    (left, bottom), (right, top) = (low - margin).tolist(), (high + margin).tolist()
    axes = (torch.linspace(a, b, 300, dtype=x.dtype) for a, b in ((left, right), (bottom, top)))
    grid = torch.stack(torch.meshgrid(*axes, indexing="xy"), -1)
    confidence, winner = model.predict_proba(grid).cpu().max(-1)
    colours = torch.tensor([to_rgb(f"C{c}") for c in range(model.n_classes)])
    image = torch.cat([colours[winner], 0.45 * confidence.float().unsqueeze(-1) ** 2], -1)

    ax = _or_new(ax)
    ax.imshow(image.numpy(), origin="lower", extent=(left, right, bottom, top), aspect="auto")
    ax.scatter(x[:, 0], x[:, 1], c=colours[y].numpy(), s=16, edgecolors="white", linewidths=0.5)
    return ax


def ellipses(model: FlexibleQDA | OptimisticHead, point: Tensor, *, ax: Axes | None = None) -> Axes:
    """Each class's nominal Gaussian and its optimistic one for `point` (2,), at two deviations."""
    head = model.head if isinstance(model, FlexibleQDA) else model
    _check_two_features(head)
    point = as_tensor("point", point).detach().to(head.loc)
    if point.shape != (2,):
        raise ValueError(f"point must have shape (2,); got {tuple(point.shape)}")
    best = head.optimistic_gaussian(point)
    nominal = nominal_gaussians(head)
    angle = torch.linspace(0, 2 * math.pi, 200).to(best.loc)
    circle = 2 * torch.stack([angle.cos(), angle.sin()])

    ax = _or_new(ax)
    for name, style, loc, scale in (
        ("nominal", "--", nominal.loc, nominal.scale_tril()),
        ("optimistic", "-", best.loc, best.scale_tril),
    ):
        for c, curve in enumerate((loc.unsqueeze(-1) + scale @ circle).detach().cpu().numpy()):
            ax.plot(*curve, style, color=f"C{c}", label=None if c else name)
    ax.plot(*point.tolist(), "k*", markersize=11, label="observation")
    ax.legend()
    return ax


@torch.no_grad()
def loss_against_radius(
    model: FlexibleQDA, loader: Iterable[Any], radii: Sequence[float], *, ax: Axes | None = None
) -> Axes:
    """The log loss of held-out batches when all classes share each radius in turn.

    The other settings stay as they are, and so does `model`.
    """
    batches = _read(model, loader)
    losses = []
    for radius in radii:
        trial = FlexibleQDA(**options_of(model), radius=radius, dtype=model.head.loc.dtype)
        own = {k: v for k, v in trial.state_dict().items() if "radius" in k}
        trial.load_state_dict(model.state_dict() | own)
        losses.append(trial.evaluate(batches, progress=False).log_loss)

    ax = _or_new(ax)
    ax.plot([float(radius) for radius in radii], losses, marker=".")
    ax.set(xlabel="radius", ylabel="held-out log loss")
    return ax


def reliability(
    model: FlexibleQDA,
    loader: Iterable[Any],
    *,
    bins: int = 10,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Accuracy against confidence on held-out batches, in bins that hold equally many rows."""
    batches = _read(model, loader)
    confidence, winner = torch.cat([model.predict_proba(x).cpu() for x, _ in batches]).max(1)
    correct = winner == torch.cat([y for _, y in batches])
    groups = confidence.argsort().tensor_split(min(as_count("bins", bins), len(correct)))
    means = [[v[rows].double().mean().item() for rows in groups] for v in (confidence, correct)]

    ax = _or_new(ax)
    ax.plot(*means, marker="o", label=label)
    ax.axline((1, 1), slope=1, color="grey", linestyle=":")
    ax.set(xlabel="confidence", ylabel="accuracy")
    return ax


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
        gap = history - torch.as_tensor(optimum, dtype=torch.float64).detach().cpu()
        history = gap.clamp(min=torch.finfo(result.history.dtype).eps)

    ax = _or_new(ax)
    ax.plot(history.reshape(len(history), -1).numpy())[0].set_label(label)
    ax.set(xlabel="step", ylabel="L")
    if optimum is not None:
        ax.set(ylabel="L - L*", yscale="log")
    return ax


def _or_new(ax: Axes | None) -> Axes:
    return plt.subplots()[1] if ax is None else ax


def _check_two_features(model: FlexibleQDA | OptimisticHead) -> None:
    if model.in_features != 2:
        raise ValueError(f"model must have 2 features for this plot; got {model.in_features}")


def _read(model: FlexibleQDA, loader: Iterable[Any]) -> list[tuple[Tensor, Tensor]]:
    batches: list[tuple[Tensor, Tensor]] = []

    Reader(model.in_features, model.n_classes).read(
        loader, None, lambda rows: batches.append(rows[:2])
    )
    if not batches:
        raise ValueError("loader must hold at least one row, but it is empty")
    return batches
