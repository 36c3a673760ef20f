"""A broken model says so."""

import copy
import math

import pytest
import torch

from torch_optlik import FlexibleQDA

from ..helpers import assert_same_state, blobs, every_ball, every_structure, snapshot


@pytest.mark.slow
@every_structure
@every_ball
def test_nan_in_any_parameter_gives_nan_or_an_error(covariance_type, ball):
    options = {"covariance_type": covariance_type, "linear": True, "kernel": True}
    sound, x = FlexibleQDA(4, 12, **options, **ball), torch.randn(2, 3, 4)
    for name, _ in sound.named_parameters():
        model = copy.deepcopy(sound)
        parameter = model.get_parameter(name).data
        parameter[(0, 1, 0)[: parameter.ndim]] = math.nan  # of class 0, and below the diagonal
        for logits in model(x), torch.vmap(model)(x):
            assert logits[..., 0].isnan().all(), name
        if name.startswith("head.") and ball != {"divergence": "fisher_rao", "ambiguity": "joint"}:
            assert model.head.set_log_prob(x)[:, 0].isnan().all(), name
        with pytest.raises(ValueError, match="parameters must be finite"):
            model.predict(x)
        with pytest.raises(ValueError, match=f"{name.removeprefix('head.')} holds NaN"):
            model.freeze()


@pytest.mark.parametrize(
    ("key", "value"),
    [("temperature", -1), ("temperature", 0), ("head.base_radius", -1), ("head._pace", 0)]
    + [("priors", -0.5), ("priors", 0), ("_center", math.nan), ("head.log_radius_gain", math.nan)],
)
def test_a_damaged_entry_is_named_and_nothing_is_loaded(key, value):
    state, model = FlexibleQDA(3, 2).fit(*blobs([20, 20], 3)).state_dict(), FlexibleQDA(3, 2)
    before = snapshot(model)
    state[key].fill_(value)
    for load in model.load_state_dict, FlexibleQDA.from_state_dict:
        with pytest.raises(ValueError, match=f"damaged: '{key}' must be"):
            load(state)
    assert_same_state(model, before)


def test_a_damaged_header_is_named():
    state = FlexibleQDA(3, 2).state_dict()
    state["_header"][15] = 9
    with pytest.raises(ValueError, match="damaged: its '_header'"):
        FlexibleQDA.from_state_dict(state)


@pytest.mark.filterwarnings("error")
def test_loading_the_parameters_alone_warns_and_the_remedy_works():
    x, y = blobs([30, 30], 4)
    fitted, fresh = FlexibleQDA(4, 2).fit(x, y), FlexibleQDA(4, 2)
    with pytest.warns(UserWarning, match="whole state_dict") as caught:
        fresh.load_state_dict(dict(fitted.named_parameters()), strict=False)
    messages = " ".join(str(warning.message) for warning in caught)
    assert "head._pace" in messages and "temperature" in messages
    fresh.load_state_dict(dict(fitted.named_buffers()), strict=False)
    assert fresh(x).equal(fitted(x))
    fresh.load_state_dict({"head.loc": fitted.head.loc}, strict=False)  # true means, so no warning
