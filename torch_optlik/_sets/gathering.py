"""From a user's data to the reduced sets that a fit works on."""

from typing import Any, NamedTuple

import torch

from .._gaussians.set_scoring import blocks
from .._gaussians.sets import fewer_rows
from .._held_out.folds import check_one_way_to_hold_out
from .._reading.rows import Rows
from .._reading.sets import SetBatch, SetReader
from .._support.checks import check_memory, first_failure, warn
from .reduction import BANDS, Reduced, check_no_gaps
from .terms import TERMS, linear_terms

_BYTES_A_FEATURE, _BYTES_A_VALUE = 16, 32  # with the copies that a fit makes
_LONG_FIT = 3e10  # sets times channels cubed: some ten seconds
_AXES = (
    "SetQDA takes (sets, rows, channels), and SetQDAClassifier (sets, channels, rows). If these "
    'axes are not swapped, use covariance_type="diag"'
)


class Gathered(NamedTuple):
    sets: Reduced  # in float64 on the CPU, each in a size that does not grow with its length
    about: Rows

    def take(self, index: torch.Tensor) -> "Gathered":
        return Gathered(self.sets.take(index), self.about.take(index))


def gather(
    reader: SetReader, data: Any, y: Any, validation: Any, options: dict[str, Any], **extras: Any
) -> tuple[Gathered, Gathered | None]:
    """The training sets and any validation sets, for a model with these `options`."""
    check_one_way_to_hold_out(extras["groups"], validation)
    ordered, correlates = options["ordered"], options["covariance_type"] == "full"
    parts: list[Reduced] = []
    abouts: list[Rows] = []
    count = 0

    def keep(batch: SetBatch) -> None:
        nonlocal count
        (xs, mask, about), (_, size, n) = batch, batch.xs.shape
        if (index := first_failure(mask.any(1))) is not None:
            empty = int(about.x[index[0]])
            raise ValueError(
                f"every set of a fit needs a row that counts, but set {empty} is empty"
            )
        count += about.length
        width = max(TERMS[name].n_features(n, correlates) for name in linear_terms(ordered))
        subject = f"A fit of {count:,} sets of {size:,} rows and {n:,} channels"
        values = n * (min(size, n) + ordered * min(size, BANDS * n))
        check_memory(subject, count * (width * _BYTES_A_FEATURE + values * _BYTES_A_VALUE), _AXES)
        if ordered:
            check_no_gaps(mask, about.x)
        for block in blocks(about.x, size * n * (BANDS if ordered else 1)):
            sets = Reduced.of(xs[block].cpu().double(), mask[block].cpu(), ordered)
            parts.append(sets._replace(bands=fewer_rows(sets.bands)))
        abouts.append(about)

    def all_kept(name: str) -> Gathered:
        if not abouts:
            raise ValueError(f"{name} must hold at least one set that counts, but it is empty")
        found = Gathered(Reduced.joined(parts), Rows.joined(abouts))
        parts.clear(), abouts.clear()  # type: ignore[func-returns-value]
        return found

    reader.read(data, y, keep, **extras)
    training = all_kept("data")
    size, n = int(training.sets.size.max()), training.sets.anchor.shape[1]
    if correlates and size < n and count * n**3 > _LONG_FIT:
        warn(f"sets of {size:,} rows and {n:,} channels will be slow to fit. {_AXES}.")
    if validation is None:
        return training, None
    reader.read_validation(validation, keep)
    return training, all_kept("validation")
