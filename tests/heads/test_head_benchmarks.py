"""The parts of the heads' benchmarks that could flatter them if they were wrong."""

import math
import re
from functools import partial

import numpy as np
import pytest
import torch
from torch.nn.functional import cross_entropy

from benchmarks import brake, speed, step, wrong_labels
from benchmarks.embedding_sets import load

from ..helpers import blobs, close


def last_row(capsys):
    return [float(n) for n in re.findall(r"\d+\.\d+", capsys.readouterr().out.splitlines()[-1])]


@pytest.fixture
def path(tmp_path):
    """A file in which every given label names the next class."""
    x, y = (values.numpy() for values in blobs([100] * 3, 8, separation=9))
    given = (y[:200] + 1) % 3
    np.savez(tmp_path / "a.npz", x=x[:200], y=given, y_true=y[:200], xt=x[200:], yt=y[200:])
    return tmp_path / "a.npz"


@pytest.mark.parametrize(("labels", "accuracy"), [("right", 100), ("real", 0)])
def test_real_errors_reach_the_training_rows(path, labels, accuracy, capsys):
    options = f"--widths 16 --seeds 1 --optimisers SGD --models ELR --labels {labels}"
    wrong_labels.main([str(path.parent), *options.split()])
    assert last_row(capsys)[0] == pytest.approx(accuracy, abs=5)


def test_real_errors_spare_the_validation_rows(path):
    right = wrong_labels.embedding_task(load(path.parent)["a"], path)
    real = wrong_labels.with_labels(right, "real")
    assert real.train[1].equal((right.train[1] + 1) % 3)
    nearest = torch.cdist(real.validation[0], right.train[0]).argmin(1)
    assert (right.train[1][nearest] == real.validation[1]).float().mean() > 0.9
    with pytest.raises(SystemExit, match="y_true"):
        wrong_labels.with_labels(right._replace(given=None), "real")


def test_early_learning_remembers_each_rows_predictions():
    loss = wrong_labels.early_learning_loss(torch.tensor([0, 0]), 2)
    logits = torch.tensor([[0.8, 0.2]]).log()
    for row, memory in (0, 0.3), (0, 0.51), (1, 0.3):
        expected = -math.log(0.8) + 3 * math.log(1 - memory * (0.8**2 + 0.2**2))
        close(loss(logits, torch.tensor([row])), expected, 1e-6)


def test_class_weights_make_each_class_count_alike():
    y, logits = torch.tensor([0, 0, 0, 1]), torch.randn(4, 2)
    by_class = cross_entropy(logits[:3], y[:3]) + cross_entropy(logits[3:], y[3:])
    close(wrong_labels.weighted_loss(y, 2)(logits, torch.arange(4)), by_class / 2, 1e-6)


def test_a_quick_job_does_not_pay_for_the_one_before_it(monkeypatch):
    now, last = [0.0], [None]

    def job(name, seconds):
        now[0] += seconds + (0.03 if last[0] != name else 0)
        last[0] = name

    for clock in "process_time", "perf_counter":
        monkeypatch.setattr(speed.time, clock, lambda: now[0])
    ms = speed.race({"quick": lambda: job("quick", 0.001), "other": lambda: job("other", 0.01)}, 1)
    assert ms == pytest.approx({"quick": 1, "other": 10})


def test_the_brakes_benchmark_takes_the_brake_off(capsys, monkeypatch):
    """One seed's loss is too noisy to show that, so the table gets each head's slowing instead."""

    def slowing(make_head, n, seed):
        plain_scale = n**-0.5
        return plain_scale / float(getattr(make_head(n, 3), "_pace", plain_scale))

    monkeypatch.setattr(brake, "training_loss", slowing)
    brake.main(["--seeds", "1", "--widths", "32"])
    assert last_row(capsys) == [1, 4, 1]  # for nn.Linear, the head, and that without its brake


@pytest.mark.slow
def test_compiled_steps_are_timed(capsys, monkeypatch):
    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend="eager"))
    step.main(["--quick", "--compiled", "tied"])
    assert last_row(capsys)[-1] > 0
