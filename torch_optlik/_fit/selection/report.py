"""The report of a fit of rows: each step of its search, and each step that it skipped."""

from collections.abc import Sequence

from torch import Tensor

from ..._held_out.loss import Scores
from ..._held_out.report import Report, class_table, table
from ..._support.text import summary
from ..estimation.settings import Settings
from ..store.cleaning import CleanedData, Note
from .search import Choice, Outcome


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
    accuracy, log_loss = scores[:2] if scores else (None, None)
    if scores:
        lines.append(f"Held-out accuracy {accuracy:.2%}, log loss {log_loss:.3f}.")
    header = "Step", "chose", "loss", "runner-up", "loss"
    lines += table(header, list(map(_row, outcome.choices)))
    if any(c.runner_up and c.runner_up.log_loss < c.winner.log_loss for c in outcome.choices):
        lines.append("The lowest loss need not win: cost, and what usually works, count too.")
    lines += table(("Skipped", "because"), list(outcome.skipped.items()))
    classes = class_table(data.training.names, data.row_counts, radii, scores)
    return Report(accuracy, log_loss, "\n".join(lines), classes)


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
