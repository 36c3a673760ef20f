"""What a fit did, in words, figures and tables."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from .loss import Scores
from .tables import Row, html_page, html_paragraph, html_preformatted, html_table, table

_MOST_PRINTED_CLASSES = 20


@dataclass(frozen=True, repr=False)
class Report:
    """What the last fit did. Print it, or show it in a notebook.

    It gives the rows and the result, each class's held-out accuracy, the settings, and lastly how
    those were chosen. Of more than 20 classes, the printed form has the least accurate 20.

    Attributes:
        accuracy: from 0 to 1, on the held-out rows or sets; None if there were none.
        log_loss: their mean, in nats. Both are a little hopeful: those chose the settings.
    """

    accuracy: float | None
    log_loss: float | None
    _text: str  # The table of classes goes after its first paragraph.
    _classes: tuple[Row, ...] = ()  # the cells of that table; older reports have none
    _samples: str = "Rows"

    def __repr__(self) -> str:
        summary, blank_line, details = self._text.partition("\n\n")
        shown = self._classes
        if len(shown) > _MOST_PRINTED_CLASSES:
            shown = tuple(sorted(shown, key=_accuracy_in)[:_MOST_PRINTED_CLASSES])
        lines = [summary, *table(self._header, shown)]
        if len(shown) < len(self._classes):
            lines.append(f"These are the least accurate of the {len(self._classes):,} classes.")
        return "\n".join(lines) + blank_line + details

    def _repr_html_(self) -> str:
        summary, _, details = self._text.partition("\n\n")
        classes = html_table(self._header, self._classes)
        return html_page(html_paragraph(summary), classes, html_preformatted(details))

    @property
    def _header(self) -> Row:
        return "Class", self._samples, "Radius", "Held-out accuracy"


def class_table(
    names: Sequence[object], counts: Tensor, radii: Tensor, scores: Scores | None
) -> tuple[Row, ...]:
    """Return the cells of the report's table: each class's name, size, radius and accuracy."""
    accuracies = scores.class_accuracies.tolist() if scores else [math.nan] * len(radii)
    rows = []
    for c, name in enumerate(names):
        accuracy = "" if math.isnan(accuracies[c]) else f"{accuracies[c]:.1%}"
        rows.append((str(name), f"{counts[c]:,.0f}", f"{radii[c]:.3g}", accuracy))
    return tuple(rows)


def _accuracy_in(row: Row) -> float:
    """Return the percentage in a row of that table. A class without one sorts last."""
    return float(row[-1].removesuffix("%") or math.inf)
