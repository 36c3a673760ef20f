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
from .parameters import FreshScales, fresh_scales, fresh_variance, robust_radius, rounded_parameters

Device = torch.device | str | int | None

# Default covariances with more parameters than this get a warning.
_MOST_UNASKED_PARAMETERS = 10_000_000


class _Default(str):
    """A default argument that reads as its text, but that `is` tells from a user's own."""


DEFAULT_COVARIANCE_TYPE = _Default("full")


class OptimisticHead(Scorer, TrainableModule):
    """The parameters and the radius, which `FisherRaoHead` and `KLHead` share.

    The parameters describe whitening maps, not covariances. So every value is valid, scoring needs
    no n × n factorisation and no cache, and weight decay pulls towards the identity.
    """

    solver = "exact"
    log_scale: Tensor
    coupling: Tensor | None
    directions: Tensor | None
    base_radius: Tensor
    log_radius_gain: Tensor
    # This scale multiplies `log_scale`, `coupling` and `directions`; parameters.py says why.
    _pace: Tensor
    _initial_radius: list[float]  # the given radii, to which `reset_parameters` returns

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
        self.in_features = as_count("in_features", in_features)
        self.n_classes = as_count("n_classes", n_classes)
        self.rank = as_count("rank", rank)
        structure = structure_of(covariance_type)
        self.ambiguity = ambiguity
        self.covariance_type = str(covariance_type)  # A pickle must not name `_Default`.
        self.learn_radius = learn_radius

        like = torch.empty(0, device=device, dtype=dtype)
        if not like.is_floating_point():
            raise TypeError(f"dtype must be a floating-point type; got {dtype}")
        shapes = structure.parameter_shapes(self.n_classes, self.in_features, self.rank)
        if not like.is_meta:
            largest_bytes = max(map(math.prod, shapes.values())) * like.element_size()
            subject = f"A head of {n_classes} classes and {self.in_features} features"
            check_memory(subject, 2 * largest_bytes)  # A step needs a second tensor of that size.
        if covariance_type is DEFAULT_COVARIANCE_TYPE:
            _warn_if_huge(self.in_features, self.n_classes)
        for name in PARAMETER_NAMES:
            parameter = nn.Parameter(like.new_empty(shapes[name])) if name in shapes else None
            setattr(self, name, parameter)

        self._initial_radius = self._checked_radii(radius)
        # Without learn_radius the gain becomes a buffer, so that checkpoints move between the two.
        if learn_radius:
            self.log_radius_gain = nn.Parameter(like.new_empty(n_classes))
        self._register_buffers(like)
        self.reset_parameters()

    @classmethod
    def from_moments(
        cls, loc: Tensor, covariance: Tensor, radius: Radius | str = 0.5, **options: Any
    ) -> Self:
        """Return a head with these means (C, n) and covariances, with their dtype and device.

        `covariance` is (C, n, n); (n, n) with `covariance_type="tied"`; (C, n) with `"diag"`.
        It does not take `"lowrank"`.

        The means stay in the data's units, and so do an optimiser's steps on them. To train on,
        standardise the features first, or use `FlexibleQDA.from_data`, which rescales them.
        """
        covariance_type = options.setdefault("covariance_type", "full")
        dtype = check_moments(loc, covariance, covariance_type)
        gaussians = from_moments(
            loc.detach().cpu(), covariance.detach().cpu(), covariance_type, torch.float64
        )
        options.setdefault("device", loc.device)
        options.setdefault("dtype", dtype)
        n_classes, n = loc.shape
        head = cls(n, n_classes, radius, **options)
        state = rounded_parameters([gaussians.parameters()], head.in_features, head.loc.dtype)
        head.load_state_dict(head.state_dict() | state)
        return head

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Start again, from small random means, spherical covariances and the given radius."""
        scales = self._fresh_scales()
        nn.init.uniform_(self.loc, -scales.loc_bound, scales.loc_bound)
        radius = min(self._initial_radius)
        variance = fresh_variance(self.in_features, radius, self.divergence, self.ambiguity)
        nn.init.constant_(self.log_scale, math.log(variance) / 2 / scales.parameter_scale)
        if self.coupling is not None:
            nn.init.zeros_(self.coupling)
        if self.directions is not None:  # At zero they would get no gradient.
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
        """Return a `FrozenHead`, which gives the same scores from constants computed once."""
        return FrozenHead(self)

    def extra_repr(self) -> str:
        radius = "" if self.base_radius.is_meta else f", radius={summary(self.base_radius)}"
        return f"{super().extra_repr()}{radius}, learn_radius={self.learn_radius}"

    def _checked_radii(self, radius: Radius | str) -> list[float]:
        """Return the radius of each class as plain numbers, or raise if `radius` is not valid."""
        # Only a KL ball that moves the covariance gives the heavy tails that "robust" relies on.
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

    def _fresh_scales(self) -> FreshScales:
        return fresh_scales(self.in_features, STRUCTURES[self.covariance_type].is_shared)

    def _initial_buffers(self, like: Tensor) -> dict[str, Tensor]:
        radius = like.new_tensor(self._initial_radius)
        own = {
            "base_radius": radius,
            "log_radius_gain": torch.zeros_like(radius),
            "_pace": like.new_tensor(self._fresh_scales().parameter_scale),
        }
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
    """Return the names of the Gaussians' parameters, whatever has pruned or wrapped them since."""
    return [name for name in PARAMETER_NAMES if getattr(head, name) is not None]


def parameters_of(head: OptimisticHead, dtype: torch.dtype) -> Parameters:
    """Return the head's parameters in `dtype`, as a structure's `from_parameters` takes them."""
    coupling, directions = head.coupling, head.directions
    # Autograd must save no buffer, as DistributedDataParallel may write into it before `backward`.
    scale = head._pace.to(dtype, copy=True)
    return Parameters(
        loc=head.loc.to(dtype),
        log_scale=head.log_scale.to(dtype) * scale,
        coupling=None if coupling is None else coupling.to(dtype),
        directions=None if directions is None else directions.to(dtype),
        parameter_scale=scale,
    )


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

    Note:
        The covariances' parameters are multiplied by a small scale, so that they train at the rates
        that suit `nn.Linear`. It is 1 / √n in a fresh head, and about n^-0.75 after a fit or
        `from_moments`. A fresh full or diagonal head on 5 to 63 features has a *brake*: its scale
        is up to 12 times smaller, or one large step of SGD could switch off the few ReLUs before
        it. Adam needs no such scale, so there you may give these parameters a rate √n times the
        others', or 30 times under a brake.

        The scale is the buffer `_pace`, which a `state_dict` holds. Versions 0.3.0 and 0.4.0 had no
        brake. So if you saved only the parameters of a head that they trained from a fresh start,
        also load `_pace` as 1 / √n.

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
            2 + n / (8 ln² max(C, 10)), and suits `covariance_type="diag"` on 64 features or more,
            after batch normalisation and a ReLU, under plain cross-entropy. If the classes differ
            in size, weigh them in the loss by their inverse counts. It is refused with
            `ambiguity="mean"`.

    Shape:
        (..., n) -> (..., C), in float32 at least.

    Example:
        >>> head = KLHead(128, 10, radius="robust", covariance_type="diag")
        >>> head(torch.randn(5, 128)).shape, round(head.radius[0].item(), 2)
        (torch.Size([5, 10]), 5.02)
    """

    divergence = "kl"


def head_of(divergence: str) -> type[OptimisticHead]:
    """Return the class of head that measures its balls by this divergence."""
    check_choice("divergence", divergence, DIVERGENCES)
    return KLHead if divergence == "kl" else FisherRaoHead
