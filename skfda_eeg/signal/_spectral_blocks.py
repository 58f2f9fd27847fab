"""What ``SpectralPCA`` computes for a block (subject, repeat, channel, trial, time)."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from .._numerics.signals.cross_spectra import (
    Segments,
    choose_half_width,
    mean_matrices,
    principal_power,
)
from .._numerics.signals.spectra import rescale_power
from .._numerics.signals.stretches import as_index, cut_segments
from .._numerics.threads import map_in_threads
from ._faults import Faults
from ._segments import much_left_out

if TYPE_CHECKING:
    from ._spectral_pca import SpectralPCA


def power(model: "SpectralPCA", n_jobs: int | None, block: np.ndarray) -> tuple[np.ndarray, Faults]:
    """The principal power (subject, repeat, region, segment[, freq]), and the faults met."""
    needed = slice(None) if model.relative else _in_band(model)
    values, _, clean = _principal(model, n_jobs, block, needed)
    values, flat = rescale_power(values, model.freqs_, model.relative, log=False)
    if model._band_weights is not None:
        values = (values @ model._band_weights[needed])[..., None]
    values, vanishing = rescale_power(values, model.freqs_, False, model.log)
    faults = _faults(model, block, clean, flat | vanishing)
    return values if model.band is None else values[..., 0], faults


def share(model: "SpectralPCA", n_jobs: int | None, block: np.ndarray) -> np.ndarray:
    """The eigenvalue over the trace, shaped like the power."""
    needed = _in_band(model)
    values, total, _ = _principal(model, n_jobs, block, needed)
    if model._band_weights is not None:
        values, total = values @ model._band_weights[needed], total @ model._band_weights[needed]
    return values / np.where(total > 0, total, np.nan)


def bandwidths(model: "SpectralPCA", n_jobs: int | None, block: np.ndarray) -> np.ndarray:
    """The kernel's width in hertz (subject, repeat, region); NaN where there is no power."""

    def of_region(segments: Segments, half_width: int, _: np.ndarray) -> tuple[float]:
        return (half_width if any(part.any() for part in segments.coefficients()) else np.nan,)

    (half_widths,) = _each_region(model, n_jobs, block, of_region)
    return half_widths * 2 * model.sfreq_ / model.segment_samples_


def eigenvalues(model: "SpectralPCA", n_jobs: int | None, block: np.ndarray) -> np.ndarray:
    """Those of the mean matrices, as (subject, repeat, region[, freq], component)."""
    most = max(map(len, model.regions_.values()))

    def of_region(segments: Segments, half_width: int, _: np.ndarray) -> tuple[np.ndarray]:
        matrices, recorded = _mean_matrices(model, segments, half_width)
        values = np.full((*matrices.shape[:-2], most), np.nan)
        values[..., : recorded.sum()] = np.linalg.eigvalsh(matrices)[..., ::-1].clip(0)
        return (values,)

    return _each_region(model, n_jobs, block, of_region)[0]


def loadings(model: "SpectralPCA", n_jobs: int | None, block: np.ndarray) -> np.ndarray:
    """The eigenvectors of the mean matrices, as (subject, repeat, region[, freq], channel)."""

    def of_region(segments: Segments, half_width: int, members: np.ndarray) -> tuple[np.ndarray]:
        matrices, recorded = _mean_matrices(model, segments, half_width)
        result = np.full((*matrices.shape[:-2], block.shape[2]), np.nan, complex)
        if recorded.sum() > model.component:
            values, vectors = (each[..., -1 - model.component] for each in np.linalg.eigh(matrices))
            vectors = vectors * np.exp(-1j * np.angle(vectors[..., :1]))
            result[..., members[recorded]] = np.where(values[..., None] > 0, vectors, np.nan)
        return (result,)

    return _each_region(model, n_jobs, block, of_region)[0]


