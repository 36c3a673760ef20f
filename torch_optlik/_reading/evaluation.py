"""Accuracy and log loss over a user's data."""

import math
from typing import Any, NamedTuple

import torch

from .._classifier.base import Classifier, logits_for_prediction
from .reader import Reader
from .rows import Rows


class Evaluation(NamedTuple):
    accuracy: float  # from 0 to 1
    log_loss: float  # in nats, the mean over the rows


@torch.no_grad()
def evaluate(model: Classifier, data: Any, y: Any, reader: Reader) -> Evaluation:
    total, correct, loss = 0.0, 0.0, 0.0

    def score(rows: Rows) -> None:
        nonlocal total, correct, loss
        log_proba = logits_for_prediction(model, rows.x).log_softmax(-1).cpu().double()
        own = log_proba.gather(1, rows.labels.unsqueeze(1))[:, 0]
        # A class that cannot be predicted has the probability 0, whatever the floor of its logit.
        own[(model.priors.cpu()[rows.labels] == 0) & (own < -1e30)] = -math.inf
        total += rows.weights.sum().item()
        correct += rows.weights[log_proba.argmax(-1) == rows.labels].sum().item()
        loss -= (own @ rows.weights).item()

    reader.read(data, y, score)
    if total == 0:
        raise ValueError("loader must hold at least one row, but it is empty")
    return Evaluation(correct / total, loss / total)
