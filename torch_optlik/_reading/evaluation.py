"""From a classifier's logits to its predictions, its accuracy and its log loss."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from .._support.checks import first_failure


class Evaluation(NamedTuple):
    """What `evaluate` gives: `accuracy` from 0 to 1, and the mean `log_loss`, uncapped, in nats."""

    accuracy: float
    log_loss: float


def checked_logits(logits: Tensor, argument: str, item: str) -> Tensor:
    """An argmax would take NaN for the largest value."""
    if (index := first_failure(~logits.isnan().any(-1))) is not None:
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
        """The labels and their float64 weights are on the CPU."""
        log_proba = logits.cpu().double().log_softmax(-1)
        # A class that cannot be predicted has the probability 0, whatever the floor of its logit.
        log_proba[(priors.cpu() == 0) & (log_proba < -1e30)] = -math.inf
        self.weight += weights.sum().item()
        self.correct += weights[log_proba.argmax(-1) == labels].sum().item()
        self.loss -= (log_proba.gather(1, labels.unsqueeze(1))[:, 0] @ weights).item()

    def result(self) -> Evaluation:
        if self.weight == 0:
            raise ValueError("loader must hold at least one row, but it is empty")
        return Evaluation(self.correct / self.weight, self.loss / self.weight)
