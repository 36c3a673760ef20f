"""Optimistic Gaussian likelihoods as trainable modules."""

import math
import warnings
from collections import defaultdict
from collections.abc import Iterable
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor, nn
from torch.distributions import MultivariateNormal

from .._gaussians import scoring
from .._gaussians.base import FactoredGaussians, Gaussians, check_moments
from .._support.checks import (
    Radius,
    as_class_radii,
    as_count,
    check_choice,
    check_memory,
    check_options,
    check_rows,
    covariance_shape,
    max_radius,
)
from .._support.header import VersionedModule
from .._support.numerics import as_dtype, diagonal, without_autocast, working_dtype

Device = torch.device | str | int | None
_Head = TypeVar("_Head", bound="OptimisticHead")


class OptimisticHead(VersionedModule):
    """What the two heads share.

    The parameters describe the whitening map (I + coupling) exp(-log_scale), with `coupling`
    strictly lower triangular. So every value gives a positive definite covariance, scoring needs
    no factorisation and no cache, and weight decay pulls towards the identity.
    """

    divergence: ClassVar[str]
    solver = "exact"
    coupling: nn.Parameter | None
    base_radius: Tensor
    log_radius_gain: Tensor

    def __init__(
        self,
        in_features: int,
        n_classes: int,
        radius: Radius = 0.5,
        *,
        ambiguity: str = "covariance",
        covariance_type: str = "full",
        learn_radius: bool = False,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        check_options(self.divergence, ambiguity, covariance_type)
        self.in_features = n = as_count("in_features", in_features)
        self.n_classes = as_count("n_classes", n_classes)
        self.ambiguity = ambiguity
        self.covariance_type = covariance_type
        self.learn_radius = learn_radius
        like = torch.empty(0, device=device, dtype=dtype)
        if not like.is_floating_point():
            raise TypeError(f"dtype must be a floating-point type; got {dtype}")
        if not like.is_meta:
            elements = math.prod(covariance_shape(covariance_type, n_classes, n))
            subject = f"A head of {n_classes} classes and {n} features"
            check_memory(subject, 2 * elements * like.element_size())

        groups = 1 if covariance_type == "tied" else n_classes
        self.loc = nn.Parameter(like.new_empty(n_classes, n))
        self.log_scale = nn.Parameter(like.new_empty(groups, n))
        diagonal = covariance_type == "diag"
        self.coupling = None if diagonal else nn.Parameter(like.new_empty(groups, n, n))

        on_cpu = torch.empty(n_classes, dtype=torch.float64, device="cpu")
        radii = as_class_radii(radius, on_cpu, max_radius(self.divergence, ambiguity))
        if learn_radius and not radii.all():
            raise ValueError(
                "radius must be above 0 with learn_radius=True, which scales it; got 0"
            )
        self._initial_radius = radii.tolist()
        self.register_buffer("base_radius", like.new_empty(n_classes))
        # The same keys with and without learn_radius, so that checkpoints move between the two.
        if learn_radius:
            self.log_radius_gain = nn.Parameter(like.new_empty(n_classes))
        else:
            self.register_buffer("log_radius_gain", like.new_empty(n_classes))
        self.reset_parameters()

    @classmethod
    def from_moments(
        cls: type[_Head], loc: Tensor, covariance: Tensor, radius: Radius = 0.5, **options: Any
    ) -> _Head:
        """A head with these means (C, n) and covariances, on their device and in their dtype.

        `covariance` is (C, n, n); (n, n) with `covariance_type="tied"`; (C, n) with `"diag"`.
        """
        covariance_type = options.get("covariance_type", "full")
        check_options(cls.divergence, options.get("ambiguity", "covariance"), covariance_type)
        dtype = check_moments(loc, covariance, covariance_type)
        gaussians = Gaussians.from_moments(
            loc.detach().cpu(), covariance.detach().cpu(), covariance_type, torch.float64
        )
        options.setdefault("device", loc.device)
        options.setdefault("dtype", dtype)
        head = cls(loc.shape[1], loc.shape[0], radius, **options)
        head.load_state_dict(head._state_for([gaussians]), strict=False)
        return head

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Small random means, identity covariances and the radius given to the constructor."""
        nn.init.normal_(self.loc, std=self.in_features**-0.5)
        nn.init.zeros_(self.log_scale)
        if self.coupling is not None:
            nn.init.zeros_(self.coupling)
        self.base_radius.copy_(self.base_radius.new_tensor(self._initial_radius))
        nn.init.zeros_(self.log_radius_gain)

    @property
    def radius(self) -> Tensor:
        """The radius of each class, (C,)."""
        log_gain = self.log_radius_gain
        radius = self.base_radius * as_dtype(log_gain, working_dtype(log_gain)).exp()
        return radius.clamp_max(max_radius(self.divergence, self.ambiguity))

    @property
    def covariance(self) -> Tensor:
        """The nominal covariances: (C, n, n); (n, n) if tied; the variances (C, n) if diagonal."""
        with without_autocast(self.loc.device):
            gaussians = self._gaussians(working_dtype(self.loc)).multiplied_out()
            if self.covariance_type == "diag":
                return gaussians.whitener.pow(-2)
            scale = gaussians.scale_tril()
            covariance = scale @ scale.mT
        return covariance[0] if self.covariance_type == "tied" else covariance

    def forward(self, x: Tensor) -> Tensor:
        """The optimistic log-density of each row under each class: (..., n) -> (..., C)."""
        with without_autocast(self.loc.device):
            return scoring.log_prob(x, *self._problem(x))

    def set_log_prob(self, xs: Tensor, mask: Tensor | None = None) -> Tensor:
        """The joint optimistic log-density of each set: (..., M, n) -> (..., C).

        `mask` (..., M) is True for the rows that count, for sets of unequal size.
        """
        with without_autocast(self.loc.device):
            gaussians, ball = self._problem(xs, "xs")
            return scoring.set_log_prob(xs, mask, gaussians.multiplied_out(), ball)

    def optimistic_gaussian(self, x: Tensor) -> MultivariateNormal:
        """The Gaussians that attain `self(x)`, with batch shape (..., C) and no gradient."""
        check_rows("x", x, self.in_features)
        return self.optimistic_set_gaussian(x.unsqueeze(-2))

    def optimistic_set_gaussian(self, xs: Tensor, mask: Tensor | None = None) -> MultivariateNormal:
        """The Gaussians that attain `set_log_prob`, with batch shape (..., C) and no gradient."""
        with without_autocast(self.loc.device):
            gaussians, ball = self._problem(xs, "xs")
            return scoring.maximiser(xs, mask, gaussians.multiplied_out(), ball)

    def extra_repr(self) -> str:
        options = self._options() | {"learn_radius": self.learn_radius, "solver": self.solver}
        del options["divergence"]
        return ", ".join(f"{key}={value!r}" for key, value in options.items())

    def _options(self) -> dict[str, Any]:
        keys = "in_features", "n_classes", "divergence", "ambiguity", "covariance_type"
        return {key: getattr(self, key) for key in keys}

    def _problem(self, x: Tensor, name: str = "x") -> tuple[FactoredGaussians, scoring.Ball]:
        check_rows(name, x, self.in_features, is_set=name == "xs")
        dtype = working_dtype(x, self.loc)
        radius = as_dtype(self.radius, dtype)
        ball = scoring.Ball(radius, self.divergence, self.ambiguity, self.solver)
        return self._gaussians(dtype), ball

    def _gaussians(self, dtype: torch.dtype) -> FactoredGaussians:
        loc, log_scale = as_dtype(self.loc, dtype), as_dtype(self.log_scale, dtype)
        half_log_det = log_scale.sum(-1)
        return FactoredGaussians(
            loc, log_scale.neg().exp(), self.coupling, half_log_det + half_log_det
        )

    def _state_for(self, chunks: Iterable[Gaussians]) -> dict[str, Tensor]:
        """The inverse of `_gaussians`, in this head's dtype, from successive groups of classes."""
        parts: dict[str, list[Tensor]] = defaultdict(list)
        worst_rounding = 0.0
        for loc, whitener, _ in chunks:
            precision = diagonal(whitener)
            values = {"loc": loc, "log_scale": -precision.log()}
            if self.coupling is not None:
                values["coupling"] = (whitener / precision.unsqueeze(-2)).tril_(-1)
            rounding = (loc.to(self.loc.dtype) - loc).abs().nan_to_num(posinf=0.0) * precision
            worst_rounding = max(worst_rounding, rounding.max().item())
            for name, value in values.items():
                parts[name].append(value.to(self.loc.dtype))
        state = {name: torch.cat(values) for name, values in parts.items()}
        scale = state["log_scale"].to(working_dtype(self.loc)).abs().exp()
        if not all(value.isfinite().all() for value in [scale, *state.values()]):
            raise ValueError(
                f"the means and deviations must fit in {self.loc.dtype}, but they overflow it. "
                "Rescale the data, or use dtype=torch.float64."
            )
        if worst_rounding > 0.1:
            warnings.warn(
                f"rounding to {self.loc.dtype} moves a mean by {worst_rounding:.2g} deviations. "
                "Centre the data, or use dtype=torch.float64.",
                stacklevel=3,
            )
        return state


class FisherRaoHead(OptimisticHead):
    r"""Scores a row under the most favourable Gaussian in a Fisher-Rao ball around each class.

    .. math:: \mathrm{score}_c(x) = \max \{ \log p(x) : d(p, N(\mu_c, \Sigma_c)) \le \rho_c \}

    Args:
        in_features: the number of features n.
        n_classes: the number of classes C.
        radius: a number, or one for each class. At 0 the score is the Gaussian log-density.
        ambiguity: what may move: "covariance", "mean" or "joint".
        covariance_type: the structure of the nominal covariances: "full", "tied" or "diag".
        learn_radius: train the logarithm of each radius too.
        solver: "exact", or "geodesic" for the paper's far slower Algorithm 1.

    Shape:
        (..., n) -> (..., C), in float32 at least.

    Example:
        >>> head = FisherRaoHead.from_moments(torch.zeros(1, 2), torch.eye(2)[None], radius=0.5)
        >>> round(head(torch.tensor([3.0, 0.0])).item(), 3)  # the nominal log-density is -6.338
        -4.361
    """

    divergence = "fisher_rao"

    def __init__(
        self,
        in_features: int,
        n_classes: int,
        radius: Radius = 0.5,
        *,
        ambiguity: str = "covariance",
        covariance_type: str = "full",
        learn_radius: bool = False,
        solver: str = "exact",
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        check_choice("solver", solver, ("exact", "geodesic"))
        if solver == "geodesic" and ambiguity != "covariance":
            raise ValueError(f'solver="geodesic" needs ambiguity="covariance"; got {ambiguity!r}')
        super().__init__(
            in_features,
            n_classes,
            radius,
            ambiguity=ambiguity,
            covariance_type=covariance_type,
            learn_radius=learn_radius,
            device=device,
            dtype=dtype,
        )
        self.solver = solver


class KLHead(OptimisticHead):
    r"""Scores a row under the most favourable Gaussian in a KL ball around each class.

    .. math:: \mathrm{score}_c(x) = \max \{ \log p(x) : KL(N(\mu_c, \Sigma_c) \| p) \le \rho_c \}

    It takes the arguments of `FisherRaoHead`, except `solver`, and has the same shapes.

    Example:
        >>> KLHead(8, 3, radius=0.1)(torch.randn(5, 8)).shape
        torch.Size([5, 3])
    """

    divergence = "kl"
