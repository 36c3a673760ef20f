"""The report of a fit of sets: which terms counted, and what each is worth alone."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._held_out.report import Report, class_table
from .._held_out.tables import table
from .._support.text import summary
from .held_out import HeldOutSets
from .linear_term import LinearTerm
from .terms import HEAD, TANGENT


class TermSummary(NamedTuple):
    """What the report says of one term."""

    name: str
    sees: str
    weight: float
    logits: Tensor | None  # of the held-out sets, or None if the sets were too short for the term


def summarise_terms(
    terms: list[LinearTerm],
    zooms: dict[LinearTerm, int],
    weights: dict[str, float],
    logits: dict[str, Tensor],
) -> list[TermSummary]:
    """Return the summaries of the head and these linear terms, from their results by name."""
    summaries = [TermSummary(HEAD, TANGENT.sees, weights.get(HEAD, 0.0), logits[HEAD])]
    for term in terms:
        sees = term.sees
        if term in zooms:  # The whole spectrum reaches to half of the sampling rate.
            sees += f" up to {0.5 / 2 ** zooms[term]:.3g} of the sampling rate"
        weight = weights.get(term.name, 0.0)
        summaries.append(TermSummary(term.name, sees, weight, logits.get(term.name)))
    return summaries


def make_report(
    held_out: HeldOutSets,
    terms: list[TermSummary],
    logits: Tensor,
    state: dict[str, Tensor],
    class_names: Sequence[object],
) -> Report:
    """Describe a fit, from its state and the held-out `logits` of all its terms together."""
    radius = state["head.base_radius"]
    temperature = state["temperature"]
    lines = [text[0].upper() + text[1:] for text in held_out.warnings]
    unused = (~state["_used_columns"]).nonzero()[:, 0].tolist()
    if unused:
        lines.append(f"Left out channel {', '.join(map(str, unused))}, which hardly ever varied.")
    lines.append(f"Held out {len(held_out.labels):,} sets {held_out.description}.")
    lines.append(f"The head has temperature {summary(temperature)} and radius {summary(radius)}.")

    scores = held_out.scores(logits)
    chance = held_out.scores(torch.zeros_like(logits))
    if scores and chance:
        lines.append(f"Held-out accuracy {scores.accuracy:.2%}, log loss {scores.log_loss:.3f}.")
        lines.append(f"The priors alone have a log loss of {chance.log_loss:.3f}.")
    rows = [_table_row(term, held_out) for term in terms]
    lines += table(("Term", "sees", "weight", "log loss alone"), rows)

    accuracy = scores.accuracy if scores else None
    log_loss = scores.log_loss if scores else None
    classes = class_table(class_names, held_out.training.labels.bincount(), radius, scores)
    return Report(accuracy, log_loss, "\n".join(lines), classes, "Sets")


def _table_row(term: TermSummary, held_out: HeldOutSets) -> tuple[str, ...]:
    """Return the cells of one term: its name, what it sees, its weight and its loss alone."""
    if term.logits is None:
        loss = "the sets are too short"
    else:
        alone = held_out.scores(term.logits)
        loss = f"{alone.log_loss:.3f}" if alone else ""
    return term.name, term.sees, f"{term.weight:.2f}", loss
