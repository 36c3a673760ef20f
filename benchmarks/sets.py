"""Sets of rows: `SetQDA` beside pyRiemann and MiniRocket, without each term, and behind a network.

MiniRocket is left out unless aeon is installed. Every model has equal priors.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import torch
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from sklearn.linear_model import LogisticRegressionCV
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.class_weight import compute_sample_weight
from threadpoolctl import threadpool_limits
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from torch_optlik import SetQDA
from torch_optlik._sets.held_out import HeldOutSets

from .embedding_sets import scores
from .report import Array, print_table

PEER, OURS, ORDERED = "tangent space", "SetQDA", "SetQDA, ordered"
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


def tuned_regression(x: Array, train: Part, inverse_penalties: list[float]) -> Any:
    folds = list(GroupKFold(4).split(train.y, groups=train.groups))
    model = LogisticRegressionCV(
        Cs=inverse_penalties, cv=folds, scoring="neg_log_loss", max_iter=300
    )
    with warnings.catch_warnings(action="ignore"):
        return model.fit(x, train.y, sample_weight=compute_sample_weight("balanced", train.y))


def tangent_pipeline(train: Part) -> Callable[[list[Tensor]], Array]:
    """It gives the function from sets to their probabilities."""
    estimate = Covariances("oas").transform

    def covariances(sets: list[Tensor]) -> Array:
        return np.concatenate([estimate(rows.T[None].double().numpy()) for rows in sets])

    def features(sets: list[Tensor], matrices: Array) -> Array:
        return np.hstack([space.transform(matrices), [2 * rows.mean(0).numpy() for rows in sets]])

    space = TangentSpace().fit(matrices := covariances(train.sets))
    model = tuned_regression(features(train.sets, matrices), train, [0.01, 0.1, 1, 10])
    return lambda sets: model.predict_proba(features(sets, covariances(sets)))


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def tangent_space(train: Part, test: Part) -> Results:
    predict, seconds = timed(tangent_pipeline, train)
    yield PEER, predict(test.sets), seconds


def minirocket(train: Part, test: Part) -> Results:
    if not find_spec("aeon"):
        return
    kernels = import_module("aeon.transformations.collection.convolution_based").MiniRocket
    padded = pad_sequence(train.sets + test.sets, batch_first=True).mT.contiguous().numpy()
    x, x_test = np.split(padded, [len(train.y)])
    features = make_pipeline(kernels(2520, random_state=0), StandardScaler())
    features.fit(x[:8])  # so that compiling is not timed
    penalties = [0.001, 0.01, 0.1, 1]
    model, seconds = timed(lambda: tuned_regression(features.fit_transform(x), train, penalties))
    yield "MiniRocket", model.predict_proba(features.transform(x_test)), seconds


def fit(train: Part, **options: Any) -> SetQDA:
    priors = [1] * (train.y.max() + 1)
    with warnings.catch_warnings(action="ignore"):
        return SetQDA.from_data(
            train.sets, train.y, groups=train.groups, priors=priors, progress=False, **options
        )


def fitted(train: Part, test: Part) -> Results:
    for name, ordered in (OURS, False), (ORDERED, True):
        for label, radius in (name, "auto"), (f"{name}, radius 0", 0):
            model, seconds = timed(fit, train, ordered=ordered, radius=radius)
            yield label, model.predict_proba(test.sets), seconds


def ablated(train: Part, test: Part) -> Results:
    """The other terms are weighed anew."""
    weigh = HeldOutSets.term_weights
    for left_out in (
        "head",
        "tangent",
        "bands_4",
        "bands_16",
        "bands",
        "waveform_4",
        "waveform_16",
        "waveform",
    ):

        def without(self: HeldOutSets, terms: dict[str, Tensor], prefix: str = left_out) -> Any:
            # With logits of 0, a term gains nothing, and so gets no weight.
            return weigh(self, {k: term * (not k.startswith(prefix)) for k, term in terms.items()})

        with patch.object(HeldOutSets, "term_weights", without):
            yield f"without {left_out}", fit(train, ordered=True).predict_proba(test.sets), np.nan
    yield (
        "with a Fisher-Rao ball",
        fit(train, ordered=True, divergence="fisher_rao").predict_proba(test.sets),
        np.nan,
    )


def unknown_classes(train: Part, test: Part) -> Array:
    """Each third of the classes is left out in turn. Two AUROCs, and the known sets flagged."""
    found, classes = [], np.unique(train.y)
    for known in (classes[classes % 3 != k] for k in range(3)):
        used = np.flatnonzero(np.isin(train.y, known))
        part = Part(
            [train.sets[k] for k in used], known.searchsorted(train.y[used]), train.groups[used]
        )
        model, is_known = fit(part, ordered=True), np.isin(test.y, known)
        p, top = model.familiarity(test.sets).numpy(), model.predict_proba(test.sets).amax(1)
        found.append(
            [roc_auc_score(is_known, p), roc_auc_score(is_known, top), np.mean(p[is_known] < 0.05)]
        )
    return 100 * np.mean(found, 0)


def speed(repeats: int) -> None:
    """On generated windows of 4 classes: the least of the repeats, in turns with the peer."""
    rows = []
    for count, size, n in (400, 52, 8), (200, 160, 64), (200, 320, 128):
        y, mixing = np.arange(count) % 4, torch.eye(n) + 0.5 / n * torch.randn(4, n, n)
        train = Part(list(torch.randn(count, size, n) @ mixing[y]), y, np.arange(count) // 25)
        times = []
        for _ in range(repeats):
            (peer, peer_fit), (model, own_fit) = timed(tangent_pipeline, train), timed(fit, train)
            frozen, one = model.freeze(), train.sets[0]
            each = [[timed(peer, [one])[1], timed(frozen.predict_proba, one)[1]] for _ in range(50)]
            times.append([peer_fit, own_fit, *(1e3 * np.median(each, 0))])
        rows.append([f"{count} × {size} × {n}", *(f"{t:.2f}" for t in np.min(times, 0))])
    header = [
        "sets × rows × channels",
        "peer's fit, s",
        "fit, s",
        "peer's window, ms",
        "window, ms",
    ]
    print_table("Processor time", header, rows)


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


def print_unknown(paths: list[Path]) -> None:
    parts = {path.stem: load(path) for path in paths}
    found = {name: unknown_classes(*pair) for name, pair in parts.items() if pair[0].y.max() >= 3}
    table = np.column_stack([*found.values(), np.mean([*found.values()], 0)])
    names = "AUROC of familiarity", "AUROC of the top probability", "known sets flagged"
    rows = [[name, *(f"{v:.1f}" for v in row)] for name, row in zip(names, table, strict=True)]
    print_table("Percent", ["", *found, "mean"], rows)


def compare(paths: list[Path], methods: list[Callable[[Part, Part], Results]]) -> None:
    found: dict[str, list[list[float]]] = {}
    for train, test in map(load, paths):
        for seed, method in enumerate(methods):
            torch.manual_seed(seed)
            for name, proba, seconds in method(train, test):
                found.setdefault(name, []).append([*scores(proba, test.y, balanced=True), seconds])

    def cell(accuracy: float, loss: float, seconds: float) -> str:
        return f"{accuracy:.1f} / {loss:.3f}" + f", {seconds:.1f} s" * bool(seconds >= 0)

    by_set = {name: np.reshape(runs, (len(paths), -1, 3)).mean(1) for name, runs in found.items()}
    rows = [[name, *(cell(*c) for c in (*cells, cells.mean(0)))] for name, cells in by_set.items()]
    print_table("Percent correct / log loss", ["method", *(p.stem for p in paths), "mean"], rows)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["fit", "terms", "unknown", "network", "speed"])
    parser.add_argument("folder", type=Path, nargs="?", default=Path(), help="of *.npz files")
    parser.add_argument("--seeds", type=int, default=3, help="of the network, or repeats of speed")
    options = parser.parse_args(arguments)
    torch.set_num_threads(1)
    torch.manual_seed(0)
    with threadpool_limits(1):
        if options.part == "speed":
            return speed(options.seeds)
        if not (paths := sorted(options.folder.glob("*.npz"))):
            raise SystemExit(f"{options.folder} holds no *.npz file")
        if options.part == "unknown":
            return print_unknown(paths)
        methods: dict[str, list[Callable[[Part, Part], Results]]] = {
            "fit": [tangent_space, minirocket, fitted],
            "terms": [ablated],
            "network": [behind_a_network] * options.seeds,
        }
        compare(paths, methods[options.part])


if __name__ == "__main__":
    main()
