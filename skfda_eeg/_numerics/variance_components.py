"""Maximum-likelihood variances of uncorrelated scores, between and within subjects.

Repeat ``j`` of subject ``i`` is ``y_ij = Z a_i + W b_ij + e_ij`` on its observed points. With
``ratio`` the score variances over the noise variance, the subject's covariance is
``noise * V``, where ``V = I + sum_g ratio_g Z_g Z_g'`` over the components of both levels. By
Woodbury's identity nothing larger than one level's number of components is ever inverted.
A model with one level is the case in which ``W`` has no columns.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular
from scipy.optimize import nnls

from .scores import predict_scores

#: The least noise variance, as a share of the mean squared residual.
NOISE_FLOOR = 1e-8
_BATCH_ELEMENTS = 2**20


@dataclass(frozen=True)
class Statistics:
    """All that the likelihood needs from the data. Repeats with equal gaps share a Gram matrix."""

    grams: np.ndarray  # (pattern, component, component), between-subject components first
    pattern: np.ndarray  # (subject, repeat), positions in `grams`
    projections: np.ndarray  # (subject, repeat, component)
    squares: np.ndarray  # (subject,), sums of squared residuals
    counts: np.ndarray  # (subject,), numbers of observed points
    n_between: int

    def of_subjects(self, rows: np.ndarray) -> "Statistics":
        """Return the statistics of these subjects, who may be drawn more than once."""
        return replace(
            self,
            pattern=self.pattern[rows],
            projections=self.projections[rows],
            squares=self.squares[rows],
            counts=self.counts[rows],
        )

    def by_repeat(self) -> "Statistics":
        """Take every repeat as a subject. Only the totals of squares and counts stay exact."""
        n_repeats, size = self.projections.shape[1:]
        return replace(
            self,
            pattern=self.pattern.reshape(-1, 1),
            projections=self.projections.reshape(-1, 1, size),
            squares=np.repeat(self.squares / n_repeats, n_repeats),
            counts=np.repeat(self.counts / n_repeats, n_repeats),
        )

    def of_components(self, kept: np.ndarray) -> "Statistics":
        """Return the statistics of these components, given with the between-subject ones first."""
        return replace(
            self,
            grams=self.grams[:, kept[:, None], kept],
            projections=self.projections[..., kept],
            n_between=int(np.sum(kept < self.n_between)),
        )


@dataclass(frozen=True)
class VarianceFit:
    """The estimates, and the log-likelihood at the start and after each update."""

    variances: np.ndarray
    noise_variance: float
    path: np.ndarray
    converged: bool


def join_statistics(parts: list[Statistics]) -> Statistics:
    """Join blocks of subjects, whose patterns 0 and 1 are "no points" and "all points"."""
    offsets = np.cumsum([0] + [len(part.grams) - 2 for part in parts[:-1]])
    return Statistics(
        np.concatenate([parts[0].grams[:2]] + [part.grams[2:] for part in parts]),
        np.concatenate(
            [
                np.where(part.pattern < 2, part.pattern, part.pattern + offset)
                for part, offset in zip(parts, offsets, strict=True)
            ]
        ),
        np.concatenate([part.projections for part in parts]),
        np.concatenate([part.squares for part in parts]),
        np.concatenate([part.counts for part in parts]),
        parts[0].n_between,
    )


@dataclass(frozen=True)
class _Batch:
    """Subjects who are handled together: all with the same gaps, or each with their own."""

    rows: np.ndarray
    pattern: np.ndarray  # (1, repeat) or (subject, repeat)

    @property
    def copies(self) -> int:
        return len(self.rows) // len(self.pattern)


def _batches(statistics: Statistics) -> Iterator[_Batch]:
    kinds, kind, sizes = np.unique(
        statistics.pattern, axis=0, return_inverse=True, return_counts=True
    )
    kind = kind.ravel()
    n_repeats, n_components = statistics.projections.shape[1:]
    common = (sizes * n_components**2 >= 2000) & (sizes > 1) | (len(kinds) == 1)
    for index in np.flatnonzero(common):
        yield _Batch(np.flatnonzero(kind == index), kinds[[index]])
    others = np.flatnonzero(~common[kind])
    step = max(1, _BATCH_ELEMENTS // (n_repeats * n_components**2))
    for start in range(0, len(others), step):
        rows = others[start : start + step]
        yield _Batch(rows, statistics.pattern[rows])


def best_predictions(
    statistics: Statistics, variances: np.ndarray, noise_variance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Predict scores of shapes (..., subject, between) and (..., subject, repeat, within).

    The projections may have leading axes, for many data sets with the same gaps.
    """
    levels = np.split(variances, [statistics.n_between])
    shape = statistics.projections.shape
    between = np.empty(shape[:-2] + levels[0].shape)
    within = np.empty(shape[:-1] + levels[1].shape)
    one_set = replace(statistics, projections=statistics.projections.reshape(-1, *shape[-3:])[0])
    for batch in _batches(one_set):
        between[..., batch.rows, :], within[..., batch.rows, :, :] = predict_scores(
            statistics.grams[batch.pattern],
            statistics.projections[..., batch.rows, :, :],
            levels,
            noise_variance,
        )
    return between, within


