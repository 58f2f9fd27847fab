"""One measurement, in a process of its own so that its peak memory is its own."""

import importlib
import multiprocessing
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

MOST_CALLS = 5
ENOUGH_SECONDS = 1.5  # calls are repeated until they have taken this long
SHORT_SECONDS = 5  # in a shorter first call, imports and cold caches would matter
# Every process starts as a copy of one that has imported these, which spares two seconds each.
PRELOADED = ["sklearn.base", "xarray", "scipy.signal"]


def jobs_of(module):
    return importlib.import_module(f"tests.benchmarks.{module}").JOBS


def peak_megabytes():
    try:  # on Linux, getrusage would count the parent's peak too
        with open("/proc/self/status") as status:
            own = next(int(row.split()[1]) for row in status if row.startswith("VmHWM"))
        return max(own, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss) * 1.024e-3
    except OSError:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        return peak / (1e6 if sys.platform == "darwin" else 1e3)


def _record_compilations():
    """A list that grows whenever Numba compiles."""
    if "numba" not in sys.modules:
        return []
    from numba.core import event

    listener = event.RecordingListener()
    event.register("numba:compile", listener)
    return listener.buffer


def _best_of_calls(module, index, peer, scales):
    warnings.simplefilter("ignore")
    job = jobs_of(module)[index]
    function = job.peers[peer]() if peer else job.prepare(**scales)
    if not callable(function):
        return function and {"seconds": function}
    best, spent, megabytes, note = float("inf"), 0.0, None, ""
    compilations = _record_compilations()
    for call in range(MOST_CALLS):
        start = time.perf_counter()
        result = function()
        seconds = time.perf_counter() - start
        megabytes = megabytes or peak_megabytes()  # of one call
        if job.note and not peer and seconds < best:
            note = job.note(result, seconds)
        best = min(best, seconds)
        del result
        is_warm_up = call == 0 and (seconds < SHORT_SECONDS or compilations)
        spent += 0 if is_warm_up else seconds
        if spent > ENOUGH_SECONDS:
            break
    for worker in multiprocessing.active_children():  # joblib's would idle for five minutes
        worker.terminate()
    return {"seconds": best, "megabytes": megabytes, "note": note}


def measure(module, index, peer=None, **scales):
    """The seconds, megabytes and note of a job or of its peer; None if that is not installed."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(PRELOADED)
    with ProcessPoolExecutor(1, context) as pool:
        return pool.submit(_best_of_calls, module, index, peer, scales).result()
