"""Several fits advance side by side, so that what they ask for at the same point is worked out as one batch.

A fit is ordinary code that calls `gathered` wherever work can be shared. Each runs in a thread, which only keeps
its place: one runs at a time, in a fixed order, so nothing needs a lock and the results repeat exactly.
"""

import contextvars
import sys
import threading
import traceback
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from functools import cached_property, partial, wraps
from queue import SimpleQueue
from typing import Any, NamedTuple, ParamSpec, TypeVar

import torch
from torch import overrides
from torch.utils import _python_dispatch

_Request = TypeVar("_Request")
_Result = TypeVar("_Result")
_Arguments = ParamSpec("_Arguments")
_this = threading.local()


class _Cancelled(BaseException):
    """Ends a job whose result nobody waits for any longer."""


class _Kind(NamedTuple):
    serve: Callable[..., Any]
    key: Hashable
    inference: bool


class _Job:
    def __init__(self, work: Callable[[], Any]) -> None:
        self.result, self.answer = Future[Any](), Future[Any]()
        self.kind: _Kind | None = None  # of the request on which it waits
        self.stage = 0  # the latest kind that it has asked for, in the order in which the kinds first came up
        self.requests: list[Any] = []  # several, if it runs jobs of its own
        self.cancelled, self._resumed, self._paused = False, SimpleQueue[None](), SimpleQueue[None]()
        # Torch keeps its modes, such as a default device, for each thread.
        modes = overrides._get_current_function_mode_stack(), _python_dispatch._get_current_dispatch_mode_stack()
        arguments = self._run, work, torch.is_inference_mode_enabled(), *modes
        self._thread = threading.Thread(target=contextvars.copy_context().run, args=arguments, daemon=True)
        self._thread.start()

    def _run(self, work: Callable[[], Any], inference: bool, function_modes: list, dispatch_modes: list) -> None:
        _this.job = self
        try:
            self._wait()
            for mode in function_modes:
                overrides._push_mode(mode)
            for mode in dispatch_modes:
                _python_dispatch._push_mode(mode)
            with torch.inference_mode(inference):
                self.result.set_result(work())
        except BaseException as error:
            self.result.set_exception(error)
        self._paused.put(None)

    def _wait(self) -> None:
        self._resumed.get()
        stop_if_cancelled()

    def ask(self, kind: _Kind, requests: list[Any]) -> Sequence[Any]:
        self.kind, self.requests, self.answer = kind, requests, Future()
        self._paused.put(None)
        self._wait()
        return self.answer.result()

    def advance(self) -> None:
        """To its next request, or its end."""
        self.kind, self.requests = None, []
        self._resumed.put(None)
        self._paused.get()

    def end(self) -> None:
        self.cancelled = True
        self._resumed.put(None)
        self._thread.join()


def stop_if_cancelled() -> None:
    """Long work that makes no requests calls this now and then, so that an interruption need not wait for it."""
    if (job := getattr(_this, "job", None)) and job.cancelled:
        raise _Cancelled


def _may_hold_a_lock() -> bool:
    """In Python 3.11 a cached property has one lock for all instances. To wait inside one would block other jobs."""
    return any(frame.f_code is cached_property.__get__.__code__ for frame, _ in traceback.walk_stack(sys._getframe()))


def gathered(
    serve: Callable[[list[_Request]], Sequence[_Result]], key: Callable[[_Request], Hashable], request: _Request
) -> _Result:
    """`serve([request])[0]`. In lockstep, the requests of all jobs that have the same key are served in one call."""
    return _served(_Kind(serve, key(request), torch.is_inference_mode_enabled()), [request])[0]


def _served(kind: _Kind, requests: list[Any]) -> Sequence[Any]:
    """A job passes them on, so the series of one fit join those of the others."""
    job: _Job | None = getattr(_this, "job", None)
    return kind.serve(requests) if job is None or _may_hold_a_lock() else job.ask(kind, requests)


def in_groups(requests: Iterable[_Request], sizes: Iterable[int], most: int) -> Iterator[list[_Request]]:
    """In their order, with `sizes` that add up to at `most` so much in each group of several."""
    group, total = list[_Request](), 0
    for request, size in zip(requests, sizes, strict=True):
        if group and total + size > most:
            yield group
            group, total = [], 0
        group, total = [*group, request], total + size
    yield group


def _call(works: list[Any]) -> list[Any]:
    return [work() for work in works]


def in_shared_memory(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """For work with large temporaries, which then runs in the thread that serves the jobs.

    The allocator keeps for each thread what it has once needed, so every job would hold on to that much.
    """

    @wraps(function)
    def passed_on(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        return gathered(_call, id, partial(function, *args, **kwargs))

    return passed_on


def _answer(kind: _Kind, jobs: list[_Job]) -> None:
    """An error belongs to the job whose request causes it, so after one each is served alone."""
    try:
        answers = iter(_served(kind, [request for job in jobs for request in job.requests]))
    except Exception as error:
        if len(jobs) == 1:
            jobs[0].answer.set_exception(error)
        for job in jobs if len(jobs) > 1 else ():
            _answer(kind, [job])
        return
    for job in jobs:
        job.answer.set_result([next(answers) for _ in job.requests])


class _Schedule:
    """Fits pass through much the same kinds of request in the same order, but each stays for a time of its own.

    So those that are behind come first, while the others wait for them, and a kind is served until none is left in it.
    """

    def __init__(self) -> None:
        self._stages = dict[_Kind, int]()
        self._last: _Kind | None = None

    def _next(self, waiting: dict[_Kind, list[_Job]]) -> _Kind:
        for kind, jobs in waiting.items():
            stage = self._stages.setdefault(kind, len(self._stages))
            for job in jobs:
                job.stage = max(job.stage, stage)
        self._last = min(waiting, key=lambda k: (min(j.stage for j in waiting[k]), k != self._last, -len(waiting[k])))
        return self._last

    def serve(self, jobs: list[_Job]) -> list[_Job]:
        """Returns those that have their answer."""
        waiting = dict[Any, list[_Job]]()
        for job in jobs:
            waiting.setdefault(job.kind, []).append(job)
        due = [kind for kind in waiting if kind.serve is _call] or ([self._next(waiting)] if jobs else [])
        for kind in due:
            with torch.inference_mode(kind.inference):
                _answer(kind, waiting[kind])
        return [job for kind in due for job in waiting[kind]]


def in_lockstep(works: Sequence[Callable[[], _Result]]) -> list[_Result]:
    """The result of each."""
    if len(works) == 1 or _may_hold_a_lock():
        return [work() for work in works]
    jobs = ready = [*map(_Job, works)]
    schedule = _Schedule()
    try:
        while ready:
            for job in ready:
                stop_if_cancelled()
                job.advance()
                if job.result.done():
                    job.result.result()  # raises its error
            ready = schedule.serve([job for job in jobs if job.kind])
    finally:
        for job in jobs:
            job.end()
    return [job.result.result() for job in jobs]
