"""The estimation algorithm of both hybrid models, in three passes over the subjects.

Each pass serves all subjects together and every group at once, so that groups cost no further
reading of lazy data.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._data import Census, Data, check_memory, take_census
from .._data.margins import cell_shape
from .._messages import warn
from .._numerics.eigen import Basis
from .._numerics.hybrid.marginals import (
    MARGINS,
    MarginGrid,
    cell_weights,
    marginal_bases,
    marginal_products,
    smooth_mean,
)
from .._numerics.hybrid.product_model import leading_products, split_levels
from .._numerics.hybrid.products import ProductBasis, product_statistics
from .._numerics.hybrid.reliability import moment_icc, repeat_moments
from .._numerics.variance_components import Statistics, VarianceFit, fit_variances, join_statistics

_WORKING_MATRICES = 12  # product × product arrays that one update of the variances holds


@dataclass(frozen=True, eq=False)
class ProductLevel:
    """The variation at one level of a hybrid model.

    Attributes
    ----------
    marginals : dict of Basis
        Under ``"channel"``, ``"trial"`` and ``"curve"``, as far as the data have those axes.
        Each has ``components`` (count, length) and their marginal ``variances``.
    marginal_variance_ratio : dict of ndarray
        Each of those components' share of its marginal covariance.
    component_index : ndarray of shape (n_products, n_margins)
        The marginal components that each product multiplies, in the order of ``marginals``.
    variances : ndarray of shape (n_products,)
        Of the products' scores, decreasing.
    variance_ratio : ndarray of shape (n_products,)
        Their shares of all the variance, of every level, that is not white noise.
    """

    marginals: dict[str, Basis]
    marginal_variance_ratio: dict[str, np.ndarray]
    component_index: np.ndarray
    variances: np.ndarray
    variance_ratio: np.ndarray


@dataclass(frozen=True, eq=False)
class HybridFit:
    """The estimates from one set of subjects."""

    mean: np.ndarray  # (repeat, channel, trial, curve)
    levels: list[ProductLevel]
    level_variances: list[float]  # over all products, before any is left out
    noise_variance: float
    white_noise_variance: float
    moment_icc: float
    log_likelihood_path: np.ndarray


def fit_hybrid(
    data: Data,
    grids: Sequence[MarginGrid],
    n_components: float,
    product_variance: float,
    labels: Sequence[Any] = (),
    codes: np.ndarray | None = None,
) -> list[HybridFit]:
    """Fit all subjects together, and then each of the groups that ``codes`` index in ``labels``."""
    shape = cell_shape(data.axes)
    has_repeats = "repeat" in data.axes and data.axes["repeat"].present
    names = ["X", *(f"group {label!r}" for label in labels)]
    members = np.ones((data.n_subjects, len(names)), bool)
    members[:, 1:] = codes is not None and codes[:, None] == np.arange(len(labels))

    # 1. The mean and its shifts.
    census = take_census(data, codes)
    censuses = [_cells(census.pooled(), 0, shape)]
    censuses += [_cells(census, code, shape) for code in range(len(labels))]
    for name, cells in zip(names, censuses, strict=True):
        _check_variation(name, cells)
    means = [smooth_mean(cells.count, cells.mean, cells.scatter, grids) for cells in censuses]

    # 2 and 3. Marginal covariances and their components.
    sums = data.sum_blocks(partial(_each_set, partial(_moments, grids), means), members)
    for name, moments in zip(names, sums, strict=True):
        if has_repeats and not moments.paired.any():
            raise ValueError(
                f"No subject in {name} is seen twice along '{data.axes['repeat'].dim}', at the "
                "same point, so variation between and within subjects cannot be told apart. "
                "Add repeats, or drop that axis to fit one level."
            )
    spectra = [marginal_bases(moments.products, grids, 1 + has_repeats) for moments in sums]
    bases = [
        [ProductBasis.complete([m.leading(n_components).components for m in at]) for at in levels]
        for levels, _ in spectra
    ]
    _check_size(bases, sums)

    # 4. Variances of the products.
    parts = data.stack_blocks(partial(_statistics, means, bases), members)
    roles = [axis.role for axis in data.axes.present if axis.role in MARGINS]
    fits = []
    for at, (marginals, white_noise) in enumerate(spectra):
        statistics = join_statistics([part for part in parts[:, at] if part is not None])
        total = _signal_variance(censuses[at], means[at], white_noise, grids)
        fit, level_variances = _fit_products(statistics, bases[at], product_variance)
        total = max(total, sum(level_variances), fit.variances.sum(), np.finfo(float).tiny)
        by_level = zip(marginals, bases[at], split_levels(fit.variances, bases[at]), strict=True)
        fits.append(
            HybridFit(
                means[at],
                [_describe(*level, total, roles) for level in by_level],
                level_variances,
                fit.noise_variance,
                white_noise,
                float(moment_icc(sums[at].paired[None], white_noise)[0].clip(0, 1)),
                fit.path,
            )
        )
    return fits


def _cells(census: Census, group: int, shape: tuple[int, ...]) -> Census:
    return Census(*(part[group].reshape(shape) for part in vars(census).values()))


def _check_variation(name: str, cells: Census) -> None:
    if cells.scatter.sum() <= 1e-28 * np.nansum(cells.count * cells.mean**2):
        raise ValueError(
            f"The subjects in {name} do not differ at any point that two of them share, so there "
            "is no variation to decompose."
        )


@dataclass(frozen=True, eq=False)
class _Moments:
    products: list[Any]
    paired: np.ndarray  # `repeat_moments`, summed over subjects
    n_with_gaps: int  # repeats that may need a Gram matrix of their own


def _moments(grids: Sequence[MarginGrid], residuals: np.ndarray) -> _Moments:
    seen = ~np.isnan(residuals).reshape(*residuals.shape[:2], -1)
    return _Moments(
        marginal_products(residuals, grids),
        repeat_moments(residuals, cell_weights(grids)).sum(axis=0)
        if seen.shape[1] > 1
        else np.zeros(3),
        int(np.sum(seen.any(axis=2) & ~seen.all(axis=2))),
    )


def _each_set(
    function: Callable[[np.ndarray], Any],
    means: Sequence[np.ndarray],
    block: np.ndarray,
    members: np.ndarray,
) -> list[Any]:
    """Call ``function`` on each set's residuals; one subject with no data stands in for none."""
    block = block.reshape(len(block), *means[0].shape)
    return [
        function(block[rows] - mean if rows.any() else np.full((1, *mean.shape), np.nan))
        for mean, rows in zip(means, members.T, strict=True)
    ]


