"""A fit over several processes. The first rank fits and sends its result, so that all agree."""

import copy
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from typing import Any, TypeVar

import torch.distributed as dist

from .gathering import Gathered

_Result = TypeVar("_Result")
_SECONDS_BETWEEN_SIGNS_OF_LIFE = 0.25
_NOT_A_MEMBER = -100  # what `new_group` gives the other ranks


def fit_on_all_ranks(
    gather: Callable[[], Gathered],
    finish: Callable[[Gathered], _Result],
    options: dict[str, Any],
    group: Any,
) -> _Result:
    """`finish` of the merged `gather()` of all ranks of the group, on each of them."""
    if hasattr(group, "__len__") or isinstance(group, int) and group != _NOT_A_MEMBER:
        raise TypeError(
            f"group must be a process group of torch.distributed; got {type(group).__name__}. "
            "For the ids of rows that belong together, pass groups= instead."
        )
    if not (dist.is_available() and dist.is_initialized()):
        raise RuntimeError("distributed=True needs torch.distributed.init_process_group() first")
    if dist.get_rank(group) < 0:
        raise ValueError("group must contain this process: call fit only on the group's ranks")
    ranks = _Ranks(group)
    mine = ranks.fail_together(gather)
    models, data = zip(*ranks.from_all((options, mine.layout())), strict=True)
    kinds = {layout for layout in data if layout is not None}
    if any(other != options for other in models) or len(kinds) > 1:
        raise ValueError(
            f"every rank must fit the same model to the same kind of data; got {models} and {data}"
        )

    merged = ranks.on_first(partial(copy.deepcopy, mine), broadcast=False)  # it may be the caller's
    for source in ranks.members[1:]:
        theirs = ranks.to_first(mine, source)
        ranks.on_first(partial(Gathered.merge, merged, theirs), broadcast=False)
    return ranks.on_first(partial(finish, merged), broadcast=True)


class _Ranks:
    def __init__(self, group: Any) -> None:
        self._group = group
        self.members = dist.get_process_group_ranks(group or dist.group.WORLD)
        self._first = self.members[0]

    def from_all(self, value: Any) -> list[Any]:
        values = [None] * len(self.members)
        dist.all_gather_object(values, value, self._group)
        return values

    def to_first(self, value: Any, source: int) -> Any:
        received = [None]
        if dist.get_rank() == source:
            dist.send_object_list([value], self._first, self._group)
        elif dist.get_rank() == self._first:
            dist.recv_object_list(received, source, self._group)
        return received[0]

    def fail_together(self, work: Callable[[], _Result]) -> _Result:
        """If `work` raises on one rank, raise on all, so that none waits for ever."""
        try:
            result = work()
        except Exception as error:
            self.from_all(f"{type(error).__name__}: {error}")
            raise
        for rank, failure in zip(self.members, self.from_all(None), strict=True):
            if failure is not None:
                raise ValueError(f"the fit failed on rank {rank} with {failure}")
        return result

    def on_first(self, work: Callable[[], Any], broadcast: bool) -> Any:
        """Work on the first rank, which keeps telling the others so, lest their wait time out."""
        if dist.get_rank() != self._first:
            while not self._from_first(None):
                pass
            result = self.fail_together(lambda: None)
        else:
            with ThreadPoolExecutor(1) as thread:
                future, is_done = thread.submit(work), False
                while not self._from_first(is_done):
                    is_done = bool(wait([future], _SECONDS_BETWEEN_SIGNS_OF_LIFE).done)
            result = self.fail_together(future.result)
        return self._from_first(result) if broadcast else result

    def _from_first(self, value: Any) -> Any:
        values = [value]
        dist.broadcast_object_list(values, self._first, self._group)
        return values[0]
