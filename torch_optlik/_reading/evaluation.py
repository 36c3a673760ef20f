"""From a classifier's logits to its accuracy and its log loss."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from .._support.checks import first_failure


class Evaluation(NamedTuple):
    """The result of `evaluate`.

    Attributes:
        accuracy: the share of right predictions, from 0 to 1.
        log_loss: the mean loss in nats, with no cap on that of any one row or set.
    """

    accuracy: float
    log_loss: float


def checked_logits(logits: Tensor, argument: str, item: str) -> Tensor:
    """Return the logits, or raise if any is NaN, which an argmax would take for the largest.

    The error calls the input `argument`, and one of its samples an `item`, such as "row".
    """
    index = first_failure(~logits.isnan().any(-1))
    if index is not None:
        raise ValueError(
            f"{argument} and the parameters must be finite, but {item} {index} scores NaN"
        )
    return logits


@dataclass
class Tally:
    """Running totals over the batches of an evaluation."""

    weight: float = 0.0
    correct: float = 0.0
    loss: float = 0.0

    def add(self, logits: Tensor, labels: Tensor, weights: Tensor, priors: Tensor) -> None:
        """Count one batch. The labels and their float64 weights must be on the CPU."""
        log_proba = logits.cpu().double().log_softmax(-1)
        # A class that cannot be predicted has the probability 0, whatever the floor of its logit.
        is_at_floor = log_proba < -1e30
        log_proba[(priors.cpu() == 0) & is_at_floor] = -math.inf
        own_log_proba = log_proba.gather(1, labels.unsqueeze(1))[:, 0]
        self.weight += weights.sum().item()
        self.correct += weights[log_proba.argmax(-1) == labels].sum().item()
        self.loss -= (own_log_proba @ weights).item()

    def result(self) -> Evaluation:
        """Return the weighted means over all the batches so far."""
        if self.weight == 0:
            raise ValueError("loader must hold at least one row, but it is empty")
        return Evaluation(self.correct / self.weight, self.loss / self.weight)
