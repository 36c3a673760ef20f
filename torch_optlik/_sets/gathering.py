"""The first stage of a fit: from a user's data to reduced sets, in one pass."""

from typing import Any, NamedTuple

from .._gaussians.set_scoring import blocks
from .._gaussians.sets import fewer_rows
from .._held_out.folds import check_one_way_to_hold_out
from .._reading.rows import Rows
from .._reading.sets import SetBatch, SetReader
from .._support.checks import check_memory, first_failure, warn
from .reduction import MOST_BANDS, ReducedSets, check_no_gaps
from .terms import linear_terms

# A fit needs so many bytes, with the copies that it makes, for each feature of the widest term and
# for each value of a reduced set.
_BYTES_A_FEATURE = 16
_BYTES_A_VALUE = 32
_LONG_FIT = 3e10  # A fit takes some ten seconds when sets times channels cubed come to this.
_AXES = (
    "SetQDA takes (sets, rows, channels), and SetQDAClassifier (sets, channels, rows). If these "
    'axes are not swapped, use covariance_type="diag"'
)


class GatheredSets(NamedTuple):
    """The training or the validation sets of a fit, in the order in which they were read."""

    sets: ReducedSets  # in float64 on the CPU, each in a size that does not grow with its length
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
    training = collector.take_all("data")
    if collector.correlates:
        _warn_if_axes_look_swapped(training.sets)
    if validation is None:
        return training, None
    reader.read_validation(validation, collector.add)
    return training, collector.take_all("validation")


class _Collector:
    """Reduces batches of sets as they arrive, and refuses more than a fit could hold in memory."""

    def __init__(self, ordered: bool, correlates: bool) -> None:
        self.ordered = ordered
        self.correlates = correlates
        self._blocks: list[ReducedSets] = []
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
            xs = batch.xs[block].cpu().double()
            sets = ReducedSets.of(xs, batch.mask[block].cpu(), self.ordered)
            self._blocks.append(sets._replace(bands=fewer_rows(sets.bands)))
        self._targets.append(batch.targets)

    def take_all(self, argument: str) -> GatheredSets:
        """Return the sets so far, and start anew. An error calls them by this `argument`."""
        if not self._targets:
            raise ValueError(f"{argument} must hold at least one set that counts, but it is empty")
        gathered = GatheredSets(ReducedSets.joined(self._blocks), Rows.joined(self._targets))
        self._blocks = []
        self._targets = []
        return gathered

    def _check_memory(self, n: int) -> None:
        """Raise if the sets so far are too many for a fit, which pads them all to the longest."""
        size = self._longest
        terms = linear_terms(self.ordered)
        n_features = max(term.n_features(n, self.correlates) for term in terms)
        kept_rows = min(size, n)
        if self.ordered:
            kept_rows += min(size, MOST_BANDS * n)
        bytes_a_set = n_features * _BYTES_A_FEATURE + kept_rows * n * _BYTES_A_VALUE
        subject = f"A fit of {self._count:,} sets of up to {size:,} rows and {n:,} channels"
        check_memory(subject, self._count * bytes_a_set, _AXES)


def _warn_if_axes_look_swapped(sets: ReducedSets) -> None:
    """Warn before a long fit of full covariances, if the sets have more channels than rows."""
    longest = int(sets.size.max())
    n = sets.n_channels
    if longest < n and len(sets.size) * n**3 > _LONG_FIT:
        warn(f"sets of {longest:,} rows and {n:,} channels will be slow to fit. {_AXES}.")
