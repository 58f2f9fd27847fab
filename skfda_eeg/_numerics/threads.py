"""Using every core once: threads over independent pieces of work, and one BLAS thread in each."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TypeVar

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the controller looks)
from joblib import cpu_count, effective_n_jobs
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_controller = cache(ThreadpoolController)
_lock = threading.Lock()
_limit = ExitStack()
_users = 0


@contextmanager
def single_thread() -> Iterator[None]:
    """Limit BLAS to one thread, as a context or a decorator.

    On small matrices more threads only wait on each other. The limit is the whole process's,
    so the last of several threads to leave lifts it.
    """
    global _users
    with _lock:
        if not _users:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()


def count_threads(n_jobs: int | None = None) -> int:
    """``n_jobs`` as joblib reads it or, for None, the cores that nothing else has claimed.

    A caller that is not the main thread is a worker of Dask, of joblib or of
    :func:`map_in_threads`, and gets one. Worker processes are told their share through the limit
    on BLAS and OpenMP threads, which is also how a user sets it.
    """
    if n_jobs is not None:
        return int(effective_n_jobs(n_jobs))
    if _users or threading.current_thread() is not threading.main_thread():
        return 1
    limits = [pool["num_threads"] for pool in _controller().select(user_api="blas").info()]
    variable = os.environ.get("OMP_NUM_THREADS", "")
    limits += [int(variable)] if variable.isdigit() else []
    return max(1, min([cpu_count(), *limits]))


def map_in_threads(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    n_jobs: int | None = None,
    after_each: Callable[[], object] = lambda: None,
) -> list[Result]:
    """``function`` of each item, in order, on :func:`count_threads` threads.

    It pays for a function that releases the GIL. ``after_each``, such as a progress bar's
    ``update``, runs in the caller's thread. An error cancels the items that have not begun.
    """
    items, results = list(items), []
    n_threads = min(count_threads(n_jobs), len(items)) if len(items) > 1 else 1
    with single_thread(), ExitStack() as stack:
        each: Callable[..., Iterator[Result]] = map
        if n_threads > 1:
            pool = ThreadPoolExecutor(n_threads)
            stack.callback(pool.shutdown, cancel_futures=True)
            each = pool.map
        for result in each(function, items):
            results.append(result)
            after_each()
    return results
