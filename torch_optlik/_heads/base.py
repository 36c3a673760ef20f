"""What a trainable head and a frozen one share."""

from typing import Any

import torch
from torch import Tensor

from .._gaussians import STRUCTURES, scoring
from .._gaussians.base import Gaussians
from .._gaussians.set_scoring import log_prob_of_sets
from .._gaussians.sets import Sets
from .._saving.versioned import VersionedModule
from .._support.checks import check_rows
from .._support.numerics import without_autocast, working_dtype


class Scorer(VersionedModule):
    divergence: str
    ambiguity: str
    covariance_type: str
    rank: int
    solver: str
    loc: Tensor
    radius: Any  # a buffer or a property, (C,)

    def forward(self, x: Tensor | Sets) -> Tensor:
        """The optimistic log-density of each row under each class: (..., n) -> (..., C)."""
        if isinstance(x, Sets):
            # `SetQDA` comes this way, so that pruning and other hooks act. It wants scores a row.
            gaussians, ball = self._gaussians(x.spread.dtype), self._ball(x.spread.dtype)
            return log_prob_of_sets(x, gaussians.for_sets(), ball) / x.size.clamp(min=1)[:, None]
        check_rows("x", x, self.in_features)
        loc = self.loc
        with without_autocast(loc.device):
            return self._score(x, working_dtype(x, loc))

    def extra_repr(self) -> str:
        options = self._options() | ({} if self.solver == "exact" else {"solver": self.solver})
        return ", ".join(f"{key}={value!r}" for key, value in options.items())

    def _score(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        return scoring.log_prob(x, self._gaussians(dtype), self._ball(dtype))

    def _gaussians(self, dtype: torch.dtype) -> Gaussians:
        raise NotImplementedError

    def _ball(self, dtype: torch.dtype) -> scoring.Ball:
        return scoring.Ball(self.radius.to(dtype), self.divergence, self.ambiguity, self.solver)

    def _options(self) -> dict[str, Any]:
        keys = ["in_features", "n_classes", "divergence", "ambiguity", "covariance_type"]
        keys += ["rank"] * STRUCTURES[self.covariance_type].has_rank
        return {key: getattr(self, key) for key in keys}


def nominal_gaussians(head: Scorer, *rows: Tensor) -> Gaussians:
    """The centres of a head's balls, in the dtype in which it would score `rows`."""
    with without_autocast(head.loc.device):
        return head._gaussians(working_dtype(head.loc, *rows))
