"""Optimistic Gaussian likelihoods as trainable modules."""

import math
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._gaussians import (
    DEFAULT_RANK,
    STRUCTURES,
    check_moments,
    from_moments,
    structure_of,
)
from .._gaussians.base import PARAMETER_NAMES, Gaussians, Parameters
from .._saving.hugging_face import TrainableModule
from .._support.checks import (
    DIVERGENCES,
    Radius,
    as_class_radii,
    as_count,
    check_ball,
    check_choice,
    check_memory,
    max_radius,
    warn,
)
from .._support.numerics import working_dtype
from .._support.text import summary
from .base import Scorer
from .frozen import FrozenHead
from .parameters import fresh_scales, fresh_variance, robust_radius, rounded_parameters

Device = torch.device | str | int | None

# Default covariances with more parameters than this get a warning.
_MOST_UNASKED_PARAMETERS = 10_000_000


class _Default(str):
    """A default argument that reads as its text, but that `is` tells from a user's own."""


DEFAULT_COVARIANCE_TYPE = _Default("full")


class OptimisticHead(Scorer, TrainableModule):
    """What the two heads share.

    The parameters describe whitening maps, not covariances. So every value is valid, scoring needs
    no n × n factorisation and no cache, and weight decay pulls towards the identity.
    """

    solver = "exact"
    log_scale: Tensor
    coupling: Tensor | None
    directions: Tensor | None
    base_radius: Tensor
    log_radius_gain: Tensor
    _pace: Tensor  # multiplies `log_scale`, `coupling` and `directions`: see parameters.py

    def __init__(
        self,
        in_features: int,
        n_classes: int,
        radius: Radius | str = 0.5,
        *,
        ambiguity: str = "covariance",
        covariance_type: str = DEFAULT_COVARIANCE_TYPE,
        rank: int = DEFAULT_RANK,
        learn_radius: bool = False,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        check_ball(self.divergence, ambiguity)
        self.in_features = n = as_count("in_features", in_features)
        self.n_classes = as_count("n_classes", n_classes)
        self.rank = as_count("rank", rank)
        shapes = structure_of(covariance_type).parameter_shapes(self.n_classes, n, self.rank)
        self.ambiguity = ambiguity
        self.covariance_type = str(covariance_type)  # a pickle must not name `_Default`
        self.learn_radius = learn_radius
        like = torch.empty(0, device=device, dtype=dtype)
        if not like.is_floating_point():
            raise TypeError(f"dtype must be a floating-point type; got {dtype}")
        if not like.is_meta:
            elements = max(map(math.prod, shapes.values()))
            subject = f"A head of {n_classes} classes and {n} features"
            check_memory(subject, 2 * elements * like.element_size())
        if covariance_type is DEFAULT_COVARIANCE_TYPE:
            _warn_if_huge(n, self.n_classes)
        for name in PARAMETER_NAMES:
            empty = nn.Parameter(like.new_empty(shapes[name])) if name in shapes else None
            setattr(self, name, empty)

        self._initial_radius = self._checked_radii(radius)
        # The same keys with and without learn_radius, so that checkpoints move between the two.
        if learn_radius:
            self.log_radius_gain = nn.Parameter(like.new_empty(n_classes))
        self._register_buffers(like)
        self.reset_parameters()

    @classmethod
    def from_moments(
        cls, loc: Tensor, covariance: Tensor, radius: Radius | str = 0.5, **options: Any
    ) -> Self:
        """A head with these means (C, n) and covariances, on their device and in their dtype.

        `covariance` is (C, n, n); (n, n) with `covariance_type="tied"`; (C, n) with `"diag"`.
        It does not take `"lowrank"`.

        The means stay in the data's units, and so do an optimiser's steps on them. To train on,
        standardise the features first, or use `FlexibleQDA.from_data`, which rescales them.
        """
        covariance_type = options.setdefault("covariance_type", "full")
        dtype = check_moments(loc, covariance, covariance_type)
        moments = loc.detach().cpu(), covariance.detach().cpu()
        gaussians = from_moments(*moments, covariance_type, torch.float64)
        options.setdefault("device", loc.device)
        options.setdefault("dtype", dtype)
        head = cls(loc.shape[1], loc.shape[0], radius, **options)
        state = rounded_parameters([gaussians.parameters()], head.in_features, head.loc.dtype)
        head.load_state_dict(head.state_dict() | state)
        return head

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Small random means, spherical covariances, and the given radius."""
        n, radius = self.in_features, min(self._initial_radius)
        bound, scale = self._fresh_scales()
        nn.init.uniform_(self.loc, -bound, bound)
        variance = fresh_variance(n, radius, self.divergence, self.ambiguity)
        nn.init.constant_(self.log_scale, math.log(variance) / 2 / scale)
        if self.coupling is not None:
            nn.init.zeros_(self.coupling)
        if self.directions is not None:  # at zero they would get no gradient
            nn.init.normal_(self.directions, std=0.05)
        self._reset_buffers()

    @property
    def radius(self) -> Tensor:
        """The radius of each class, (C,). This is a copy: to change it, assign to `radius`.

        That takes what the constructor does, and writes in place, so an optimiser can go on. A
        learnt radius starts again from there, and `reset_parameters` returns to it.
        """
        cap = max_radius(self.divergence, self.ambiguity)
        log_gain = self.log_radius_gain.to(working_dtype(self.log_radius_gain))
        if not self.learn_radius:
            return (self.base_radius * log_gain.exp()).clamp_max(cap)
        # Far beyond the cap the gain would overflow, and its gradient be NaN. The buffer is copied
        # for the reason that `parameters_of` gives.
        radius = self.base_radius.clone() * log_gain.clamp_max(80).exp()
        # From torch 2.14 on, a clamp would give no gradient to a radius that starts at the cap.
        return radius.masked_fill(radius > cap, cap)

    @radius.setter
    def radius(self, radius: Radius | str) -> None:
        self._initial_radius = self._checked_radii(radius)
        with torch.no_grad():
            self.base_radius.copy_(self.base_radius.new_tensor(self._initial_radius))
            self.log_radius_gain.zero_()

    def freeze(self) -> FrozenHead:
        """A `FrozenHead` for serving: the same scores, from constants that are computed once."""
        return FrozenHead(self)

    def extra_repr(self) -> str:
        radius = "" if self.base_radius.is_meta else f", radius={summary(self.base_radius)}"
        return f"{super().extra_repr()}{radius}, learn_radius={self.learn_radius}"

    def _checked_radii(self, radius: Radius | str) -> list[float]:
        has_heavy_tails = self.divergence == "kl" and self.ambiguity != "mean"
        if has_heavy_tails and isinstance(radius, str):
            check_choice("radius, if not a number,", radius, ("robust",))
            radius = robust_radius(self.in_features, self.n_classes)
        on_cpu = torch.empty(self.n_classes, dtype=torch.float64, device="cpu")
        radii = as_class_radii(radius, on_cpu, max_radius(self.divergence, self.ambiguity))
        if self.learn_radius and not radii.all():
            raise ValueError(
                "radius must be above 0 with learn_radius=True, which scales it; got 0"
            )
        return radii.tolist()

    def _gaussians(self, dtype: torch.dtype) -> Gaussians:
        return STRUCTURES[self.covariance_type].from_parameters(parameters_of(self, dtype))

    def _fresh_scales(self) -> tuple[float, float]:
        return fresh_scales(self.in_features, STRUCTURES[self.covariance_type].is_shared)

    def _initial_buffers(self, like: Tensor) -> dict[str, Tensor]:
        radius = like.new_tensor(self._initial_radius)
        own = {"base_radius": radius, "log_radius_gain": torch.zeros_like(radius)}
        own["_pace"] = like.new_tensor(self._fresh_scales()[1])
        return own | super()._initial_buffers(like)


def _warn_if_huge(n: int, n_classes: int) -> None:
    """Warn if the full covariances that a user gets by default would be very large."""
    count = n_classes * n * n
    if count > _MOST_UNASKED_PARAMETERS:
        warn(
            f"the default full covariances of {n_classes} classes in {n} features take "
            f"{count / 1e6:.0f} million parameters, and will be slow. For the features of a "
            'network, use covariance_type="lowrank". To keep them without this warning, give '
            'covariance_type="full".'
        )


def parameter_names(head: OptimisticHead) -> list[str]:
    """Of its Gaussians, as the constructor made them, whatever has wrapped them since."""
    return [name for name in PARAMETER_NAMES if getattr(head, name) is not None]


def parameters_of(head: OptimisticHead, dtype: torch.dtype) -> Parameters:
    tensors = head.loc, head.log_scale, head.coupling, head.directions
    cast: list[Any] = [None if tensor is None else tensor.to(dtype) for tensor in tensors]
    loc, log_scale, coupling, directions = cast
    # Autograd must save no buffer, as DistributedDataParallel may write into it before `backward`.
    scale = head._pace.to(dtype, copy=True)
    return Parameters(loc, log_scale * scale, coupling, directions, scale)


class FisherRaoHead(OptimisticHead):
    r"""Scores a row under the most favourable Gaussian in a Fisher-Rao ball around each class.

    .. math:: \mathrm{score}_c(x) = \max \{ \log p(x) : d(p, N(\mu_c, \Sigma_c)) \le \rho_c \}

    Train it with a softmax loss, as you would `nn.Linear`; for other losses, use `LogOddsHead`.

    Args:
        in_features: the number of features n.
        n_classes: the number of classes C.
        radius: a number, or one for each class. At 0 the score is the Gaussian log-density.
            `head.radius = value` changes it later.
        ambiguity: what may move: "covariance", "mean" or "joint".
        covariance_type: the structure of the estimated covariances: "full", "tied", "diag", or
            "lowrank", which is one shared covariance plus a few directions for each class. If none
            is given, and full covariances take over 10 million parameters, a warning says so.
        rank: how many directions each class has, if "lowrank".
        learn_radius: train the logarithm of each radius too.
        solver: "exact", or "geodesic" for the paper's far slower Algorithm 1.

    Attributes:
        loc: the means, (C, n).
        log_scale, coupling, directions: the parameters of the covariances, where the structure has
            them. They are stored in units of their own: read `covariance`, and set it with
            `from_moments`.
        log_radius_gain: the logarithm of each radius over the given one; a parameter if learnt.

    Shape:
        (..., n) -> (..., C), in float32 at least.

    Example:
        >>> head = FisherRaoHead.from_moments(torch.zeros(1, 2), torch.eye(2)[None], radius=0.5)
        >>> round(head(torch.tensor([3.0, 0.0])).item(), 3)  # the plain log-density is -6.338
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
        covariance_type: str = DEFAULT_COVARIANCE_TYPE,
        rank: int = DEFAULT_RANK,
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
            rank=rank,
            learn_radius=learn_radius,
            device=device,
            dtype=dtype,
        )
        self.solver = solver


