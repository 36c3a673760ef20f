"""A fit over several processes. Rank 0 fits and sends its result, so all ranks agree to the bit."""

import copy
from collections.abc import Callable
from typing import Any, TypeVar

import torch.distributed as dist

from .statistics import ClassStatistics

_Result = TypeVar("_Result")


def fit_on_all_ranks(
    gather: Callable[[], ClassStatistics],
    finish: Callable[[ClassStatistics], _Result],
    options: dict[str, Any],
) -> _Result:
    """`finish` of the merged `gather()` of all ranks, on each of them."""
    if not (dist.is_available() and dist.is_initialized()):
        raise RuntimeError("distributed=True needs torch.distributed.init_process_group() first")
    stats = _fail_together(gather)
    layout = options | {"statistics": (stats.covariance_type, stats._keeps_fourth_moments)}
    layouts = _from_all_ranks(layout)
    if any(other != layouts[0] for other in layouts):
        raise ValueError(
            f"every rank must fit the same model to the same kind of data; got {layouts}"
        )

    is_root = dist.get_rank() == 0
    if is_root:
        stats = copy.deepcopy(stats)  # they may be the caller's
        for rank in range(1, dist.get_world_size()):
            received: list[Any] = [None]
            dist.recv_object_list(received, src=rank)
            stats.merge(received[0])
    else:
        dist.send_object_list([stats], dst=0)
    result: list[Any] = [_fail_together(lambda: finish(stats) if is_root else None)]
    dist.broadcast_object_list(result, src=0)
    return result[0]


def _fail_together(work: Callable[[], _Result]) -> _Result:
    """If `work` raises on one rank, raise on all, so that none waits for ever."""
    try:
        result = work()
    except Exception as error:
        _from_all_ranks(f"{type(error).__name__}: {error}")
        raise
    for rank, failure in enumerate(_from_all_ranks(None)):
        if failure is not None:
            raise ValueError(f"the fit failed on rank {rank} with {failure}")
    return result


def _from_all_ranks(value: Any) -> list[Any]:
    values = [None] * dist.get_world_size()
    dist.all_gather_object(values, value)
    return values
