"""What works on any nn.Linear works on those of the linear term and the kernel step."""

import accelerate
import loralib
import pytest
import torch
from torch import nn
from torch.nn.utils import prune

from torch_optlik import FlexibleQDA

from ..helpers import blobs, close


@pytest.fixture
def data():
    return blobs([40] * 3, 6)


@pytest.fixture
def model(data):
    return FlexibleQDA.from_data(*data, covariance_type="tied", linear=True, kernel=True)


@pytest.fixture(params=["linear", "kernel"])
def owner(request, model):
    """The module whose attribute `linear` is the layer."""
    return model if request.param == "linear" else model.kernel


def test_a_hook_changes_the_logits_and_is_frozen_with_them(model, owner, data):
    before, shift = model(data[0]), torch.tensor([3.0, 0, 0])
    owner.linear.register_forward_hook(lambda layer, rows, logits: logits + shift)
    close((model(data[0]) - before).median(0).values, shift, 1e-4)
    close(model.freeze()(data[0]), model(data[0]), 1e-4)


def test_a_pruned_layer_trains(model, owner, data):
    prune.l1_unstructured(owner.linear, "weight", 0.5)
    optimiser, before = torch.optim.SGD([owner.linear.weight_orig], 0.1), model(data[0])
    for _ in range(2):
        nn.functional.cross_entropy(model(data[0]), data[1]).backward()
        optimiser.step()
    assert not model(data[0]).allclose(before)
    close(model.freeze()(data[0]), model(data[0]), 1e-4)


def test_lora_gets_gradients(model, owner, data):
    before, layer = model(data[0]), loralib.Linear(owner.linear.in_features, 3, r=2)
    layer.load_state_dict(owner.linear.state_dict(), strict=False)
    owner.linear = layer
    close(model(data[0]), before, 1e-6)
    nn.functional.cross_entropy(model(data[0]), data[1]).backward()
    layer.lora_B.data -= 100 * layer.lora_B.grad
    assert not model(data[0]).allclose(before)
    close(model.freeze()(data[0]), model(data[0]), 1e-4)


@pytest.mark.filterwarnings("ignore:.*deprecated", "error:familiarity")
def test_quantised_and_offloaded_layers_answer_every_method(model, data):
    x = data[0]
    proba, familiarity = model.predict_proba(x), model.familiarity(x)
    small = torch.ao.quantization.quantize_dynamic(model, {nn.Linear})
    assert not isinstance(small.linear, nn.Linear)
    accelerate.cpu_offload(model.linear, "cpu")
    for form, tolerance in (small, 0.05), (model, 1e-6), (model.freeze(), 1e-4):
        close(form.predict_proba(x), proba, tolerance)
        close(form.familiarity(x), familiarity, tolerance)


def test_a_whole_offloaded_model_gives_its_logits(model, data):
    before = model(data[0])
    close(accelerate.cpu_offload(nn.Sequential(model), "cpu")(data[0]), before, 0)


@pytest.mark.filterwarnings("error")
def test_a_wrapper_needs_no_weight(model, owner, data):
    x, expected = data[0], model.double().familiarity(data[0])
    logits = model(x)
    owner.linear = nn.Sequential(nn.Dropout(0), owner.linear)
    for form in model, model.freeze():
        close(form.familiarity(x), expected)
        close(form(x), logits)
