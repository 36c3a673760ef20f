"""The report of a fit of rows: the rows, the result, the classes, the settings and the search."""

from collections.abc import Sequence

from torch import Tensor

from ..._held_out.loss import Scores
from ..._held_out.report import Report, class_table
from ..._held_out.tables import table
from ..._support.text import summary
from ..estimation.settings import Settings
from ..store.cleaning import CleanedData, Note
from .search import Choice, SearchResult

_STRUCTURES = {
    "tied": "All classes share one covariance.",
    "lowrank": "The classes share one covariance, and each adds a few directions of its own.",
    "full": "Each class has a full covariance.",
    "diag": "Each class has a diagonal covariance.",
}
_TARGETS = {"diagonal": "its diagonal", "spherical": "a sphere"}


def make_report(
    data: CleanedData,
    notes: Sequence[Note],
    scores: Scores | None,
    search: SearchResult,
    in_use: dict[str, float],
    radii: Tensor,
) -> Report:
    """Write the report. `in_use` has the numbers that the model shows as attributes."""
    lines = [f"{note.text[0].upper()}{note.text[1:]}" for note in notes]
    if scores is not None:
        lines.append(f"Held-out accuracy {scores.accuracy:.2%}, log loss {scores.log_loss:.3f}.")

    numbers = ", ".join(f"{name} {value:.3g}" for name, value in in_use.items())
    lines += ["", _STRUCTURES[search.settings.structure], *_options_in_use(search.settings)]
    lines.append(f"The model has {numbers} and radius {summary(radii)}.")

    steps = [(c.step.name, _answer(c), f"{c.log_loss:.3f}") for c in search.choices]
    lines += table(("The search tried", "and chose", "Held-out log loss"), steps)
    lines += table(("It did not try", "because"), list(search.skipped.items()))
    return Report(
        accuracy=scores.accuracy if scores else None,
        log_loss=scores.log_loss if scores else None,
        _text="\n".join(lines),
        _classes=class_table(data.training.names, data.row_counts, radii, scores),
    )


def _options_in_use(settings: Settings) -> list[str]:
    sentences = {
        "Rows are scaled to length 1.": settings.normalize,
        "A linear term adds to the logits.": settings.linear is not None,
        "A kernel step adds to the logits.": settings.kernel is not None,
        "Unlabelled rows moved the means.": settings.move > 0,
    }
    return [sentence for sentence, holds in sentences.items() if holds]


def _answer(choice: Choice) -> str:
    """Say what a step chose, in the terms of the model's attributes."""
    settings = choice.settings
    if choice.step.fits_class_radii:
        return "yes" if settings.class_radii else "no"
    change = choice.step.changes[0]
    pooling, shrinkage = settings.pooling_and_shrinkage()
    if "structure" in change:
        is_taken = settings.structure == change["structure"] and settings.own_weight > 0
        return f"yes, with pooling {pooling:.3g}" if is_taken else "no"

    setting = next(iter(change))
    value = getattr(settings, setting)
    if setting == "target":
        return _TARGETS[value]
    if setting == "shrinkage":
        return f"{shrinkage:.3g}"
    if setting in ("linear", "kernel") and value is not None:
        return f"yes, with penalty {value:.2g}"
    if not value:
        return "no"
    return "yes" if value is True else f"yes, {value:g}"
