"""A radius for each class, by the held-out log loss.

Where the temperature is given, only the radii can soften the scores. One radius for all would
leave the decision to the classes' volumes, so they must be fitted together.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..estimation.model import Model
from ..estimation.settings import radius_of_length
from ..estimation.shapes import Distances
from .held_out import HeldOut

_LONGEST, _STEPS = 30.0, 30
_DEVIATION = 1.0  # of the logarithms of the radii, about their mean


@torch.enable_grad()
def fitted_radii(
    folds: Sequence[tuple[Model, Distances]],
    held_out: HeldOut,
    priors: Tensor,
    inverse_temperature: float,
) -> tuple[float, ...]:
    """The radii that minimise the held-out rows' log loss."""
    logarithms = torch.zeros_like(priors, requires_grad=True)
    optimiser = torch.optim.LBFGS([logarithms], max_iter=_STEPS, line_search_fn="strong_wolfe")

    def radii() -> Tensor:
        lengths = _LONGEST * (logarithms - 3).sigmoid()  # they start at about 1.4
        return radius_of_length(lengths, folds[0][0].ball.divergence)

    def total() -> Tensor:
        scores = [model.with_radii(radii()).scores(distances) for model, distances in folds]
        logits = inverse_temperature * torch.cat(scores, 1).T.double()
        logits = logits + priors.log().clamp(min=-60)
        losses = torch.nn.functional.cross_entropy(logits, held_out.labels, reduction="none")
        spread = (logarithms - logarithms.mean()).square().sum() / (2 * _DEVIATION**2)
        value = (losses @ held_out.weights + spread) / held_out.size
        logarithms.grad = torch.autograd.grad(value, logarithms)[0]
        return value.detach()

    optimiser.step(total)
    return tuple(radii().nan_to_num(0.0).tolist())
