"""A fit over several processes. The first rank fits and sends its result, so that all agree."""

import copy
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from typing import Any, TypeVar

import torch.distributed as dist

from .gathering import Gathered

_Result = TypeVar("_Result")
# While the first rank works, it tells the others this often that it is still busy.
_SECONDS_BETWEEN_SIGNS_OF_LIFE = 0.25
# `new_group` returns this number, in place of a group, on the ranks that are outside it.
_NOT_A_MEMBER = -100


def fit_on_all_ranks(
    gather: Callable[[], Gathered],
    finish: Callable[[Gathered], _Result],
    options: dict[str, Any],
    group: Any,
) -> _Result:
    """Return, on every rank of the group, the one result of a fit to the data of them all.

    Each rank reads its own data with `gather`. The first rank merges them, and fits with `finish`.
    All ranks must have the same `options`. If any of them fails, all raise.
    """
    _check_group(group)
    ranks = _Ranks(group)
    mine = ranks.fail_together(gather)
    models, layouts = zip(*ranks.from_all((options, mine.layout())), strict=True)
    known_layouts = {layout for layout in layouts if layout is not None}
    if any(other != options for other in models) or len(known_layouts) > 1:
        raise ValueError(
            "every rank must fit the same model to the same kind of data; "
            f"got {models} and {layouts}"
        )

    # The merge works on a copy, because the rows may be the caller's own `ClassStatistics`.
    merged = ranks.on_first(partial(copy.deepcopy, mine), broadcast=False)
    for source in ranks.members[1:]:
        theirs = ranks.to_first(mine, source)
        ranks.on_first(partial(Gathered.merge, merged, theirs), broadcast=False)
    return ranks.on_first(partial(finish, merged), broadcast=True)


def _check_group(group: Any) -> None:
    """Raise unless this process belongs to the group, for which None means all processes."""
    is_number = isinstance(group, int) and group != _NOT_A_MEMBER
    if is_number or hasattr(group, "__len__"):
        raise TypeError(
            f"group must be a process group of torch.distributed; got {type(group).__name__}. "
            "For the ids of rows that belong together, pass groups= instead."
        )
    if not (dist.is_available() and dist.is_initialized()):
        raise RuntimeError("distributed=True needs torch.distributed.init_process_group() first")
    if dist.get_rank(group) < 0:
        raise ValueError("group must contain this process: call fit only on the group's ranks")


class _Ranks:
    """The processes of a group. All of them must call the same methods, in the same order."""

    def __init__(self, group: Any) -> None:
        self._group = group
        self.members = dist.get_process_group_ranks(group or dist.group.WORLD)
        self._first = self.members[0]

    def from_all(self, value: Any) -> list[Any]:
        """Return every rank's value, in the order of `members`."""
        values = [None] * len(self.members)
        dist.all_gather_object(values, value, self._group)
        return values

    def to_first(self, value: Any, source: int) -> Any:
        """Return the value of the rank `source` on the first rank, and None on the others."""
        received = [None]
        if dist.get_rank() == source:
            dist.send_object_list([value], self._first, self._group)
        elif dist.get_rank() == self._first:
            dist.recv_object_list(received, source, self._group)
        return received[0]

    def fail_together(self, work: Callable[[], _Result]) -> _Result:
        """Return this rank's result of `work`.

        If it raises on one rank, this raises on all, so that none of them waits for ever.
        """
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
        """Return the result of `work`, which runs on the first rank alone.

        The other ranks get the result too if `broadcast` is true, and None if not. The work runs in
        a thread, so that the first rank can keep telling them that it is busy. A single long wait
        would time out.
        """
        if dist.get_rank() != self._first:
            while not self._from_first(None):
                pass  # The first rank is not done yet.
            result = self.fail_together(lambda: None)
        else:
            with ThreadPoolExecutor(1) as thread:
                future = thread.submit(work)
                is_done = False
                while not self._from_first(is_done):
                    is_done = bool(wait([future], _SECONDS_BETWEEN_SIGNS_OF_LIFE).done)
            result = self.fail_together(future.result)
        return self._from_first(result) if broadcast else result

    def _from_first(self, value: Any) -> Any:
        """Return the first rank's value on every rank."""
        values = [value]
        dist.broadcast_object_list(values, self._first, self._group)
        return values[0]
