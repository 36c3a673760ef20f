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
    """A classifier with parameters, which a fit sets and which training may then change.

    A subclass runs its own fit, and hands the result to `_install`.
    """

    head: OptimisticHead
    # Each row is a parameter's fingerprint, which shows whether it has changed since the fit.
    _mark: Tensor
    # The report's fields are held as plain values, so that a pickle names no further class.
    _report: tuple[Any, ...] | None = None
    # Messages call the model by this name of its public class, also in a user's subclass.
    _name: str

    @classmethod
    def from_state_dict(cls, state: Mapping[str, Tensor]) -> Self:
        """Return the model that gave this `state_dict`, with its options, dtype and device.

        A later `fit` counts the priors, and the settings of a `FlexibleQDA`, as not given.
        """
        found = saved_header(state) if isinstance(state, Mapping) else None
        if found is None or not {"priors", "head.loc"} <= state.keys():
            raise ValueError(
                f"state must come from {cls._name}.state_dict(), with the keys '_header', 'priors' "
                "and 'head.loc'. From a larger network's state, remove the prefix of the keys."
            )
        name = "SetQDA" if "tangent.weight" in state else "FlexibleQDA"
        if name != cls._name:
            raise ValueError(f"state is of a {name}. Load it with {name}.from_state_dict.")
        if "head.log_scale" not in state:
            raise ValueError("state is of a frozen model. Save the original's, and freeze it anew.")
        _, saved_options = header.decode(found)
        loc = state["head.loc"]
        arguments = cls._arguments(saved_options) | {"dtype": loc.dtype}
        model = writing.blank(cls, arguments, loc.device)
        model.load_state_dict(state)
        if not loc.is_meta:
            # `reset_parameters` should return to the saved radii, and not to the default.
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

        The new radius then counts as given, for later fits and resets. A Series or dict with the
        keys 0 to C - 1 goes by label.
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
        """Return the constructor's arguments, given the options in a saved header."""
        raise NotImplementedError

    def _after_from_state_dict(self) -> None:
        """Set the plain attributes that a state does not hold, but that follow from its values."""

    def _keep_radius(self) -> None:
        """Count the head's present radius as given, so that a later fit does not choose one."""
        raise NotImplementedError

    def _linear_layers(self) -> list[str]:
        """Return the dotted names of the model's linear layers."""
        raise NotImplementedError

    def _parameter_names(self) -> list[str]:
        """Return the parameters' names as the constructor made them, even if they were wrapped.

        The saved fingerprints are in this order.
        """
        names = [f"head.{name}" for name in parameter_names(self.head)]
        for layer in self._linear_layers():
            names += [f"{layer}.weight", f"{layer}.bias"]
        return names

    def _check_can_be_fitted(self) -> None:
        """Raise, before any data are read, if a fit could not write its result into this model."""
        writing.check_writable(self, [*initial_state(self), *self._parameter_names()])

    def _install(self, state: dict[str, Tensor], report: Report) -> None:
        """Write a fit's result into the model, and take the fingerprints of its parameters.

        Buffers that `state` leaves out take their initial values.
        """
        writing.write(self, initial_state(self) | state)
        parameters = [writing.tensor_at(self, name) for name in self._parameter_names()]
        fingerprints = [fingerprint_of(parameter).to(self._mark) for parameter in parameters]
        writing.write(self, {"_mark": torch.stack(fingerprints)})
        self._report = astuple(report)

    def _initial_buffers(self, like: Tensor) -> dict[str, Tensor]:
        return super()._initial_buffers(like) | {
            "_center": like.new_zeros(self.in_features),
            "_condition": like.new_tensor(Condition.UNFITTED),
            "_mark": like.new_zeros(len(self._parameter_names()), FINGERPRINT_LENGTH),
        }

    def _reset_buffers(self) -> None:
        super()._reset_buffers()
        self._forget_last_fit()

    def _forget_last_fit(self) -> None:
        """Drop what describes the last fit, once the values that it describes are gone."""
        self._report = None

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        state, prefix, *_ = args
        super()._load_from_state_dict(*args, **kwargs)
        if prefix + "head.loc" in state:
            self._forget_last_fit()

    def _present_condition(self) -> Tensor:
        """Return the `Condition` that the fit left, or one that says what was trained since."""
        changes = changes_since(self, self._parameter_names(), self._mark)
        return present_condition(self._condition, changes)
