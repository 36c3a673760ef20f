"""The quick mode of each benchmark, on generated data."""

import gzip
import json
import re

import numpy as np
import pytest
import torch
from PIL import Image
from scipy.io import wavfile
from sklearn.datasets import dump_svmlight_file

from benchmarks import (
    accuracy,
    arriving,
    baseline,
    deep,
    embeddings,
    familiarity,
    figures,
    limits,
    make_embeddings,
    noisy_labels,
    recipes,
    report,
    scaling,
    set_models,
    sets,
    speed,
    step,
    table1,
    unequal,
    unlabelled,
    wrong_labels,
)

from .helpers import blobs
from .sets.data import rhythms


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
    x, y = (values.numpy() for values in blobs([80] * 5, 8, separation=9))
    np.savez(tmp_path / "blobs.npz", x=x[:200], y=y[:200], xt=x[200:], yt=y[200:])
    return str(tmp_path)


@pytest.fixture
def recordings(tmp_path):
    """Each digit is a tone of its own."""
    (path := tmp_path / "recordings").mkdir()
    for digit, speaker, take in np.ndindex(2, 6, 2):
        tone = np.sin(np.arange(1600) * np.pi * (digit + 1) / 4)
        wave = (1000 * tone + 100 * torch.randn(1600).numpy()).astype(np.int16)
        wavfile.write(path / f"{digit}_s{speaker}_{take}.wav", 8000, wave)
    return str(path)


def row(capsys, name):
    """The numbers in the last printed row of this name."""
    lines = [s for s in capsys.readouterr().out.splitlines() if s.startswith(f"| {name} |")]
    return [float(number) for number in re.findall(r"\d+\.?\d*", lines[-1].split("|", 2)[2])]


def test_baseline(folder, capsys):
    baseline.main([folder, folder, "--draws", "1", "--trials", "1"])
    lines = [line for line in capsys.readouterr().out.splitlines() if re.search(r"\d \|$", line)]
    percents = [float(line.split("|")[2]) for line in lines]
    assert len(percents) == 6 and min(percents) > 80


@pytest.mark.slow
@pytest.mark.parametrize("part", ["real", "validation", "tail", "familiarity", "tables"])
def test_noisy_labels(part, folder, tmp_path, capsys):
    x, true = (values.numpy() for values in blobs([60] * 18, 12, separation=12))
    y = np.where(np.arange(1080) % 5 == 0, np.roll(true, 1), true)
    labels = {"y": y[:700] if part in ("real", "validation") else true[:700], "y_true": true[:700]}
    np.savez(tmp_path / "blobs.npz", x=x[:700], xt=x[700:], yt=true[700:], **labels)
    noisy_labels.main([part, folder] + ["--peers"] * (part in ("real", "validation")))
    name = "noisy_labels, % correct" if part == "tables" else "audit, average precision"
    assert row(capsys, name)[0] > 90


def test_table1(folder, capsys):
    table1.main([folder, "--quick"])
    found = row(capsys, "blobs")
    assert len(found) == 6 and min(found) > 90
    table1.main([folder, "--quick", "--rule"])
    assert row(capsys, "blobs")[:2] == pytest.approx(found[:2], abs=5)


def test_a_csv_table_has_its_text_encoded_and_its_labels_numbered(tmp_path):
    (tmp_path / "cars.csv").write_text("doors,make,label\n2,b,good\n4,a,bad\n")
    x, y = report.load_tables(tmp_path)["cars"]
    assert x.tolist() == [[2, 0, 1], [4, 1, 0]] and y.tolist() == [1, 0]


def test_only_the_clean_protocol_picks_within_each_trial():
    accuracies = np.zeros((2, 6, 2))
    accuracies[0, :5], accuracies[1, :5], accuracies[:, 5] = [90, 50], [70, 80], [60, 100]
    assert table1.under_both_protocols(accuracies) == (60, 80)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("part", "name"),
    [
        ("tables", "blobs"),
        ("ablation", "defaults, KL"),
        ("bundled", "wine"),
    ],
)
def test_accuracy(part, name, folder, capsys):
    accuracy.main([part, folder, "--quick"])
    assert row(capsys, name)[0] > 90


