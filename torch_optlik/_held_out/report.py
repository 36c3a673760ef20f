"""What a fit did, in words, figures and tables."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

from torch import Tensor

from .loss import Scores


@dataclass(frozen=True, repr=False)
class Report:
    """What the last fit did. Print it to see what was held out, and each choice or term.

    A notebook also shows a table of the classes: their sizes, radii and held-out accuracies.

    Attributes:
        accuracy: from 0 to 1, on the held-out rows or sets; None if there were none.
        log_loss: their mean, in nats. Both are a little hopeful: those chose the settings.
    """

    accuracy: float | None
    log_loss: float | None
    _text: str
    _classes: tuple[tuple[str, ...], ...] = ()  # the cells of that table; older reports have none
    _samples: str = "Rows"

    def __repr__(self) -> str:
        return self._text

    def _repr_html_(self) -> str:
        notes, _, steps = self._text.partition("\n\n")
        parts = [f"<p>{'<br>'.join(map(escape, notes.splitlines()))}</p>"]
        if self._classes:
            rows = [_html_row("th", ("Class", self._samples, "Radius", "Held-out accuracy"))]
            rows += [_html_row("td", cells) for cells in self._classes]
            table = f"<table>{''.join(rows)}</table>"
            parts.append(f'<div style="max-height: 30em; overflow: auto">{table}</div>')
        if steps:
            parts.append(f"<pre>{escape(steps)}</pre>")
        # Or a notebook would typeset what lies between two labels' dollar signs.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def class_table(
    names: Sequence[object], counts: Tensor, radii: Tensor, scores: Scores | None
) -> tuple[tuple[str, ...], ...]:
    by_class = scores.class_accuracies if scores else radii * math.nan
    columns = counts.tolist(), radii.tolist(), by_class.tolist()
    return tuple(
        (str(name), f"{count:,.0f}", f"{radius:.3g}", "" if math.isnan(right) else f"{right:.1%}")
        for name, count, radius, right in zip(names, *columns, strict=True)
    )


def table(header: tuple[str, ...], rows: list[tuple[str, ...]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in [header, *rows]]
    return ["", *lines] if rows else []


def _html_row(tag: str, cells: Sequence[str]) -> str:
    return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"
