"""The second stage of a fit: find the scaling, sort the sets, and choose those to hold out."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor

from .._gaussians.sets import Sets
from .._heads.trainable import OptimisticHead
from .._held_out.folds import splitting_order
from .._reading.rows import Rows
from .._support.checks import first_failure
from .._support.inputs import as_priors
from .._support.numerics import oblique_axis
from .gathering import GatheredSets
from .held_out import HeldOutSets
from .reduction import ReducedSets, joined_rows
from .scaling import Scaling, Standardisation, are_grossly_unlike, loudness
from .terms import floor_for

_WILD_LOUDNESS = 100  # A fit names the sets that are so many times as loud as is typical.
_UNLIKE = (
    "the validation sets are grossly unlike the training sets, so the weights and the temperature "
    "that they choose may be useless. Give both the same units and preprocessing. In a pipeline, "
    'pass X_val and y_val, with transform_input=["X_val"].'
)


class SetFitOptions(NamedTuple):
    """What a model asks of its fit."""

    head: OptimisticHead  # The fitted head gets this one's options and dtype.
    radius_for: Callable[[int], list[float]]  # the classes' radii, for a number of used channels
    ordered: bool
    priors: Tensor | None  # None stands for the classes' shares.
    class_names: Sequence[object]
    class_factors: Tensor  # (C,), on the weights of each class's sets


class PreparedSets(NamedTuple):
    """What the fit of every term starts from.

    The training sets come first, sorted by label, and any validation sets follow them.
    """

    for_head: Sets  # the sets as the head sees them
    scaled: ReducedSets  # the sets as the linear terms see them, without bands
    at_zoom: Callable[[int], ReducedSets]  # gives `scaled` with the bands of a zoom
    loudness: Tensor  # (N, 2, n), before any set was turned down
    labels: Tensor  # of the training sets alone
    held_out: HeldOutSets
    standardisation: Standardisation
    scaling: Scaling
    priors: Tensor
    floor: Tensor  # under each term's probabilities
    warnings: list[str]

    @property
    def training_sizes(self) -> Tensor:
        """The number of rows in each training set."""
        return self.scaled.size[: len(self.labels)]

    @property
    def median_size(self) -> int:
        return int(self.training_sizes.median())


def prepare(
    training: GatheredSets, validation: GatheredSets | None, options: SetFitOptions
) -> PreparedSets:
    """Scale and sort the sets, and choose those to hold out."""
    shares = _class_shares(training.targets, options)
    priors = shares if options.priors is None else options.priors
    validation_targets = None if validation is None else _validation_targets(validation, options)
    targets = training.targets._replace(weights=_weights_within_classes(training.targets))

    head = options.head
    standardisation = Standardisation.fit(training.sets.moments, targets.labels, head.loc.dtype)
    sets = standardisation.apply(training.sets)
    mixes = head.covariance_type != "diag"
    scaling = Scaling.fit(sets, targets, standardisation.limits, mixes)
    warnings = _warnings_of_wild_sets(sets.moments, positions=training.targets.x)

    # The code for folds takes rows, so each set stands as a row that holds its fingerprint.
    _, scaled = scaling.apply(sets)
    targets = targets._replace(x=_fingerprints(scaled))
    order = splitting_order(targets)
    targets = targets.take(order)
    sets = sets.take(order)
    if validation is not None:
        held = standardisation.apply(validation.sets)
        if are_grossly_unlike(
            held.moments, validation.targets.labels, sets.moments, targets.labels
        ):
            warnings.append(_UNLIKE)
        sets = ReducedSets.joined([sets, held])
    for_head, scaled = scaling.apply(sets)

    def at_zoom(zoom: int) -> ReducedSets:
        """Sort and scale the bands only on demand, since they are most of a fit's memory."""
        bands = training.bands[zoom][order]
        if validation is not None:
            bands = joined_rows([bands, validation.bands[zoom]])
        bands *= standardisation.gain
        _, with_bands = scaling.apply(sets.with_bands(bands, zoom))
        return with_bands

    # Validation sets show the classes' shares in use, unless given priors do.
    as_they_come = validation is not None and options.priors is None
    held_out = HeldOutSets(targets, validation_targets, priors, as_they_come)
    return PreparedSets(
        for_head=for_head,
        scaled=scaled,
        at_zoom=at_zoom,
        loudness=loudness(sets.moments),
        labels=targets.labels,
        held_out=held_out,
        standardisation=standardisation,
        scaling=scaling,
        priors=priors,
        floor=floor_for(priors),
        warnings=warnings + held_out.warnings,
    )


def _class_shares(targets: Rows, options: SetFitOptions) -> Tensor:
    """Return each class's share of the training weight, or raise if a class has no sets."""
    names = options.class_names
    if len(names) < 2:
        raise ValueError("a fit needs sets of at least two classes, but all have one class")
    totals = targets.totals(targets.weights, len(names))
    missing = first_failure(totals > 0)
    if missing is not None:
        raise ValueError(
            f"y must hold every class from 0 on, but class {names[missing[0]]!r} has no sets that "
            "count"
        )
    return as_priors(totals * options.class_factors)


def _validation_targets(validation: GatheredSets, options: SetFitOptions) -> Rows:
    """Return the validation sets' labels, with their classes' factors as their weights."""
    labels = validation.targets.labels
    highest = int(labels.max())
    if highest >= len(options.class_names):
        raise ValueError(f"validation holds class {highest}, which the training sets lack")
    return validation.targets._replace(weights=options.class_factors[labels])


def _weights_within_classes(targets: Rows) -> Tensor:
    """Return the weights, scaled so that those of a class sum to its effective number of sets.

    A class's total weight says how common it is, which is for the priors alone.
    """
    labels = targets.labels
    shares = targets.weights / labels.bincount(targets.weights)[labels]
    return shares / labels.bincount(shares.square())[labels]


def _warnings_of_wild_sets(standardised: Sets, positions: Tensor) -> list[str]:
    """Return a warning if some sets are far louder than is typical, and otherwise none."""
    loudest = loudness(standardised).flatten(1).amax(1)
    wild = (loudest >= _WILD_LOUDNESS).nonzero()[:, 0].tolist()
    if not wild:
        return []
    first = wild[0]
    return [
        f"set {int(positions[first])} spreads {loudest[first]:.0f} times as far as is typical, and "
        f"{len(wild)} of {len(loudest)} sets over {_WILD_LOUDNESS} times. They were turned down. "
        "If they are artefacts or fill values, it is better to leave them out."
    ]


def _fingerprints(scaled: ReducedSets) -> Tensor:
    """Return a number for each set, (N, 1), by which sets are sorted and copies are found.

    Neither the units nor the order in which the sets were read can change it.
    """
    axis = oblique_axis(scaled.n_channels)
    of_mean = scaled.moments.mean @ axis
    of_covariance = (scaled.spread @ axis).square().sum(1)
    of_waveform = scaled.cosines @ axis @ oblique_axis(scaled.cosines.shape[1])
    return (of_mean + of_covariance + of_waveform).unsqueeze(1)
