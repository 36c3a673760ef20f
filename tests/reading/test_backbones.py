"""A backbone is anything callable."""

import threading
from concurrent.futures import ThreadPoolExecutor

import accelerate
import pytest
import torch
from torch import nn

from torch_optlik import FlexibleQDA

from ..helpers import blobs, close


def exported(network, x):
    return torch.export.export(network, (x,)).module()


def frozen_by_torchscript(network, x):
    if not hasattr(torch.jit, "freeze"):
        pytest.skip("this torch has no TorchScript")
    return torch.jit.freeze(torch.jit.script(network))


def in_a_function(network):
    return lambda rows: network(rows)


FORMS = {
    "exported": exported,
    "exported, in a module": lambda net, x: nn.Sequential(exported(net, x), nn.Dropout()),
    "frozen by TorchScript": frozen_by_torchscript,
    "offloaded": lambda net, x: accelerate.cpu_offload(net, "cpu"),
    "compiled": lambda net, x: torch.compile(net, fullgraph=True, backend="eager"),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*deprecated", "ignore:Using `torch.compile")
@pytest.mark.parametrize("wrap", [lambda network: network, in_a_function])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_features(form, wrap):
    (x, y), network = blobs([20, 20], 4), nn.Sequential(nn.Linear(4, 3), nn.Dropout()).eval()
    features = network(x).detach()
    model = FlexibleQDA(3, 2).fit([(x, y)], backbone=wrap(FORMS[form](network, x)))
    close(model(features), FlexibleQDA(3, 2).fit(features, y)(features), 1e-5)


def test_the_last_of_two_threads_restores_the_modes():
    (x, y), shared = blobs([20, 20], 4), nn.BatchNorm1d(4)
    networks = nn.Sequential(shared, nn.Dropout().eval()), nn.Sequential(shared)
    both_read, first_ended = threading.Barrier(2, timeout=20), threading.Event()

    def fit(network):
        def batches():
            yield x[::2], y[::2]
            both_read.wait()
            assert network is networks[0] or first_ended.wait(20)
            yield x[1::2], y[1::2]

        FlexibleQDA.from_data(batches(), backbone=network)
        first_ended.set()

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(fit, networks))
    assert shared.num_batches_tracked == 0
    assert [module.training for module in networks[0].modules()] == [True, True, False]
