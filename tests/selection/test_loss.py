from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from sklearn.metrics import brier_score_loss, log_loss

from torch_optlik._estimation import brier
from torch_optlik._selection.loss import Judge, Prior, SignedPrior

from ..helpers import DOUBLE, close, randn


def test_the_slopes_of_the_brier_score_are_autograds():
    logits, labels = (3 * randn(2, 4, 9)).double().requires_grad_(), torch.randint(4, (2, 1, 9))
    (expected,) = torch.autograd.grad(brier.scores(logits.log_softmax(1), labels).sum(), logits)
    close(brier.slopes(logits.detach().softmax(1), labels), expected)


@pytest.mark.parametrize("share", [0.0, 0.7])
def test_the_weights_minimise_a_mix_of_scikit_learns_losses(share):
    y, ones = torch.arange(300) % 3, torch.ones(300, dtype=DOUBLE)
    parts = randn(2, 3, 300).double() + torch.eye(3)[:, y]
    parts[0, :, :20] *= -1.5
    judge, prior = Judge(SimpleNamespace(labels=y, weights=ones), ones[:3], share), Prior(1, 2, 2)

    def total(point):
        proba = torch.tensordot(torch.tensor(point).exp(), parts, 1).softmax(0).T
        loss = (1 - share) * log_loss(y, proba) + share * 1.3 * brier_score_loss(y, proba)
        return 300 * loss + (point**2).sum() / 8

    verdict, best = judge.weigh(list(parts), [prior] * 2), minimize(total, [0, 0])
    assert verdict.total == pytest.approx(best.fun, abs=0.01)
    close(torch.tensor(verdict.weights).log(), best.x, 0.02)


def test_a_signed_weight_takes_out_noise_that_another_part_holds():
    y, ones = torch.arange(300) % 3, torch.ones(300, dtype=DOUBLE)
    noise = randn(3, 300).double()
    parts = torch.stack([torch.eye(3)[:, y] + 0.7 * randn(3, 300) + noise, noise])
    judge = Judge(SimpleNamespace(labels=y, weights=ones), ones[:3], 0.0)

    def total(point):
        proba = (np.exp(point[0]) * parts[0] + point[1] * parts[1]).softmax(0).T
        return 300 * log_loss(y, proba) + point[0] ** 2 / 8 + point[1] ** 2 / 0.5

    verdict = judge.weigh(list(parts), [Prior(1, 2, 2), SignedPrior(0.5)])
    best = minimize(total, [0, 0])
    assert verdict.total == pytest.approx(best.fun, abs=0.01) and best.x[1] < -1
    assert verdict.weights == pytest.approx([np.exp(best.x[0]), best.x[1]], abs=0.03)


def test_huge_parts_that_cancel_leave_finite_weights_and_no_worse_a_loss():
    y, ones = torch.arange(300) % 3, torch.ones(300, dtype=DOUBLE)
    part, huge = torch.eye(3)[:, y] + randn(3, 300), 1e10 * randn(3, 300)
    judge = Judge(SimpleNamespace(labels=y, weights=ones), ones[:3], 0.0)
    verdict = judge.weigh([huge, -huge], [SignedPrior(1)] * 2, fixed=part)
    assert np.isfinite(verdict.weights).all()
    assert verdict.total <= judge.losses(part).sum() + 1e-9
