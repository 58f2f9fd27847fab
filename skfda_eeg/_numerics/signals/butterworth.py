"""Zero-phase Butterworth filtering of many signals, with gaps."""

import numpy as np
from scipy import signal

from ..threads import map_in_threads
from .stretches import as_index, clean_stretches, in_batches

_DECAY = 1e-6  # of the slowest pole's ringing, across the padding
_LONGEST_FOR_A_MATRIX = 512
_SHORTEST_TO_COMPILE = 2**16  # samples; shorter signals would not repay loading Numba
_BATCH = 2**17  # samples that a thread takes at a time


def design_butterworth(
    l_freq: float | None, h_freq: float | None, sfreq: float, order: int
) -> np.ndarray:
    """Second-order sections as (section, 6); there are none if both edges are None."""
    if l_freq is None and h_freq is None:
        return np.empty((0, 6))
    kind = "lowpass" if l_freq is None else "highpass" if h_freq is None else "bandpass"
    edges = np.squeeze([edge for edge in (l_freq, h_freq) if edge is not None])
    return signal.butter(order, edges, kind, fs=sfreq, output="sos")


def ringing_samples(sections: np.ndarray) -> int:
    """How long the impulse response takes to die away."""
    radius = max((np.abs(np.roots(row[3:])).max() for row in sections), default=0.0)
    return int(np.log(_DECAY) / np.log(np.clip(radius, 0.1, 1 - 1e-12))) + 2 * len(sections)


def filter_both_ways(
    signals: np.ndarray,
    out: np.ndarray,
    sections: np.ndarray,
    passes_constants: bool,
    padding: str,
    n_jobs: int | None = None,
) -> None:
    """Filter each clean stretch of (signal, time) forwards and backwards, into ``out``."""
    if not len(sections):
        out[:] = signals
        return
    sections = sections.copy()  # SciPy refuses read-only ones
    settings = sections, signal.sosfilt_zi(sections), ringing_samples(sections), padding

    def fill(batch: tuple[np.ndarray, slice, np.ndarray | None]) -> None:
        rows, span, matrix = batch
        index = as_index(rows)
        stretches, work = signals[index, span], out[index, span]
        # Taking a constant off changes only the rounding, and keeps a flat signal exactly flat.
        level = stretches[:, :1]
        np.subtract(stretches, level, out=work)
        if matrix is None:
            _there_and_back(work, *settings)
        else:
            work[:] = work @ matrix
        if passes_constants:
            work += level
        if not isinstance(index, slice):  # then ``work`` is a copy
            out[index, span] = work

    batches, n_observed = [], np.zeros(len(signals), int)
    for rows, span in clean_stretches(signals):
        length = span.stop - span.start
        # The filter is linear, so many short signals are cheapest as a matrix product.
        by_matrix = length <= min(_LONGEST_FOR_A_MATRIX, len(rows) // 4)
        matrix = _there_and_back(np.eye(length), *settings) if by_matrix else None
        batches += [(batch, span, matrix) for batch in in_batches(rows, _BATCH // length)]
        n_observed[rows] += length
    out[n_observed < signals.shape[1]] = np.nan
    map_in_threads(fill, batches, n_jobs)


def _there_and_back(
    x: np.ndarray, sections: np.ndarray, at_rest: np.ndarray, ringing: int, padding: str
) -> np.ndarray:
    """``scipy.signal.sosfiltfilt`` of (signal, time), in place: its copies would double the time.

    ``at_rest`` is the filter's state (section, 2) under a constant input of 1.
    """
    reach = min(ringing, x.shape[1] - 1)
    if not reach:
        return x
    before, after = x[:, reach:0:-1].copy(), x[:, -2 : -reach - 2 : -1].copy()
    if padding == "odd":
        before, after = 2 * x[:, :1] - before, 2 * x[:, -1:] - after
    run = _by_scipy
    if x.shape[1] >= _SHORTEST_TO_COMPILE:
        from .recursion import filter_in_place

        run = filter_in_place

    state = at_rest[:, None] * before[:, :1]
    for part in (before, x, after):
        state = run(sections, part, state, False)
    state = at_rest[:, None] * after[:, -1:]
    for part in (after, x):
        state = run(sections, part, state, True)
    return x


def _by_scipy(
    sections: np.ndarray, x: np.ndarray, state: np.ndarray, backwards: bool
) -> np.ndarray:
    """Filter in place from this state, and return the final one."""
    x = x[:, ::-1] if backwards else x
    x[:], state = signal.sosfilt(sections, x, zi=state)
    return state
