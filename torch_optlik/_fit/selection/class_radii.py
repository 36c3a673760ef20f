"""A radius for each class, fitted together to lower the held-out log loss."""

import torch
from torch import Tensor

from ..estimation.settings import radius_of_length
from .cross_validation import Prediction
from .held_out import HeldOut

# Each radius is fitted as a Fisher-Rao length, `_LONGEST` × sigmoid(log odds), which bounds it.
_LONGEST = 30.0
_START = -3.0  # The log odds start here, at a length of about 1.4.
_DEVIATION = 1.0  # A normal prior keeps the classes' log odds about this near to their mean.
_STEPS = 30


@torch.enable_grad()
def fitted_radii(
    prediction: Prediction, held_out: HeldOut, priors: Tensor, inverse_temperature: float
) -> tuple[float, ...]:
    """Return the radii that minimise the log loss of the held-out rows under the Gaussians."""
    log_odds = torch.full_like(priors, _START, requires_grad=True)
    optimiser = torch.optim.LBFGS([log_odds], max_iter=_STEPS, line_search_fn="strong_wolfe")
    divergence = prediction.folds[0].model.ball.divergence
    log_priors = priors.log().clamp(min=-60)

    def radii() -> Tensor:
        return radius_of_length(_LONGEST * log_odds.sigmoid(), divergence)

    def objective() -> Tensor:
        scores = []
        for fold in prediction.folds:
            model = fold.model._replace(ball=fold.model.ball._replace(radius=radii()))
            scores.append(model.scores(fold.distances))
        logits = inverse_temperature * torch.cat(scores, 1).T.double() + log_priors
        losses = torch.nn.functional.cross_entropy(logits, held_out.labels, reduction="none")
        penalty = (log_odds - log_odds.mean()).square().sum() / (2 * _DEVIATION**2)
        value = (losses @ held_out.weights + penalty) / held_out.size
        (log_odds.grad,) = torch.autograd.grad(value, log_odds)
        return value.detach()

    optimiser.step(objective)
    return tuple(radii().nan_to_num(0.0).tolist())
