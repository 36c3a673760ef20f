"""Reading batches from a loader, through a backbone if there is one."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn
from tqdm import tqdm

from .._support.inputs import as_batch
from .statistics import block_rows

Backbone = Callable[[Any], Tensor]


def progress_bar(iterable: Iterable[Any] | None, text: str, progress: bool | None) -> "tqdm[Any]":
    """With `progress=None`, the bar appears only once the work has proved long."""
    delay = 2 if progress is None else 0
    return tqdm(iterable, text, disable=progress is False, delay=delay, leave=bool(progress))


def read_blocks(
    data: Iterable[Any],
    backbone: Backbone | None,
    n: int,
    n_classes: int,
    progress: bool | None,
    consume: Callable[[Tensor, Tensor], object],
) -> None:
    """Pass checked features and labels to `consume`, with small batches joined into blocks."""
    if isinstance(data, Tensor | str) or not (
        hasattr(data, "__iter__") or hasattr(data, "__getitem__")
    ):
        raise TypeError(
            f"data must be an iterable of (x, y) batches, such as [(x, y)] or a DataLoader; "
            f"got {type(data).__name__}"
        )
    pending: list[tuple[Tensor, Tensor]] = []
    rows = 0
    with _evaluating(backbone) as features, progress_bar(data, "Reading", progress) as batches:
        for index, batch in enumerate(batches):
            if not isinstance(batch, tuple | list) or len(batch) != 2:
                size = f" of length {len(batch)}" if isinstance(batch, tuple | list) else ""
                raise TypeError(
                    f"each batch must be a pair (x, y), but batch {index} is a "
                    f"{type(batch).__name__}{size}. Pass whole tensors as [(x, y)], and weights "
                    "through ClassStatistics.update."
                )
            x = features(batch[0])
            try:
                x, labels, _ = as_batch(x, batch[1], None, n, n_classes)
            except ValueError as error:
                raise ValueError(f"batch {index}: {error}") from None
            rows += len(x)
            if rows < block_rows(n):
                pending.append((x.clone(), labels.clone()))  # the loader may reuse its buffers
                continue
            consume(*(_joined([*pending, (x, labels)]) if pending else (x, labels)))
            pending, rows = [], 0
        if rows:
            consume(*_joined(pending))


def _joined(batches: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    return torch.cat([x for x, _ in batches]), torch.cat([labels for _, labels in batches])


@contextmanager
def _evaluating(backbone: Backbone | None) -> Iterator[Backbone]:
    if isinstance(backbone, nn.parallel.DistributedDataParallel):
        backbone = backbone.module  # its forward would wait for ranks that have fewer batches
    if not isinstance(backbone, nn.Module):
        yield (lambda x: x) if backbone is None else backbone
        return
    network = backbone
    first = next(chain(network.parameters(), network.buffers()), None)
    # Each module's own mode, since a model in training may hold frozen batch norms.
    modes = {module: module.training for module in network.modules()}
    network.eval()
    try:
        yield lambda x: network(x if first is None else _to_device(x, first.device))
    finally:
        for module, mode in modes.items():
            module.training = mode


def _to_device(value: Any, device: torch.device) -> Any:
    if hasattr(value, "to"):
        return value.to(device)
    if isinstance(value, Mapping):
        return {key: _to_device(item, device) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_to_device(item, device) for item in value)
    return value
