"""The fit of gathered sets. Each term is fitted alone, and held-out sets say how far it counts.

The result is the model's state: a dictionary of tensors under the names of its `state_dict`.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .._base.staleness import Condition
from .._gaussians.sets import Sets
from .._held_out.folds import LEAST_ROWS
from .._held_out.novelty import NoveltyCalibration
from .._held_out.report import Report
from .._reading.progress import progress_bar
from .._saving import records
from .._support.checks import warn
from .gathering import GatheredSets
from .linear_term import LinearTerm
from .novelty import distance_to_nearest, novelty_signals
from .preparation import PreparedSets, SetFitOptions, prepare
from .regression import FittedTerm, features_of, fit_linear_term
from .report import make_report, summarise_terms
from .scaling import class_means
from .terms import BAND_TERMS, HEAD, TANGENT, WAVEFORM_TERMS, floored, linear_terms
from .training import TrainedHead, train_head
from .waveform import usual_lengths
from .zoom import choose_zooms

State = dict[str, Tensor]

# Training leaves the scale of the head's scores uncertain, by this much in its logarithm.
_HEAD_FACTOR_DEVIATION = 2.0


def fit_sets(
    training: GatheredSets,
    validation: GatheredSets | None,
    options: SetFitOptions,
    progress: bool | None,
) -> tuple[State, Report]:
    """Prepare the sets, warn of any faults in them, and return the fitted state and its report."""
    with progress_bar("Fitting", 1, progress) as bar:
        prepared = prepare(training, validation, options)
        for text in prepared.warnings:
            warn(text)
        state, report = _fit_terms(prepared, options, bar.update)
        bar.update(1 - bar.n)
    return state, report


def _fit_terms(
    prepared: PreparedSets, options: SetFitOptions, advance: Callable[[float], object]
) -> tuple[State, Report]:
    """Fit and weigh all terms. `advance` is told each share of the work that is done."""
    terms = linear_terms(options.ordered)
    correlates = options.head.covariance_type == "full"
    held_out = prepared.held_out

    head_state, head_logits = _fit_head(prepared, options)
    zooms = choose_zooms(prepared) if options.ordered else {}
    fitted: dict[LinearTerm, FittedTerm] = {}
    for term in terms:
        advance(1 / (len(terms) + 1))
        if prepared.median_size >= term.least_rows:
            sets = prepared.at_zoom(zooms[term]) if term in zooms else prepared.scaled
            fitted[term] = fit_linear_term(term, sets, held_out, prepared.floor, correlates)

    logits = {HEAD: head_logits} | {term.name: fit.logits for term, fit in fitted.items()}
    weights = held_out.term_weights(logits, is_zoomed=any(zooms.values()))
    combined = torch.stack([weight * logits[name] for name, weight in weights.items()]).sum(0)

    state = _scaling_state(prepared) | head_state
    for term in terms:
        n_features = term.n_features(prepared.scaled.n_channels, correlates)
        shape = len(prepared.priors), n_features
        state |= _term_state(term, fitted.get(term), term.name in weights, shape)
    # A linear term that does not count is 0 with a weight of 1, so that it can still be trained.
    linear_weights = [weights.get(term.name, 1.0) for term in terms]
    state["_term_weights"] = combined.new_tensor([weights.get(HEAD, 0.0), *linear_weights])
    if options.ordered:
        state["_zooms"] = combined.new_tensor([zooms[term] for term in BAND_TERMS])
    if any(term.name in weights for term in WAVEFORM_TERMS):
        state["_fitted_lengths"] = usual_lengths(prepared.training_sizes)
    state |= _familiarity_state(prepared, fitted[TANGENT].reference, combined)

    summaries = summarise_terms(terms, zooms, weights, logits)
    return state, make_report(held_out, summaries, combined, state, options.class_names)


def _fit_head(prepared: PreparedSets, options: SetFitOptions) -> tuple[State, Tensor]:
    """Return the state of the head and its temperature, and its floored held-out logits (m, C)."""
    held_out = prepared.held_out
    sets = Sets(*(field.float() for field in prepared.for_head))
    training = sets.take(slice(len(prepared.labels)))
    radius = options.radius_for(int(prepared.standardisation.is_used.sum()))
    heads = [
        train_head(training, prepared.labels, weights, options.head, radius)
        for weights in held_out.fit_weights
    ]

    def score(trained: TrainedHead, index: Tensor) -> Tensor:
        scores: Tensor = trained.head(sets.take(index))
        return scores * trained.factor

    logits = held_out.across_folds(score, heads)
    factor, _ = held_out.best_factor(logits, _HEAD_FACTOR_DEVIATION)
    final = heads[-1]
    state = {f"head.{name}": value for name, value in final.head.state_dict().items()}
    state["head.base_radius"] = logits.new_tensor(radius)  # The head had rounded it to float32.
    state["_fitted_radius"] = state["head.base_radius"]
    state["temperature"] = logits.new_tensor(1 / (final.factor * factor))
    return state, floored(logits * factor, prepared.floor)


def _scaling_state(prepared: PreparedSets) -> State:
    """Return the entries that all terms share: the units, the limits, the priors and the floor."""
    standardisation = prepared.standardisation
    return records.as_buffers(records.SCALING, prepared.scaling) | {
        "priors": prepared.priors,
        "_center": standardisation.center,
        "_log_gain": standardisation.log_gain,
        "_used_columns": standardisation.is_used,
        "_floor": prepared.floor,
    }


def _term_state(
    term: LinearTerm, fitted: FittedTerm | None, counts: bool, shape: tuple[int, int]
) -> State:
    """Return a term's layer, which is 0 unless the term `counts`, and any fitted reference."""
    state = {} if fitted is None else {term.reference_key: fitted.reference}
    if fitted is not None and counts:
        weight = fitted.weight
        bias = fitted.bias
    else:
        weight = torch.zeros(shape)
        bias = torch.zeros(shape[0])
    return state | {f"{term.layer_path}.weight": weight, f"{term.layer_path}.bias": bias}


def _familiarity_state(prepared: PreparedSets, reference: Tensor, logits: Tensor) -> State:
    """Calibrate `familiarity`, from the tangent term's reference and the held-out `logits`."""
    held_out = prepared.held_out
    labels = prepared.labels
    features = features_of(TANGENT, prepared.scaled, reference)
    centers = [
        class_means(features[: len(labels)], labels, weights) for weights in held_out.fit_weights
    ]
    state = {"_class_centers": centers[-1]}
    if held_out.weights.sum() <= LEAST_ROWS:
        return state | {"_condition": torch.tensor(Condition.UNCALIBRATED)}

    def distance(fold_centers: Tensor, index: Tensor) -> Tensor:
        return distance_to_nearest(features[index], fold_centers)

    distances = held_out.across_folds(distance, centers)
    signals = novelty_signals(distances, logits, prepared.loudness[torch.cat(held_out.scored)])
    # Unlike a row, a set is not counted as strange for a new value in a channel that did not vary.
    differs = torch.zeros(len(signals), dtype=torch.bool)
    calibration = NoveltyCalibration.of(signals, differs, held_out.weights, embedding_likeness=1)
    state |= records.as_buffers(records.NOVELTY, calibration)
    return state | {"_condition": torch.tensor(Condition.FITTED)}
