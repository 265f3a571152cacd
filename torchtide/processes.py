"""Work shared among the processes of `torchrun`, each of which then has all the results."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

from torch import distributed

_Job = TypeVar("_Job")
_Result = TypeVar("_Result")


def under_torchrun() -> bool:
    return int(os.environ.get("WORLD_SIZE", "1")) > 1


def is_first() -> bool:
    return int(os.environ.get("RANK", "0")) == 0


@contextmanager
def joined(wanted: bool) -> Iterator[None]:
    """With the processes as one group, unless the caller has made one already."""
    if not wanted or not under_torchrun() or distributed.is_initialized():
        yield
        return
    distributed.init_process_group("gloo")
    try:
        yield
    finally:
        distributed.destroy_process_group()


def shared_out(work: Callable[[_Job], _Result], jobs: Sequence[_Job], together: bool) -> list[_Result]:
    """The result of each job. If `together`, every process must call this with the same jobs."""
    if not together or not under_torchrun():
        return [work(job) for job in jobs]
    rank, size = distributed.get_rank(), distributed.get_world_size()
    parts: list[Any] = [None] * size
    distributed.all_gather_object(parts, [work(job) for job in jobs[rank::size]])
    return [parts[number % size][number // size] for number in range(len(jobs))]
