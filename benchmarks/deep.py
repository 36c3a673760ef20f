"""A small CNN on Fashion-MNIST with each kind of head, and how well it notices unseen classes."""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn.metrics import roc_auc_score
from torch import Tensor, nn

from torch_optlik import FlexibleQDA

from . import fashion
from .fashion import N_FEATURES
from .report import print_table

Data = tuple[Tensor, Tensor]
HEADS: dict[str, Callable[[int], nn.Module]] = {
    "nn.Linear": lambda classes: nn.Linear(N_FEATURES, classes),
    "FlexibleQDA": lambda classes: FlexibleQDA(N_FEATURES, classes),
    "FlexibleQDA, lowrank": partial(FlexibleQDA, N_FEATURES, covariance_type="lowrank"),
    "FlexibleQDA, radius 0": lambda classes: FlexibleQDA(N_FEATURES, classes, radius=0),
}
FAMILIAR_CLASSES = 6


def trained(
    head: str, data: Data, epochs: int, seed: int, sgd: bool = False
) -> tuple[nn.Sequential, float]:
    torch.manual_seed(seed)
    network = nn.Sequential(fashion.make_backbone(), HEADS[head](int(data[1].max()) + 1))
    start = time.perf_counter()
    fashion.train(network, *data, epochs, seed, sgd)
    return network, time.perf_counter() - start


def end_to_end(
    head: str, train: Data, test: Data, epochs: int, seed: int, sgd: bool
) -> list[float]:
    network, seconds = trained(head, train, epochs, seed, sgd)
    logits = fashion.apply(network, test[0])
    accuracy = 100 * (logits.argmax(1) == test[1]).double().mean().item()
    return [accuracy, nn.functional.cross_entropy(logits, test[1]).item(), seconds]


def unseen_classes(head: str, train: Data, test: Data, epochs: int, seed: int) -> dict[str, float]:
    """The AUROC of each score, with a random four of the ten classes kept out of training."""
    relabel = torch.randperm(10, generator=torch.Generator().manual_seed(seed))
    kept = relabel[train[1]] < FAMILIAR_CLASSES
    images, labels = train[0][kept], relabel[train[1]][kept]
    (backbone, top), _ = trained(head, (images, labels), epochs, seed)
    features, x = fashion.apply(backbone, images), fashion.apply(backbone, test[0])
    rule: dict[str, Any] = {"radius": 0, "covariance_estimator": "ledoit_wolf", "temperature": 1}
    tied = FlexibleQDA.from_data(features, labels, covariance_type="tied", progress=False, **rule)
    second = FlexibleQDA.from_data(features, labels, progress=False)
    with torch.no_grad():
        scores = {
            "familiarity, of a second head": second.familiarity(x),
            "log_density, of a second head": second.log_density(x),
            "Mahalanobis distance, tied": tied(x).sub(tied.priors.log()).amax(1),
            "maximum softmax probability": top(x).double().log_softmax(1).amax(1),
        }
        if isinstance(top, FlexibleQDA):
            with warnings.catch_warnings(action="ignore"):  # of just what this row shows
                scores["log_density, of the trained head"] = top.log_density(x)
    familiar = relabel[test[1]] < FAMILIAR_CLASSES
    return {name: roc_auc_score(familiar, score) for name, score in scores.items()}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["training", "unseen"])
    parser.add_argument("folder", type=Path, help="of Fashion-MNIST's gzipped IDX files")
    parser.add_argument("--sgd", action="store_true", help="train with SGD, in place of AdamW")
    parser.add_argument("--epochs", type=int, default=3)
    parser.add_argument("--quick", action="store_true", help="one seed")
    options = parser.parse_args(arguments)
    seeds, epochs = [0] if options.quick else [0, 1], options.epochs
    train, test = (fashion.load(options.folder, part) for part in ("train", "t10k"))

    if options.part == "training":
        for head in HEADS:  # or the first head would pay for warming the allocator
            end_to_end(head, (train[0][:2000], train[1][:2000]), test, 1, 0, options.sgd)
        run = partial(end_to_end, train=train, test=test, epochs=epochs, sgd=options.sgd)
        runs = [[run(head, seed=seed) for head in HEADS] for seed in seeds]
        mean, deviation = np.mean(runs, 0), np.std(runs, 0)
        rows = (
            [
                head,
                f"{m[0]:.2f} ± {s[0]:.2f}",
                f"{m[1]:.3f} ± {s[1]:.3f}",
                f"{m[2] / mean[0, 2]:.2f}",
            ]
            for head, m, s in zip(HEADS, mean, deviation, strict=True)
        )
        title = f"End to end; nn.Linear takes {mean[0, 2]:.0f} s"
        print_table(title, ["head", "percent correct", "log loss", "time"], rows)
        return
    for head in "nn.Linear", "FlexibleQDA":
        found = [unseen_classes(head, train, test, epochs, seed) for seed in seeds]
        rows = ([name, f"{np.mean([run[name] for run in found]):.3f}"] for name in found[0])
        print_table(f"Unseen classes, on a CNN trained with {head}", ["score", "AUROC"], rows)


if __name__ == "__main__":
    main()
