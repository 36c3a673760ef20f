"""Each row's chance of each true class, given both its features and its label."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._held_out.loss import Scores
from ..._reading.rows import Rows
from ..selection.folds import validation_fold
from ..steps import Selection
from .held_out_logits import held_out_logits
from .label_model import LabelModel, as_evidence, fit_label_model
from .right_labels import true_class_chances

# Steep logits with many errors often explain the labels as well as flat ones with none. To centre
# the scale's prior here breaks such ties in favour of the errors, of which the user has warned.
_STEEP = 4.0


class Judgement(NamedTuple):
    """What the held-out predictions say of the labels of N rows in C classes."""

    rows: Rows  # with their labels as given
    keys: Tensor  # (N,), hashes of their values
    is_judged: Tensor  # (N,). The others could not be held out, and keep their labels.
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
    weights = as_evidence(rows.weights[positions])
    shares = searched.data.priors
    models = [_model_of_given_labels(c.of_rows, shares, labels, weights) for c in candidates]
    model, logits = min(zip(models, candidates, strict=True), key=lambda pair: pair[0].loss)
    chances = model.class_chances(logits.of_rows)
    if validation is not None and len(validation.labels.unique()) > 1:
        chances = true_class_chances(model, logits, weights, validation)
        # The confusion so far was that of the apparent classes, so it is fitted again.
        true_shares = weights @ chances / weights.sum()
        true_logits = (chances / true_shares).log()
        model = fit_label_model(true_logits, true_shares, labels, weights, expected_scale=None)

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
    while True:  # Each round trusts a further class, and a trusted one is never outvoted.
        model = fit_label_model(logits, shares, labels, weights, _STEEP, is_trusted)
        is_outvoted = model.confusion.diagonal() < model.confusion.amax(1)
        if not is_outvoted.any():
            break
        is_trusted |= is_outvoted

    # The search starts steep, and can end at many errors where few explain the labels better.
    trust_all = torch.ones_like(is_trusted)
    with_few_errors = fit_label_model(logits, shares, labels, weights, _STEEP, trust_all)
    return min(model, with_few_errors, key=lambda candidate: candidate.loss)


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
