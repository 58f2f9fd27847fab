"""The one seeded parallel loop, for resamples and chains alike."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from tqdm import tqdm

from .threads import single_thread

Result = TypeVar("Result")
RandomState = int | np.random.RandomState | np.random.Generator | np.random.SeedSequence | None


def spawn_seeds(random_state: RandomState, count: int) -> list[np.random.SeedSequence]:
    """Independent streams from anything that ``random_state`` may be."""
    if isinstance(random_state, np.random.SeedSequence):
        return random_state.spawn(count)
    if isinstance(random_state, np.random.RandomState | np.random.Generator):
        random_state = int.from_bytes(random_state.bytes(16))
    return np.random.SeedSequence(random_state).spawn(count)


def make_rng(random_state: RandomState) -> np.random.Generator:
    """One generator from anything that ``random_state`` may be."""
    return np.random.default_rng(spawn_seeds(random_state, 1)[0])


def run_seeded(
    task: Callable[[np.random.Generator], Result],
    count: int,
    *,
    random_state: RandomState = None,
    n_jobs: int | None = None,
    verbose: bool | int = False,
    label: str = "Resampling",
    prefer: str | None = None,
) -> list[Result]:
    """Call ``task`` ``count`` times, each with its own stream and one BLAS thread.

    The results, in order, do not depend on ``n_jobs`` or on joblib's backend. ``prefer="threads"``
    suits tasks that release the GIL.
    """
    seeds = spawn_seeds(random_state, count)
    # Batches spare sending the task's data again for each call.
    workers = effective_n_jobs(n_jobs)
    size = 1 if workers == 1 else max(1, count // (10 * workers))
    batches = Parallel(n_jobs=n_jobs, prefer=prefer, return_as="generator")(
        delayed(_run_batch)(task, seeds[start : start + size]) for start in range(0, count, size)
    )
    results: list[Result] = []
    with single_thread(), tqdm(total=count, desc=label, disable=not verbose) as bar:
        for batch in batches:
            results += batch
            bar.update(len(batch))
    return results


def run_batched(
    task: Callable[[int, np.random.Generator], np.ndarray],
    count: int,
    batch_size: int,
    *,
    random_state: RandomState = None,
    n_jobs: int | None = None,
    verbose: bool | int = False,
) -> np.ndarray:
    """``count`` resamples along the first axis, from a task that draws a given number at once."""
    size = min(batch_size, count)
    batches = run_seeded(
        partial(task, size),
        -(-count // size),
        random_state=random_state,
        n_jobs=n_jobs,
        verbose=verbose,
        prefer="threads",
    )
    return np.concatenate(batches)[:count]


def _run_batch(
    task: Callable[[np.random.Generator], Result], seeds: Sequence[np.random.SeedSequence]
) -> list[Result]:
    with single_thread():
        return [task(np.random.default_rng(seed)) for seed in seeds]


def p_value(observed: np.ndarray | float, resampled: np.ndarray) -> np.ndarray:
    """(1 + count) / (1 + B) over the first axis; ties, up to rounding, count as extreme."""
    extreme = resampled >= observed - 1e-10 * np.abs(observed)
    return np.where(np.isnan(observed), np.nan, (1 + extreme.sum(axis=0)) / (1 + len(resampled)))
