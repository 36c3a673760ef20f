"""A dense covariance for each class, from its moments: estimate each, pool them, then blend."""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from ..._gaussians import STRUCTURES, Tied
from ..._gaussians.base import Gaussians, per_group
from ..._support.checks import is_symmetric
from ..request import Estimator, Request
from ..store.columns import Columns
from ..store.fit_rows import FitRows
from .ledoit_wolf import ledoit_wolf_intensity, ledoit_wolf_shrunk

_CHUNK_ELEMENTS = 2**20


class SingularCovariance(ValueError):
    """A class has no usable covariance under the chosen settings."""


class ClassCovariances:
    """Each class's own covariance and the pooled one, ready to be blended in any proportion.

    The covariances come as a stack of G, in the structure's shape. G is the number of classes, or 1
    if the structure is tied.
    """

    def __init__(
        self, rows: FitRows, columns: Columns, structure: type[Gaussians], estimator: Estimator
    ) -> None:
        self._structure = structure
        self._columns = columns
        self._ignored = columns.ignored(estimator)
        self._names = rows.names

        moments = rows.moments(structure)
        size = structure.group_totals(moments.size)
        has_spread = structure.variances(moments.scatter).any(1)
        self._freedom = structure.group_totals((moments.size - 1).clamp(min=0))
        # Ledoit-Wolf divides the scatter of N rows by N, and the other estimators by N - 1.
        divisor = structure.group_totals(moments.weight) * has_spread
        if estimator == "ledoit_wolf":
            intensity = ledoit_wolf_intensity(moments, rows)
        else:
            intensity = torch.zeros_like(divisor)
            divisor *= self._freedom.clamp(min=0.5) / size
        shares = divisor / divisor.sum()

        # The shrinkage to report is the classes' intensities, averaged by their weights. A diagonal
        # keeps its variances, so it counts as unshrunk.
        self.ledoit_wolf_shrinkage = 0.0
        if structure.correlates and has_spread.any():
            self.ledoit_wolf_shrinkage = (intensity @ shares).item()

        # The scatter becomes the covariances in place, since it may take gigabytes.
        own = moments.scatter.div_(per_group(divisor.where(has_spread, 1), moments.scatter))
        for g in has_spread.nonzero()[:, 0].tolist():
            if estimator == "ledoit_wolf":
                own[g] = ledoit_wolf_shrunk(own[g], intensity[g], structure, columns)
            elif callable(estimator):
                estimate = _call_estimator(estimator, structure.to_matrices(own[g]), rows.names[g])
                own[g] = structure.from_matrices(estimate)

        if has_spread.any():
            self._pooled = torch.tensordot(shares, own, 1).unsqueeze(0)
        else:
            # No class shows a variance, so all but the empirical estimator take the columns' scale.
            self._pooled = structure.shrink(own[:1], estimator != "empirical", columns.variance)
        own[~has_spread] = self._pooled
        if estimator == "auto":
            floor = _sparse_column_floor(columns, moments.activity, size)
            structure.variances(own).clamp_(min=floor)
        self._own = own

    def shared(self, target: str = "diagonal", shrinkage: float = 0.0) -> Tensor:
        """Return the pooled covariance, shrunk towards the target, as a stack of one."""
        variances = self._columns.target_variances(target)
        return self._structure.shrink(self._pooled, shrinkage, variances)

    def blended(self, shared: Tensor, own_weights: Tensor, loc: Tensor) -> Iterator[Gaussians]:
        """Yield Gaussians whose covariances lie between the shared one and each class's own.

        They come a few classes at a time, so that no step needs C n² of scratch memory.
        """
        step = max(_CHUNK_ELEMENTS // shared.numel(), 1)
        for start in range(0, len(loc), step):
            classes = slice(start, start + step)
            own = self._own[classes]
            covariances = torch.lerp(shared, own, per_group(own_weights[classes], own))
            names = [f"the covariance of class {name}" for name in self._names[classes]]
            scale = self._factorised(covariances, names, self._freedom[classes])
            yield self._structure.from_scale(loc[classes], scale)

    def shared_gaussian(self, shared: Tensor) -> Gaussians:
        """Return one Gaussian with the covariance that `shared` gave, about the data's centre."""
        structure = Tied if self._structure.correlates else self._structure
        freedom = self._freedom.sum(0, keepdim=True)
        scale = self._factorised(shared.clone(), ["the tied covariance"], freedom)
        return structure.from_scale(self._columns.center[None], scale)

    def _factorised(self, covariances: Tensor, names: Sequence[str], freedom: Tensor) -> Tensor:
        """Return roots of the covariances, after overwriting the variances of ignored columns.

        The names and the degrees of freedom are for the error if one of them is singular.
        """
        variances = self._structure.variances(covariances)
        variances[:, self._ignored] = self._columns.overwhelming_variance()
        scale, is_singular = self._structure.factorise(covariances)
        if is_singular.any():
            g = int(is_singular.nonzero()[0])
            raise SingularCovariance(
                f"{names[g]} is singular, with {freedom[g]:g} degrees of freedom for "
                f"{variances.shape[1]} features: it has too few rows, or a column that is constant "
                'or a combination of others. Use covariance_estimator="auto" or "ledoit_wolf".'
            )
        return scale


def refuse_singular_classes(rows: FitRows, request: Request) -> None:
    """Raise if the user asked for empirical covariances, and one of them is singular.

    Automatic pooling would otherwise hide that.
    """
    structure = STRUCTURES[request.covariance_type or "full"]
    if request.estimator != "empirical" or request.pooling is not None or structure.is_shared:
        return
    covariances = ClassCovariances(rows, rows.columns, structure, "empirical")
    unpooled = torch.ones_like(rows.weight)
    for _ in covariances.blended(covariances.shared(), unpooled, rows.summary.mean):
        pass  # Factorising them is the check.


def _sparse_column_floor(columns: Columns, activity: Tensor, size: Tensor) -> Tensor:
    """Return the variance (G, n) that one more nonzero value would give each column of a class.

    A sparse column may be all zeros in a class so far, and yet be nonzero in its next row.
    """
    zeros_per_nonzero = (size.sum() / activity.clamp(min=1) - 1).clamp(min=0)
    typical_square = columns.variance * zeros_per_nonzero * ~columns.constant
    return typical_square / (size.unsqueeze(1) + 1)


def _call_estimator(estimator: Callable[[Tensor], Tensor], matrix: Tensor, name: object) -> Tensor:
    """Return what the user's estimator makes of a class's sample covariance, after checking it."""
    try:
        estimate = torch.as_tensor(estimator(matrix), dtype=matrix.dtype)
    except (ValueError, FloatingPointError) as error:
        raise SingularCovariance(
            f"covariance_estimator {estimator!r} failed on class {name}: {error}"
        ) from error
    if estimate.shape != matrix.shape or not is_symmetric(estimate):
        raise ValueError(
            f"covariance_estimator must return a finite symmetric matrix of shape "
            f"{tuple(matrix.shape)}, but for class {name} it did not "
            f"(shape {tuple(estimate.shape)})"
        )
    return estimate
