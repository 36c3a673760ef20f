"""What a fit with `noisy_labels=True` tells the user about their labels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._held_out.tables import Row, html_page, html_paragraph, html_table, table
from .judgement import Judgement
from .read_order import ReadOrder

_MOST_SHOWN = 10
_SUSPECTS_HEADER = ("Row", "Label", "Suggested", "Suspicion")
_MISTAKES_HEADER = ("True class", "Labelled as", "Rows, about")


@dataclass(frozen=True, repr=False, eq=False)
class LabelAudit:
    """Which labels look wrong, after a fit with `noisy_labels=True`. Print it for the worst ones.

    N is the number of rows that were read, and the positions follow that order. Tokens and pixels
    count in flattened order. A row that was ignored, left out or never held out has a suspicion of
    NaN, is suggested its own label, and ranks last.

    `FlexibleQDA.audit` holds tensors on the CPU. `FlexibleQDAClassifier.audit_` holds NumPy arrays,
    with your own labels in `suggested`, and `confusion` in the order of `classes_`.

    Attributes:
        suspicion: (N,), the chance that the row's label is wrong. It is often too low, because an
            error that a model can learn looks like the truth. So trust the order more.
        suggested: (N,), the row's likeliest true class, given both its features and its label.
        ranking: (N,), the rows' positions, the most suspect first.
        confusion: (C, C), the chance of each label (column), given the true class (row).
    """

    suspicion: Any
    suggested: Any
    ranking: Any
    confusion: Any
    _summary: str
    _suspects: tuple[Row, ...]  # the cells of the two tables
    _mistakes: tuple[Row, ...]

    def __repr__(self) -> str:
        suspects = table(_SUSPECTS_HEADER, self._suspects)
        mistakes = table(_MISTAKES_HEADER, self._mistakes)
        return "\n".join([self._summary, *suspects, *mistakes])

    def _repr_html_(self) -> str:
        suspects = html_table(_SUSPECTS_HEADER, self._suspects)
        mistakes = html_table(_MISTAKES_HEADER, self._mistakes)
        return html_page(html_paragraph(self._summary), suspects, mistakes)


def make_audit(
    judgement: Judgement, order: ReadOrder, present: Tensor, names: Sequence[object]
) -> LabelAudit:
    """Return the judgement for the rows as they were read, and for all of the model's classes.

    The judgement numbers only the classes that are `present`. `names` has a label for all.
    """
    classes = present.nonzero()[:, 0]
    kept = judgement.rows._replace(labels=classes[judgement.rows.labels])
    positions = order.positions_among(kept, judgement.keys)
    is_judged = (positions >= 0) & judgement.is_judged[positions]

    labels = order.labels
    suspicion = judgement.suspicion[positions].where(is_judged, math.nan)
    suggested = classes[judgement.posterior.argmax(1)][positions].where(is_judged, labels)
    ranking = suspicion.nan_to_num(-1.0).argsort(descending=True, stable=True)
    confusion = torch.eye(len(present), dtype=torch.float64)
    confusion[classes.unsqueeze(1), classes] = judgement.confusion

    worst = ranking[is_judged[ranking]][:_MOST_SHOWN]
    columns = [values.tolist() for values in (worst, labels[worst], suggested[worst])]
    suspects = tuple(
        (str(row), str(names[label]), str(names[likeliest]), f"{suspicion[row]:.1%}")
        for row, label, likeliest in zip(*columns, strict=True)
    )
    mistakes = _commonest_mistakes(judgement, [names[c] for c in classes.tolist()])
    summary = _summary(suspicion)
    return LabelAudit(suspicion, suggested, ranking, confusion, summary, suspects, mistakes)


def _summary(suspicion: Tensor) -> str:
    judged = suspicion[~suspicion.isnan()]
    lines = [f"Checked the labels of {len(judged):,} of the {len(suspicion):,} rows."]
    if len(judged) > 0:
        lines += [
            f"More likely wrong than right: {(judged > 0.5).sum():,}.",
            f"About {judged.mean():.1%} are wrong. Take that as a lower bound, since errors that a "
            "model can learn look like the truth.",
        ]
    return "\n".join(lines)


def _commonest_mistakes(judgement: Judgement, names: Sequence[object]) -> tuple[Row, ...]:
    """Return the cells for the pairs of a true class and a wrong label that have the most rows."""
    rows = judgement.rows
    n_classes = len(names)
    expected_rows = judgement.posterior * rows.copies.unsqueeze(1)
    counts = torch.zeros_like(judgement.confusion).index_add_(0, rows.labels, expected_rows)
    largest = counts.fill_diagonal_(0).flatten().topk(min(_MOST_SHOWN, n_classes**2))
    cells = []
    for count, index in zip(largest.values.tolist(), largest.indices.tolist(), strict=True):
        label, true_class = divmod(index, n_classes)
        if round(count) > 0:
            cells.append((str(names[true_class]), str(names[label]), f"{count:,.0f}"))
    return tuple(cells)
