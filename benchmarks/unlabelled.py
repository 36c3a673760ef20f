"""What a pool of unlabelled embeddings adds to a few labelled ones, and what a bad pool costs."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.semi_supervised import LabelSpreading, SelfTrainingClassifier

from torch_optlik import FlexibleQDA

from .embedding_sets import Embeddings, load, measure, parse, scaler
from .report import Array, print_table

POOL_ROWS = 3000
PEERS = {
    "LabelSpreading": lambda: LabelSpreading("knn", n_neighbors=10, alpha=0.8),
    "SelfTrainingClassifier": lambda: SelfTrainingClassifier(LogisticRegression(C=100)),
}


class Task:
    """Labelled rows, a pool, and test rows that are in neither."""

    def __init__(self, data: Embeddings, rows: int, seed: int) -> None:
        chosen, random = data.drawn(rows, seed), np.random.default_rng(seed)
        self.x, self.y, self.test = data.x[chosen], data.y[chosen], (data.x_test, data.y_test)
        spare = random.permutation(np.setdiff1d(np.arange(len(data.y)), chosen))
        self.spare, self.spare_labels = data.x[spare], data.y[spare]
        if len(spare) < POOL_ROWS:  # then two thirds of the test rows make the pool
            rest, pool = np.split(random.permutation(len(data.y_test)), [len(data.y_test) // 3])
            self.spare, self.spare_labels = data.x_test[pool], data.y_test[pool]
            self.test = data.x_test[rest], data.y_test[rest]

    def ours(self, pool: Array | None) -> Array:
        pool = None if pool is None else pool[:POOL_ROWS]
        fit = partial(FlexibleQDA.from_data, self.x, self.y, unlabelled=pool, progress=False)
        return np.array(measure(fit, *self.test))

    def without_balls(self) -> Array:
        """The same fit, in which each M step goes all the way."""
        solver = "torch_optlik._fit.estimation.unlabelled.mean_shift"
        with mock.patch(solver, lambda q, radii, _: torch.ones_like(q + radii)):
            return self.ours(self.spare)

    def peer(self, model: Any) -> float:
        scaled, pool = scaler(self.x), self.spare[:POOL_ROWS]

        def unit(rows: Array) -> Any:
            return scaled(rows) / np.linalg.norm(scaled(rows), axis=1, keepdims=True)

        with warnings.catch_warnings(action="ignore"):
            model.fit(unit(np.r_[self.x, pool]), np.r_[self.y, np.full(len(pool), -1)])
            return float(100 * model.score(unit(self.test[0]), self.test[1]))


def gains(data: Embeddings, rows: int, seed: int) -> Iterator[float]:
    """The columns of the table, for one draw."""
    task = Task(data, rows, seed)
    base, clean = task.ours(None), task.ours(task.spare)
    yield from (base[0], clean[0] - base[0], clean[1] - base[1], clean[2] / base[2])
    yield task.ours(task.spare[task.spare_labels % 3 == seed % 3])[0] - base[0]

    known = data.without_classes(0.4, seed)
    assert known.unfamiliar is not None
    smaller, strangers = (
        Task(known, rows, seed),
        np.random.default_rng(seed).permutation(known.unfamiliar),
    )
    half = min(POOL_ROWS // 2, len(strangers), len(smaller.spare))
    yield smaller.ours(np.r_[smaller.spare[:half], strangers[:half]])[0] - smaller.ours(None)[0]

    few = rows <= 5
    yield task.without_balls()[0] - base[0] if few else np.nan
    yield from (task.peer(make()) - base[0] if few else np.nan for make in PEERS.values())


def main(arguments: list[str] | None = None) -> None:
    options = parse(__doc__, arguments)
    sets = load(options.folder, least_classes=5)

    def lines() -> Iterator[list[str]]:
        for rows in [5] if options.quick else [1, 2, 5, 20]:
            draws = range(options.draws)
            found = {n: np.mean([[*gains(d, rows, s)] for s in draws], 0) for n, d in sets.items()}
            for name, values in (found | {"mean": np.mean(list(found.values()), 0)}).items():
                yield [f"{name}, {rows}", *("" if np.isnan(v) else f"{v:.2f}" for v in values)]

    header = ["set, rows a class", "no pool, % correct", "gain", "change of log loss", "time ratio"]
    header += ["gain, a third of the classes", "gain, half unfamiliar", "gain, no balls"]
    print_table(f"With {POOL_ROWS} unlabelled rows", [*header, *PEERS], lines())


if __name__ == "__main__":
    main()
