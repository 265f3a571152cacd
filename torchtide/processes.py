"""Work shared among the processes of `torchrun`, each of which then has all the results."""

import io
import os
import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import timedelta
from typing import Any, TypeVar

import torch
from torch import Tensor, distributed, nn

from torchtide.errors import InputError

_Job = TypeVar("_Job")
_Result = TypeVar("_Result")
_PATIENCE = timedelta(days=30)  # another process may work for hours; one that dies closes its connection at once
_joined: ContextVar[tuple[Any, torch.device]] = ContextVar("joined")  # the group, and this process's device


def _number(name: str, default: int) -> int:
    try:
        return int(os.environ.get(name, default))
    except ValueError:
        raise InputError(f"The environment variable {name} must be a whole number, or not be set.") from None


def count() -> int:
    return distributed.get_world_size() if distributed.is_initialized() else max(_number("WORLD_SIZE", 1), 1)


def under_torchrun() -> bool:
    return count() > 1


def is_first() -> bool:
    return not under_torchrun() or (distributed.get_rank() if distributed.is_initialized() else _number("RANK", 0)) == 0


@contextmanager
def joined(wanted: bool, device: torch.device) -> Iterator[None]:
    """With the processes as one group. Results that arrive there are put on this process's `device`."""
    if not wanted or not under_torchrun():
        yield
        return
    if distributed.is_initialized():  # the caller's group may have another backend and little patience
        group = distributed.new_group(backend="gloo", timeout=_PATIENCE)
    elif missing := [name for name in ("RANK", "MASTER_ADDR", "MASTER_PORT") if name not in os.environ]:
        raise InputError(
            f"WORLD_SIZE says that {count()} processes share the work, but {missing[0]} is not set: "
            "start them with torchrun, or give --distributed false."
        )
    else:
        group = None
        distributed.init_process_group("gloo", timeout=_PATIENCE)
    token = _joined.set((group, device))
    try:
        yield
    finally:
        _joined.reset(token)
        distributed.destroy_process_group(group)


def packed(value: Any) -> bytes:
    """With its tensors as plain arrays. Torch's own pickles name the sender's GPU, which the receiver would open."""
    buffer, numbers = io.BytesIO(), dict[int, tuple[int, Tensor]]()

    class Packer(pickle.Pickler):
        def persistent_id(self, part: Any) -> Any:
            if not isinstance(part, Tensor):
                return None
            is_new, (number, _) = id(part) not in numbers, numbers.setdefault(id(part), (len(numbers), part))
            values = part.numpy(force=True) if is_new else None
            return number, part.device.type != "cpu", isinstance(part, nn.Parameter), part.requires_grad, values

    try:
        Packer(buffer).dump(value)
    except (pickle.PicklingError, AttributeError) as error:
        raise InputError(
            f"A result cannot be sent to the other processes ({error}): define custom terms at the top of a file."
        ) from None
    return buffer.getvalue()


def unpacked(content: bytes, device: torch.device) -> Any:
    """What was on the sender's accelerator comes to be on `device`."""
    tensors = dict[int, Tensor]()

    class Unpacker(pickle.Unpickler):
        def persistent_load(self, part: Any) -> Tensor:
            number, was_on_a_device, is_parameter, is_trained, values = part
            if values is not None:
                tensor = torch.tensor(values, device=device if was_on_a_device else "cpu")
                tensors[number] = nn.Parameter(tensor, is_trained) if is_parameter else tensor
            return tensors[number]

    return Unpacker(io.BytesIO(content)).load()


def shared_out(work: Callable[[_Job], _Result], jobs: Sequence[_Job], together: bool) -> list[_Result]:
    """The result of each job. If `together`, every process must call this with the same jobs, inside `joined`."""
    if not together or not under_torchrun():
        return [work(job) for job in jobs]
    (group, device), rank, size = _joined.get(), distributed.get_rank(), count()
    sent: list[Any] = [None] * size
    distributed.all_gather_object(sent, packed([work(job) for job in jobs[rank::size]]), group)
    parts = [unpacked(content, device) for content in sent]
    return [parts[number % size][number // size] for number in range(len(jobs))]
