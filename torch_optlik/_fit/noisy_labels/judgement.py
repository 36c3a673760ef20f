"""Each row's chance of each true class, given both its features and its label."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._held_out.folds import as_effective_number
from ..._held_out.loss import Scores
from ..._reading.rows import Rows
from ..selection.folds import validation_fold
from ..steps import Selection
from .held_out_logits import held_out_logits
from .label_model import LabelModel, fit_label_model

# Steep logits with many errors often explain the labels as well as flat ones with none. To expect
# this scale breaks such ties in favour of the errors, of which the user has warned.
_STEEP = 4.0


class Judgement(NamedTuple):
    """What the held-out predictions say of the labels of N rows in C classes."""

    rows: Rows  # with their labels as given
    keys: Tensor  # (N,), hashes of their values
    is_judged: Tensor  # (N,). The others could not be held out, and their labels are trusted.
    posterior: Tensor  # (N, C), the chance of each true class
    confusion: Tensor  # (C, C), the chance of each label (column), given the true class (row)
    scores: Scores | None  # of the held-out predictions, against the given labels

    @property
    def suspicion(self) -> Tensor:
        """The chance that each row's label is wrong, (N,)."""
        # The other classes are summed, since 1 less the label's own chance would lose small values.
        others = self.posterior.scatter(1, self.rows.labels.unsqueeze(1), 0)
        return others.sum(1).clamp(max=1)


def judge(selection: Selection, validation: Rows | None) -> Judgement:
    """Judge the label of each row. The labels of the `validation` rows are taken to be right."""
    searched = selection.cross_validation
    training = searched.held_out.whole
    rows = training.rows
    keys = searched.held_out.keys
    n_classes = training.n_classes
    if validation is not None:
        validation = validation_fold(training, validation).held_out

    is_judged = torch.zeros(rows.length, dtype=torch.bool)
    posterior = torch.nn.functional.one_hot(rows.labels, n_classes).double()
    candidates = held_out_logits(selection, validation)
    if not candidates:
        return Judgement(rows, keys, is_judged, posterior, torch.eye(n_classes).double(), None)

    positions = candidates[0].positions
    labels = rows.labels[positions]
    weights = as_effective_number(rows.weights[positions], rows.copies[positions])
    shares = searched.data.priors
    models = [_model_of_given_labels(c.of_rows, shares, labels, weights) for c in candidates]
    model, logits = min(zip(models, candidates, strict=True), key=lambda pair: pair[0].loss)
    chances = model.class_chances(logits.of_rows)
    if validation is not None and validation.length > 0:
        to_true_classes = _model_of_right_labels(model, logits.of_validation, validation)
        chances = to_true_classes.label_chances(model.scale * logits.of_rows)
        shares = weights @ chances / weights.sum()
        true_logits = (chances / shares).log()
        model = fit_label_model(true_logits, shares, labels, weights, expected_scale=None)

    joint = chances * model.confusion.T[labels]  # of each true class, and the row's own label
    posterior[positions] = joint / joint.sum(1, keepdim=True)
    is_judged[positions] = True
    scores = _scores(chances.argmax(1) == labels, joint.sum(1), labels, weights, n_classes)
    return Judgement(rows, keys, is_judged, posterior, model.confusion, scores)


def _model_of_given_labels(
    logits: Tensor, shares: Tensor, labels: Tensor, weights: Tensor
) -> LabelModel:
    """Return a model of the labels under which each class mostly gets its own.

    A rare event whose chance levels off looks just like a common one that is mostly mislabelled.
    Only right labels can tell them apart, so a class that looks like that is trusted.
    """
    is_trusted = torch.zeros(len(shares), dtype=torch.bool)
    while True:
        model = fit_label_model(logits, shares, labels, weights, _STEEP, is_trusted)
        is_outvoted = model.confusion.diagonal() < model.confusion.amax(1)
        if not is_outvoted.any():
            return model
        is_trusted |= is_outvoted


def _model_of_right_labels(model: LabelModel, logits: Tensor, validation: Rows) -> LabelModel:
    """Return the model that leads from the classes that the given labels show to the true ones.

    It finds errors that a classifier learns, as when two labels are swapped throughout. It starts
    from the scale and the priors of `model`, so that few right rows change little. Each row has
    `logits` (folds, v, C) from every fold, and counts once in all.
    """
    n_folds = len(logits)
    labels = validation.labels.repeat(n_folds)
    weights = as_effective_number(validation.weights, validation.copies).repeat(n_folds) / n_folds
    scaled = model.scale * logits.flatten(0, 1)
    return fit_label_model(scaled, model.priors, labels, weights, expected_scale=1.0)


def _scores(
    agrees: Tensor, chance_of_label: Tensor, labels: Tensor, weights: Tensor, n_classes: int
) -> Scores:
    """Return how often the prediction `agrees` with the label, and the log loss of the labels."""
    hits = labels.bincount(weights * agrees, n_classes)
    totals = labels.bincount(weights, n_classes)
    return Scores(
        accuracy=(hits.sum() / totals.sum()).item(),
        log_loss=-(weights @ chance_of_label.log() / weights.sum()).item(),
        class_accuracies=hits / totals,
    )
