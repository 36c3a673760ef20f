"""The work of a training step, counted on the CPU, on other devices and in a traced graph."""

import copy

import pytest
import torch

from benchmarks.step import counted
from torch_optlik import FlexibleQDA, KLHead

from ..helpers import close, every_structure, random_head

pytestmark = every_structure


class Floor(torch.nn.Linear):
    """The clamp that ends a classifier. The length of its derivative depends on torch's version."""

    def __init__(self):
        super().__init__(1, 1)

    def forward(self, x):
        return x.clamp_min(self.bias.detach())


def traced(head):
    torch.compiler.reset()
    return torch.compile(head, fullgraph=True, backend="eager")


@pytest.mark.slow
@pytest.mark.parametrize(("rows", "n"), [(64, 256), (300, 40)])
def test_a_graph_costs_at_most_twice_the_cpus_step(covariance_type, rows, n):
    cpu, meta = (
        counted(KLHead(n, 20, covariance_type=covariance_type, device=device), rows)
        for device in ("cpu", "meta")
    )
    assert meta.flops <= 2 * cpu.flops and meta.kept_bytes <= 2 * cpu.kept_bytes


@pytest.mark.parametrize("divergence", ["fisher_rao", "kl"])
def test_an_eager_step_on_a_device_is_lean(covariance_type, divergence, monkeypatch):
    model = FlexibleQDA(256, 20, covariance_type=covariance_type, divergence=divergence)
    cpu = counted(model, 64)
    monkeypatch.setattr(torch.Tensor, "is_cpu", False)
    device = counted(model, 64)
    assert device.flops <= 1.5 * cpu.flops and device.kept_bytes <= 1.5 * cpu.kept_bytes
    most = {"diag": 174, "tied": 187, "lowrank": 254, "full": 146}
    assert device.operations - counted(Floor(), 64).operations <= most[covariance_type]
    assert device.read_backs <= 1


@pytest.mark.parametrize("far", [0, 7, 49])
def test_one_far_class_does_not_slow_the_others(covariance_type, far):
    head = KLHead(64, 50, covariance_type=covariance_type)
    before = counted(head, 64)
    head.loc.data[far] += 1000
    assert counted(head, 64) == before


def test_a_captured_graph_reads_nothing_back(covariance_type, monkeypatch):
    head = KLHead(16, 20, covariance_type=covariance_type)
    monkeypatch.setattr(torch.Tensor, "is_cuda", True)
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    assert counted(head, 64).read_backs == 0


@pytest.mark.slow
@pytest.mark.parametrize(("crowd", "distance"), [(1, 1e5), (8, 300)])
def test_a_graph_keeps_its_digits_near_far_classes(covariance_type, crowd, distance):
    head = random_head(16, 3 * crowd, covariance_type).float()
    head.loc.data += distance * torch.randn(3, 16).repeat(crowd, 1)
    x = head.loc.detach() + torch.randn(3 * crowd, 16)
    close(traced(head)(x), copy.deepcopy(head).double()(x.double()), 1e-4)


@pytest.mark.slow
def test_a_graph_keeps_its_gradients_near_far_classes(covariance_type):
    head = random_head(16, 12, covariance_type).float()
    head.loc.data += 100 * torch.randn(3, 16).repeat(4, 1)
    x, wide = head.loc.detach() + torch.randn(12, 16), copy.deepcopy(head).double()
    for scores in traced(head)(x), wide(x.double()):
        scores.logsumexp(1).mean().backward()
    for found, expected in zip(head.parameters(), wide.parameters(), strict=True):
        close(found.grad, expected.grad, 1e-4)


def test_a_device_does_not_wait_for_a_tiny_batch(covariance_type, monkeypatch):
    head = KLHead(4, 3, covariance_type=covariance_type)
    monkeypatch.setattr(torch.Tensor, "is_cpu", False)
    assert counted(head, 8).read_backs == 0
