"""Fit on scikit-learn's digits through a DataLoader, and compare with plain QDA."""

import torch
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch.utils.data import DataLoader, TensorDataset

from . import FlexibleQDA


def _main() -> None:
    x, y = load_digits(return_X_y=True)
    x_train, x_test, y_train, y_test = train_test_split(x, y, stratify=y, random_state=0)
    train, test = (
        DataLoader(TensorDataset(torch.tensor(x).float(), torch.tensor(y)), batch_size=128)
        for x, y in ((x_train, y_train), (x_test, y_test))
    )
    # Some pixels never vary, so even plain QDA needs shrinkage here.
    plain = FlexibleQDA(
        64, 10, radius=0, covariance_estimator="ledoit_wolf", pooling=0, temperature=1
    )
    models = {"plain QDA (Ledoit-Wolf)": plain, "FlexibleQDA": FlexibleQDA(64, 10)}
    print(f"Digits: {len(y_train)} training rows, {len(y_test)} test rows")
    print(f"{'':24} accuracy  log loss")
    for name, model in models.items():
        result = model.fit(train).evaluate(test)
        print(f"{name:24} {result.accuracy:8.2%}  {result.log_loss:8.3f}")


if __name__ == "__main__":
    _main()
