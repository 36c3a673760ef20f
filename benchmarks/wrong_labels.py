"""Networks that are trained on partly wrong labels, and tested on right ones.

`--labels real` takes the errors that came with the data. It needs files whose `y` holds the labels
as they were given, and whose `y_true` holds the right ones.
"""

import argparse
import copy
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from torch_optlik import KLHead

from . import fashion
from .embedding_sets import Embeddings, load
from .recipes import figures
from .report import print_table

Rows = tuple[Tensor, Tensor]
Loss = Callable[[Tensor, Tensor], Tensor]  # of a batch's logits, and its rows' positions
ROWS, VALIDATION_ROWS, COLUMNS = 3000, 500, 256
WRONG_SHARE = 0.3
OPTIMISERS: dict[str, Callable[..., torch.optim.Optimizer]] = {
    "AdamW": partial(torch.optim.AdamW, lr=0.003, fused=True),
    "SGD": partial(torch.optim.SGD, lr=0.1, momentum=0.9, fused=True),
}


class Task(NamedTuple):
    make_body: Callable[[int], nn.Module]  # of the head's width
    train: Rows
    validation: Rows  # with right labels. They only choose the best epoch.
    test: Rows
    n_classes: int
    given: Tensor | None = None  # the training rows' labels with their real errors, if known


def plain_loss(y: Tensor, n_classes: int) -> Loss:
    """Return the cross-entropy for the training labels `y`. The other losses take the same."""
    return lambda logits, batch: cross_entropy(logits, y[batch])


def generalised_loss(y: Tensor, n_classes: int) -> Loss:
    """Return (1 - p^q) / q, of Zhang and Sabuncu (2018), at their q = 0.7."""

    def loss(logits: Tensor, batch: Tensor) -> Tensor:
        log_p = -cross_entropy(logits, y[batch], reduction="none")
        return (1 - (0.7 * log_p).exp()).mean() / 0.7

    return loss


def early_learning_loss(y: Tensor, n_classes: int) -> Loss:
    """Return the early-learning regularisation of Liu et al. (2020), at β = 0.7 and λ = 3.

    It keeps a running mean of each row's predictions, and rewards those that agree with it.
    """
    running = torch.zeros(len(y), n_classes)

    def loss(logits: Tensor, batch: Tensor) -> Tensor:
        proba = logits.softmax(1).clamp(1e-4, 1 - 1e-4)
        latest = proba.detach() / proba.detach().sum(1, keepdim=True)
        running[batch] = 0.7 * running[batch] + 0.3 * latest
        agreement = (running[batch] * proba).sum(1)
        return cross_entropy(logits, y[batch]) + 3 * (1 - agreement).log().mean()

    return loss


def balanced_loss(y: Tensor, n_classes: int) -> Loss:
    """Return the cross-entropy of logits to which the log of each class's count is added."""
    log_counts = y.bincount(minlength=n_classes).clamp(min=1).log()
    return lambda logits, batch: cross_entropy(logits + log_counts, y[batch])


def weighted_loss(y: Tensor, n_classes: int) -> Loss:
    """Return the cross-entropy in which each class is weighed by the inverse of its count."""
    weights = 1 / y.bincount(minlength=n_classes).clamp(min=1)
    return lambda logits, batch: cross_entropy(logits, y[batch], weight=weights)


class Model(NamedTuple):
    make_head: Callable[[int, int], nn.Module]
    make_loss: Callable[[Tensor, int], Loss] = plain_loss


def kl_head(covariance_type: str, radius: float | str = "robust") -> Callable[..., nn.Module]:
    return partial(KLHead, radius=radius, covariance_type=covariance_type)


MODELS = {
    "nn.Linear": Model(nn.Linear),
    "GCE": Model(nn.Linear, generalised_loss),
    **{name: Model(kl_head(name)) for name in ("diag", "tied", "lowrank", "full")},
    "diag, radius 0": Model(kl_head("diag", 0)),
    "ELR": Model(nn.Linear, early_learning_loss),
    "nn.Linear, balanced": Model(nn.Linear, balanced_loss),
    "diag, balanced": Model(kl_head("diag"), balanced_loss),
    "nn.Linear, weighted": Model(nn.Linear, weighted_loss),
    "diag, weighted": Model(kl_head("diag"), weighted_loss),
}


def at_random(x: Tensor, y: Tensor, n_classes: int) -> Rows:
    others = (y + torch.randint_like(y, 1, n_classes)) % n_classes
    return x, others.where(torch.rand(len(y)) < WRONG_SHARE, y)


def in_pairs(x: Tensor, y: Tensor, n_classes: int) -> Rows:
    """Each wrong label names the next class."""
    return x, ((y + 1) % n_classes).where(torch.rand(len(y)) < WRONG_SHARE, y)


def long_tail(x: Tensor, y: Tensor, n_classes: int) -> Rows:
    """Right labels. The classes keep ever fewer rows, and the last a tenth."""
    kept = torch.rand(len(y)) < 0.1 ** (y / (n_classes - 1))
    return x[kept], y[kept]


LABELS: dict[str, Callable[[Tensor, Tensor, int], Rows]] = {
    "right": lambda x, y, n_classes: (x, y),
    "wrong": at_random,
    "pairs": in_pairs,
    "tail": long_tail,
}


