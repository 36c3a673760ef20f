"""A classifier of sets for serving."""

from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from .._base.freezing import frozen_linear
from .._heads.frozen import FrozenHead
from .._saving.constants import ConstantsModule, check_can_be_frozen
from .._support.derivatives import is_plain_autograd
from .base import SetClassifier
from .terms import linear_terms


class FrozenSetQDA(ConstantsModule, SetClassifier):
    """What `SetQDA.freeze` makes. It gives the same logits, and skips terms without weight."""

    _counted: list[int]  # the positions, among the weights, of the terms that must be computed

    @torch.no_grad()
    def __init__(self, model: SetClassifier, head: FrozenHead) -> None:
        super().__init__()
        check_can_be_frozen(model)
        self.in_features = model.in_features
        self.n_classes = model.n_classes
        self.ordered = model.ordered
        self.head = head
        for term in linear_terms(self.ordered):
            n_features = term.n_features(self.in_features, head.covariance_type == "full")
            layer = frozen_linear(model.get_submodule(term.layer_path), n_features, head.loc)
            self._add_layer(term, layer)
        buffers = dict(model.named_buffers(recurse=False))
        del buffers["_fitted_radius"]  # A frozen model's radius cannot change.
        self._keep(buffers | {"_condition": model._present_condition()}, head.loc)
        self._derive()
        self.register_load_state_dict_post_hook(_after_loading)

    def _derive(self) -> None:
        """Find the terms that must be computed: those with a weight, unless their layer is 0."""
        head_weight, *linear_weights = self._term_weights.tolist()
        self._counted = [0] if head_weight else []
        for position, term in enumerate(linear_terms(self.ordered)):
            layer = self.get_submodule(term.layer_path)
            if linear_weights[position] and any(buffer.any() for buffer in layer.buffers()):
                self._counted.append(1 + position)

    def _computed_terms(self) -> list[str]:
        names = self._term_names()
        return [names[position] for position in self._counted]

    def _evidence(
        self, xs: Tensor, mask: Any, with_strangeness: bool = False
    ) -> tuple[Tensor, dict[str, Tensor]]:
        # One window's time is all overhead, of which inference mode saves a part.
        needs_no_gradient = is_plain_autograd() and not getattr(xs, "requires_grad", True)
        with torch.inference_mode() if needs_no_gradient else nullcontext():
            return super()._evidence(xs, mask, with_strangeness)

    def _constant(self, name: str, dtype: torch.dtype) -> Tensor:
        """Return the buffer itself, since nothing writes into a frozen model."""
        constant: Tensor = self._buffers[name].to(dtype)  # type: ignore[union-attr]
        return constant


def _after_loading(model: FrozenSetQDA, _: object) -> None:
    """Find the computed terms again, since the layers are loaded after the model's own buffers.

    Pickles name this function.
    """
    model._derive()