class KLHead(OptimisticHead):
    r"""Scores a row under the most favourable Gaussian in a KL ball around each class.

    .. math:: \mathrm{score}_c(x) = \max \{ \log p(x) : KL(N(\mu_c, \Sigma_c) \| p) \le \rho_c \}

    It has the attributes of `FisherRaoHead`. A radius of d² / 2 here is about a radius of d there.

    Args:
        in_features, n_classes, ambiguity, covariance_type, rank, learn_radius: as for
            `FisherRaoHead`.
        radius: a number, one for each class, or "robust" for labels that may be wrong. That becomes
            2 + n / (8 ln² max(C, 10)), and suits `covariance_type="diag"` on 64 features or more.
            If the classes differ in size, weigh them in the loss by their inverse counts. It is
            refused with `ambiguity="mean"`.

    Shape:
        (..., n) -> (..., C), in float32 at least.

    Example:
        >>> head = KLHead(128, 10, radius="robust", covariance_type="diag")
        >>> head(torch.randn(5, 128)).shape, round(head.radius[0].item(), 2)
        (torch.Size([5, 10]), 5.02)
    """

    divergence = "kl"


def head_of(divergence: str) -> type[OptimisticHead]:
    check_choice("divergence", divergence, DIVERGENCES)
    return KLHead if divergence == "kl" else FisherRaoHead