def with_labels(task: Task, kind: str) -> Task:
    """Return the task with training labels of this kind: "real", or one of `LABELS`."""
    x, y = task.train
    if kind != "real":
        return task._replace(train=LABELS[kind](x, y, task.n_classes))
    if task.given is None:
        raise SystemExit("--labels real needs files that hold y_true beside y")
    return task._replace(train=(x, task.given))


def split(rows: int) -> tuple[Tensor, Tensor]:
    """Return the positions of the training rows, and of the validation rows."""
    order = torch.randperm(rows)
    held_out = min(VALIDATION_ROWS, rows // 4)
    return order[held_out:][:ROWS], order[:held_out]


def embedding_task(source: Embeddings, path: Path) -> Task:
    x, y, x_test, y_test = map(torch.from_numpy, source[:4])
    x, x_test = (((rows - x.mean(0)) / (x.std(0) + 1e-6))[:, :COLUMNS] for rows in (x, x_test))
    train, validation = split(len(y))
    given = None
    with np.load(path) as file:
        if "y_true" in file:
            given = y[train]
            y = torch.from_numpy(file["y_true"].astype(int))

    def make_body(n: int) -> nn.Module:
        return nn.Sequential(nn.Linear(x.shape[1], n), nn.BatchNorm1d(n), nn.ReLU())

    parts = (x[train], y[train]), (x[validation], y[validation]), (x_test, y_test)
    return Task(make_body, *parts, max(source.n_classes, int(y.max()) + 1), given)


def image_task(folder: Path) -> Task:
    def make_body(n: int) -> nn.Module:
        network: Any = fashion.make_backbone(n, normalised=True)
        network.to(memory_format=torch.channels_last)  # for speed
        return nn.Sequential(*network)

    x, y = fashion.load(folder, "train")
    x_test, y_test = fashion.load(folder, "t10k")
    train, validation = ((x[part], y[part]) for part in split(len(y)))
    return Task(make_body, train, validation, (x_test[:ROWS], y_test[:ROWS]), 10)


def trained(task: Task, model: Model, width: int, optimiser: str, epochs: int) -> list[float]:
    """Percent correct and log loss at the end, and percent correct at the best epoch."""
    x, y = task.train
    loss = model.make_loss(y, task.n_classes)
    orders = [torch.randperm(len(y)) for _ in range(epochs)]
    network = nn.Sequential(task.make_body(width), model.make_head(width, task.n_classes))
    steps = OPTIMISERS[optimiser](network.parameters())
    batches = max(len(y) // 64, 1)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(steps, epochs * batches)
    best, best_accuracy = network, -1.0
    for order in orders:
        network.train()
        for batch in order.tensor_split(batches):
            steps.zero_grad()
            loss(network(x[batch]), batch).backward()
            steps.step()
            schedule.step()
        if (accuracy := figures(network, *task.validation)[0]) > best_accuracy:
            best, best_accuracy = copy.deepcopy(network), accuracy
    return [*figures(network, *task.test), figures(best, *task.test)[0]]


def runs(options: argparse.Namespace) -> Iterator[tuple[dict[str, Any], list[float]]]:
    """All models of a seed meet the same labels, batches and first weights of the body."""
    makers = {
        name: partial(embedding_task, data, options.folder / f"{name}.npz")
        for name, data in load(options.folder).items()
    }
    if options.fashion:
        makers["Fashion CNN"] = partial(image_task, options.fashion)
    for seed, name, labels in product(range(options.seeds), options.only or makers, options.labels):
        torch.manual_seed(seed)
        task = with_labels(makers[name](), labels)
        for width, optimiser, model in product(options.widths, options.optimisers, options.models):
            torch.manual_seed(1000 + seed)
            run = {
                "data": name,
                "recipe": f"{width}, {optimiser}",
                "labels": labels,
                "model": model,
            }
            yield run, trained(task, MODELS[model], width, optimiser, options.epochs)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="of *.npz files")
    parser.add_argument("--fashion", type=Path, help="Fashion-MNIST's folder, to train a CNN too")
    parser.add_argument("--only", nargs="+", help="the names of some data sets")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS)[:3])
    parser.add_argument(
        "--labels", nargs="+", choices=[*LABELS, "real"], default=["right", "wrong"]
    )
    parser.add_argument("--optimisers", nargs="+", choices=OPTIMISERS, default=list(OPTIMISERS))
    parser.add_argument("--widths", nargs="+", type=int, default=[64, 256])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--epochs", type=int, default=20)
    options = parser.parse_args(arguments)
    torch.set_num_threads(1)
    found = list(runs(options))

    def cell(**wanted: str) -> str:
        chosen = [result for run, result in found if wanted.items() <= run.items()]
        return "{:.1f} / {:.3f} ({:.1f})".format(*np.mean(chosen, 0))

    for labels in options.labels:
        rows = [
            [value, *(cell(labels=labels, model=m, **{key: value}) for m in options.models)]
            for key in ("data", "recipe")
            for value in dict.fromkeys(run[key] for run, _ in found)
        ]
        rows.append(["mean", *(cell(labels=labels, model=m) for m in options.models)])
        title = f"Labels: {labels}. In brackets, percent correct at the best epoch"
        print_table(title, ["", *options.models], rows)


if __name__ == "__main__":
    main()
