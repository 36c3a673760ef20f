"""What a fit did, in words, figures and tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape


@dataclass(frozen=True, repr=False)
class Report:
    """What the last fit did. Print it to see the rows, each choice, and each skipped step.

    A notebook also shows a table of the classes: their rows, radii and held-out accuracies.

    Attributes:
        accuracy: from 0 to 1, on the held-out rows; None if there were none.
        log_loss: their mean, in nats. Both are a little hopeful: those rows chose the settings.
    """

    accuracy: float | None
    log_loss: float | None
    _text: str
    _classes: tuple[tuple[str, ...], ...] = ()  # the cells of that table; older reports have none

    def __repr__(self) -> str:
        return self._text

    def _repr_html_(self) -> str:
        notes, _, steps = self._text.partition("\n\n")
        parts = [f"<p>{'<br>'.join(map(escape, notes.splitlines()))}</p>"]
        if self._classes:
            rows = [_html_row("th", ("Class", "Rows", "Radius", "Held-out accuracy"))]
            rows += [_html_row("td", cells) for cells in self._classes]
            table = f"<table>{''.join(rows)}</table>"
            parts.append(f'<div style="max-height: 30em; overflow: auto">{table}</div>')
        if steps:
            parts.append(f"<pre>{escape(steps)}</pre>")
        # Or a notebook would typeset what lies between two labels' dollar signs.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def table(header: tuple[str, ...], rows: list[tuple[str, ...]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in [header, *rows]]
    return ["", *lines] if rows else []


def _html_row(tag: str, cells: Sequence[str]) -> str:
    return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"
