"""A classifier of sets for serving."""

from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from .._base.freezing import frozen_linear
from .._heads.frozen import FrozenHead
from .._saving.constants import ConstantsModule, check_can_be_frozen
from .._support.derivatives import is_plain_autograd
from .base import SetClassifier
from .terms import TERMS, layer_path, linear_terms


class FrozenSetQDA(ConstantsModule, SetClassifier):
    """What `SetQDA.freeze` makes. It scores as the original did, but skips terms without weight."""

    @torch.no_grad()
    def __init__(self, model: SetClassifier, head: FrozenHead) -> None:
        super().__init__()
        check_can_be_frozen(model)
        self.in_features, self.n_classes = model.in_features, model.n_classes
        self.ordered, self.head, layers = model.ordered, head, {}
        for name in linear_terms(self.ordered):
            width = TERMS[name].n_features(self.in_features, head.covariance_type == "full")
            layers[name] = frozen_linear(model.get_submodule(layer_path(name)), width, head.loc)
        self.tangent, self._views = layers.pop("tangent"), nn.ModuleDict(layers)
        buffers = dict(model.named_buffers(recurse=False))
        self._keep(buffers | {"_condition": model._present_condition()}, head.loc)
        self._derive()
        self.register_load_state_dict_post_hook(_after_loading)

    def _derive(self) -> None:
        names, weights = super()._counted_terms(), self._term_weights
        layers = [self.get_submodule(layer_path(name)) for name in names[1:]]
        says_something = [True, *(any(b.any() for b in layer.buffers()) for layer in layers)]
        pairs = zip(says_something, weights.tolist(), strict=True)
        self._counted = [k for k, (says, weight) in enumerate(pairs) if says and weight] or [1]

    def _scored(self, xs: Tensor, mask: Any, for_novelty: bool = False) -> dict[str, Tensor]:
        # One window's time is all overhead, of which inference mode saves a part.
        is_plain = is_plain_autograd() and not getattr(xs, "requires_grad", True)
        with torch.inference_mode() if is_plain else nullcontext():
            return super()._scored(xs, mask, for_novelty)

    def _counted_terms(self) -> list[str]:
        names = super()._counted_terms()
        return [names[k] for k in self._counted]

    def _constant(self, name: str, dtype: torch.dtype) -> Tensor:
        constant: Tensor = self._buffers[name].to(dtype)  # type: ignore[union-attr]
        return constant


def _after_loading(model: FrozenSetQDA, _: object) -> None:
    """The layers are loaded after the model's own buffers."""
    model._derive()