@pytest.mark.slow
@pytest.mark.parametrize(
    ("part", "name", "count", "least"),  # guessing gets 10 and 0.5
    [("training", "FlexibleQDA", 5, 15), ("unseen", "familiarity, of a second head", 1, 0.9)],
)
def test_deep(part, name, count, least, folder, capsys):
    deep.main([part, folder, "--quick", "--epochs", "6"])
    found = row(capsys, name)
    assert len(found) == count and found[0] > least


@pytest.mark.slow
def test_figures(tmp_path):
    figures.main([str(tmp_path), "--quick"])
    assert {path.name for path in tmp_path.iterdir()} == {f"{name}.png" for name in figures.NAMES}
    for path in tmp_path.iterdir():  # axes and text are grey, so colour means that curves are drawn
        assert (np.ptp(np.array(Image.open(path).convert("RGB")), axis=2) > 50).mean() > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(("benchmark", "name"), [(speed, "auto"), (scaling, "(500, 2, 3)")])
def test_speed_and_scaling(benchmark, name, capsys):
    benchmark.main(["--quick"])
    assert row(capsys, name)[-1] > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("benchmark", "part", "name"),
    [
        *((embeddings, [part], "blobs, 8") for part in embeddings.PARTS),
        (unequal, [], "blobs"),
        *((arriving, [], name) for name in ("no rows", "streaming LDA")),
        (familiarity, [], "familiarity"),
    ],
)
def test_on_embeddings(benchmark, part, name, folder, capsys):
    benchmark.main([*part, folder, "--quick"])
    assert row(capsys, name)[0] > 85


def test_unlabelled(folder, capsys):
    unlabelled.main([folder, "--quick"])
    line = [s for s in capsys.readouterr().out.splitlines() if s.startswith("| blobs, 5 |")][-1]
    without, gain = map(float, line.split("|")[2:4])
    assert without > 85 and gain >= 0, line


def test_embeddings_are_made_with_each_label_beside_its_row(
    folder, recordings, tmp_path, monkeypatch
):
    """The stand-ins for the networks read the label off each input."""
    texts = {"train": [["1", "b"], ["0", "a"]], "test": [["1", "b"]], "oos_test": [["7", "oos"]]}
    (tmp_path / "texts.json").write_text(json.dumps(texts))
    for part, label in [(part, label) for part in ("train", "test") for label in (1, 0)]:
        (path := tmp_path / part / str(label)).mkdir(parents=True)
        pixels = np.zeros((32, 32), np.uint8)
        pixels[2 * label] = 255
        Image.fromarray(pixels).save(path / "0.jpg")
    for name, text in {"text": "1\n0\n", "labels": "1\n0\n"}.items():
        for part in "train", "test":
            (tmp_path / f"{part}_{name}.txt").write_text(text)
            (tmp_path / f"stsa.binary.{part}").write_text("1 1\n0 0\n")

    def read_label(batch):
        if isinstance(batch, torch.Tensor):
            return batch.sum((1, 3)).argmax(1, keepdim=True) / 2
        if isinstance(batch[0], str):
            return torch.tensor([[float(text)] for text in batch])
        pitches = [torch.fft.rfft(wave).abs().argmax() * 16_000 / len(wave) for wave in batch]
        return (torch.tensor(pitches)[:, None] / 1000 - 1).round()

    for name, (read, _) in make_embeddings.SETS.items():
        monkeypatch.setitem(make_embeddings.SETS, name, (read, lambda: read_label))
        source = {"clinc150": "texts.json", "fsdd_wav2vec2": "recordings"}.get(name, "")
        make_embeddings.main([name, f"{folder}/{source}", f"{folder}/made"])
    made = embeddings.load(tmp_path / "made")
    assert len(made) == 7 and made["clinc150"].unfamiliar.tolist() == [[7]]
    assert all(
        (d.x[:, 0] == d.y).all() and (d.x_test[:, 0] == d.y_test).all() for d in made.values()
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("part", "name"),
    [("frozen", "KLHead, full"), ("body", "LogOddsHead"), ("sigmoid", "LogOddsHead")]
    + [("narrow", "body: KLHead, full"), ("fitted", "fit, lowrank: trained on")],
)
def test_recipes(part, name, folder, capsys, monkeypatch):
    monkeypatch.setattr(recipes, "WIDTH", 16)
    monkeypatch.setattr(recipes, "RECIPES", {"SGD 0.1": recipes.RECIPES["SGD 0.1"]})
    recipes.main([part, folder, "--quick"])
    assert row(capsys, name)[0] > 85


