"""Sets of rows: `SetQDA` beside pyRiemann, without each of its parts, and behind a network."""

import argparse
import copy
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import torch
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from sklearn.linear_model import LogisticRegressionCV
from sklearn.model_selection import GroupKFold
from threadpoolctl import threadpool_limits
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from torch_optlik import SetQDA

from .embedding_sets import scores
from .report import Array, print_table

PEER, OURS = "tangent space and tuned logistic regression", "SetQDA"
Results = Iterator[tuple[str, Any, float]]  # a method, its test probabilities, and its seconds


class Part(NamedTuple):
    sets: list[Tensor]  # of standardised rows
    y: Array
    groups: Array


def load(path: Path) -> tuple[Part, Part]:
    """`frames` holds the rows, set after set. `lengths`, `y`, `group` and `test` go by set."""
    with np.load(path) as file:
        frames, lengths, test = file["frames"].astype(np.float32), file["lengths"], file["test"]
        rows = frames[np.repeat(~test, lengths)]
        sets = torch.tensor((frames - rows.mean(0)) / rows.std(0)).split(lengths.tolist())
        indices = np.flatnonzero(~test), np.flatnonzero(test)
        train, held = (Part([sets[k] for k in i], file["y"][i], file["group"][i]) for i in indices)
    return train, held


def tangent_space(train: Part, test: Part) -> Results:
    def covariances(part: Part) -> Array:
        estimate = Covariances("oas").transform
        return np.concatenate([estimate(rows.T[None].double().numpy()) for rows in part.sets])

    def features(part: Part, matrices: Array) -> Array:
        return np.hstack(
            [space.transform(matrices), [2 * rows.mean(0).numpy() for rows in part.sets]]
        )

    start = time.process_time()
    space = TangentSpace().fit(matrices := covariances(train))
    folds = list(GroupKFold(4).split(train.y, groups=train.groups))
    model = LogisticRegressionCV(
        Cs=[0.01, 0.1, 1, 10], cv=folds, scoring="neg_log_loss", max_iter=300
    )
    with warnings.catch_warnings(action="ignore"):
        model.fit(features(train, matrices), train.y)
    seconds = time.process_time() - start
    yield PEER, model.predict_proba(features(test, covariances(test))), seconds


def fitted(train: Part, test: Part) -> Results:
    def fit(**options: Any) -> tuple[SetQDA, float]:
        start = time.process_time()
        model = SetQDA.from_data(
            train.sets, train.y, groups=train.groups, progress=False, **options
        )
        return model, time.process_time() - start

    # The logits are the mean of the head's and the regression's, so each alone counts twice.
    for name, options in (OURS, {}), ("at radius 0", {"radius": 0}):
        model, seconds = fit(**options)
        yield name, model.predict_proba(test.sets), seconds
        alone = copy.deepcopy(model).requires_grad_(False)
        alone.temperature /= 2
        alone.tangent.weight.zero_(), alone.tangent.bias.zero_()
        yield f"{name}, without the tangent term", alone.predict_proba(test.sets), np.nan
    model.temperature.fill_(np.inf)
    doubled = model.predict_proba(test.sets).double().square() / model.priors
    yield "the tangent term alone", doubled, np.nan
    with patch("torch_optlik._sets.training._RATE", 0.0):
        yield "without training the head", fit()[0].predict_proba(test.sets), np.nan
    model, seconds = fit(divergence="fisher_rao")
    yield "with a Fisher-Rao ball", model.predict_proba(test.sets), seconds


class MeanPooling(nn.Linear):
    def forward(self, xs: Tensor, mask: Tensor) -> Tensor:  # type: ignore[override]
        return super().forward((xs * mask[..., None]).sum(1) / mask.sum(1, keepdim=True))


def behind_a_network(train: Part, test: Part, epochs: int = 15, width: int = 16) -> Results:
    """Two layers on each row, under AdamW at 0.003 on a cosine schedule, in batches of 32."""

    def logits(part: Part, batch: Tensor) -> Any:
        xs = pad_sequence(sets := [part.sets[k] for k in batch.tolist()], batch_first=True)
        return top(body(xs), torch.arange(xs.shape[1]) < torch.tensor([[len(s)] for s in sets]))

    tops: dict[str, Callable[[int, int], nn.Module]] = {
        "mean pooling and nn.Linear": MeanPooling,
        OURS: SetQDA,
        "at radius 0": lambda n, n_classes: SetQDA(n, n_classes, 0),
    }
    y = torch.tensor(train.y)
    for name, make in tops.items():
        start = time.process_time()
        body = nn.Sequential(nn.Linear(train.sets[0].shape[1], 32), nn.ReLU(), nn.Linear(32, width))
        top = make(width, int(y.max()) + 1)
        optimiser = torch.optim.AdamW([*body.parameters(), *top.parameters()], 0.003)
        batches = [b for _ in range(epochs) for b in torch.randperm(len(y)).split(32)]
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, len(batches))
        for batch in batches:
            optimiser.zero_grad()
            nn.functional.cross_entropy(logits(train, batch), y[batch]).backward()
            optimiser.step()
            schedule.step()
        seconds = time.process_time() - start
        yield name, logits(test, torch.arange(len(test.y))).detach().softmax(1), seconds


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["fit", "network"])
    parser.add_argument("folder", type=Path, help="of *.npz files")
    parser.add_argument("--seeds", type=int, default=3, help="of the network")
    options = parser.parse_args(arguments)
    torch.set_num_threads(1)
    if not (paths := sorted(options.folder.glob("*.npz"))):
        raise SystemExit(f"{options.folder} holds no *.npz file")
    methods: list[Callable[[Part, Part], Results]] = [tangent_space, fitted]
    methods = methods if options.part == "fit" else [behind_a_network] * options.seeds
    found: dict[str, list[list[float]]] = {}
    with threadpool_limits(1):
        for train, test in map(load, paths):
            for seed, method in enumerate(methods):
                torch.manual_seed(seed)
                for name, proba, seconds in method(train, test):
                    found.setdefault(name, []).append([*scores(proba, test.y), seconds])

    def cell(accuracy: float, loss: float, seconds: float) -> str:
        return f"{accuracy:.1f} / {loss:.3f}" + f", {seconds:.1f} s" * bool(seconds >= 0)

    by_set = {name: np.reshape(runs, (len(paths), -1, 3)).mean(1) for name, runs in found.items()}
    rows = [[name, *(cell(*c) for c in (*cells, cells.mean(0)))] for name, cells in by_set.items()]
    print_table("Percent correct / log loss", ["method", *(p.stem for p in paths), "mean"], rows)


if __name__ == "__main__":
    main()
