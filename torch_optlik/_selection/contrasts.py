"""Contrasts: differences between linear discriminants under a weak and a strong shrinkage.

Gaussians are the better judges along the faint axes of an embedding, where rows are close to
normal, and logistic regression along the strong ones. One weight for each cannot say so, but a few
contrasts in the linear term can move the Gaussians' weight from some axes to others.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._estimation.spectrum import Spectrum
from .candidates import Candidate, Trial

_SHRINKAGES = (0.1, 0.6, 0.95)
_LEAST_ROWS = 500  # held out. With fewer, the weights follow their noise.


class Contrasts(NamedTuple):
    held_out: Tensor  # their logits, (K, C, m)
    mixes: Tensor  # (K, K): each one's weights of the discriminants

    @classmethod
    def of(cls, trial: Trial, candidate: Candidate) -> "Contrasts | None":
        """Each is a discriminant less the mean of all, with their logits scaled to deviation 1."""
        is_wide = trial.training.columns.look_like_embeddings()
        if candidate.spectrum is None or not is_wide or trial.deal.size < _LEAST_ROWS:
            return None
        folds = []
        for training, held_out in trial.folds:
            weight, bias = _discriminants(candidate.spectrum(training))
            folds.append(weight @ held_out.T + bias.unsqueeze(2))
        logits = torch.cat(folds, 2)
        units = logits.std(1).median(1).values.reciprocal().nan_to_num(0.0, 0.0).diag()
        mixes = units - units.mean(0)
        return cls(torch.tensordot(mixes, logits, 1), mixes)


def mixed_discriminants(spectrum: Spectrum, mix: Tensor) -> tuple[Tensor, Tensor]:
    """The weight (C, n) and the bias (C,) of their sum with the weights (K,)."""
    weight, bias = _discriminants(spectrum)
    return torch.tensordot(mix, weight, 1), mix @ bias


def _discriminants(spectrum: Spectrum) -> tuple[Tensor, Tensor]:
    """Weights (K, C, n) and biases (K, C) of each class's log odds against the centre."""
    loc, center = spectrum.loc, spectrum.columns.center
    weight = torch.stack([spectrum.solve(loc - center, shrinkage) for shrinkage in _SHRINKAGES])
    return weight, torch.linalg.vecdot(weight, loc + center) / -2