@dataclass(frozen=True)
class _Point:
    """The likelihood at some variances, with the sums that update them.

    The noise is the last entry of each vector, as a component whose ``Z`` is the identity.
    """

    variances: np.ndarray
    log_likelihoods: np.ndarray  # (subject,)
    energy: np.ndarray  # |Z_g' V^-1 y|^2 / noise, whose expectation is `trace`
    trace: np.ndarray  # tr(Z_g' V^-1 Z_g)
    information: np.ndarray  # |Z_g' V^-1 Z_h|^2

    @property
    def log_likelihood(self) -> float:
        return float(self.log_likelihoods.sum())


def _evaluate(
    statistics: Statistics, batches: list[_Batch], variances: np.ndarray, derivatives: bool = True
) -> _Point:
    noise, split, size = variances[-1], statistics.n_between, len(variances) - 1
    ratio = variances[:-1] / noise
    top, low = slice(0, split), slice(split, size)
    energy, trace = np.zeros((2, size + 1))
    information = np.zeros((size + 1, size + 1))
    log_determinants, quadratic = np.zeros(len(statistics.counts)), statistics.squares.copy()

    for batch in batches:
        gram, projection = statistics.grams[batch.pattern], statistics.projections[batch.rows]
        # Within each repeat, Q = (I + W ratio W')^-1, and W'Q = lower W'.
        system = np.eye(size - split) + gram[..., low, low] * ratio[low]
        lower = np.linalg.inv(system)
        cross = lower @ gram[..., low, top]  # W'QZ
        alone = (lower @ projection[..., low, None])[..., 0]  # W'Qy
        weighted = gram[..., top, low] * ratio[low]
        pooled_gram = (gram[..., top, top] - weighted @ cross).sum(axis=1)  # Z'QZ
        pooled = (projection[..., top, None] - weighted @ alone[..., None]).sum(axis=1)  # Z'Qy
        # Across repeats, Z'V^-1 = upper Z'Q.
        pooled_system = np.eye(split) + pooled_gram * ratio[top]
        upper = np.linalg.inv(pooled_system)
        between = (upper @ pooled)[..., 0]  # Z'V^-1 y
        within = alone - (cross @ (between * ratio[top])[:, None, :, None])[..., 0]  # W'V^-1 y

        log_determinants[batch.rows] = (
            np.linalg.slogdet(system)[1].sum(axis=1) + np.linalg.slogdet(pooled_system)[1]
        )
        quadratic[batch.rows] -= (between * pooled[..., 0]) @ ratio[top]
        quadratic[batch.rows] -= (alone * projection[..., low]).sum(axis=1) @ ratio[low]
        if not derivatives:
            continue
        energy[top] += (between**2).sum(axis=0)
        energy[low] += (within**2).sum(axis=(0, 1))

        block = upper @ pooled_gram  # Z'V^-1 Z
        trace[top] += batch.copies * np.einsum("igg->g", block)
        information[top, top] += batch.copies * (block**2).sum(axis=0)
        mixed = cross @ upper.swapaxes(1, 2)[:, None]  # W'V^-1 Z
        information[low, top] += batch.copies * (mixed**2).sum(axis=(0, 1))
        for repeat in range(gram.shape[1] if size > split else 0):
            # W_j'V^-1 W_k for this j and every k
            block = -(mixed[:, [repeat]] * ratio[top]) @ cross.swapaxes(2, 3)
            block[:, repeat] += lower[:, repeat] @ gram[:, repeat, low, low]
            trace[low] += batch.copies * np.einsum("igg->g", block[:, repeat])
            information[low, low] += batch.copies * (block**2).sum(axis=(0, 1))

    # The noise's entries follow from V^-1 = V^-2 + sum_g ratio_g V^-1 Z_g Z_g' V^-1.
    information[top, low] = information[low, top].T
    energy[-1] = max(quadratic.sum() - ratio @ energy[:-1], 0.0)
    trace[-1] = statistics.counts.sum() - ratio @ trace[:-1]
    information[-1, :-1] = information[:-1, -1] = trace[:-1] - information[:-1, :-1] @ ratio
    information[-1, -1] = trace[-1] - ratio @ information[-1, :-1]
    deviances = statistics.counts * np.log(2 * np.pi * noise) + log_determinants + quadratic / noise
    return _Point(variances, -deviances / 2, energy / noise, trace, information)


