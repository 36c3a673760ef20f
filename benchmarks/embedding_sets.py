"""What the benchmarks on embeddings share: the files, draws of few rows, and the tuned probe."""

import argparse
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV
from sklearn.metrics import log_loss
from sklearn.model_selection import cross_val_predict
from threadpoolctl import threadpool_limits

from .report import Array


class Embeddings(NamedTuple):
    x: Array
    y: Array
    x_test: Array
    y_test: Array
    unfamiliar: Array | None = None

    @property
    def n_classes(self) -> int:
        return int(self.y.max()) + 1

    def drawn(self, rows: int | None, seed: int) -> Array:
        """The positions of so many training rows of each class, or of all."""
        if rows is None:
            return np.arange(len(self.y))
        order = np.random.default_rng(seed).permutation(len(self.y))
        return np.concatenate([order[self.y[order] == c][:rows] for c in range(self.n_classes)])

    def without_classes(self, share: float, seed: int) -> "Embeddings":
        """A random share of the classes leaves, and their test rows become the unfamiliar ones."""
        relabel = np.random.default_rng(seed).permutation(self.n_classes)
        y, y_test, left = relabel[self.y], relabel[self.y_test], round((1 - share) * len(relabel))
        train, test = y < left, y_test < left
        return Embeddings(
            self.x[train], y[train], self.x_test[test], y_test[test], self.x_test[~test]
        )


def load(folder: Path, least_classes: int = 2) -> dict[str, Embeddings]:
    """Each *.npz file has `x`, `y`, `xt` and `yt`, and perhaps `unfamiliar` rows."""
    sets = {}
    for path in sorted(folder.glob("*.npz")):
        with np.load(path) as file:
            x, x_test = file["x"].astype(np.float32), file["xt"].astype(np.float32)
            unfamiliar = file["unfamiliar"].astype(np.float32) if "unfamiliar" in file else None
            sets[path.stem] = Embeddings(
                x, file["y"].astype(int), x_test, file["yt"].astype(int), unfamiliar
            )
    if not sets:
        raise SystemExit(f"{folder} holds no *.npz file; benchmarks.make_embeddings makes them")
    return {name: data for name, data in sets.items() if data.n_classes >= least_classes}


def scaler(x: Array) -> Callable[[Array], Array]:
    """It centres rows on the mean of `x`, and divides them by the mean length."""
    center = x.mean(0)
    length = np.linalg.norm(x - center, axis=1).mean()
    return lambda rows: (rows - center) / length


class Probe:
    """Logistic regression, with its penalty tuned by five-fold cross-validation."""

    def __init__(self, x: Array, y: Array) -> None:
        self._scaled = scaler(x)
        grid = [1, 10, 100, 1000, 10000]
        self._model = LogisticRegressionCV(Cs=grid, cv=5, scoring="neg_log_loss", max_iter=200)
        with warnings.catch_warnings(action="ignore"):
            self._model.fit(self._scaled(x), y)

    def predict_proba(self, x: Array) -> Any:
        return self._model.predict_proba(self._scaled(x))

    def logits(self, x: Array) -> Any:
        return self._model.decision_function(self._scaled(x))

    def held_out_proba(self, x: Array, y: Array) -> Any:
        """Return each row's probabilities from five folds, under the tuned penalty."""
        model = LogisticRegression(C=np.ravel(self._model.C_)[0], max_iter=200)
        return cross_val_predict(model, self._scaled(x), y, cv=5, method="predict_proba")


class BalancedProbe(Probe):
    """The same for classes of unequal size: they weigh equally in the fit and in the tuning."""

    def __init__(self, x: Array, y: Array) -> None:
        self._scaled = scaler(x)
        self._model = LogisticRegressionCV(
            Cs=[0.1, 1, 10, 100, 1000],
            cv=3,
            scoring=lambda model, x, y: -scores(model.predict_proba(x), y, balanced=True)[1],
            class_weight="balanced",
            max_iter=200,
        )
        with warnings.catch_warnings(action="ignore"):
            self._model.fit(self._scaled(x), y)


def scores(proba: Any, y: Array, balanced: bool = False) -> tuple[float, float]:
    """Percent correct and log loss, in which the classes may weigh equally."""
    proba, weights = np.asarray(proba, np.float64), 1 / np.bincount(y)[y] if balanced else None
    proba = proba / proba.sum(1, keepdims=True)
    loss = log_loss(y, proba, labels=range(proba.shape[1]), sample_weight=weights)
    return 100 * np.average(proba.argmax(1) == y, weights=weights), loss


def measure(
    fit: Callable[[], Any], x_test: Array, y_test: Array, balanced: bool = False
) -> tuple[float, float, float]:
    """Percent correct, log loss, and the processor seconds of the fit."""
    start = time.process_time()
    model = fit()
    seconds = time.process_time() - start
    return *scores(model.predict_proba(x_test), y_test, balanced), seconds


def parse(description: str | None, arguments: list[str] | None, *parts: str) -> argparse.Namespace:
    """The command line. It also puts every library on one thread."""
    parser = argparse.ArgumentParser(description=description)
    if parts:
        parser.add_argument("part", choices=parts)
    parser.add_argument("folder", type=Path, help="of *.npz files")
    parser.add_argument("--draws", type=int, default=3)
    parser.add_argument("--quick", action="store_true", help="one draw of the smallest size")
    options = parser.parse_args(arguments)
    options.draws = 1 if options.quick else options.draws
    torch.set_num_threads(1)
    threadpool_limits(1)
    return options
