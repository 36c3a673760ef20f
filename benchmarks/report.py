"""What the benchmarks share: Markdown tables, and folders of tables."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.datasets import load_svmlight_file
from sklearn.model_selection import train_test_split

Array = NDArray[Any]


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n{title}\n")
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def load_tables(*folders: Path) -> dict[str, tuple[Array, Array]]:
    """Their *.txt files in LIBSVM format and their *.csv files, with labels numbered from 0."""
    tables = {}
    for folder in folders:
        if not (paths := sorted([*folder.glob("*.txt"), *folder.glob("*.csv")])):
            raise SystemExit(f"{folder} holds no *.txt file in LIBSVM format, and no *.csv file")
        for path in paths:
            x, y = _read_table(path)
            tables[path.stem] = x, np.unique(y, return_inverse=True)[1]
    return tables


def _read_table(path: Path) -> tuple[Array, Array]:
    """A CSV file has a header, and its labels in the last column. Text is one-hot encoded."""
    if path.suffix == ".txt":
        x, y = load_svmlight_file(str(path))
        return x.toarray(), y
    frame = pd.read_csv(path)
    return pd.get_dummies(frame.iloc[:, :-1]).to_numpy(float), frame.iloc[:, -1].to_numpy()


def split(x: Array, y: Array, trial: int) -> list[Array]:
    """x_train, x_test, y_train and y_test, as the paper's authors drew them."""
    return list(train_test_split(x, y, test_size=0.25, random_state=1000 + trial))
