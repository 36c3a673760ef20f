"""The classifier for sets: an optimistic head, a temperature, priors and the tangent term."""

import math
from collections.abc import Mapping
from itertools import starmap
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._gaussians.set_scoring import set_blocks
from .._gaussians.sets import Sets, checked_mask
from .._heads.trainable import Device, OptimisticHead, head_of, parameter_names
from .._reading.backbones import Backbone
from .._reading.evaluation import Evaluation, Tally, checked_logits
from .._reading.progress import progress_bar
from .._reading.sets import SetBatch, SetReader, cuts, is_ragged, padded
from .._saving import header, writing
from .._saving.hugging_face import TrainableModule
from .._saving.linear_layers import linear_layer, linear_logits
from .._saving.versioned import initial_state, options_of
from .._support.checks import Radius, as_count, check_choice, max_radius, refuse_robust
from .._support.inputs import on_device
from .._support.numerics import fitting_on_cpu, without_autocast, working_dtype
from .._support.text import summary
from .fit import fitted_state
from .gathering import Gathered, gather
from .tangent import n_features, tangent_features


class SetQDA(TrainableModule):
    """Logits for sets of rows, (..., M, n) -> (..., C): M rows of n features each, rows first.

    It goes in place of pooling and `nn.Linear`. `from_data` fits one, with nothing to tune.

        logit = set_log_prob / size / temperature + log prior + tangent(set)

    The tangent term is linear in the set's mean and the logarithm of its covariance, or of its
    variances unless `covariance_type` is "full". It is 0 until a fit or training.

    Args:
        in_features: the number of features n.
        n_classes: the number of classes C.
        radius: a number, or one for each class. "auto" is 0.15 n for KL, and √n / 2 for Fisher-Rao.
        divergence: "kl" or "fisher_rao".
        covariance_type: "full", "tied" or "diag".

    Attributes:
        head: the `KLHead` or `FisherRaoHead`. After a fit, it sees standardised columns.
        tangent: the `nn.Linear` of the tangent term.

    Example:
        >>> y = torch.arange(60) % 2
        >>> xs = torch.randn(60, 30, 4) * (1 + 2 * y[:, None, None])  # only their spread differs
        >>> SetQDA.from_data(xs, y).predict([torch.randn(25, 4), 3 * torch.randn(40, 4)])
        tensor([0, 1])
    """

    head: OptimisticHead
    temperature: Tensor
    priors: Tensor
    # The head sees (x - center) · exp(log gain), and zeros in the columns that are not used.
    _center: Tensor
    _log_gain: Tensor
    _used_columns: Tensor
    _reference: Tensor  # for the tangent term's logarithms

    def __init__(
        self,
        in_features: int,
        n_classes: int,
        radius: Radius | str = "auto",
        *,
        divergence: str = "kl",
        covariance_type: str = "full",
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        check_choice("covariance_type", covariance_type, ("full", "tied", "diag"))
        kind, n = head_of(divergence), as_count("in_features", in_features)
        if isinstance(radius, str):
            refuse_robust(radius)
            check_choice("radius, if not a number,", radius, ("auto",))
            radius = 0.15 * n if divergence == "kl" else math.sqrt(n) / 2
            radius = min(radius, max_radius(divergence, "covariance"))
        like: dict[str, Any] = {"device": device, "dtype": dtype}
        self.head = kind(n, n_classes, radius, covariance_type=covariance_type, **like)
        self.in_features, self.n_classes = n, self.head.n_classes
        self._register_buffers(self.head.base_radius)
        self.tangent = linear_layer(n_features(self._reference), n_classes, self.priors)
        self._reset_tangent()

    @classmethod
    def from_data(
        cls,
        data: Any,
        y: Any = None,
        *,
        mask: Any = None,
        groups: Any = None,
        backbone: Backbone | None = None,
        progress: bool | None = None,
        **options: Any,
    ) -> Self:
        """A fitted model, on the device of the features. The arguments are those of `fit`.

        It finds n and C. Any argument of the constructor can be given as one of the `options`.
        """
        n, n_classes = options.pop("in_features", None), options.pop("n_classes", None)
        device = options.pop("device", None)
        # Wrong options should not wait for a long pass over the data.
        cls(1, 1, device="meta", **{k: v for k, v in options.items() if k != "radius"})
        found = gather(SetReader(n, n_classes, backbone, -100, progress), data, y, mask, groups)
        sizes = {
            "in_features": found.sets.anchor.shape[1],
            "n_classes": n_classes or int(found.labels.max()) + 1,
        }
        model = writing.blank(cls, options | sizes, found.device if device is None else device)
        return model._fit(found, progress)

    @classmethod
    def from_state_dict(cls, state: Mapping[str, Tensor]) -> Self:
        """The model that gave this `state_dict`, with its options, dtype and device."""
        if not isinstance(state, Mapping) or not {"_header", "_reference"} <= state.keys():
            raise ValueError(
                "state must come from SetQDA.state_dict(), with the keys '_header' and "
                "'_reference'. From a larger network's state, first remove the prefix of the keys."
            )
        saved, like = header.decode(state["_header"])[1], state["_reference"]
        keys = "in_features", "n_classes", "divergence", "covariance_type"
        model = writing.blank(cls, {k: saved[k] for k in keys} | {"dtype": like.dtype}, like.device)
        model.load_state_dict(state)
        return model

    def reset_parameters(self) -> None:
        """Forget any fit and any training."""
        self.head.reset_parameters()
        self._reset_tangent()
        self._reset_buffers()

    @property
    def radius(self) -> Tensor:
        """The radius of each class, (C,)."""
        return self.head.radius

    def forward(self, xs: Tensor, mask: Tensor | None = None) -> Tensor:
        """`mask` (..., M) is True for the rows that count. An empty set gets the log priors."""
        mask = checked_mask(xs, mask, self.in_features)
        dtype = working_dtype(xs, self.priors)
        gain, logits = self._log_gain.to(dtype).exp() * self._used_columns, []
        with without_autocast(xs.device):
            for rows, counts in set_blocks(xs, mask, self.n_classes):
                sets = Sets.of((rows.to(dtype) - self._center) * gain, counts)
                features = tangent_features(sets, self._reference.to(dtype))
                tangent = linear_logits(self.tangent, features) * (sets.size > 0)[:, None]
                logits.append(self.head(sets) / self.temperature + tangent)
        log_priors = self.priors.to(dtype).log()
        return (torch.cat(logits) + log_priors).view(*xs.shape[:-2], self.n_classes)

    def fit(
        self,
        data: Any,
        y: Any = None,
        *,
        mask: Any = None,
        groups: Any = None,
        backbone: Backbone | None = None,
        progress: bool | None = None,
    ) -> Self:
        """Fit in one pass over the data, at the model's radius. A fit that fails changes nothing.

        Args:
            data: with `y`, a tensor (sets, M, n) or a list of (M, n) of any lengths; or batches
                that start with (xs, y), or mappings with `labels`.
            y: a label for each set.
            mask: (sets, M), True for the rows that count; with batches, its key or position.
            groups: an id for each set, a number or text; with batches, their key or position. The
                sets of a group, such as a person's, are held out together.
            backbone: a network or function that turns a batch into features (sets, M, n). It runs
                in eval mode, without gradients.
            progress: show a bar: always, never, or (None) on a terminal once the work is long.
        """
        writing.check_writable(self, [*initial_state(self), *self._parameter_names()])
        reader = SetReader(self.in_features, self.n_classes, backbone, -100, progress)
        return self._fit(gather(reader, data, y, mask, groups), progress)

    def predict(self, xs: Any, mask: Any = None) -> Tensor:
        """The likeliest class of each set. `xs` may also be a list of sets of any lengths."""
        return checked_logits(self._logits(xs, mask), "xs", "set").argmax(-1)

    def predict_proba(self, xs: Any, mask: Any = None) -> Tensor:
        """Class probabilities, without gradients. `xs` is as for `predict`."""
        return self._logits(xs, mask).softmax(-1)

    def evaluate(
        self,
        loader: Any,
        y: Any = None,
        *,
        mask: Any = None,
        backbone: Backbone | None = None,
        progress: bool | None = None,
    ) -> Evaluation:
        """Accuracy and log loss over sets. The arguments are those of `fit`."""
        tally = Tally()

        def score(batch: SetBatch) -> None:
            logits = checked_logits(self._logits(batch.xs, batch.mask), "xs", "set")
            tally.add(logits, batch.about.labels, batch.about.weights, self.priors)

        reader = SetReader(self.in_features, self.n_classes, backbone, -100, progress)
        reader.read(loader, y, score, mask=mask)
        return tally.result()

    def extra_repr(self) -> str:
        names = () if self.priors.is_meta else ("radius", "temperature", "priors")
        return ", ".join(f"{name}={summary(getattr(self, name))}" for name in names)

    def _options(self) -> dict[str, Any]:
        return options_of(self.head)

    def _parameter_names(self) -> list[str]:
        of_head = (f"head.{name}" for name in parameter_names(self.head))
        return [*of_head, "tangent.weight", "tangent.bias"]

    def _initial_buffers(self, like: Tensor) -> dict[str, Tensor]:
        ones, is_full = like.new_ones(self.in_features), self.head.covariance_type == "full"
        return super()._initial_buffers(like) | {
            "temperature": like.new_ones(()),
            "priors": like.new_full((self.n_classes,), 1 / self.n_classes),
            "_center": torch.zeros_like(ones),
            "_log_gain": torch.zeros_like(ones),
            "_used_columns": ones,
            "_reference": ones.diag_embed() if is_full else ones.clone(),
        }

    def _reset_tangent(self) -> None:
        for parameter in self.tangent.parameters():
            nn.init.zeros_(parameter)

    @torch.no_grad()
    def _logits(self, xs: Any, mask: Any) -> Tensor:
        parts, device, logits = [(xs, mask)], self.priors.device, []
        if is_ragged(xs):
            parts = [(xs[cut], None if mask is None else mask[cut]) for cut in cuts(xs)]
        for sets, counts in starmap(padded, parts):
            counts = None if counts is None else counts.to(device)
            logits.append(self(on_device(sets, device), counts))
        return torch.cat(logits)

    def _fit(self, data: Gathered, progress: bool | None) -> Self:
        with fitting_on_cpu(), progress_bar("Fitting", 1, progress) as bar:
            with torch.random.fork_rng(devices=[]):
                state = fitted_state(data, self.head, self.priors.dtype, bar.update)
            bar.update(1 - bar.n)
        state["head.base_radius"] = self.radius.detach().clone()  # not rounded to float32
        writing.write(self, state)
        return self
