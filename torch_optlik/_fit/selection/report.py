"""What a fit did, in words and two figures."""

from collections.abc import Sequence
from dataclasses import dataclass

from ..estimation.settings import Settings
from ..store.usable import Note
from .search import Choice, Outcome


@dataclass(frozen=True, repr=False)
class Report:
    """What the last fit did. Print it to see the rows, each choice, and each skipped step.

    Attributes:
        accuracy: from 0 to 1, on the held-out rows; None if there were none.
        log_loss: their mean, in nats. Both are a little hopeful: those rows chose the settings.
    """

    accuracy: float | None
    log_loss: float | None
    _text: str

    def __repr__(self) -> str:
        return self._text


def make_report(notes: Sequence[Note], scores: Sequence[float], outcome: Outcome) -> Report:
    """`scores` are the accuracy and the log loss, or empty."""
    lines = [f"{note.text[0].upper()}{note.text[1:]}" for note in notes]
    accuracy, log_loss = scores or (None, None)
    if scores:
        lines.append(f"Held-out accuracy {accuracy:.2%}, log loss {log_loss:.3f}.")
    header = "Step", "chose", "loss", "runner-up", "loss"
    lines += _table(header, list(map(_row, outcome.choices)))
    lines += _table(("Skipped", "because"), list(outcome.skipped.items()))
    return Report(accuracy, log_loss, "\n".join(lines))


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
        "share": f"pooling {pooling:.3g}",
        "rank": f"rank {settings.rank}" if settings.uses("rank") else "",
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
