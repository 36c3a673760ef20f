"""The two private names of torch, by which the solvers learn what differentiates them."""

import torch
from torch.autograd import forward_ad

from torch_optlik._support.derivatives import is_transformed

from ..helpers import close, every_structure, randn, random_head


def test_torch_still_has_are_functorch_transforms_active():
    def inside(x):
        assert torch._C._are_functorch_transforms_active() and is_transformed()
        return x

    torch.vmap(inside)(torch.ones(2))
    assert not torch._C._are_functorch_transforms_active() and not is_transformed()


def test_torch_still_has_the_current_level_of_forward_mode():
    with forward_ad.dual_level():
        assert forward_ad._current_level >= 0 and is_transformed()
    assert forward_ad._current_level < 0 and not is_transformed()


@every_structure
def test_a_head_trains_without_such_a_name(covariance_type, monkeypatch):
    head, x = random_head(4, 3, covariance_type), randn(5, 4)

    def scores_and_gradients():
        scores = head(x) + head.set_log_prob(x)
        return scores, *torch.autograd.grad(scores.sum(), list(head.parameters()))

    expected = scores_and_gradients()
    monkeypatch.delattr(forward_ad, "_current_level")
    assert is_transformed()
    for pair in zip(scores_and_gradients(), expected, strict=True):
        close(*pair)
