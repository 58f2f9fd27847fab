"""The number of splines on each axis of a factor model: the user's, or else the data's choice."""

from collections.abc import Sequence

import numpy as np

from .._data import Census, Data
from .._messages import CoarseBasisWarning, warn
from .._numerics.spline_count import SplineTrial, candidate_counts

# A sweep costs the cube of the trial splines, but is linear in the curve splines.
_MOST_TRIAL_SPLINES = 20


def count_splines(
    data: Data, census: Census, given: Sequence[int | None], least: Sequence[int]
) -> list[int]:
    """Settle a count for each axis, and warn of one that cannot follow the mean.

    Where none is ``given``, the count rises from ``least`` until the splines follow the mean.
    """
    axes, shape = data.axes.members, (-1, data.axes["curve"].size)
    count, mean = census.count.reshape(shape), census.mean.reshape(shape)
    trials = []
    for axis, size, floor in zip(axes, given, least, strict=True):
        most = min(axis.size, _MOST_TRIAL_SPLINES) if axis.role == "trial" else axis.size
        trials.append(SplineTrial(axis.grid, candidate_counts(floor, most, size)))

    def along_each_axis(surfaces: np.ndarray) -> list[np.ndarray]:
        return [surfaces.swapaxes(-1, -2) if axis.role == "trial" else surfaces for axis in axes]

    def of_block(block: np.ndarray) -> list[np.ndarray]:
        errors = np.nan_to_num(block.reshape(-1, *mean.shape) - mean)
        influence = along_each_axis(errors / np.sqrt(np.maximum(count * (count - 1), 1)))
        return [trial.variances(part) for trial, part in zip(trials, influence, strict=True)]

    degrees = int(np.median(count[count > 0])) - 1
    evidence = zip(trials, along_each_axis(mean), data.sum_blocks(of_block), strict=True)
    verdicts = [trial.judge(means, variances, degrees) for trial, means, variances in evidence]
    counts = [int(size or each.chosen) for size, each in zip(given, verdicts, strict=True)]
    for axis, size, verdict in zip(axes, counts, verdicts, strict=True):
        if verdict.is_too_coarse(size):
            more = f"about {verdict.chosen}" if verdict.chosen > size else f"up to {axis.size}"
            warn(
                f"{size} splines along {axis.dim} cannot follow the mean: its peaks are flattened, "
                f"and its bands miss them. Raise n_basis to {more} for that axis.",
                CoarseBasisWarning,
            )
    return counts
