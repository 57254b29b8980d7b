"""Using several cores, with results that do not depend on their number.

Sums come out differently when a library splits them among threads, and the optimiser amplifies
that. So the libraries are held to one thread, and we share out pieces that the data alone defines.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from threading import Event, Lock
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from geospclust.runtime import Progress, silent

T = TypeVar("T")
U = TypeVar("U")

_MOST_THREADS = 8  # more would mostly wait for Python's global lock
_team: ContextVar[tuple[ThreadPoolExecutor | None, int] | None] = ContextVar("team", default=None)
_unwanted: ContextVar[Event | None] = ContextVar("unwanted", default=None)


@cache
def _controller(_loaded_modules: int) -> ThreadpoolController:
    """Finding the thread pools is slow, so look again only after new imports."""
    return ThreadpoolController()


def _hold_new_thread(openmp: ThreadpoolController) -> None:
    import torch

    torch.set_num_threads(1)
    openmp.limit(limits=1)  # OpenMP's limit belongs to each thread


class _SharedLimit:
    """BLAS has one limit for the whole process, so the last fit to end is the one to lift it."""

    def __init__(self) -> None:
        self._lock, self._users, self._held = Lock(), 0, ExitStack()

    @contextmanager
    def held(self, blas: ThreadpoolController) -> Iterator[None]:
        with self._lock:
            self._users += 1
            if any(pool["num_threads"] > 1 for pool in blas.info()):
                self._held.callback(blas.limit(limits=1).restore_original_limits)
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._held.close()


_BLAS = _SharedLimit()


@contextmanager
def on_cores(n_jobs: int | None = None) -> Iterator[None]:
    """Let ``in_parallel`` use so many cores. None keeps those already given, or else one."""
    if n_jobs is None and _team.get() is not None:
        yield
        return
    import torch

    count, pool, controller = n_jobs or 1, None, _controller(len(sys.modules))
    if count < 0:
        from joblib import cpu_count

        count = max(cpu_count() + 1 + count, 1)
    count = min(count, _MOST_THREADS)
    with ExitStack() as stack:
        stack.callback(torch.set_num_threads, torch.get_num_threads())
        torch.set_num_threads(1)
        openmp = controller.select(user_api="openmp")
        stack.enter_context(openmp.limit(limits=1))
        stack.enter_context(_BLAS.held(controller.select(user_api="blas")))
        if count > 1:
            pool = stack.enter_context(
                ThreadPoolExecutor(count, "gsc", _hold_new_thread, (openmp,))
            )
        stack.callback(_team.reset, _team.set((pool, count)))
        yield


def cores() -> int:
    """For a library routine whose answer is the same on any number, such as a k-d tree's."""
    return (_team.get() or (None, 1))[1]


def in_parallel(function: Callable[[T], U], items: Iterable[T]) -> list[U]:
    """``map``, on the cores given. The caller works too, so calls may be nested."""
    if (unwanted := _unwanted.get()) and unwanted.is_set():
        raise CancelledError
    waiting, (pool, count) = list(enumerate(items))[::-1], _team.get() or (None, 1)
    results: list[Any] = [None] * len(waiting)

    def work() -> None:
        try:
            while True:
                try:
                    position, item = waiting.pop()
                except IndexError:
                    return
                results[position] = function(item)
        finally:
            waiting.clear()  # after an error or Ctrl-C, nobody starts another

    helpers = []
    if pool is not None:
        helpers = [pool.submit(copy_context().run, work) for _ in waiting[1:count]]
    try:
        work()
    finally:
        started = [helper for helper in helpers if not helper.cancel()]
        wait(started)
    for helper in started:
        helper.result()
    return results


def together(*tasks: Callable[[], Any]) -> list[Any]:
    return in_parallel(lambda task: task(), tasks)


@contextmanager
def ahead(task: Callable[[], T], likely: bool = True) -> Iterator[Callable[[], T]]:
    """Begin on a spare core what is ``likely`` to be wanted. The function given returns its result.

    With one core the task waits until it is wanted. If it never is, it ends at its next
    ``in_parallel``. So it must change nothing and warn of nothing.
    """
    pool = (_team.get() or (None, 1))[0]
    if pool is None or not likely:
        yield task
        return
    context, unwanted = copy_context(), Event()
    context.run(_unwanted.set, unwanted)
    begun = pool.submit(context.run, task)
    try:
        yield lambda: task() if begun.cancel() else begun.result()
    finally:
        unwanted.set()
        begun.cancel()


def pieces(length: int, most: int) -> list[slice]:
    """Equal runs of at most so many positions: one, or an even number, to keep two cores busy."""
    count = -(-length // most)
    count = max(count + count % 2 * (count > 1), 1)
    return [slice(length * i // count, length * (i + 1) // count) for i in range(count)]


def _alone(function: Callable[..., T], arguments: tuple[Any, ...]) -> T:
    with on_cores(1):
        return function(*arguments)


def run_jobs(
    function: Callable[..., T],
    jobs: Iterable[tuple[Any, ...]],
    n_jobs: int | None,
    progress: Progress = silent,
    stage: str = "",
) -> list[T]:
    """Run independent jobs through joblib's current backend; results keep the jobs' order."""
    from joblib import Parallel, delayed
    from joblib.parallel import get_active_backend

    calls = [delayed(_alone)(function, arguments) for arguments in jobs]
    progress(stage, 0)
    results = []
    # Some backends, such as multiprocessing, give their results only all together.
    return_as = "generator" if get_active_backend()[0].supports_return_generator else "list"
    for result in Parallel(n_jobs=n_jobs, return_as=return_as, max_nbytes=None)(calls):
        results.append(result)
        progress(stage, len(results) / len(calls))
    return results
