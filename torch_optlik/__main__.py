"""A demonstration: the classifiers beside plain QDA, the heads beside `nn.Linear`, wrong labels."""

from collections.abc import Callable, Iterator
from functools import partial
from statistics import mean
from typing import Any, NamedTuple

import torch
from sklearn.datasets import load_breast_cancer, load_digits
from sklearn.model_selection import train_test_split
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from . import FisherRaoHead, FlexibleQDA, KLHead, LogOddsHead, estimators

_SPLITS = 3
_WRONG_SHARE = 0.3
_MOST_SUSPECT = 100
_LARGEST_LOSS = 36  # of one row, as in scikit-learn
# As in the paper's own code, a tiny ridge keeps plain QDA's covariances invertible.
_PLAIN_QDA = {
    "covariance_estimator": estimators.Ridge(1e-8),
    "radius": 0,
    "pooling": 0,
    "temperature": 1,
}
_FITS: dict[str, dict[str, Any]] = {
    "plain QDA": _PLAIN_QDA,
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
_HEADS_FOR_WRONG_LABELS: dict[str, Callable[[int, int], nn.Module]] = {
    "nn.Linear": nn.Linear,
    'KLHead with radius="robust"': partial(KLHead, radius="robust", covariance_type="diag"),
}


class _Split(NamedTuple):
    x: Tensor
    y: Tensor  # the labels that a model is given
    is_wrong: Tensor
    x_test: Tensor
    y_test: Tensor

    def loader(self, shuffle: bool) -> DataLoader[Any]:
        return DataLoader(TensorDataset(self.x, self.y), batch_size=64, shuffle=shuffle)


def _splits(data: Any, wrong_share: float = 0) -> Iterator[_Split]:
    """Yield splits of a scikit-learn data set, with a share of the training labels made wrong."""
    x = torch.tensor(data.data).float()
    y = torch.tensor(data.target)
    n_classes = len(data.target_names)
    for seed in range(_SPLITS):
        torch.manual_seed(seed)
        train, test = train_test_split(range(len(y)), stratify=data.target, random_state=seed)
        labels = y[train]
        # The split has shuffled the rows, so the first ones are as good as any.
        count = round(wrong_share * len(train))
        labels[:count] = (labels[:count] + torch.randint(1, n_classes, (count,))) % n_classes
        yield _Split(x[train], labels, labels != y[train], x[test], y[test])


def _fitted(split: _Split, **options: Any) -> FlexibleQDA:
    return FlexibleQDA.from_data(split.loader(shuffle=False), progress=False, **options)


def _trained(split: _Split, head: Callable[..., nn.Module], width: int, epochs: int) -> nn.Module:
    """Return a network for the digits with one hidden layer of this width, after training."""
    network = nn.Sequential(nn.Linear(64, width), nn.BatchNorm1d(width), nn.ReLU(), head(width, 10))
    optimiser = torch.optim.AdamW(network.parameters(), 0.003)
    for _ in range(epochs):
        for x, y in split.loader(shuffle=True):
            optimiser.zero_grad()
            nn.functional.cross_entropy(network(x), y).backward()
            optimiser.step()
    return network.eval()


def _test(model: nn.Module, split: _Split) -> tuple[float, float]:
    """Return the model's accuracy and log loss on the test rows."""
    logits = model(split.x_test)
    accuracy = (logits.argmax(1) == split.y_test).double().mean()
    losses = nn.functional.cross_entropy(logits, split.y_test, reduction="none")
    return accuracy.item(), losses.clamp(max=_LARGEST_LOSS).mean().item()


def _print_line(name: str, *columns: list[tuple[float, float]]) -> None:
    """Print the mean of each column's results, aligned on the right."""
    cells = ""
    for results in columns:
        accuracies, losses = zip(*results, strict=True)
        cells += f"{mean(accuracies):10.1%} / {mean(losses):.3f}"
    print(f"  {name:{60 - len(cells)}}{cells}", flush=True)


def _show_classifiers() -> None:
    print(f"\n{'Fitted from a DataLoader':26}{'breast cancer':>18}{'digits':>18}")
    for name, options in _FITS.items():
        columns = [
            [_test(_fitted(split, **options), split) for split in _splits(data)]
            for data in (load_breast_cancer(), load_digits())
        ]
        _print_line(name, *columns)
    print("FQDA and KQDA choose their radii for accuracy alone, so they are overconfident.")


def _show_heads() -> None:
    print(f"\n{'Trained in a small network':44}{'digits':>18}")
    for name, head in _HEADS.items():
        splits = _splits(load_digits())
        _print_line(name, [_test(_trained(s, head, width=32, epochs=15), s) for s in splits])


def _show_heads_under_wrong_labels() -> None:
    print(f"\nA wider one, trained for longer, with {_WRONG_SHARE:.0%} of its labels wrong")
    for name, head in _HEADS_FOR_WRONG_LABELS.items():
        splits = _splits(load_digits(), _WRONG_SHARE)
        _print_line(name, [_test(_trained(s, head, width=128, epochs=50), s) for s in splits])


def _show_fit_under_wrong_labels() -> None:
    print("\nFitted to the same wrong labels")
    splits = list(_splits(load_digits(), _WRONG_SHARE))
    _print_line("FlexibleQDA", [_test(_fitted(split), split) for split in splits])

    results = []
    truly_wrong = []
    for split in splits:
        model = _fitted(split, noisy_labels=True)
        assert model.audit is not None
        results.append(_test(model, split))
        truly_wrong.append(split.is_wrong[model.audit.ranking[:_MOST_SUSPECT]].sum().item())
    _print_line("with noisy_labels=True", results)
    print(f"Of the audit's {_MOST_SUSPECT} most suspect rows, {mean(truly_wrong):.0f} are wrong.")


def _main() -> None:
    torch.set_num_threads(1)  # The work is too small for more.
    print(f"Test accuracy / log loss, in the mean of {_SPLITS} splits. A lower log loss is better.")
    print(f"Each row's log loss is capped at {_LARGEST_LOSS}, as scikit-learn's is.")
    _show_classifiers()
    _show_heads()
    _show_heads_under_wrong_labels()
    _show_fit_under_wrong_labels()


if __name__ == "__main__":
    _main()
