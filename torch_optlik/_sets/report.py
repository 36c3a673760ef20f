"""The report of a fit of sets: which terms counted, and what each is worth alone."""

from collections.abc import Sequence

from torch import Tensor

from .._held_out.report import Report, class_table, table
from .._support.text import summary
from .held_out import HeldOut
from .terms import TERMS


def make_report(
    held_out: HeldOut,
    terms: dict[str, tuple[float, Tensor | None]],
    logits: Tensor,
    state: dict[str, Tensor],
    names: Sequence[object],
) -> Report:
    """Each term comes with its weight and its held-out logits, if it was fitted."""
    radius, temperature = state["head.base_radius"], state["temperature"]
    lines = [f"{text[0].upper()}{text[1:]}" for text in held_out.warnings]
    if unused := (~state["_used_columns"]).nonzero()[:, 0].tolist():
        lines.append(f"Left out channel {', '.join(map(str, unused))}, which hardly ever varied.")
    lines.append(f"Held out {len(held_out.labels):,} sets {held_out.how}.")
    lines.append(f"The head has temperature {summary(temperature)} and radius {summary(radius)}.")
    if (scores := held_out.scores(logits)) and (chance := held_out.scores(0 * logits)):
        lines.append(f"Held-out accuracy {scores.accuracy:.2%}, log loss {scores.log_loss:.3f}.")
        lines.append(f"The priors alone have a log loss of {chance.log_loss:.3f}.")
    rows: list[tuple[str, ...]] = []
    for name, (weight, own) in terms.items():
        loss = "the sets are too short" if own is None else ""
        if own is not None and (alone := held_out.scores(own)):
            loss = f"{alone.log_loss:.3f}"
        rows.append((name, TERMS.get(name, TERMS["tangent"]).sees, f"{weight:.2f}", loss))
    lines += table(("Term", "sees", "weight", "log loss alone"), rows)
    accuracy, log_loss = scores[:2] if scores else (None, None)
    classes = class_table(names, held_out.training.labels.bincount(), radius, scores)
    return Report(accuracy, log_loss, "\n".join(lines), classes, "Sets")
