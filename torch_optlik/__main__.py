"""The paper's classifiers beside plain QDA, and its heads beside `nn.Linear`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from sklearn.datasets import load_breast_cancer, load_digits
from sklearn.model_selection import train_test_split
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from . import FisherRaoHead, FlexibleQDA, KLHead, LogOddsHead, estimators

_SPLITS = 3
# As in the paper's own code, a tiny ridge keeps plain QDA's covariances invertible.
_PLAIN = {
    "covariance_estimator": estimators.Ridge(1e-8),
    "radius": 0,
    "pooling": 0,
    "temperature": 1,
}
_FITS: dict[str, dict[str, Any]] = {
    "plain QDA": _PLAIN,
    "FQDA: a Fisher-Rao ball": {"rule": "paper"},
    "KQDA: a KL ball": {"rule": "paper", "divergence": "kl"},
    "the automatic fit": {},
}
_HEADS: dict[str, Callable[[int, int], nn.Module]] = {
    "nn.Linear": nn.Linear,
    "FisherRaoHead": FisherRaoHead,
    "KLHead": KLHead,
    "LogOddsHead": LogOddsHead,
}
_ROBUST = partial(KLHead, radius="robust", covariance_type="diag")
_Loader = DataLoader[Any]


def _fitted(options: dict[str, Any], loader: _Loader) -> nn.Module:
    return FlexibleQDA.from_data(loader, progress=False, **options)


def _trained(head: Callable[..., nn.Module], n: int, epochs: int, loader: _Loader) -> nn.Module:
    network = nn.Sequential(nn.Linear(64, n), nn.BatchNorm1d(n), nn.ReLU(), head(n, 10))
    optimiser = torch.optim.AdamW(network.parameters(), 0.003)
    for _ in range(epochs):
        for x, y in loader:
            optimiser.zero_grad()
            nn.functional.cross_entropy(network(x), y).backward()
            optimiser.step()
    return network.eval()


def _tested(make: Callable[[_Loader], nn.Module], x: Tensor, y: Tensor, wrong: float = 0) -> str:
    accuracy, loss = 0.0, 0.0
    for seed in range(_SPLITS):
        torch.manual_seed(seed)
        train, test = train_test_split(range(len(y)), stratify=y.tolist(), random_state=seed)
        labels, count = y[train], round(wrong * len(train))  # the split has shuffled the rows
        labels[:count] = (labels[:count] + torch.randint(1, 10, (count,))) % 10
        model = make(DataLoader(TensorDataset(x[train], labels), batch_size=64, shuffle=True))
        logits = model(x[test])
        accuracy += (logits.argmax(1) == y[test]).double().mean().item() / _SPLITS
        losses = nn.functional.cross_entropy(logits, y[test], reduction="none")
        loss += losses.clamp(max=36).mean().item() / _SPLITS
    return f"{accuracy:10.1%} / {loss:.3f}"


def _main() -> None:
    torch.set_num_threads(1)  # the work is too small for more
    cancer, digits = (
        (torch.tensor(data.data).float(), torch.tensor(data.target))
        for data in (load_breast_cancer(), load_digits())
    )
    print(f"Test accuracy / log loss, in the mean of {_SPLITS} splits. A lower log loss is better.")
    print(f"\n{'Fitted from a DataLoader':26}{'breast cancer':>18}{'digits':>18}")
    for name, options in _FITS.items():
        cells = (_tested(partial(_fitted, options), *data) for data in (cancer, digits))
        print(f"  {name:24}{''.join(cells)}", flush=True)
    print(f"\n{'Trained in a small network':44}{'digits':>18}")
    for name, head in _HEADS.items():
        print(f"  {name:42}{_tested(partial(_trained, head, 32, 15), *digits)}", flush=True)
    print("\nA wider one, trained for longer, with 30% of its labels wrong")
    for name, head in ("nn.Linear", nn.Linear), ('KLHead with radius="robust"', _ROBUST):
        print(f"  {name:42}{_tested(partial(_trained, head, 128, 50), *digits, 0.3)}", flush=True)
    print("\nFQDA and KQDA choose their radii for accuracy alone, so they are overconfident.")
    print("Each row's log loss is capped at 36, as scikit-learn's is.")


if __name__ == "__main__":
    _main()
