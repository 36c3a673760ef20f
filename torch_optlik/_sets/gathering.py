"""The first stage of a fit: from a user's data to reduced sets, in one pass."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._gaussians.set_scoring import blocks
from .._gaussians.sets import fewer_rows
from .._held_out.folds import check_one_way_to_hold_out
from .._reading.rows import Rows
from .._reading.sets import SetBatch, SetReader
from .._support.checks import check_memory, first_failure, warn
from .reduction import (
    MOST_BANDS,
    MOST_ZOOMS,
    SLOW_COSINES,
    ReducedSets,
    check_no_gaps,
    joined_rows,
    n_cosines_at,
)
from .terms import BAND_TERMS, linear_terms

# A fit needs so many bytes, with the copies that it makes, for each feature of the widest term and
# for each value of a reduced set.
_BYTES_A_FEATURE = 16
_BYTES_A_VALUE = 32
_BYTES_A_ZOOMED_VALUE = 8  # The bands of further zooms are copied only one zoom at a time.
_LONG_FIT = 3e10  # A fit takes some ten seconds when sets times channels cubed come to this.
_AXES = (
    "SetQDA takes (sets, rows, channels), and SetQDAClassifier (sets, channels, rows). If these "
    'axes are not swapped, use covariance_type="diag"'
)


class GatheredSets(NamedTuple):
    """The training or the validation sets of a fit, in the order in which they were read.

    They are in float64 on the CPU, and each takes a bounded size, however long it was.
    """

    sets: ReducedSets  # with the slow cosines alone
    bands: list[Tensor]  # the sets' bands at each zoom that the fit may choose
    targets: Rows  # as in a `SetBatch`


def gather(
    reader: SetReader, data: Any, y: Any, validation: Any, options: dict[str, Any], **extras: Any
) -> tuple[GatheredSets, GatheredSets | None]:
    """Read the training sets and any validation sets, for a model with these `options`.

    The `extras` are the `mask`, `groups` and `weight` of the training sets.
    """
    check_one_way_to_hold_out(extras["groups"], validation)
    collector = _Collector(options["ordered"], correlates=options["covariance_type"] == "full")
    reader.read(data, y, collector.add, **extras)
    training = collector.take_all("data", n_zooms=collector.n_useful_zooms())
    if collector.correlates:
        _warn_if_axes_look_swapped(training.sets)
    if validation is None:
        return training, None
    reader.read_validation(validation, collector.add)
    return training, collector.take_all("validation", n_zooms=len(training.bands))


class _Block(NamedTuple):
    """What a fit keeps of a few sets, before it knows which zooms it will try."""

    sets: ReducedSets  # with the slow cosines alone
    bands: list[Tensor]  # at each zoom that covers more than those

    @classmethod
    def of(cls, xs: Tensor, mask: Tensor, ordered: bool) -> "_Block":
        """Reduce the rows (b, M, n). No band keeps more than n rows."""
        sets = ReducedSets.of(xs.cpu().double(), mask.cpu(), ordered)
        bands = []
        if ordered:
            for zoom, n_cosines in enumerate(_kept_zooms(xs.shape[1])):
                bands.append(fewer_rows(sets.with_slowest(n_cosines).in_bands(zoom).bands))
        # A slice would keep all the cosines in memory.
        return cls(sets._replace(cosines=sets.cosines[:, :SLOW_COSINES].clone()), bands)

    def bands_at(self, zoom: int) -> Tensor:
        """Return the bands of a zoom, whether they were kept or lie among the slow cosines."""
        return self.bands[zoom] if zoom < len(self.bands) else self.sets.in_bands(zoom).bands


class _Collector:
    """Reduces batches of sets as they arrive, and refuses more than a fit could hold in memory."""

    def __init__(self, ordered: bool, correlates: bool) -> None:
        self.ordered = ordered
        self.correlates = correlates
        self._blocks: list[_Block] = []
        self._targets: list[Rows] = []
        self._count = 0  # The training and the validation sets count together.
        self._longest = 0

    def add(self, batch: SetBatch) -> None:
        """Check and reduce a batch, and keep the result."""
        positions = batch.targets.x
        empty = first_failure(batch.mask.any(1))
        if empty is not None:
            position = int(positions[empty[0]])
            raise ValueError(
                f"every set of a fit needs a row that counts, but set {position} is empty"
            )
        count, padded_size, n = batch.xs.shape
        self._count += count
        self._longest = max(self._longest, padded_size)
        self._check_memory(n)
        elements = padded_size * n
        if self.ordered:
            check_no_gaps(batch.mask, positions)
            elements *= MOST_BANDS
        for block in blocks(positions, elements):
            self._blocks.append(_Block.of(batch.xs[block], batch.mask[block], self.ordered))
        self._targets.append(batch.targets)

    def n_useful_zooms(self) -> int:
        """Return the number of zooms at which some term could be fitted to the sets so far."""
        if not (self.ordered and self._blocks):
            return 0
        median_size = int(torch.cat([block.sets.size for block in self._blocks]).median())
        return max(term.n_zooms(median_size) for term in BAND_TERMS)

    def take_all(self, argument: str, n_zooms: int) -> GatheredSets:
        """Return the sets so far, and start anew. An error calls them by this `argument`."""
        if not self._targets:
            raise ValueError(f"{argument} must hold at least one set that counts, but it is empty")
        gathered = GatheredSets(
            sets=ReducedSets.joined([block.sets for block in self._blocks]),
            bands=[
                joined_rows([b.bands_at(zoom) for b in self._blocks]) for zoom in range(n_zooms)
            ],
            targets=Rows.joined(self._targets),
        )
        self._blocks = []
        self._targets = []
        return gathered

    def _check_memory(self, n: int) -> None:
        """Raise if the sets so far are too many for a fit, which pads them all to the longest."""
        size = self._longest
        terms = linear_terms(self.ordered)
        n_features = max(term.n_features(n, self.correlates) for term in terms)
        kept_rows = min(size, n)
        zoomed_rows = 0
        if self.ordered:
            kept_rows += min(size, MOST_BANDS * n)
            zoomed_rows = sum(min(count, MOST_BANDS * n) for count in _kept_zooms(size)[1:])
        bytes_a_channel = kept_rows * _BYTES_A_VALUE + zoomed_rows * _BYTES_A_ZOOMED_VALUE
        bytes_a_set = n_features * _BYTES_A_FEATURE + n * bytes_a_channel
        subject = f"A fit of {self._count:,} sets of up to {size:,} rows and {n:,} channels"
        check_memory(subject, self._count * bytes_a_set, _AXES)


def _kept_zooms(size: int) -> list[int]:
    """Return the number of cosines at each zoom, from 0 on, that covers more than the slow ones."""
    counts = [n_cosines_at(zoom, size) for zoom in range(MOST_ZOOMS)]
    return [count for count in counts if count > SLOW_COSINES]


def _warn_if_axes_look_swapped(sets: ReducedSets) -> None:
    """Warn before a long fit of full covariances, if the sets have more channels than rows."""
    longest = int(sets.size.max())
    n = sets.n_channels
    if longest < n and len(sets.size) * n**3 > _LONG_FIT:
        warn(f"sets of {longest:,} rows and {n:,} channels will be slow to fit. {_AXES}.")
