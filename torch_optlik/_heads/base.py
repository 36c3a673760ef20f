"""What a trainable head and a frozen one share: every method that scores."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import MultivariateNormal

from .._gaussians import STRUCTURES, scoring
from .._gaussians.base import Gaussians
from .._gaussians.maximiser import maximiser
from .._gaussians.set_scoring import log_prob_of_sets, set_log_prob
from .._gaussians.sets import Sets, checked_mask
from .._saving.versioned import VersionedModule
from .._support.checks import check_rows
from .._support.numerics import without_autocast, working_dtype


class Scorer(VersionedModule):
    """A module with a ball around a Gaussian for each class. A subclass supplies `_gaussians`."""

    divergence: str
    ambiguity: str
    covariance_type: str
    rank: int
    solver: str
    loc: Tensor
    radius: Any  # a property of each subclass, (C,)

    def forward(self, x: Tensor | Sets) -> Tensor:
        """Return the optimistic log-density of each row under each class: (..., n) -> (..., C)."""
        if isinstance(x, Sets):
            return self._score_sets_per_row(x)
        check_rows("x", x, self.in_features)
        loc = self.loc
        with without_autocast(loc.device):
            return self._score(x, working_dtype(x, loc))

    @property
    def covariance(self) -> Tensor:
        """The estimated covariances: (C, n, n); (n, n) if tied; variances (C, n) if diagonal."""
        with without_autocast(self.loc.device):
            return nominal_gaussians(self).covariance()

    def set_log_prob(self, xs: Tensor, mask: Tensor | None = None) -> Tensor:
        """Return the joint optimistic log-density of each set: (..., M, n) -> (..., C).

        `mask` (..., M) is True for the rows that count, for sets of unequal size.
        """
        with without_autocast(self.loc.device):
            gaussians, ball = self._set_problem(xs)
            return set_log_prob(xs, mask, gaussians, ball)

    def optimistic_gaussian(self, x: Tensor) -> MultivariateNormal:
        """Return the Gaussians that attain `self(x)`, with batch shape (..., C) and no gradient."""
        check_rows("x", x, self.in_features)
        return self.optimistic_set_gaussian(x.unsqueeze(-2))

    @torch.no_grad()
    def optimistic_set_gaussian(self, xs: Tensor, mask: Tensor | None = None) -> MultivariateNormal:
        """Return the Gaussians (..., C) that attain `set_log_prob`, with no gradient."""
        with without_autocast(self.loc.device):
            gaussians, ball = self._set_problem(xs)
            if mask is not None:
                mask = checked_mask(xs, mask, self.in_features).unsqueeze(-2)
            return maximiser(xs.unsqueeze(-3), mask, gaussians.loc, gaussians.scale_tril(), ball)

    def extra_repr(self) -> str:
        options = self._options()
        if self.solver != "exact":
            options["solver"] = self.solver
        return ", ".join(f"{key}={value!r}" for key, value in options.items())

    def _score(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        """Return the scores of rows that have been checked, working in `dtype`."""
        return scoring.log_prob(x, self._gaussians(dtype), self._ball(dtype))

    def _score_sets_per_row(self, sets: Sets) -> Tensor:
        """Return each set's scores (b, C), divided by its number of rows.

        `SetQDA` reaches this through `forward`, so that pruning and other hooks on the head act.
        """
        dtype = sets.spread.dtype
        scores = log_prob_of_sets(sets, self._gaussians(dtype).for_sets(), self._ball(dtype))
        return scores / sets.size.clamp(min=1)[:, None]

    def _set_problem(self, xs: Tensor) -> tuple[Gaussians, scoring.Ball]:
        """Check a user's sets, and return the Gaussians and the ball in the dtype to work in."""
        check_rows("xs", xs, self.in_features, is_set=True)
        dtype = working_dtype(xs, self.loc)
        return self._gaussians(dtype), self._ball(dtype)

    def _gaussians(self, dtype: torch.dtype) -> Gaussians:
        """Return the Gaussians at the centres of the balls."""
        raise NotImplementedError

    def _ball(self, dtype: torch.dtype) -> scoring.Ball:
        return scoring.Ball(self.radius.to(dtype), self.divergence, self.ambiguity, self.solver)

    def _options(self) -> dict[str, Any]:
        keys = ["in_features", "n_classes", "divergence", "ambiguity", "covariance_type"]
        if STRUCTURES[self.covariance_type].has_rank:
            keys.append("rank")
        return {key: getattr(self, key) for key in keys}


def nominal_gaussians(head: Scorer, *rows: Tensor) -> Gaussians:
    """Return the centres of a head's balls, in the dtype in which it would score `rows`."""
    with without_autocast(head.loc.device):
        return head._gaussians(working_dtype(head.loc, *rows))
