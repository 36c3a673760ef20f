"""From a final model to the Gaussians that a head holds, in the structure of its settings."""

from collections.abc import Iterator
from dataclasses import replace

from torch import Tensor

from ..._gaussians import Full, LowRank
from ..._gaussians.base import Gaussians
from ..._gaussians.factored import multiplied_out
from .model import Model
from .shapes import SpectralShapes, dense_shapes, has_own_matrices


def head_gaussians(model: Model) -> Iterator[Gaussians]:
    """Yield the classes' Gaussians in order, a few at a time."""
    settings = model.settings
    if has_own_matrices(model.training, settings):
        yield from dense_shapes(model.training, settings).gaussians(model.loc)
        return

    tied = model.shared.gaussians(model.loc)
    if settings.structure == LowRank.name:
        yield LowRank.from_shared(tied, _directions(model))
    elif settings.structure == Full.name:
        first = Full(model.loc[:1], tied.log_det, multiplied_out(tied.matrix)[None])
        yield from (replace(first, loc=mean) for mean in model.loc.split(1))
    else:
        yield tied


def _directions(model: Model) -> Tensor:
    """Return the whitened axes (C, rank, n), each as long as the deviation that it adds."""
    n_classes, n = model.loc.shape
    directions = model.loc.new_zeros(n_classes, model.training.rank, n)
    shapes = model.shapes
    if isinstance(shapes, SpectralShapes) and shapes.own is not None:
        lengths = (shapes.along - 1).sqrt()
        directions[:, : lengths.shape[1]] = shapes.own.axes * lengths.unsqueeze(2)
    return directions