def _each_region(
    model: "SpectralPCA",
    n_jobs: int | None,
    block: np.ndarray,
    function: Callable[[Segments, int, np.ndarray], tuple[Any, ...]],
) -> list[np.ndarray]:
    """Each result of ``function(segments, half_width, members)``, by subject, repeat and region."""

    def run(job: tuple[np.ndarray, np.ndarray]) -> tuple[Any, ...]:
        recording, members = job
        values = cut_segments(recording[as_index(members)], model.segment_samples_)
        segments = Segments(values, model.sfreq_, model.detrend == "linear", model.normalize)
        half_width = choose_half_width(segments, _bins(model), model._half_widths)
        return function(segments, half_width, members)

    recordings = block.reshape(-1, *block.shape[2:])
    jobs = [(recording, members) for recording in recordings for members in model.regions_.values()]
    leading = (*block.shape[:2], len(model.regions_))
    results = zip(*map_in_threads(run, jobs, n_jobs), strict=True)
    return [np.reshape(parts, (*leading, *np.shape(parts[0]))) for parts in results]


def _bins(model: "SpectralPCA") -> np.ndarray:
    return np.rint(model.freqs_ * model.segment_samples_ / model.sfreq_).astype(int)


def _in_band(model: "SpectralPCA") -> Any:
    return slice(None) if model._band_weights is None else model._band_weights > 0


def _principal(
    model: "SpectralPCA", n_jobs: int | None, block: np.ndarray, needed: Any
) -> list[np.ndarray]:
    """Eigenvalues and traces (…, segment, needed), and the clean places (…, channel, segment)."""
    bins = _bins(model)[needed]

    def of_region(segments: Segments, half_width: int, members: np.ndarray) -> tuple[Any, ...]:
        values, total = principal_power(segments, bins, half_width, model.component)
        clean = np.zeros((block.shape[2], len(values)), bool)
        clean[members] = segments.clean
        values[clean.sum(axis=0) <= model.component] = np.nan
        return values, total, clean

    return _each_region(model, n_jobs, block, of_region)


def _mean_matrices(
    model: "SpectralPCA", segments: Segments, half_width: int
) -> tuple[np.ndarray, np.ndarray]:
    needed = _in_band(model)
    matrices, recorded = mean_matrices(segments, _bins(model)[needed], half_width)
    if model._band_weights is not None:
        matrices = np.tensordot(model._band_weights[needed], matrices, 1)
    return matrices, recorded


def _faults(model: "SpectralPCA", block: np.ndarray, clean: np.ndarray, flat: np.ndarray) -> Faults:
    """Faults are named by the input's axes, so a region's fault goes to its channels."""
    size = model.segment_samples_
    belongs = np.array([np.isin(range(block.shape[2]), m) for m in model.regions_.values()])
    n_clean = clean.sum(axis=3)  # (subject, repeat, region, segment)
    partial = ((n_clean > 0) & (n_clean < belongs.sum(axis=1)[:, None])).any(axis=(2, 3))
    n_used = size * clean.sum(axis=4).max(axis=2)  # (subject, repeat, channel)
    n_observed = np.full(n_used.shape, block[0, 0, 0].size)
    in_use = belongs.any(axis=0)
    gappy = (n_used <= n_observed - size) & in_use
    n_observed[gappy] -= np.isnan(block[gappy]).sum(axis=(1, 2))
    lost = (~n_clean.any(axis=-1) @ belongs) & (n_observed > 0)
    cause = "are flat" if model.component == 0 else "have too few independent components"
    return {
        f"The signals of a whole region {cause} in some segments for {{where}}, so log or relative "
        "power is NaN there.": flat.any(axis=-1) @ belongs,
        "Every segment of a region holds NaN for {where}, so its power is NaN. A shorter "
        "segment_seconds may fit between the gaps.": lost,
        "Over a quarter of the observed samples were left out for {where}: they lie in pieces "
        "between gaps that fill no segment. A shorter segment_seconds would use more of "
        "them.": much_left_out(n_used, n_observed, size) & in_use & ~lost,
        "Some segments lack part of a region's channels for {where}, which lowers their absolute "
        "power. Use relative=True, or interpolate those channels.": partial & (not model.relative),
    }
