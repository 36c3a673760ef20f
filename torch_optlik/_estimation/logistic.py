"""Ridge logistic regression on several sets of rows at once, in coordinates that make it quick."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._reading.rows import evenly_thinned
from .._store.columns import Columns
from .._store.training import Training
from . import brier
from .spectrum import Spectrum

# The penalty on a principal axis goes as its variance to the power -2 · this, so it bears a little
# harder than a plain ridge on the faint axes, which are mostly noise.
_TILT = 0.15
_MOST_ROWS, _MOST_ELEMENTS = 2**17, 2**26
_STEPS, _MEMORY, _TOLERANCE = 50, 6, 1e-3


class Logistic:
    """One problem for each `Training`. Each `solve` starts from the last one's coefficients."""

    def __init__(
        self,
        trainings: Sequence[Training],
        target: str,
        columns: Columns,
        size: float,
        brier_share: float = 0.0,
    ) -> None:
        """`size` is how many independent rows the weights of each training set stand for.

        The Brier score takes a share of the loss, and the log loss the rest.
        """
        first, self._brier_share = trainings[0], brier_share
        self._dtype = torch.float32 if first.rows.x.numel() > 2**16 else torch.float64
        designs = [self._design(training, target, columns) for training in trainings]
        self._center = columns.center
        stacks = map(_padded, zip(*designs, strict=True))
        self._maps, self._scales, self._variances, self._z, labels, weights = stacks
        self._labels = labels.unsqueeze(1)
        self._weights = (weights * size / weights.sum(1, keepdim=True)).to(self._dtype).unsqueeze(1)
        shares = first.weight / first.weight.sum()
        self._log_prior = shares.log().clamp(min=-60).to(self._dtype).unsqueeze(1)
        self._coefficients = self._z.new_zeros(len(designs), first.n_classes, self._z.shape[2])

    def affine_maps(self) -> tuple[Tensor, Tensor]:
        """Weights (F, C, n) and biases (F, C) of the logits, without the log prior."""
        maps = self._coefficients.double() @ self._maps
        return maps[..., 1:], maps[..., 0] - maps[..., 1:] @ self._center

    def start_from(self, weight: Tensor, bias: Tensor) -> None:
        """Take the coefficients that come nearest to this affine map."""
        # In scaled units the axes are orthogonal.
        axes = self._maps[:, 1:, 1:] / self._scales.unsqueeze(1)
        slopes = (weight / self._scales.unsqueeze(1)) @ axes.mT / axes.square().sum(2).unsqueeze(1)
        constant = (bias + weight @ self._center).expand(len(axes), -1).unsqueeze(2)
        self._coefficients = torch.cat([constant, slopes.nan_to_num(0.0)], 2).to(self._dtype)

    def solve(self, penalty: float) -> None:
        """By L-BFGS. torch's own has neither the preconditioner nor the cheap line search."""
        z, w = self._z, self._coefficients
        logits = w @ z.mT + self._log_prior
        loss, log_proba = self._loss(logits, w, penalty)
        history: list[tuple[Tensor, Tensor]] = []
        last = None
        for _ in range(_STEPS):
            gradient, curvature = self._slope(log_proba, w, penalty)
            if last is not None and _dot(last[0], change := gradient - last[1]) > 0:
                history = [*history[1 - _MEMORY :], (last[0], change)]
            direction = _quasi_newton_direction(gradient, curvature, history)
            slope = _dot(gradient, direction)
            if not slope < 0 or (-slope < _TOLERANCE * loss and len(history) > 1):
                break
            shift = direction @ z.mT
            for length in (2.0**-k for k in range(20)):
                moved = logits.add(shift, alpha=length), w.add(direction, alpha=length)
                new_loss, log_proba = self._loss(*moved, penalty)
                if new_loss <= loss + 1e-4 * length * slope:
                    break
            else:
                break
            (logits, w), loss, last = moved, new_loss, (length * direction, gradient)
        self._coefficients = w

    def _design(self, training: Training, target: str, columns: Columns) -> tuple[Tensor, ...]:
        """The map from (1, centred row) to coordinates, its scales, their variances, the rows."""
        used = training.rows.weights.nonzero()[:, 0]
        most = min(_MOST_ROWS, _MOST_ELEMENTS // training.n)
        if len(used) > most:
            used = used[
                evenly_thinned(training.rows.labels[used], math.ceil(most / training.n_classes))
            ]
        rows = training.rows.take(used)
        weights = (
            rows.weights
            * (training.weight / rows.totals(rows.weights, training.n_classes))[rows.labels]
        )
        spectrum = Spectrum.of_rows(training.as_one_class(), target, columns)
        real = spectrum.values > 1e-12 * spectrum.values.sum()
        values = spectrum.values[real]
        stretch = values**_TILT / (values ** (1 + 2 * _TILT)).sum().sqrt()
        axes = spectrum.basis[:, real] * stretch
        # Columns are scaled before the cast, since their units may not fit in float32.
        blocks = (
            (x - columns.center).mul_(spectrum.scale).to(self._dtype) for x in rows.x.split(4096)
        )
        z = torch.cat([block @ axes.to(self._dtype) for block in blocks])
        one = values.new_ones(1)
        return (
            torch.block_diag(one, axes.T * spectrum.scale),
            torch.where(spectrum.scale > 0, spectrum.scale, 1),
            torch.cat([one, values * stretch**2]).to(self._dtype),
            torch.nn.functional.pad(z, (1, 0), value=1.0),
            rows.labels,
            weights,
        )

    def _loss(self, logits: Tensor, w: Tensor, penalty: float) -> tuple[float, Tensor]:
        log_proba = logits.log_softmax(1)
        losses = -log_proba.gather(1, self._labels)
        if self._brier_share:
            losses.lerp_(brier.scores(log_proba, self._labels), self._brier_share)
        return (losses * self._weights).sum().item() + penalty / 2 * _dot(w, w), log_proba

    def _slope(self, log_proba: Tensor, w: Tensor, penalty: float) -> tuple[Tensor, Tensor]:
        """The gradient, and an estimate of the Hessian's diagonal."""
        proba = log_proba.clamp_(min=-30).exp_()  # denormal numbers would slow the product
        spread = (1 - (proba * proba).sum(1, keepdim=True)) * self._weights
        curvature = spread.sum(2, keepdim=True).clamp(min=0) / w.shape[1] * self._variances[:, None]
        brier_slopes = brier.slopes(proba, self._labels) if self._brier_share else None
        slopes = proba.scatter_add_(1, self._labels, torch.full_like(self._weights, -1))
        if brier_slopes is not None:
            slopes.lerp_(brier_slopes, self._brier_share)
        gradient = torch.baddbmm(w, slopes.mul_(self._weights), self._z, beta=penalty)
        return gradient, curvature + penalty


def _padded(parts: Sequence[Tensor]) -> Tensor:
    """Stacked, with zeros where one is smaller."""
    stack = parts[0].new_zeros(len(parts), *map(max, zip(*(p.shape for p in parts), strict=True)))
    for slot, part in zip(stack, parts, strict=True):
        slot[tuple(map(slice, part.shape))] = part
    return stack


def _quasi_newton_direction(
    gradient: Tensor, curvature: Tensor, history: list[tuple[Tensor, Tensor]]
) -> Tensor:
    """The two loops of L-BFGS, over pairs of a step and its change of the gradient."""
    direction, parts = -gradient, []
    products = [_dot(step, change) for step, change in history]
    for (step, change), product in zip(history[::-1], products[::-1], strict=True):
        parts.append(_dot(step, direction) / product)
        direction.sub_(change, alpha=parts[-1])
    direction /= curvature
    if history:
        direction *= products[-1] / _dot(history[-1][1], history[-1][1] / curvature)
    for (step, change), product, part in zip(history, products, parts[::-1], strict=True):
        direction.add_(step, alpha=part - _dot(change, direction) / product)
    return direction


def _dot(a: Tensor, b: Tensor) -> float:
    return (a.flatten() @ b.flatten()).item()
