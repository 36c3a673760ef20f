"""The linear term: a logistic regression and any contrasts, weighed against the Gaussians."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._estimation.logistic import Logistic
from .._store.training import Training
from .calibration import Calibration
from .candidates import Candidate, Trial
from .contrasts import Contrasts, mixed_discriminants
from .folds import Distances
from .loss import Prior, Priors, SignedPrior, Verdict

_PENALTIES = [4.0**-k for k in range(1, 8)]  # for rows of mean square length 1
# Unasked, the search tries no larger regression than this many rows × classes × features.
_MOST_WORK = 2**34


class LinearTerm(NamedTuple):
    penalty: float
    held_out: Tensor | None  # its logits, (C, m)
    weight_alone: float  # the best one for those logits without the Gaussians
    fold_maps: tuple[Tensor, Tensor] | None  # the regression's weights (F, C, n) and biases (F, C)
    mix: Tensor | None = None  # of the discriminants that its contrasts add


def best_linear_term(trial: Trial, candidate: Candidate) -> LinearTerm | None:
    """Follow a path of falling penalties for as long as the held-out loss falls too."""
    asked, training = trial.request.linear, trial.training
    if asked is False or (
        asked is None and training.rows.x.numel() * training.n_classes > _MOST_WORK
    ):
        return None
    likeliest = 4.0**-2 if training.columns.look_like_embeddings() else 4.0**-3
    if trial.calibrator is None or candidate.distances is None:
        return LinearTerm(likeliest, None, 1.0, None) if asked else None

    scores = trial.calibrator.scores(candidate.distances, candidate.judged.radius)
    logistic = _logistic(trial, candidate, [fold.training for fold in trial.folds])
    path: list[tuple[float, float, LinearTerm]] = []
    for penalty in _PENALTIES:
        logistic.solve(penalty)
        maps = logistic.affine_maps()
        pairs = zip(*maps, trial.folds, strict=True)
        logits = torch.cat([torch.addmm(b[:, None], w, fold.held_out.T) for w, b, fold in pairs], 1)
        alone = trial.calibrator.judge.weigh([logits], [Prior(1.0, 2.0, 2.0)])
        term = LinearTerm(penalty, logits, alone.weights[0], maps)
        total = _together(trial, scores, candidate.judged, term).total
        total += Prior(likeliest, 2.0, 2.0).penalty(math.log(penalty))
        path.append((total, alone.total, term))
        if len(path) > 1 and path[-1][0] > path[-2][0] - 0.1 and path[-1][1] > path[-2][1] - 0.1:
            break
    return min(path, key=lambda step: step[0])[2]


def with_contrasts(
    trial: Trial,
    distances: Distances,
    calibration: Calibration,
    term: LinearTerm,
    contrasts: Contrasts,
) -> LinearTerm:
    """In the amounts that go best with these Gaussians."""
    assert trial.calibrator is not None and term.held_out is not None
    scores = trial.calibrator.scores(distances, calibration.radius)
    weights = _together(trial, scores, calibration, term, list(contrasts.held_out)).weights
    own, *others = weights[-1 - len(contrasts.mixes) :]
    amounts = contrasts.mixes.new_tensor(others) / own
    held_out = term.held_out + torch.tensordot(amounts, contrasts.held_out, 1)
    return term._replace(held_out=held_out, mix=amounts @ contrasts.mixes)


def with_linear_term(
    trial: Trial,
    distances: Distances,
    calibration: Calibration,
    term: LinearTerm | None,
    nats: float | None = None,
) -> Calibration:
    """Give the term a weight, if it is asked for or lowers the loss by so many nats."""
    if term is None or trial.calibrator is None:
        return calibration
    verdict = _together(
        trial, trial.calibrator.scores(distances, calibration.radius), calibration, term
    )
    if nats is None:
        # The mean of two good models is steadier than either, which held-out rows can hardly show.
        # So the term stays unless it harms, except on a small table.
        is_ample = trial.deal.size >= 100 or trial.training.columns.look_like_embeddings()
        nats = -1 if is_ample else 1
    if not trial.request.linear and not verdict.beats(calibration.verdict, nats):
        return calibration
    temperature = trial.request.temperature or 1 / verdict.weights[0]
    return Calibration(verdict, calibration.radius, temperature, verdict.weights[-1])


def fit_linear_term(trial: Trial, candidate: Candidate, term: LinearTerm) -> tuple[Tensor, Tensor]:
    """The weight (C, n) and the bias (C,), from all rows."""
    logistic = _logistic(trial, candidate, [trial.training])
    if term.fold_maps is not None:
        logistic.start_from(*(part.mean(0) for part in term.fold_maps))
    logistic.solve(term.penalty)
    weight, bias = logistic.affine_maps()
    return _completed((weight[0], bias[0]), candidate, term, trial.training)


def of_fold(
    trial: Trial, candidate: Candidate, term: LinearTerm, index: int
) -> tuple[Tensor, Tensor] | None:
    """The same without the rows of one fold, if the folds have judged the term."""
    if term.fold_maps is None:
        return None
    weight, bias = term.fold_maps
    return _completed((weight[index], bias[index]), candidate, term, trial.folds[index].training)


def _completed(
    regression: tuple[Tensor, Tensor], candidate: Candidate, term: LinearTerm, training: Training
) -> tuple[Tensor, Tensor]:
    if term.mix is None or candidate.spectrum is None:
        return regression
    weight, bias = mixed_discriminants(candidate.spectrum(training), term.mix)
    return regression[0] + weight, regression[1] + bias


def _logistic(trial: Trial, candidate: Candidate, trainings: list[Training]) -> Logistic:
    share = (trainings[0].weight.sum() / trial.training.weight.sum()).item()
    size = share * min(trial.deal.class_sizes.sum().item(), trial.training.rows.copies.sum().item())
    target = candidate.blend.target if trial.training.columns.look_like_embeddings() else "diagonal"
    brier_share = trial.calibrator.judge.brier_share if trial.calibrator else 0.0
    return Logistic(trainings, target, trial.training.columns, size, brier_share)


def _together(
    trial: Trial,
    scores: Tensor,
    calibration: Calibration,
    term: LinearTerm,
    contrasts: Sequence[Tensor] = (),
) -> Verdict:
    """The Gaussians and the term are each expected to get half of the weight that it has alone."""
    assert trial.calibrator is not None and term.held_out is not None
    weigh, parts = trial.calibrator.judge.weigh, [term.held_out, *contrasts]
    priors: Priors = [
        Prior(term.weight_alone / 2, 1.0, 1.0),
        *(SignedPrior(1.0) for _ in contrasts),
    ]
    if trial.request.temperature is not None:
        return weigh(parts, priors, scores / trial.request.temperature)
    return weigh([scores, *parts], [Prior(0.5 / calibration.temperature, 1.0, 1.0), *priors])
