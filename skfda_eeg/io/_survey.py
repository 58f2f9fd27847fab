"""The first pass over a study's files, which finds the shape of the result."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from tqdm import tqdm

from .._data.memory import check_memory
from .._extras import import_extra
from ._files import File
from ._outline import Outline
from ._prepare import Reading, Recipe, read_file


def survey_now(files: Sequence[File], recipe: Recipe, verbose: bool) -> list[Reading]:
    """Open and prepare the files in turn, and keep what they gave for the second pass.

    The user's functions run in the caller's thread, so they need not be safe for threads.
    """
    readings: list[Reading] = []
    n_bytes = 0
    is_custom = recipe.prepare is not None or recipe.reader is not None
    for file in tqdm(files, "Preparing" if is_custom else "Opening", disable=not verbose):
        reading = read_file(file, recipe)
        if is_custom:
            n_bytes += sum(outline.n_bytes for outline in reading.outlines)
            check_memory(
                n_bytes,
                f"The first {len(readings) + 1} of {len(files)} files",
                "Pass lazy=True, or let prepare= resample, crop or compute spectra.",
            )
        elif reading.outlines[0].kind != "Raw" or reading.objects[0].preload:
            reading = reading.released()  # it holds samples or an open file, and can be read again
        readings.append(reading)
    return readings


def survey_lazily(files: Sequence[File], recipe: Recipe, verbose: bool) -> list[Reading]:
    """Outline the files, keeping no samples and preparing no more of them than is needed."""
    plain = replace(recipe, prepare=None)
    headers = [
        read_file(file, plain).released() for file in tqdm(files, "Opening", disable=not verbose)
    ]
    if recipe.prepare is None:
        return headers
    alike = defaultdict(list)
    for at, (header, *_) in enumerate(reading.outlines for reading in headers):
        alike[header.sfreq, *header.channels.names, *header.channels.types].append(at)
    longest = [max(own, key=lambda at: headers[at].outlines[0].n_times) for own in alike.values()]
    known = dict(zip(longest, _prepare_each(files, longest, recipe, verbose), strict=True))
    for members, example in zip(alike.values(), longest, strict=True):
        if _is_predictable(headers[example].outlines[0], known[example].outlines, recipe):
            before, after = headers[example].outlines[0], known[example].outlines[0]
            for at in set(members) - {example}:
                outline = _predict(headers[at].outlines[0], before, after, recipe)
                known[at] = replace(headers[at], outlines=[outline])
    rest = [at for at in range(len(files)) if at not in known]
    known |= dict(zip(rest, _prepare_each(files, rest, recipe, verbose), strict=True))
    return [known[at] for at in range(len(files))]


def _outline_only(file: File, recipe: Recipe) -> Reading:
    return read_file(file, recipe).released()


def _prepare_each(
    files: Sequence[File], chosen: list[int], recipe: Recipe, verbose: bool
) -> list[Reading]:
    """Prepare files where Dask computes, which may be a cluster."""
    dask = import_extra("dask", "dask")
    tasks = [dask.delayed(partial(_outline_only, files[at], recipe))() for at in chosen]
    if not verbose:
        return list(dask.compute(*tasks))
    with import_extra("tqdm.dask", "dask").TqdmCallback(desc="Preparing"):
        return list(dask.compute(*tasks))


def _seconds(header: Outline, recipe: Recipe) -> float:
    return min(header.n_times / header.sfreq, recipe.duration or np.inf)


def _is_predictable(header: Outline, prepared: list[Outline], recipe: Recipe) -> bool:
    """Whether ``prepare`` kept every EEG channel, and made a spectrum or kept the duration."""
    after, pairs = prepared[0], zip(header.channels.names, header.channels.types, strict=True)
    if header.kind != "Raw" or after.condition is not None:
        return False
    if not {name for name, kind in pairs if kind == "eeg"} <= set(after.channels.names):
        return False
    expected = round(_seconds(header, recipe) * after.sfreq)
    return after.kind == "Spectrum" or (after.kind == "Raw" and after.n_times == expected)


def _predict(header: Outline, before: Outline, after: Outline, recipe: Recipe) -> Outline:
    """What a file will give, if a like one went from ``before`` to ``after``."""
    own = header.channels
    channels = replace(after.channels, source=own.source, reference=own.reference)
    if np.array_equal(before.channels.positions, channels.positions, equal_nan=True):
        channels = replace(channels, positions=own.positions)
    n_times = round(_seconds(header, recipe) * after.sfreq) if after.kind == "Raw" else 0
    return replace(after, channels=channels, n_times=n_times)
