"""What every classifier shares, fitted or frozen: its priors, calibration and balls."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._gaussians.scoring import Ball
from .._heads.ball import GaussianBall, ball_of_factors
from .._heads.base import Scorer, nominal_gaussians
from .._held_out.novelty import NoveltyCalibration
from .._saving import records
from .._saving.versioned import VersionedModule
from .._support.checks import check_memory, first_failure
from .._support.decompositions import narrowed, widened
from .._support.numerics import without_autocast, working_dtype
from .staleness import Condition, warn_of


class Predictor(VersionedModule):
    head: Scorer
    priors: Tensor
    temperature: Tensor
    _center: Tensor  # of the data. The head sees a linear map of the rows' differences from it.
    _condition: Tensor

    def _present_condition(self) -> Tensor:
        return self._condition

    def _calibration(self) -> NoveltyCalibration:
        return NoveltyCalibration(*records.from_buffers(records.NOVELTY, self))

    def _warn_unless_calibrated(self) -> None:
        faults = (condition for condition in Condition if condition != Condition.FITTED)
        warn_of(self._present_condition(), "familiarity", *faults)

    def _balls_in_data_units(self, undo: Callable[[Tensor, Tensor], Any]) -> GaussianBall:
        """`undo` takes the head's means and Cholesky factors back through that map, in float64."""
        head, n, dtype = self.head, self.in_features, working_dtype(self.head.loc)
        needed = 4 * self.n_classes * n * n * dtype.itemsize
        check_memory("One dense covariance for each class", needed, "Score with the model's head")
        with without_autocast(device := self._center.device):
            gaussians, radius = nominal_gaussians(head), widened(head.radius)
            loc, scale = undo(widened(gaussians.loc), widened(gaussians.scale_tril()))
            loc = loc + widened(self._center)
            if _survives_rounding(loc, scale, dtype):
                loc, scale, radius = (narrowed(t, dtype, device) for t in (loc, scale, radius))
            return ball_of_factors(loc, scale, Ball(radius, head.divergence, head.ambiguity))


def lowest_logits(priors: Tensor) -> Tensor:
    """A floor (C,): finite, to keep losses free of NaN, and lower for classes of prior 0."""
    lowest = torch.finfo(priors.dtype).min / 2e3
    return torch.rsub(priors.sign(), 2 * lowest, alpha=lowest)


def _survives_rounding(loc: Tensor, scale: Tensor, dtype: torch.dtype) -> bool:
    """Whether no mean moves by a thousandth of a deviation, and every variance stays in range."""
    is_near = (loc.to(dtype) - loc).abs() <= 1e-3 * scale.diagonal(dim1=-2, dim2=-1)
    variances, limits = torch.linalg.vector_norm(scale, dim=-1).square(), torch.finfo(dtype)
    return first_failure(is_near & (variances > limits.tiny) & (variances < limits.max)) is None