@pytest.mark.slow
def test_wrong_labels(folder, capsys):
    options = ["--fashion", folder, "--widths", "32", "--seeds", "1", "--optimisers", "SGD"]
    wrong_labels.main([folder, *options, "--epochs", "12", "--labels", "wrong"])
    found = row(capsys, "mean")
    assert len(found) == 9 and min(found[::3] + found[2::3]) > 60


def test_the_spoilt_labels_are_as_their_names_say():
    x, y = torch.zeros(20_000, 1), torch.arange(20_000) % 5
    wrong, pairs, tail = (wrong_labels.LABELS[k](x, y, 5)[1] for k in ("wrong", "pairs", "tail"))
    for labels, shares in (wrong, [0.7, *[0.075] * 4]), (pairs, [0.7, 0.3]):
        assert (((labels - y) % 5).bincount() / len(y)).tolist() == pytest.approx(shares, abs=0.01)
    assert (tail.bincount()[::4] / 4000).tolist() == pytest.approx([1, 0.1], abs=0.02)


@pytest.mark.slow
def test_no_step_counts_fewer_flops_than_its_floor(capsys):
    for structure in step.STRUCTURES:
        floor, counted = map(float, step.counts(structure, (256, 20, 256))[1:3])
        assert floor <= counted <= 1.6 * floor
    step.main(["--quick", "--against", "."])
    assert len(row(capsys, "full, kl")) == 4


@pytest.mark.slow
def test_sets(recordings, tmp_path, capsys):
    make_embeddings.main(["spoken_digit_frames", recordings, str(tmp_path)])
    assert np.load(tmp_path / "spoken_digit_frames.npz")["frames"].shape == (24 * 18, 25)
    for part in ["fit"], ["network", "--seeds", "1"]:
        sets.main([part[0], str(tmp_path), *part[1:]])
        assert row(capsys, "SetQDA")[0] == 100


def test_upsampling_keeps_a_signal():
    def tone(rate):
        return (2 * torch.pi * 3 * torch.arange(rate)[:, None] / rate).sin()

    part = set_models.Part([tone(64)], np.zeros(1), np.zeros(1))
    assert (part.upsampled(3).sets[0] - tone(192))[24:-24].abs().max() < 0.01


@pytest.mark.slow
def test_sets_at_higher_rates(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("torch_optlik._sets.training._STEPS", 0)
    xs, y = rhythms(160, 64)
    ids = np.arange(160)
    arrays = {"lengths": [64] * 160, "y": y, "group": ids // 20, "test": ids >= 80}
    np.savez(tmp_path / "rhythms.npz", frames=xs.flatten(0, 1), **arrays)
    monkeypatch.setattr(sets, "UPSAMPLING_FACTORS", [8])
    sets.main(["rates", str(tmp_path / "rhythms.npz")])
    zoomed, unzoomed = re.findall(r"rate × 8.*?\| ([\d.]+)", capsys.readouterr().out)
    assert float(zoomed) > 90 > float(unzoomed)


@pytest.mark.slow
def test_limits_and_their_remedies(capsys):
    limits.main(["--draws", "1"])
    lines = capsys.readouterr().out.splitlines()[-len(limits.CASES) :]
    for line in lines:  # the last cell is the remedy, or else the peer
        losses = [float(loss) for loss in re.findall(r"/ ([\d.]+)", line)]
        assert losses[-1] < losses[0], line
