"""Accuracy and log loss of the defaults on tables, beside scikit-learn's peers and an ablation."""

import argparse
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from sklearn import datasets
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis, QuadraticDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from torch_optlik.sklearn import FlexibleQDAClassifier

from .report import Array, load_tables, print_table, split


def peers() -> dict[str, Any]:
    return {
        "FlexibleQDA": FlexibleQDAClassifier(),
        # Its default tolerance is absolute, and refuses data in small units.
        "shrunk QDA": QuadraticDiscriminantAnalysis(solver="eigen", shrinkage="auto", tol=0.0),
        "shrunk LDA": LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto"),
        "logistic": make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000)),
    }


def ablation() -> dict[str, Any]:
    plain: dict[str, Any] = {"covariance_estimator": "ledoit_wolf", "pooling": 0, "temperature": 1}
    settings = {
        "Ledoit-Wolf QDA": plain | {"radius": 0},
        "+ radii alone": plain,
        "+ temperature alone": plain | {"radius": 0, "temperature": "auto"},
        "+ pooling and temperature": {"covariance_estimator": "ledoit_wolf", "radius": 0},
        "+ shrinkage and structure": {"radius": 0, "normalize": False, "linear": False},
        "+ normalize": {"radius": 0, "linear": False},
        "+ linear: all but optimism": {"radius": 0},
        "+ radii: the defaults": {},
        "defaults, KL": {"divergence": "kl"},
        "defaults, mean ambiguity": {"ambiguity": "mean"},
        "defaults, joint ambiguity": {"ambiguity": "joint"},
    }
    return {name: FlexibleQDAClassifier(**options) for name, options in settings.items()}


def measure(models: dict[str, Any], splits: Iterable[list[Array]]) -> Array:
    """Mean percent correct and mean log loss, (models, 2)."""

    def score(model: Any, x: Array, x_test: Array, y: Array, y_test: Array) -> tuple[float, float]:
        with warnings.catch_warnings(action="ignore"):
            proba = model.fit(x, y).predict_proba(x_test)
        accuracy = 100 * np.mean(model.classes_[proba.argmax(1)] == y_test)
        return accuracy, log_loss(y_test, proba, labels=model.classes_)

    return np.mean([[score(model, *parts) for model in models.values()] for parts in splits], 0)


def cells(result: Array) -> list[str]:
    return [f"{accuracy:.2f} / {loss:.3f}" for accuracy, loss in result]


def on_tables(
    tables: dict[str, tuple[Array, Array]], models: dict[str, Any], trials: int
) -> dict[str, Array]:
    results = {
        name: measure(models, (split(x, y, trial) for trial in range(trials)))
        for name, (x, y) in tables.items()
    }
    return results | {"mean": np.mean(list(results.values()), 0)}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["tables", "ablation", "bundled"])
    parser.add_argument("folder", type=Path, nargs="?", help="of LIBSVM files")
    parser.add_argument("--trials", type=int, help="100 for tables, and 20 for the others")
    parser.add_argument("--quick", action="store_true", help="one trial")
    options = parser.parse_args(arguments)
    if options.part != "bundled" and options.folder is None:
        parser.error(f"{options.part} needs a folder")
    trials = 1 if options.quick else options.trials or (100 if options.part == "tables" else 20)
    title = f"Percent correct / log loss, over {trials} trials"

    if options.part == "ablation":
        means = cells(on_tables(load_tables(options.folder), ablation(), trials)["mean"])
        print_table(title, ["rule", "mean"], zip(ablation(), means, strict=True))
        return
    if options.part == "bundled":
        names = ["wine"] if options.quick else ["digits", "wine", "breast_cancer"]
        tables = {name: getattr(datasets, f"load_{name}")(return_X_y=True) for name in names}
        results = on_tables(tables, peers(), trials)
    else:
        results = on_tables(load_tables(options.folder), peers(), trials)
    print_table(title, ["data", *peers()], ([name, *cells(r)] for name, r in results.items()))


if __name__ == "__main__":
    main()
