"""The rows of the second fit, each weighted by the chance that it truly is of its class.

A row counts for a class only if its label is a usual one for that class. Most often that is the
class's own label alone, and then a doubtful row simply loses weight. Moving it to the class that
the first model predicts would teach the second fit nothing but the first one's own mistakes.
"""

import torch
from torch import Tensor

from ..._reading.rows import Rows
from .judgement import Judgement

_USUAL = 0.5  # A usual label is given at least this often, relative to the class's commonest one.
_LEAST_CHANCE = 0.05  # A row that is less likely to be of a class is not worth its time there.


def relabelled(judgement: Judgement) -> tuple[Rows, Tensor]:
    """Return the weighted rows, sorted by their new classes, and the hash of each."""
    factors = _weight_factors(judgement)
    new_labels, positions = factors.T.nonzero().unbind(1)
    rows = judgement.rows.take(positions)._replace(labels=new_labels)
    rows = rows.reweighted(rows.weights * factors[positions, new_labels])
    return rows, judgement.keys[positions]


def _weight_factors(judgement: Judgement) -> Tensor:
    """Return how much each row counts for each class, (N, C)."""
    labels = judgement.rows.labels
    confusion = judgement.confusion
    is_own = torch.eye(len(confusion), dtype=torch.bool)
    is_usual = is_own | (confusion >= _USUAL * confusion.amax(1, keepdim=True))
    is_counted = is_usual.T[labels] & (judgement.posterior > _LEAST_CHANCE)

    # The least suspect row of each label always counts, so that no class is left without a row.
    least_suspect = judgement.posterior.where(is_own[labels], -1).argmax(0)
    is_counted[least_suspect] |= is_own

    # A class's rows with usual labels stand in for its other rows too, which keeps its true share.
    share_with_usual_labels = (confusion * is_usual).sum(1)
    return judgement.posterior * is_counted / share_with_usual_labels
