import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from sklearn.metrics import accuracy_score, log_loss

from torch_optlik._held_out.loss import HeldOutLoss, LogNormalPrior, NormalPrior

from ..helpers import DOUBLE, close, eye, randn

Y, ONES = torch.arange(300) % 3, torch.ones(300, dtype=DOUBLE)
LOSS, TRUTH = HeldOutLoss(Y, ONES, ONES[:3] / 3), eye(3)[:, Y]


def smoothed_total(logits):
    """Each row is right with the weight 601, and wrong with the weight 1."""
    right = np.tile(logits.softmax(0)[Y, range(300)], 2)
    return 300 * log_loss(np.arange(600) < 300, right, sample_weight=np.repeat([601, 1], 300))


def test_the_weights_minimise_scikit_learns_loss_of_the_smoothed_targets():
    parts = randn(2, 3, 300) + TRUTH
    parts[0, :, :20] *= -1.5

    def total(point):
        return (
            smoothed_total(torch.tensordot(torch.tensor(point).exp(), parts, 1)) + point @ point / 8
        )

    found, best = (
        LOSS.minimise([*map(LOSS.margins, parts)], [LogNormalPrior(1, 2, 2)] * 2),
        minimize(total, [0, 0]),
    )
    close(torch.tensor(found.weights).log(), best.x, 0.02)
    point = np.log(found.weights)
    assert found.losses.sum() + point @ point / 8 == pytest.approx(best.fun, abs=0.01)


def test_a_signed_weight_takes_out_noise_that_another_part_holds():
    noise = randn(3, 300)
    parts = [TRUTH + 0.7 * randn(3, 300) + noise, noise]

    def total(point):
        logits = np.exp(point[0]) * parts[0] + point[1] * parts[1]
        return smoothed_total(logits) + point[0] ** 2 / 8 + point[1] ** 2 / 0.5

    found = LOSS.minimise([*map(LOSS.margins, parts)], [LogNormalPrior(1, 2, 2), NormalPrior(0.5)])
    best = minimize(total, [0, 0])
    assert found.weights == pytest.approx([np.exp(best.x[0]), best.x[1]], abs=0.03)
    assert best.x[1] < -1
    point = np.array([np.log(found.weights[0]), found.weights[1]])
    assert total(point) == pytest.approx(best.fun, abs=0.01)
    assert found.losses.sum() + point**2 @ [1 / 8, 2] == pytest.approx(total(point), abs=0.01)


@pytest.mark.parametrize("scale", [1e-3, 1, 1e6])
def test_rows_that_are_all_right_get_platts_probability(scale):
    (weight,) = LOSS.minimise(
        [LOSS.margins(scale * TRUTH)], [LogNormalPrior(1e9, 1e3, 1e3)]
    ).weights
    assert 1 - (weight * scale * TRUTH).softmax(0).max() == pytest.approx(1 / 602, rel=0.2)


def test_huge_parts_that_cancel_leave_finite_weights_and_no_worse_a_loss():
    part, huge = LOSS.margins(TRUTH + randn(3, 300)), LOSS.margins(1e10 * randn(3, 300))
    found = LOSS.minimise([part, huge, -huge], [1.0, NormalPrior(1), NormalPrior(1)])
    assert np.isfinite(found.weights).all()
    assert found.losses.sum() <= LOSS.minimise([part], [1.0]).losses.sum() + 1e-9


def test_the_reported_figures_are_scikit_learns():
    logits, weights, priors = (
        TRUTH + randn(3, 300),
        torch.rand(300).double(),
        ONES[:3].cumsum(0) / 6,
    )
    loss, proba = HeldOutLoss(Y, weights, priors), (2 * logits.T + priors.log()).softmax(1)
    expected = (
        accuracy_score(Y, proba.argmax(1), sample_weight=weights),
        log_loss(Y, proba, sample_weight=weights),
    )
    close(loss.scores([loss.margins(logits)], [2.0])[:2], expected)
