"""How a classifier notices that its parameters have changed since its fit."""

import copy

import pytest
import torch
from torch import nn

from torch_optlik._base.staleness import Condition, changes_since, present_condition, warn_of
from torch_optlik._saving.fingerprints import fingerprint_of

from ..helpers import FIXTURES


@pytest.mark.parametrize(
    ("saved", "changed", "expected"),
    [
        (Condition.FITTED, [], Condition.FITTED),
        (Condition.FITTED, ["kernel.linear.weight"], Condition.FITTED),
        (Condition.FITTED, ["linear.bias"], Condition.LINEAR_TRAINED),
        (Condition.FITTED, ["head.loc", "linear.bias"], Condition.TRAINED),
        (Condition.UNCALIBRATED, ["linear.bias"], Condition.UNCALIBRATED),
        (Condition.UNCALIBRATED, ["head.loc"], Condition.TRAINED),
        (Condition.UNFITTED, ["head.loc"], Condition.UNFITTED),
        (Condition.UNKNOWN, ["head.loc"], Condition.UNKNOWN),
    ],
)
def test_the_condition_follows_from_what_has_changed(saved, changed, expected):
    names = "head.loc", "linear.bias", "kernel.linear.weight"
    changes = {name: torch.tensor(name in changed) for name in names}
    # An average of equal states may leave the saved number a little off.
    assert present_condition(torch.tensor(saved + 1e-6), changes) == expected.value


@pytest.mark.filterwarnings("ignore:Trying to unpickle", "error:familiarity")
def test_a_change_to_any_layer_of_an_ordered_model_of_sets_is_noticed():
    saved = torch.load(FIXTURES / "format_5.pt", weights_only=False)
    fitted, sets = saved["sets"], saved["xs"][:2]
    fitted.familiarity(sets)
    names = [name for name, _ in fitted.named_parameters()]
    assert {name.split(".")[0] for name in names} == {"head", "tangent", "_views"}
    for name in names:
        model = copy.deepcopy(fitted)
        model.get_parameter(name).data += 0.01
        with pytest.warns(UserWarning, match="trained since its fit"):
            model.familiarity(sets)


def test_a_parameter_that_cannot_be_read_is_left_out():
    model = nn.ModuleDict({name: nn.Linear(3, 2) for name in ("same", "changed", "away", "hid")})
    names = [f"{name}.weight" for name in model]
    fingerprints = torch.stack([fingerprint_of(model.get_parameter(name)) for name in names])
    model["changed"].weight.data[1, 1] += 1e-3
    model["away"].to("meta")
    model["hid"] = nn.Sequential(model["hid"])
    changes = changes_since(model, names, fingerprints)
    assert changes == {"same.weight": False, "changed.weight": True}


@pytest.mark.filterwarnings("error")
def test_only_the_named_conditions_get_a_warning():
    unfitted = torch.tensor(float(Condition.UNFITTED))
    warn_of(unfitted, "score", Condition.TRAINED)
    warn_of(unfitted.to("meta"), "score", Condition.UNFITTED)
    with pytest.warns(UserWarning, match="score: this model has not been fitted"):
        warn_of(unfitted, "score", Condition.TRAINED, Condition.UNFITTED)
