"""A fit through wrong labels, step by step: search, judge each label, and fit again."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._reading.rows import Rows
from ..request import Request
from ..steps import Announce, Fit, fit_all_rows, select
from ..store.cleaning import CleanedData, Note, cleaned
from ..store.gathering import Gathered, Source
from ..store.statistics import ClassStatistics
from .audit import LabelAudit, make_audit
from .judgement import Judgement, judge
from .read_order import ReadOrder
from .relabelling import relabelled

_NOT_JUDGED = (
    "too few rows could be held out to check any label, so noisy_labels=True changed nothing."
)
_AGAINST_GIVEN = (
    "The accuracy and the log loss are those of that check, against the given labels. So every "
    "wrong label counts against the model."
)
_AGAINST_VALIDATION = "The accuracy and the log loss are against the validation labels."


def check_source(source: Source) -> None:
    """Raise if the user's data cannot be audited, as far as that shows before they are read."""
    if isinstance(source.data, ClassStatistics):
        raise ValueError(
            "noisy_labels=True needs the rows in their own order, which a ClassStatistics does not "
            "keep. Pass the rows or a loader."
        )
    if source.distributed or source.group is not None:
        raise ValueError(
            "noisy_labels=True needs all rows in one process, so it cannot be distributed. Fit on "
            "one rank, and broadcast the model."
        )


def check_request(request: Request) -> None:
    """Raise if the options rule out a fit through wrong labels."""
    if request.rule == "paper":
        raise ValueError(
            'noisy_labels=True needs calibrated probabilities, which rule="paper" does not give. '
            "Leave out one of the two."
        )


def fit_and_audit(
    gathered: Gathered,
    order: ReadOrder,
    source: Source,
    request: Request,
    dtype: torch.dtype,
    announce: Announce,
) -> tuple[Fit, LabelAudit]:
    """Fit a model of the true classes, and say which labels look wrong."""
    _check_all_rows_are_kept(gathered)
    data = cleaned(gathered, request, source.class_names)
    # A class's weight belongs to the rows that are truly of it, so it is taken off until then.
    factors = torch.ones_like(data.priors)
    if source.class_factors is not None:
        factors = source.class_factors[: len(data.present)][data.present]
    validation = None if data.validation is None else _weighted(data.validation, 1 / factors)

    first = select(_as_labelled(data, 1 / factors), dtype, _in_half(0, announce))
    judgement = judge(first, validation)
    del first  # Its folds' models would double the memory of the second fit.

    second = select(_as_judged(data, judgement, factors), dtype, _in_half(1, announce))
    if validation is None and judgement.scores is not None:
        # Its own held-out labels came partly from the first model, and would flatter it.
        second = second._replace(scores=judgement.scores)
    names: Sequence[object] = source.class_names or range(len(data.present))
    return fit_all_rows(second), make_audit(judgement, order, data.present, names)


def _check_all_rows_are_kept(gathered: Gathered) -> None:
    store = gathered.store
    if store is not None and not store.training().keeps_all_rows:
        raise ValueError(
            f"noisy_labels=True needs all rows at hand, but they take more than kept_bytes="
            f"{store.kept.budget:,}. Raise it to {store.bytes_to_keep_all():,}, or audit a part of "
            "the rows at a time."
        )


def _as_labelled(data: CleanedData, factors: Tensor) -> CleanedData:
    """Return the data of the first search, whose one job is to predict the labels as given."""
    training = data.training.with_rows(_weighted(data.training.rows, factors))
    return data._replace(
        training=training,
        priors=training.weight / training.weight.sum(),
        request=data.request._replace(priors=None, temperature=None),
        validation=None,
        unlabelled=None,
    )


def _as_judged(data: CleanedData, judgement: Judgement, factors: Tensor) -> CleanedData:
    """Return the data of the second fit, whose default priors are the classes' true shares."""
    rows, keys = relabelled(judgement)
    training = data.training.with_rows(_weighted(rows, factors))
    priors = data.priors
    if data.request.priors is None:
        priors = training.weight / training.weight.sum()
    notes = [*data.notes, *_notes_on(judgement, has_validation=data.validation is not None)]
    return data._replace(training=training, keys=keys, priors=priors, notes=notes)


def _notes_on(judgement: Judgement, has_validation: bool) -> list[Note]:
    """Return what the report says of the check of the labels."""
    if not judgement.is_judged.any():
        return [Note(_NOT_JUDGED, is_warning=True)]
    suspects = judgement.rows.copies[judgement.suspicion > 0.5].sum()
    checked = (
        "Checked the labels on held-out rows, and fitted each row to its likely classes. Labels "
        f"that are more likely wrong than right: {suspects:,.0f}. The audit lists them."
    )
    return [Note(checked), Note(_AGAINST_VALIDATION if has_validation else _AGAINST_GIVEN)]


def _weighted(rows: Rows, class_factors: Tensor) -> Rows:
    """Return the rows with each one's weight multiplied by the factor of its label."""
    return rows._replace(weights=rows.weights * class_factors[rows.labels])


def _in_half(half: int, announce: Announce) -> Announce:
    """Return a function that announces a search's steps within the first or second half of all."""
    return lambda step, done: announce(step, (half + done) / 2)
