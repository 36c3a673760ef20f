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
    """A classifier of rows or of sets, whose head scores the classes. It may be frozen."""

    head: Scorer
    priors: Tensor
    temperature: Tensor
    # This is the centre of the data. The head sees a linear map of the rows' differences from it.
    _center: Tensor
    # This is the number of the `Condition` that the fit left.
    _condition: Tensor

    def _present_condition(self) -> Tensor:
        """Return the model's `Condition` as a number. That of a frozen model never changes."""
        return self._condition

    def _calibration(self) -> NoveltyCalibration:
        """Return the calibration of `familiarity`, which is held in buffers."""
        return NoveltyCalibration(*records.from_buffers(records.NOVELTY, self))

    def _warn_unless_calibrated(self) -> None:
        """Warn, with the reason, if the p-values of `familiarity` cannot be trusted."""
        faults = (condition for condition in Condition if condition != Condition.FITTED)
        warn_of(self._present_condition(), "familiarity", *faults)

    def _balls_in_data_units(self, undo: Callable[[Tensor, Tensor], Any]) -> GaussianBall:
        """Return each class's ball in the units of the data, and not in those that the head sees.

        `undo` takes the head's means and Cholesky factors, in float64, back through the linear map
        that leads from centred data to the head. The result stays in float64 if the model's dtype
        cannot hold it.
        """
        head = self.head
        dtype = working_dtype(head.loc)
        device = self._center.device
        needed = 4 * self.n_classes * self.in_features**2 * dtype.itemsize
        check_memory("One dense covariance for each class", needed, "Score with the model's head")
        with without_autocast(device):
            gaussians = nominal_gaussians(head)
            radius = widened(head.radius)
            loc, scale = undo(widened(gaussians.loc), widened(gaussians.scale_tril()))
            loc = loc + widened(self._center)
            if _survives_rounding(loc, scale, dtype):
                loc, scale, radius = (narrowed(t, dtype, device) for t in (loc, scale, radius))
            return ball_of_factors(loc, scale, Ball(radius, head.divergence, head.ambiguity))


def lowest_logits(priors: Tensor) -> Tensor:
    """Return a floor for each class's logit, (C,), which is twice as low if its prior is 0.

    The floor is finite, which keeps losses free of NaN, and leaves room to sum many of them.
    """
    lowest = torch.finfo(priors.dtype).min / 2e3
    # This is 2 · lowest - sign(prior) · lowest, in one operation.
    return torch.rsub(priors.sign(), 2 * lowest, alpha=lowest)


def _survives_rounding(loc: Tensor, scale: Tensor, dtype: torch.dtype) -> bool:
    """Return whether `dtype` can hold the Gaussians with these means and Cholesky factors.

    No mean may move by a thousandth of a deviation, and every variance must stay in range.
    """
    is_near = (loc.to(dtype) - loc).abs() <= 1e-3 * scale.diagonal(dim1=-2, dim2=-1)
    variances = torch.linalg.vector_norm(scale, dim=-1).square()
    limits = torch.finfo(dtype)
    is_in_range = (variances > limits.tiny) & (variances < limits.max)
    return first_failure(is_near & is_in_range) is None
