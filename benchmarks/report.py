"""What the benchmarks share: Markdown tables, and a folder of LIBSVM files."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.datasets import load_svmlight_file
from sklearn.model_selection import train_test_split

Array = NDArray[Any]


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n{title}\n")
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def load_tables(folder: Path) -> dict[str, tuple[Array, Array]]:
    """The *.txt files of a folder, with their labels numbered from 0."""
    tables = {}
    for path in sorted(folder.glob("*.txt")):
        x, y = load_svmlight_file(str(path))
        tables[path.stem] = x.toarray(), np.unique(y, return_inverse=True)[1]
    if not tables:
        raise SystemExit(f"{folder} holds no *.txt file in LIBSVM format")
    return tables


def split(x: Array, y: Array, trial: int) -> list[Array]:
    """x_train, x_test, y_train and y_test, as the paper's authors drew them."""
    return list(train_test_split(x, y, test_size=0.25, random_state=1000 + trial))