def log_likelihoods(
    statistics: Statistics, variances: np.ndarray, noise_variance: float
) -> np.ndarray:
    """Return each subject's Gaussian log-likelihood."""
    batches, variances = list(_batches(statistics)), np.append(variances, noise_variance)
    return _evaluate(statistics, batches, variances, derivatives=False).log_likelihoods


def _minorise_maximise(point: _Point, least: np.ndarray) -> np.ndarray:
    """Return the MM update, which cannot lower the likelihood (Zhou, Hu, Zhou and Lange, 2019)."""
    growth = np.divide(point.energy, point.trace, out=np.ones_like(least), where=point.trace > 0)
    return np.maximum(point.variances * np.sqrt(growth), least)


def _fisher_scoring(point: _Point, least: np.ndarray) -> np.ndarray:
    """Return the variances, none below `least`, that maximise the likelihood's quadratic model."""
    diagonal = np.diag(point.information)
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    # The ridge holds still whatever the data cannot tell apart.
    information = point.information / np.outer(scale, scale) + 1e-7 * np.eye(len(scale))
    try:
        root = cholesky(information, check_finite=False)
    except LinAlgError:
        return point.variances
    unit = scale / point.variances[-1]
    gradient = (point.energy - point.trace) / scale
    step = solve_triangular(root, gradient, trans="T", check_finite=False)
    proposal = point.variances + solve_triangular(root, step, check_finite=False) / unit
    if np.all(proposal >= least):
        return proposal
    target = root @ ((point.variances - least) * unit) + step
    return least + nnls(root, target, maxiter=30 * len(scale))[0] / unit


def _starting_values(statistics: Statistics) -> np.ndarray:
    """Give half the variance to the noise, and the rest as the projections suggest."""
    size = np.einsum("pgg->pg", statistics.grams)[statistics.pattern] ** 2
    total = np.maximum(size.sum(axis=(0, 1)), np.finfo(float).tiny)
    variances = (statistics.projections**2).sum(axis=(0, 1)) / total
    return np.append(variances, statistics.squares.sum() / statistics.counts.sum()) / 2


def fit_variances(
    statistics: Statistics,
    start: np.ndarray | None = None,
    *,
    accelerate: bool = True,
    tolerance: float = 1e-7,
    max_iter: int = 300,
) -> VarianceFit:
    """Maximise the likelihood by the MM algorithm.

    MM alone creeps towards variances at or near zero. So each update is followed by a step of
    Fisher scoring, which is kept only if it raises the likelihood further.

    Parameters
    ----------
    statistics : Statistics
    start : ndarray of shape (n_components + 1,), optional
        The variances to start from, with that of the noise last.
    accelerate : bool
        Whether to try the scoring steps.
    tolerance : float
        Stop when an iteration adds less than this to the log-likelihood of the average subject.
    max_iter : int
    """
    batches = list(_batches(statistics))
    least = np.zeros(statistics.projections.shape[-1] + 1)
    least[-1] = NOISE_FLOOR * statistics.squares.sum() / statistics.counts.sum()
    start = _starting_values(statistics) if start is None else np.maximum(start, least)
    point = _evaluate(statistics, batches, start)
    path, converged = [point.log_likelihood], False
    rounding = 1e-13 * statistics.counts.sum()  # so that rounding never decides on a step
    for _ in range(max_iter):
        update = _evaluate(statistics, batches, _minorise_maximise(point, least))
        if update.log_likelihood >= point.log_likelihood - rounding:  # fails on noise-free data
            point = update
        if accelerate:
            proposal = _fisher_scoring(point, least)
            for share in (1.0, 0.5, 0.1):
                trial = share * proposal + (1 - share) * point.variances
                update = _evaluate(statistics, batches, trial)
                if update.log_likelihood >= point.log_likelihood - rounding:
                    point = update
                    break
        path.append(point.log_likelihood)
        if converged := path[-1] - path[-2] < tolerance * len(statistics.counts):
            break
    return VarianceFit(point.variances[:-1], float(point.variances[-1]), np.array(path), converged)
