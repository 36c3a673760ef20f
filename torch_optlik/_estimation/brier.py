"""The Brier score: the squared distance from the probabilities to the true class's indicator.

Like the log loss it is least at the true probabilities, but it is bounded. So the rows near a
boundary decide, and not the few in a heavy tail that any Gaussian gets badly wrong.

Probabilities are (..., C, m), and labels (..., 1, m).
"""

from torch import Tensor

# Near even odds between two classes, it then changes about as much as the log loss does.
_NATS = 1.3
CURVATURE = 2 * _NATS  # in each probability


def scores(log_proba: Tensor, labels: Tensor) -> Tensor:
    """(..., 1, m)."""
    proba = log_proba.clamp(min=-30).exp()  # denormal numbers are slow
    return _NATS * (proba.square().sum(-2, keepdim=True) - 2 * proba.gather(-2, labels) + 1)


def slopes(proba: Tensor, labels: Tensor) -> Tensor:
    """By the logits, (..., C, m)."""
    weighted = proba.square().scatter_add_(-2, labels, -proba.gather(-2, labels))
    return CURVATURE * (weighted - proba * weighted.sum(-2, keepdim=True))