def _statistics(
    means: Sequence[np.ndarray],
    bases: Sequence[Sequence[ProductBasis]],
    block: np.ndarray,
    members: np.ndarray,
) -> np.ndarray:
    """One row for the block, with the statistics of each set that has subjects in it."""
    block = block.reshape(len(block), *means[0].shape)
    row = np.full((1, len(means)), None)
    for at in np.flatnonzero(members.any(axis=0)).tolist():
        row[0, at] = product_statistics(block[members[:, at]] - means[at], bases[at])
    return row


def _check_size(bases: Sequence[Sequence[ProductBasis]], sums: Sequence[_Moments]) -> None:
    sizes = [sum(map(len, levels)) for levels in bases]
    matrices = [2 * moments.n_with_gaps + _WORKING_MATRICES for moments in sums]
    check_memory(
        8 * sum(count * size**2 for count, size in zip(matrices, sizes, strict=True)),
        f"A model of {max(sizes):,} products of marginal components",
        "Lower n_components.",
    )


def _signal_variance(
    cells: Census, mean: np.ndarray, white_noise: float, grids: Sequence[MarginGrid]
) -> float:
    """The variance of one repeat about the mean, less white noise, integrated over all axes."""
    weights = cell_weights(grids)
    squares = cells.scatter + cells.count * np.nan_to_num(cells.mean - mean) ** 2
    average = (weights * squares).sum() / (weights * cells.count).sum()
    return float((average - white_noise) * weights.sum())


def _fit_products(
    statistics: Statistics, bases: Sequence[ProductBasis], product_variance: float
) -> tuple[VarianceFit, list[float]]:
    """Fit all products' variances, and then the leading ones' alone with the rest at zero.

    The second result is each level's total in the first fit.
    """
    fit = whole = fit_variances(statistics)
    variances = split_levels(whole.variances, bases)
    if product_variance < 1:
        starts = np.cumsum([0, *map(len, bases)])
        leading = [leading_products(part, product_variance) for part in variances]
        kept = np.concatenate([at + start for at, start in zip(leading, starts, strict=False)])
        start = np.append(whole.variances[kept], whole.noise_variance)
        fit = fit_variances(statistics.of_components(kept), start)
        refitted = np.zeros(len(whole.variances))
        refitted[kept] = fit.variances
        fit = replace(fit, variances=refitted)
    if not (whole.converged and fit.converged):
        warn(
            "The variances of the products did not converge. Lower n_components.",
            ConvergenceWarning,
        )
    return fit, [float(part.sum()) for part in variances]


def _describe(
    spectra: Sequence[Basis],
    basis: ProductBasis,
    variances: np.ndarray,
    total: float,
    roles: Sequence[str],
) -> ProductLevel:
    order, axes = leading_products(variances, 1.0), [MARGINS.index(role) for role in roles]
    marginals, ratios = {}, {}
    for role, axis in zip(roles, axes, strict=True):
        spectrum = spectra[axis]
        if prod(spectrum.components.shape) == 1:  # the one position holds the level's variance
            spectrum = Basis(spectrum.components, variances.sum(keepdims=True))
        marginals[role] = spectrum.leading(len(basis.margins[axis]))
        ratios[role] = marginals[role].variances / (spectrum.variances.sum() or 1.0)
    kept = variances[order]
    return ProductLevel(marginals, ratios, basis.index[order][:, axes], kept, kept / total)
