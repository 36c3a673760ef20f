"""The classifier: an optimistic head, a temperature and class priors."""

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from .._fitting.batches import Backbone, progress_bar, read_blocks
from .._fitting.covariances import NAMED_ESTIMATORS, TARGETS, Estimator
from .._fitting.distributed import fit_on_all_ranks
from .._fitting.selection import Request, select
from .._fitting.statistics import ClassStatistics, FitStatistics
from .._support.checks import Radius, as_number, check_ball, check_choice
from .._support.formats import check_same_options
from .._support.inputs import as_tensor
from .._support.numerics import without_autocast, working_dtype
from . import header
from .classifier import Classifier, logits_at_any_distance
from .frozen import FrozenQDA
from .heads import DEFAULT_RANK, Device, FisherRaoHead, KLHead, OptimisticHead
from .rounding import rounded_parameters
from .versioned import saved_header


class Evaluation(NamedTuple):
    accuracy: float  # from 0 to 1
    log_loss: float  # in nats, the mean over the rows


class FlexibleQDA(Classifier):
    """A Gaussian classifier whose logits are `optimistic log-density / temperature + log prior`.

    Fit it in closed form with `fit`, train it like any other layer, or do one and then the other.
    `fit` chooses each "auto" setting from held-out training rows, and keeps the others. The values
    in use are the attributes `radius`, `temperature`, `pooling`, `shrinkage`, `shrinkage_target`
    and `priors`.

    Args:
        in_features: the number of features n.
        n_classes: the number of classes C.
        divergence: "fisher_rao" or "kl".
        ambiguity: what may move: "covariance", "mean" or "joint".
        radius: a number, or one for each class. "auto" is 0.5 until a fit.
        covariance_estimator: "auto", "ledoit_wolf", "empirical", or one of `estimators`.
        pooling: from 0 to 1, how far each covariance moves to the pooled within-class one.
        temperature: above 0. "auto" is 1 until a fit.
        covariance_type: "full", "tied" or "diag".
        priors: a weight for each class. By default, the class frequencies of the fit.

    Shape:
        (..., n) -> (..., C), in float32 at least.

    Example:
        >>> x, y = torch.tensor([[0.0], [1], [2], [8], [9], [11]]), torch.tensor([0, 0, 0, 1, 1, 1])
        >>> FlexibleQDA(1, 2).fit([(x, y)]).predict(torch.tensor([[1.5], [7.0]]))
        tensor([0, 1])
    """

    head: OptimisticHead
    pooling: Tensor
    shrinkage: Tensor
    _target_index: Tensor
    _FORMAT_1_BUFFERS = "priors", "temperature", "pooling", "shrinkage", "_target_index"

    def __init__(
        self,
        in_features: int,
        n_classes: int,
        *,
        divergence: str = "fisher_rao",
        ambiguity: str = "covariance",
        radius: Radius | str = "auto",
        covariance_estimator: Estimator = "auto",
        pooling: float | str = "auto",
        temperature: float | str = "auto",
        covariance_type: str = "full",
        rank: int = DEFAULT_RANK,
        priors: Sequence[float] | Tensor | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        check_ball(divergence, ambiguity)
        if isinstance(radius, str):
            check_choice("radius, if not a number,", radius, ("auto",))
        if not callable(covariance_estimator) or isinstance(covariance_estimator, type):
            name = "covariance_estimator, if not a callable such as estimators.Ridge(0.1),"
            check_choice(name, covariance_estimator, NAMED_ESTIMATORS)
        self.head = (KLHead if divergence == "kl" else FisherRaoHead)(
            in_features,
            n_classes,
            0.5 if isinstance(radius, str) else radius,
            ambiguity=ambiguity,
            covariance_type=covariance_type,
            rank=rank,
            device=device,
            dtype=dtype,
        )
        self.in_features, self.n_classes = self.head.in_features, self.head.n_classes
        radii = torch.tensor(self.head._initial_radius, dtype=torch.float64, device="cpu")
        self._request = Request(
            divergence,
            ambiguity,
            covariance_estimator,
            None if isinstance(radius, str) else radii,
            None if _is_auto(pooling) else as_number("pooling", pooling, high=1),
            None if _is_auto(temperature) else as_number("temperature", temperature, positive=True),
        )
        self._given_priors = None if priors is None else _as_priors(priors, self.n_classes)
        self._register_buffers(self.head.base_radius)

    @classmethod
    def from_state_dict(cls, state: Mapping[str, Tensor]) -> Self:
        """The model that gave this `state_dict`, with its options, dtype and device.

        Its settings count as "auto" for a later `fit`.
        """
        if not isinstance(state, Mapping) or not {"priors", "head.loc"} <= state.keys():
            raise ValueError(
                "state must come from FlexibleQDA.state_dict(), with the keys 'priors' and "
                "'head.loc'. From a larger network's state, first remove the prefix of the keys."
            )
        if (found := saved_header(state)) is None:
            raise ValueError("state must come from FlexibleQDA.state_dict(), but it has no header")
        options, loc = header.decode(found)[1], state["head.loc"]
        options["rank"] = options["rank"] or DEFAULT_RANK
        del options["normalize"], options["linear"]
        model = cls(**options, device="meta", dtype=loc.dtype).to_empty(device=loc.device)
        model.load_state_dict(state)
        return model

    def reset_parameters(self) -> None:
        """Forget any fit and any training."""
        self.head.reset_parameters()
        self._reset_buffers()

    @property
    def radius(self) -> Tensor:
        """The radius of each class, (C,)."""
        return self.head.radius

    @property
    def shrinkage_target(self) -> str | None:
        """What `covariance_estimator="auto"` shrank towards: "diagonal" or "spherical"."""
        return TARGETS[round(self._target_index.item())] if self.shrinkage > 0 else None

    @torch.inference_mode(False)
    @torch.no_grad()
    def fit(
        self,
        data: Iterable[Any] | ClassStatistics,
        *,
        backbone: Backbone | None = None,
        distributed: bool = False,
        progress: bool | None = None,
    ) -> "FlexibleQDA":
        """Fit in one pass over the data. A fit that fails changes nothing.

        Args:
            data: batches of (x, y), or statistics gathered earlier.
            backbone: a network that turns x into features. It runs in eval mode, without
                gradients, on its own device.
            distributed: merge the data of all ranks of `torch.distributed`.
            progress: show a bar: always, never, or (None) once the work has proved long.
        """

        def gather() -> ClassStatistics:
            return self._gather(data, backbone, distributed, progress)

        def finish(stats: ClassStatistics) -> tuple[dict[str, Tensor], list[int]]:
            return self._fitted_state(stats, progress)

        if distributed:
            state, empty = fit_on_all_ranks(gather, finish, self._options())
        else:
            state, empty = finish(gather())
        if empty:
            listed = ", ".join(map(str, empty[:10])) + ", ..." * (len(empty) > 10)
            message = f"there are no rows of class {listed}, which will never be predicted"
            warnings.warn(message, stacklevel=4)
        # In place, so that an optimiser made earlier still holds the parameters.
        with torch.inference_mode(self.head.loc.is_inference()):
            self.load_state_dict(state, strict=False)
        return self

    def freeze(self) -> FrozenQDA:
        """A module for serving: the same scores, from constants that are computed once."""
        return FrozenQDA(self, self.head.freeze())

    @torch.no_grad()
    def evaluate(
        self,
        loader: Iterable[Any],
        *,
        backbone: Backbone | None = None,
        progress: bool | None = None,
    ) -> Evaluation:
        """Accuracy and log loss over batches of (x, y). The arguments are those of `fit`."""
        rows, correct, loss = 0, 0, 0.0

        def score(x: Tensor, labels: Tensor) -> None:
            nonlocal rows, correct, loss
            log_proba = logits_at_any_distance(self, x).log_softmax(-1).cpu().double()
            log_proba[:, self.priors.cpu() == 0] = -math.inf
            rows += len(labels)
            correct += int((log_proba.argmax(-1) == labels).sum())
            loss -= log_proba.gather(1, labels.unsqueeze(1)).sum().item()

        read_blocks(loader, backbone, self.in_features, self.n_classes, progress, score)
        if rows == 0:
            raise ValueError("loader must hold at least one row, but it is empty")
        return Evaluation(correct / rows, loss / rows)

    def extra_repr(self) -> str:
        if self.temperature.is_meta:
            return ""
        names = "temperature", "pooling", "shrinkage"
        return ", ".join(f"{name}={getattr(self, name).item():.3g}" for name in names)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_request": self._request._asdict()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        request = state["_request"]
        request = Request(**request) if isinstance(request, dict) else request
        super().__setstate__(state | {"_request": request})

    def _upgrade_attributes(self) -> None:
        self._target_index = self._target_index.to(self.priors)

    def _initial_buffers(self, like: Tensor) -> dict[str, Tensor]:
        uniform = like.new_full((self.n_classes,), 1 / self.n_classes)
        return super()._initial_buffers(like) | {
            "priors": uniform
            if self._given_priors is None
            else self._given_priors.to(like, copy=True),
            "temperature": like.new_tensor(self._request.temperature or 1.0),
            "pooling": like.new_tensor(self._request.pooling or 0.0),
            "shrinkage": like.new_zeros(()),
            "_target_index": like.new_zeros(()),
        }

    def _log_prior(self) -> Tensor:
        return self.priors.to(working_dtype(self.priors)).log()

    def _farthest_row(self) -> Tensor:
        dtype = working_dtype(self.head.loc)
        deviation = self.head.log_scale.to(dtype).amin(0).exp()
        return torch.finfo(dtype).max ** 0.375 * deviation + self.head.loc.to(dtype).abs().amax(0)

    def _gather(
        self,
        data: Iterable[Any] | ClassStatistics,
        backbone: Backbone | None,
        distributed: bool,
        progress: bool | None,
    ) -> ClassStatistics:
        n, n_classes, covariance_type = self.in_features, self.n_classes, self.head.covariance_type
        if not isinstance(data, ClassStatistics):
            stats = FitStatistics(
                n,
                n_classes,
                covariance_type,
                ledoit_wolf=self._request.estimator == "ledoit_wolf",
                searches=self._request.is_open,
                distributed=distributed,
            )
            read_blocks(data, backbone, n, n_classes, progress, stats.add_block)
            return stats
        if backbone is not None:
            raise ValueError(
                "backbone must be None with ClassStatistics, which hold features already"
            )
        expected: dict[str, Any] = {"in_features": n, "n_classes": n_classes}
        if data.covariance_type != "full":
            expected["covariance_type"] = covariance_type
        check_same_options(data._options(), expected, "data")
        return data

    def _fitted_state(
        self, stats: ClassStatistics, progress: bool | None
    ) -> tuple[dict[str, Tensor], list[int]]:
        """A `state_dict` for these statistics, and the classes that have no rows."""
        moments, present = stats._moments, stats.counts > 0
        if not present.any():
            raise ValueError("data must hold at least one row of positive weight, but it is empty")
        priors = stats.counts if self._given_priors is None else self._given_priors * present
        if not priors.any():
            raise ValueError("priors must be above 0 for at least one class that has rows")
        if moments.covariance_type != self.head.covariance_type:
            moments = moments.reduced_to(self.head.covariance_type)

        with progress_bar(None, "Fitting", progress) as bar, without_autocast(priors.device):
            gaussians, blend, radius, temperature = select(
                moments, stats._sample, self._request, bar.update
            )
            head = rounded_parameters(gaussians, self.head.loc.dtype)
        head |= {"base_radius": radius, "log_radius_gain": torch.zeros_like(radius)}
        state = {f"head.{name}": value for name, value in head.items()}
        state["priors"] = priors / priors.sum()
        state["temperature"] = priors.new_tensor(temperature)
        state["pooling"] = priors.new_tensor(blend.pooling)
        state["shrinkage"] = priors.new_tensor(blend.shrinkage)
        state["_target_index"] = priors.new_tensor(TARGETS.index(blend.target))
        return state, (~present).nonzero()[:, 0].tolist()


def _is_auto(setting: Any) -> bool:
    return isinstance(setting, str) and setting == "auto"


def _as_priors(priors: Any, n_classes: int) -> Tensor:
    values = as_tensor("priors", priors).detach().to("cpu").double()
    if values.shape != (n_classes,):
        raise ValueError(
            f"priors must have shape ({n_classes},), one for each class; got {tuple(values.shape)}"
        )
    if not (values.isfinite().all() and (values >= 0).all() and values.any()):
        raise ValueError(
            "priors must be finite, not negative and not all 0; got values from "
            f"{values.min():g} to {values.max():g}"
        )
    return values / values.sum()
