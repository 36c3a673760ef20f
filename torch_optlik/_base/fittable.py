"""What `FlexibleQDA` and `SetQDA` share: taking in a fit or a saved state, and the radius."""

from collections.abc import Mapping
from dataclasses import astuple
from typing import Any, Self

import torch
from torch import Tensor

from .._heads.trainable import OptimisticHead, parameter_names
from .._held_out.report import Report
from .._saving import header, writing
from .._saving.fingerprints import FINGERPRINT_LENGTH, fingerprint_of
from .._saving.hugging_face import TrainableModule
from .._saving.versioned import initial_state, saved_header
from .._support.checks import Radius, refuse_robust
from .predictor import Predictor
from .staleness import Condition, changes_since, present_condition


class Fittable(Predictor, TrainableModule):
    head: OptimisticHead
    _mark: Tensor  # a row for each parameter, which shows if it has changed since the fit
    _report: tuple[Any, ...] | None = None  # plain values, so that a pickle names no private class
    _name: str  # the public class's

    @classmethod
    def from_state_dict(cls, state: Mapping[str, Tensor]) -> Self:
        """The model that gave this `state_dict`, with its options, dtype and device.

        A later `fit` counts the priors, and the settings of a `FlexibleQDA`, as not given.
        """
        found = saved_header(state) if isinstance(state, Mapping) else None
        if found is None or not {"priors", "head.loc"} <= state.keys():
            raise ValueError(
                f"state must come from {cls._name}.state_dict(), with the keys '_header', 'priors' "
                "and 'head.loc'. From a larger network's state, remove the prefix of the keys."
            )
        if (name := "SetQDA" if "tangent.weight" in state else "FlexibleQDA") != cls._name:
            raise ValueError(f"state is of a {name}. Load it with {name}.from_state_dict.")
        if "head.log_scale" not in state:
            raise ValueError("state is of a frozen model. Save the original's, and freeze it anew.")
        options, loc = cls._arguments(header.decode(found)[1]), state["head.loc"]
        model = writing.blank(cls, options | {"dtype": loc.dtype}, loc.device)
        model.load_state_dict(state)
        if not loc.is_meta:
            model.head._initial_radius = model.head.base_radius.tolist()
        model._after_from_state_dict()
        return model

    @property
    def report(self) -> Report | None:
        """What the last fit did; None before one, and after loading a `state_dict`."""
        return None if self._report is None else Report(*self._report)

    @property
    def radius(self) -> Tensor:
        """The radius of each class, (C,). This is a copy: to change it, assign to `radius`.

        The new radius then counts as given, for later fits and resets.
        """
        return self.head.radius

    @radius.setter
    def radius(self, radius: Radius) -> None:
        refuse_robust(radius)
        if isinstance(radius, str):
            raise ValueError(
                f"an assigned radius must be a number, or one for each class; got {radius!r}. "
                f'Only the constructor and from_data take "auto": make a new {self._name} with '
                'radius="auto", and fit that.'
            )
        self.head.radius = radius
        self._keep_radius()

    @classmethod
    def _arguments(cls, saved: dict[str, Any]) -> dict[str, Any]:
        """The constructor's, from the options in a header."""
        raise NotImplementedError

    def _after_from_state_dict(self) -> None:
        """Set the attributes that follow from the values."""

    def _keep_radius(self) -> None:
        """Count the head's radius as given."""
        raise NotImplementedError

    def _linear_layers(self) -> list[str]:
        raise NotImplementedError

    def _parameter_names(self) -> list[str]:
        """As the constructor made them, whatever has wrapped them since."""
        of_layers = (f"{k}.{name}" for k in self._linear_layers() for name in ("weight", "bias"))
        return [*(f"head.{name}" for name in parameter_names(self.head)), *of_layers]

    def _check_can_be_fitted(self) -> None:
        writing.check_writable(self, [*initial_state(self), *self._parameter_names()])

    def _install(self, state: dict[str, Tensor], report: Report) -> None:
        """Buffers that the fit's `state` leaves out take their initial values."""
        writing.write(self, initial_state(self) | state)
        marks = [fingerprint_of(writing.tensor_at(self, name)) for name in self._parameter_names()]
        writing.write(self, {"_mark": torch.stack([mark.to(self._mark) for mark in marks])})
        self._report = astuple(report)

    def _initial_buffers(self, like: Tensor) -> dict[str, Tensor]:
        return super()._initial_buffers(like) | {
            "_center": like.new_zeros(self.in_features),
            "_condition": like.new_tensor(Condition.UNFITTED),
            "_mark": like.new_zeros(len(self._parameter_names()), FINGERPRINT_LENGTH),
        }

    def _reset_buffers(self) -> None:
        super()._reset_buffers()
        self._report = None

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        state, prefix, *_ = args
        super()._load_from_state_dict(*args, **kwargs)
        if prefix + "head.loc" in state:
            self._report = None

    def _present_condition(self) -> Tensor:
        changes = changes_since(self, self._parameter_names(), self._mark)
        return present_condition(self._condition, changes)
