"""The quick mode of each benchmark, on generated data."""

import gzip
import re

import numpy as np
import pytest
from sklearn.datasets import dump_svmlight_file

from benchmarks import accuracy, deep, figures, scaling, speed, table1

from .helpers import blobs


@pytest.fixture
def folder(tmp_path):
    x, y = blobs([40, 40], 3, separation=8)
    dump_svmlight_file(x.numpy(), 2 * y.numpy() - 1, str(tmp_path / "blobs.txt"))
    labels = np.arange(300, dtype=np.uint8) % 10
    images = np.random.default_rng(0).integers(0, 20, (300, 28, 28), dtype=np.uint8)
    images[np.arange(300), 2 * labels] = 255
    for part in "train", "t10k":
        for kind, header, values in ("images-idx3", 16, images), ("labels-idx1", 8, labels):
            path = tmp_path / f"{part}-{kind}-ubyte.gz"
            path.write_bytes(gzip.compress(bytes(header) + values.tobytes()))
    return str(tmp_path)


def row(capsys, name):
    """The numbers in the last printed row of this name."""
    lines = [s for s in capsys.readouterr().out.splitlines() if s.startswith(f"| {name} |")]
    return [float(number) for number in re.findall(r"\d+\.?\d*", lines[-1].split("|", 2)[2])]


def test_table1(folder, capsys):
    table1.main([folder, "--quick"])
    found = row(capsys, "blobs")
    assert len(found) == 6 and min(found) > 90


def test_only_the_clean_protocol_picks_within_each_trial():
    accuracies = np.zeros((2, 6, 2))
    accuracies[0, :5], accuracies[1, :5], accuracies[:, 5] = [90, 50], [70, 80], [60, 100]
    assert table1.under_both_protocols(accuracies) == (60, 80)


@pytest.mark.parametrize(
    ("part", "name"),
    [
        ("tables", "blobs"),
        ("ablation", "defaults, KL"),
        ("bundled", "wine"),
        ("fashion", "5 rows a class"),
    ],
)
def test_accuracy(part, name, folder, capsys):
    accuracy.main([part, folder, "--quick"])
    assert row(capsys, name)[0] > 90


@pytest.mark.parametrize(
    ("part", "name", "count"),
    [("training", "FlexibleQDA", 5), ("unseen", "log_density, fitted", 1)],
)
def test_deep(part, name, count, folder, capsys):
    deep.main([part, folder, "--quick"])
    assert len(row(capsys, name)) == count


def test_figures(tmp_path):
    figures.main([str(tmp_path), "--quick"])
    assert {path.name for path in tmp_path.iterdir()} == {"convergence.png", "estimation_error.png"}


@pytest.mark.parametrize(("benchmark", "name"), [(speed, "auto"), (scaling, "(500, 2, 3)")])
def test_speed_and_scaling(benchmark, name, capsys):
    benchmark.main(["--quick"])
    assert row(capsys, name)[-1] > 0
