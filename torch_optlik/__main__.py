"""Fit on scikit-learn's digits, beside a tuned logistic regression and shrunk QDA."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from . import FlexibleQDA


def _tuned_logistic(x: Any, y: Any) -> Any:
    pipeline = make_pipeline(StandardScaler(), LogisticRegression(max_iter=2000))
    grid = {"logisticregression__C": np.logspace(-2, 2, 5)}
    return GridSearchCV(pipeline, grid, scoring="neg_log_loss").fit(x, y)


def _shrunk_qda(x: Any, y: Any) -> FlexibleQDA:
    return FlexibleQDA.from_data(
        x, y, radius=0, covariance_estimator="ledoit_wolf", pooling=0, temperature=1
    )


def _main() -> None:
    x, y = load_digits(return_X_y=True)
    x_train, x_test, y_train, y_test = train_test_split(x, y, stratify=y, random_state=0)
    fits: dict[str, Callable[[Any, Any], Any]] = {
        "FlexibleQDA.from_data": FlexibleQDA.from_data,
        "tuned logistic regression": _tuned_logistic,
        "shrunk QDA (Ledoit-Wolf)": _shrunk_qda,
    }
    print(f"Handwritten digits: {len(y_train)} training rows, {len(y_test)} test rows\n")
    print(f"{'':26} accuracy  log loss  seconds to fit")
    for name, fit in fits.items():
        start = time.perf_counter()
        model = fit(x_train, y_train)
        seconds = time.perf_counter() - start
        proba = np.asarray(model.predict_proba(x_test))
        accuracy = np.mean(proba.argmax(1) == y_test)
        print(f"{name:26} {accuracy:8.2%}  {log_loss(y_test, proba):8.3f}  {seconds:14.1f}")
    print(
        "\nLog loss is scikit-learn's: the mean of -log(probability of the true class), with each"
    )
    print("row capped at 36. Lower is better.")


if __name__ == "__main__":
    _main()
