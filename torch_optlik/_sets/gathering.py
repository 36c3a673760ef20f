"""From batches of sets to what a fit works on: reduced, standardised, and dealt into folds."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._gaussians.set_scoring import set_blocks
from .._gaussians.sets import Sets
from .._reading.sets import SetBatch, SetReader
from .._support.checks import first_failure, warn
from .._support.numerics import oblique_axis

_FOLDS, _ENOUGH_IN_A_FOLD = 4, 400
_WILD = 100


class Gathered(NamedTuple):
    sets: Sets  # in float64 on the CPU
    labels: Tensor
    groups: Tensor | None
    device: torch.device  # on which they arrived

    def take(self, index: Tensor) -> "Gathered":
        groups = None if self.groups is None else self.groups[index]
        return Gathered(self.sets.take(index), self.labels[index], groups, self.device)


def gather(reader: SetReader, data: Any, y: Any, mask: Any, ids: Any) -> Gathered:
    parts: list[Sets] = []
    labels, groups, devices = [], [], []

    def keep(batch: SetBatch) -> None:
        blocks = set_blocks(batch.xs, batch.mask, 1)
        parts.extend(Sets.of(xs.cpu().double(), mask.cpu()) for xs, mask in blocks)
        labels.append(batch.about.labels)
        groups.extend([] if ids is None else [batch.about.groups])
        devices.append(batch.xs.device)

    reader.read(data, y, keep, mask=mask, groups=ids)
    if not sum(map(len, labels)):
        raise ValueError("data must hold at least one set, but it is empty")
    most = max(part.spread.shape[1] for part in parts)
    alike = (p._replace(spread=pad(p.spread, (0, 0, 0, most - p.spread.shape[1]))) for p in parts)
    sets = Sets(*map(torch.cat, zip(*alike, strict=True)))
    if (index := first_failure(sets.size > 0)) is not None:
        raise ValueError(f"every set of a fit needs a row that counts, but set {index[0]} is empty")
    return Gathered(sets, torch.cat(labels), torch.cat(groups) if groups else None, devices[0])


def warn_of_wild_sets(sets: Sets) -> None:
    """They would set the columns' scales, and leave all other sets looking alike."""
    squares = sets.differences(sets.mean.median(0).values).square().sum(1)
    usual = squares.sort(0).values[len(squares) * 9 // 10 - 1]
    ratios = (squares / usual).nan_to_num(0.0, 0.0).amax(1).sqrt()
    if (index := first_failure(ratios < _WILD)) is not None:
        warn(
            f"set {index[0]} spreads {ratios[index[0]]:.0f} times as far as nine sets in ten do. "
            "Such sets can ruin the fit: if they are artefacts or fill values, leave them out."
        )


def center_and_deviation(sets: Sets) -> tuple[Tensor, Tensor]:
    """Of each column, with every set weighing the same. A constant one's deviation is 0."""
    first = sets.anchor[0]
    center = first + (sets.mean - first).mean(0)
    deviation = sets.differences(center).square().sum(1).mean(0).sqrt()
    if not deviation.any():
        raise ValueError("at least one column must vary, but all rows are the same")
    return center, deviation


def in_fixed_order(data: Gathered) -> Gathered:
    """Shuffled in a way that follows from the standardised sets alone, not from how they came."""
    mean, spread = data.sets.mean, data.sets.spread
    axis = oblique_axis(mean.shape[1])
    order = (mean @ axis + (spread @ axis).square().sum(1)).argsort(stable=True)
    return data.take(order[np.random.RandomState(0).permutation(len(order))])


def dealt_folds(labels: Tensor, groups: Tensor | None) -> list[Tensor]:
    """Masks, each of about a quarter of each class, in whole groups. None takes a whole class."""
    counts = labels.bincount().numpy()
    wanted = np.minimum(np.round(counts / _FOLDS), max(_ENOUGH_IN_A_FOLD // len(counts), 5))
    members: dict[int, list[int]] = {}
    for index, group in enumerate(range(len(labels)) if groups is None else groups.tolist()):
        members.setdefault(group, []).append(index)
    masks = torch.zeros(_FOLDS, len(labels), dtype=torch.bool)
    taken = np.zeros((_FOLDS, len(counts)))
    for indices in members.values():
        own = np.bincount(labels.numpy()[indices], minlength=len(counts))
        has_room = ((taken < wanted)[:, own > 0].mean(1) > 0.5) & (taken + own < counts).all(1)
        if has_room.any():
            masks[has_room.argmax(), indices] = True
            taken[has_room.argmax()] += own
    folds = [mask for mask in masks if len(labels[mask].unique()) > 1]
    if folds:
        return folds
    if groups is None:
        warn("too few sets could be held out, so the probabilities are uncalibrated")
        return []
    warn(
        "no group can be held out without taking a whole class, so sets are held out whatever "
        "their group. The model may be too sure of itself on new groups."
    )
    return dealt_folds(labels, None)
