import math
from pathlib import Path

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from torch_optlik import ClassStatistics, FisherRaoHead, KLHead
from torch_optlik._fit.request import Request
from torch_optlik._fit.store.cleaning import cleaned
from torch_optlik._fit.store.gathering import Gathered
from torch_optlik._fit.store.statistics import store_of
from torch_optlik._gaussians import STRUCTURES

DOUBLE = torch.float64
FIXTURES = Path(__file__).parent / "fixtures"
HEADS = {"fisher_rao": FisherRaoHead, "kl": KLHead}
PAPER_RULE = {"radius": 0.3, "covariance_estimator": "ledoit_wolf", "pooling": 0, "temperature": 1}

_BALLS = [(d, a) for d in HEADS for a in ("covariance", "mean", "joint")]


def _over(balls):
    options = [{"divergence": d, "ambiguity": a} for d, a in balls]
    return pytest.mark.parametrize("ball", options, ids=["-".join(ball) for ball in balls])


every_ball = _over(_BALLS)
every_ball_for_sets = _over([ball for ball in _BALLS if ball != ("fisher_rao", "joint")])
every_structure = pytest.mark.parametrize("covariance_type", list(STRUCTURES))
# Those that can be given as plain covariances
every_covariance_type = pytest.mark.parametrize("covariance_type", ["full", "tied", "diag"])


def randn(*shape):
    return torch.randn(*shape, dtype=DOUBLE)


def eye(n):
    return torch.eye(n, dtype=DOUBLE)


def random_covariance(*shape):
    root = randn(*shape, shape[-1] + 2)
    return root @ root.mT / shape[-1] + 0.1 * eye(shape[-1])


def make_head(ball, loc, covariance, radius, **options):
    kind = HEADS[ball["divergence"]]
    return kind.from_moments(loc, covariance, radius, ambiguity=ball["ambiguity"], **options)


def random_head(n, n_classes, covariance_type, radius=0.5, divergence="fisher_rao", **options):
    options = {"dtype": DOUBLE, "covariance_type": covariance_type} | options
    head = HEADS[divergence](n, n_classes, radius, **options)
    for name, parameter in head.named_parameters():
        deviation = (1.1 if name in ("loc", "directions") else 0.5) / math.sqrt(n)
        is_scaled = name in ("log_scale", "coupling", "directions")
        parameter.data.normal_(std=deviation / (head._pace.item() if is_scaled else 1))
    return head  # with values above the coupling's diagonal too


def dense_covariance(head):
    covariance = STRUCTURES[head.covariance_type].to_matrices(head.covariance)
    return covariance.expand(head.n_classes, head.in_features, head.in_features)


class Operations(TorchDispatchMode):
    """Records the operations that are no views, and the tensors that they make."""

    def __init__(self):
        super().__init__()
        self.names, self.results, self._makers = [], [], []

    def results_of(self, name):
        return [t for t, maker in zip(self.results, self._makers, strict=True) if maker == name]

    @property
    def largest(self):
        return max(result.numel() for result in self.results)

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if not function.is_view:
            self.names.append(function.overloadpacket.__name__)
            self.results += [result] * isinstance(result, torch.Tensor)
            self._makers += self.names[-1:] * isinstance(result, torch.Tensor)
        return result


class Calls(torch.nn.Module):
    """Exporters take `forward` alone, so this makes it of other methods."""

    def __init__(self, model, *methods):
        super().__init__()
        self.model, self.methods = model, methods

    def forward(self, x):
        results = [getattr(self.model, method)(x) for method in self.methods]
        return results if len(results) > 1 else results[0]


def blobs(sizes, n, separation=2.0, dtype=torch.float32):
    """Shuffled Gaussian classes, each with a covariance of its own."""
    y = torch.arange(len(sizes)).repeat_interleave(torch.tensor(sizes))
    y = y[torch.randperm(len(y))]
    loc = separation * randn(len(sizes), n) / math.sqrt(n)
    mixing = eye(n) + 0.4 * randn(len(sizes), n, n) / math.sqrt(n)
    return (loc[y] + torch.einsum("bij,bj->bi", mixing[y], randn(len(y), n))).to(dtype), y


def stored(x, y, weight=None, **options):
    """The rows as a fit gets them."""
    statistics = ClassStatistics(x.shape[1], int(y.max()) + 1, **options).update(x, y, weight)
    return cleaned(Gathered(store_of(statistics)), Request.checked(), None)


def batches(x, y, size=32):
    return list(zip(x.split(size), y.split(size), strict=True))


def close(actual, expected, tolerance=1e-9):
    """Within the tolerance, relative to max(1, |expected|)."""
    actual, expected = (torch.as_tensor(v, dtype=DOUBLE).detach() for v in (actual, expected))
    assert actual.shape == expected.shape
    error = (actual - expected).abs() / expected.abs().clamp(min=1)
    assert (error <= tolerance).all(), f"the largest error is {error.max():.3g}"


def snapshot(owner):
    return {name: value.clone() for name, value in owner.state_dict().items()}


def assert_same_state(owner, state):
    torch.testing.assert_close(dict(owner.state_dict()), state, rtol=0, atol=0)


def loss_of(log_prob, n, rows=1):
    """The paper's L, from a log-density."""
    return -2 * log_prob / rows - n * math.log(2 * math.pi)
