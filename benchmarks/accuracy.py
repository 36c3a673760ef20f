"""Accuracy and log loss of the defaults on tables, beside scikit-learn's peers and an ablation."""

import argparse
import time
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn import datasets
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_limits

from torch_optlik.sklearn import FlexibleQDAClassifier

from .report import Array, load_tables, print_table


def peers() -> dict[str, Any]:
    return {
        "FlexibleQDA": FlexibleQDAClassifier(),
        "logistic": make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000)),
        "random forest": RandomForestClassifier(random_state=0),
        "gradient boosting": HistGradientBoostingClassifier(random_state=0),
    }


def ablation() -> dict[str, Any]:
    plain: dict[str, Any] = {"covariance_estimator": "ledoit_wolf", "pooling": 0, "temperature": 1}
    bare: dict[str, Any] = {"radius": 0, "kernel": False}
    settings = {
        "Ledoit-Wolf QDA": plain | {"radius": 0},
        "+ radii alone": plain,
        "+ temperature alone": plain | {"radius": 0, "temperature": "auto"},
        "+ pooling and temperature": {"covariance_estimator": "ledoit_wolf", "radius": 0},
        "+ shrinkage and structure": bare | {"normalize": False, "linear": False},
        "+ normalize": bare | {"linear": False},
        "+ linear": bare,
        "+ kernel: all but optimism": {"radius": 0},
        "+ radii: the defaults": {},
        "defaults, KL": {"divergence": "kl"},
        "defaults, mean ambiguity": {"ambiguity": "mean"},
        "defaults, joint ambiguity": {"ambiguity": "joint"},
    }
    return {name: FlexibleQDAClassifier(**options) for name, options in settings.items()}


def splits(x: Array, y: Array, trials: int) -> Iterable[list[Array]]:
    """Stratified, of 75 to 25. A table of 500 rows or more gets a quarter of the trials."""
    for trial in range(trials if len(y) < 500 else max(trials // 4, 1)):
        yield train_test_split(x, y, test_size=0.25, stratify=y, random_state=trial)


def score(model: Any, x: Array, x_test: Array, y: Array, y_test: Array) -> list[float]:
    """Percent correct, log loss, and the processor seconds of the fit."""
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        model.fit(x, y)
    seconds, proba = time.process_time() - start, model.predict_proba(x_test)
    accuracy = 100 * np.mean(model.classes_[proba.argmax(1)] == y_test)
    return [accuracy, log_loss(y_test, proba, labels=model.classes_), seconds]


def on_tables(tables: dict[str, tuple[Array, Array]], models: dict[str, Any], trials: int) -> Array:
    """(tables, models, 3), the mean over the splits."""
    return np.array(
        [
            np.mean(
                [[score(m, *parts) for m in models.values()] for parts in splits(*t, trials)], 0
            )
            for t in tables.values()
        ]
    )


def cells(result: Array) -> list[str]:
    return [f"{accuracy:.2f} / {loss:.3f}" for accuracy, loss, _ in result]


def summary(results: Array) -> Iterable[list[str]]:
    yield ["mean", *cells(results.mean(0))]
    yield ["seconds to fit", *(f"{seconds:.2f}" for seconds in results[..., 2].mean(0))]
    for name, leads in ("accuracy", results[..., 0]), ("log loss", -results[..., 1]):
        ahead = (leads[:, :1] - leads[:, 1:]).round(6).T
        yield [f"our wins : losses, {name}", "", *(f"{sum(a > 0)} : {sum(a < 0)}" for a in ahead)]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["tables", "ablation", "bundled"])
    parser.add_argument("folders", type=Path, nargs="*", help="of LIBSVM or CSV files")
    parser.add_argument("--trials", type=int, default=8)
    parser.add_argument("--quick", action="store_true", help="one trial")
    options = parser.parse_args(arguments)
    torch.set_num_threads(1)
    threadpool_limits(1)
    if options.part == "bundled":
        names = ["wine"] if options.quick else ["digits", "wine", "breast_cancer"]
        tables = {name: getattr(datasets, f"load_{name}")(return_X_y=True) for name in names}
    elif not (tables := load_tables(*options.folders)):
        parser.error(f"{options.part} needs a folder")
    models = ablation() if options.part == "ablation" else peers()
    results = on_tables(tables, models, 1 if options.quick else options.trials)

    title = "Percent correct / log loss"
    if options.part == "ablation":
        print_table(title, ["rule", "mean"], zip(models, cells(results.mean(0)), strict=True))
        return
    rows = ([name, *cells(result)] for name, result in zip(tables, results, strict=True))
    print_table(title, ["table", *models], [*rows, *summary(results)])


if __name__ == "__main__":
    main()
