"""A broken model says so."""

import copy
import math

import pytest
import torch

from torch_optlik import FlexibleQDA

from ..helpers import every_ball, every_structure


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
