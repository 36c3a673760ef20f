"""What a few rows with right labels say of the true classes.

A model of the given labels knows only the *apparent* classes, which those labels show. An error
that a classifier can learn, as when two labels are swapped throughout, is part of them. The right
labels lead from the apparent classes to the true ones, just as true classes lead to given labels.
So a second `LabelModel` serves, whose classes are the apparent ones and whose labels are the true.
"""

import math

from torch import Tensor

from ..._reading.rows import Rows
from .held_out_logits import HeldOutLogits
from .label_model import LabelModel, Population, as_evidence, fit_label_model


def true_class_chances(
    model: LabelModel, logits: HeldOutLogits, weights: Tensor, validation: Rows
) -> Tensor:
    """Return each training row's chance of each true class (m, C), from its features alone.

    `model` is that of the given labels, and `weights` (m,) are those of the training rows.
    """
    # A validation row has logits from every fold, and counts once in all.
    n_folds = len(logits.of_validation)
    right_logits = logits.of_validation.flatten(0, 1)
    right_labels = validation.labels.repeat(n_folds)
    right_weights = as_evidence(validation.weights).repeat(n_folds) / n_folds

    shares = weights / weights.sum()
    expected = shares @ model.class_chances(logits.of_rows)
    found = right_weights @ model.class_chances(right_logits)
    population = Population(model.scale * logits.of_rows, shares)

    # It starts from the scale and the priors of `model`, so that few right rows change little.
    to_true_classes = fit_label_model(
        model.scale * right_logits,
        model.priors,
        right_labels,
        right_weights,
        expected_scale=1.0,
        picked_from=None if _could_be_random(found, expected) else population,
    )
    return to_true_classes.label_chances(population.logits)


def _could_be_random(counts: Tensor, shares: Tensor) -> bool:
    """Return whether a random draw from classes of these shares could have given these counts.

    If not, the user picked the rows by class, such as equally many of each. The test is Pearson's
    χ², within one deviation of its mean, since a false alarm only wastes a little evidence.
    """
    expected = counts.sum() * shares
    statistic = ((counts - expected).square() / expected).sum().item()
    freedom = len(shares) - 1
    return statistic < freedom + math.sqrt(2 * freedom)
