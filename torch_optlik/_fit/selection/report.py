"""What a fit did, in words, figures and tables."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

from torch import Tensor

from ..._support.text import summary
from ..estimation.settings import Settings
from ..store.cleaning import CleanedData, Note
from .loss import Scores
from .search import Choice, Outcome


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


def make_report(
    notes: Sequence[Note],
    scores: Scores | None,
    outcome: Outcome,
    data: CleanedData,
    in_use: dict[str, float],
    radii: Tensor,
) -> Report:
    lines = [f"{note.text[0].upper()}{note.text[1:]}" for note in notes]
    numbers = ", ".join(f"{name} {value:.3g}" for name, value in in_use.items())
    lines.append(f"The model has {numbers} and radius {summary(radii)}.")
    accuracy, log_loss, by_class = scores or (None, None, radii * math.nan)
    if scores:
        lines.append(f"Held-out accuracy {accuracy:.2%}, log loss {log_loss:.3f}.")
    header = "Step", "chose", "loss", "runner-up", "loss"
    lines += _table(header, list(map(_row, outcome.choices)))
    if any(c.runner_up and c.runner_up.log_loss < c.winner.log_loss for c in outcome.choices):
        lines.append("The lowest loss need not win: cost, and what usually works, count too.")
    lines += _table(("Skipped", "because"), list(outcome.skipped.items()))
    columns = data.row_counts.tolist(), radii.tolist(), by_class.tolist()
    classes = tuple(
        (str(name), f"{rows:,.0f}", f"{radius:.3g}", "" if math.isnan(right) else f"{right:.1%}")
        for name, rows, radius, right in zip(data.training.names, *columns, strict=True)
    )
    return Report(accuracy, log_loss, "\n".join(lines), classes)


def _html_row(tag: str, cells: Sequence[str]) -> str:
    return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"


def _row(choice: Choice) -> tuple[str, ...]:
    cells, names = [choice.step.name], list(choice.step.changes[0])
    for trial in choice.winner, choice.runner_up:
        cells += [_shown(trial.settings, names), f"{trial.log_loss:.3f}"] if trial else ["", ""]
    return tuple(cells)


def _shown(settings: Settings, names: list[str]) -> str:
    """In the terms of the model's attributes."""
    pooling, shrinkage = settings.pooling_and_shrinkage()
    texts = {
        "shrinkage": f"{shrinkage:.3g}",
        "own_weight": f"pooling {pooling:.3g}",
        "rank": f"rank {settings.rank}" if settings.uses("rank") else "",
        "small_class_factor": f"factor {settings.small_class_factor:g}",
        "class_radii": "fitted" if settings.class_radii else "none",
    }
    for name in "linear", "kernel":
        penalty = getattr(settings, name)
        texts[name] = "none" if penalty is None else f"penalty {penalty:.2g}"
    return ", ".join(filter(None, (texts.get(n, str(getattr(settings, n))) for n in names)))


def _table(header: tuple[str, ...], rows: list[tuple[str, ...]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in [header, *rows]]
    return ["", *lines] if rows else []
