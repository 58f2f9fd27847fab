"""Central envelopes and outlier detection by functional depth."""

from functools import reduce
from numbers import Real
from typing import Any, Self

import numpy as np
from sklearn.base import OutlierMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from ._base import Estimator
from ._data import Axes, Data, Layout, read_input
from ._messages import list_some, warn
from ._numerics.depth import band_depths, central, deepest, depth_among, envelope
from ._numerics.quadrature import trapezoid_weights

__all__ = ["DepthEnvelope"]

_LAYOUT = Layout(
    ("repeat", "channel", "trial", "curve", "component"),
    (
        ("curve",),
        ("trial", "curve"),
        ("channel", "trial", "curve"),
        ("repeat", "channel", "trial", "curve"),
    ),
    required=(),
)


class DepthEnvelope(OutlierMixin, TransformerMixin, Estimator):
    """Order curves or surfaces from the centre outwards, and flag the outlying ones.

    The modified band depth [1]_ of a curve is the share of the domain on which it lies between
    two curves of the sample, ties included, averaged over all pairs. For surfaces the same
    quantity is the modified volume depth [2]_. The deepest curve is the median, and the deepest
    ``1 − alpha`` of the curves trace a central envelope.

    ``X`` is an array of curves (sample, curve) or surfaces (sample, trial, curve), or a DataArray
    with any of the usual dimensions. Ordered axes have trapezoid weights; channels and repeats
    count equally. Where values are NaN, a curve is ranked over the points at which it was
    observed, among the curves observed there.

    Parameters
    ----------
    alpha : float, default=0.05
        The share of the curves that the envelope leaves out, and of clean new curves that
        :meth:`predict` flags. From 0 up to, but not including, 1.
    grid, trial_grid : array-like, optional
        Positions along the curve and trial axes. By default the coordinates, or else even.

    Attributes
    ----------
    depth_ : ndarray of shape (n_samples,)
        Each training curve's depth.
    held_out_depth_ : ndarray of shape (n_samples,)
        Each training curve's depth among the others alone.
    central_ : ndarray of bool, of shape (n_samples,)
        The curves in the envelope: all but the ``ceil(alpha * n_samples)`` shallowest. Curves
        that tie at the cut all stay.
    median_ : ndarray shaped like one sample
        The deepest curve, with any gaps that it has.
    lower_, upper_ : ndarray shaped like one sample
        The edges of the envelope.
    offset_ : float
        The depth below which a curve is flagged: the ``alpha`` quantile of ``held_out_depth_``.
    curves_ : ndarray of shape (n_samples, ...)
        A copy of the training curves, among which new ones are ranked.
    axes_ : mapping
        The grids and labels seen in ``fit``, by role.
    n_features_in_ : int
        The number of values in one sample.

    Notes
    -----
    A training curve lies in every band that it helps to bound, so :meth:`predict` flags fewer
    than ``alpha`` of the *training* curves, and none in a small sample. To screen those, read
    ``central_`` or ``held_out_depth_``. With ``n`` training curves the share of clean new curves
    that are flagged cannot be set below about ``1 / (n + 1)``, except to 0.

    References
    ----------
    .. [1] López-Pintado and Romo (2009). On the concept of depth for functional data.
       J. Amer. Statist. Assoc. 104, 718–734.
    .. [2] Sun, Genton and Nychka (2012). Exact fast computation of band depth for large
       functional datasets. Stat 1, 68–74.

    Examples
    --------
    >>> import numpy as np
    >>> from skfda_eeg import DepthEnvelope
    >>> curves = np.random.default_rng(0).normal(size=(100, 30))
    >>> model = DepthEnvelope(alpha=0.05).fit(curves)
    >>> int(model.central_.sum())
    95
    >>> model.predict([np.zeros(30), np.full(30, 3.0)])
    array([ 1, -1])
    """

    def __init__(self, alpha: float = 0.05, *, grid: Any = None, trial_grid: Any = None) -> None:
        self.alpha = alpha
        self.grid = grid
        self.trial_grid = trial_grid

    def fit(self, X: Any, y: Any = None) -> Self:
        """Rank the curves, and find their median and envelope.

        Parameters
        ----------
        X : array-like or DataArray of shape (n_samples, ...)
            At least three curves or surfaces.
        y : ignored

        Returns
        -------
        self
        """
        _check_alpha(self.alpha)
        data = self._read_training(X, _LAYOUT, min_subjects=3)
        curves = data.load().reshape(data.n_subjects, *_sample_shape(data))
        _check_rankable(curves, data)
        depths = band_depths(curves, _point_weights(data.axes))

        self.curves_ = curves
        self.depth_, self.held_out_depth_ = depths.within, depths.held_out
        self.central_ = central(self.depth_, self.alpha)
        self.median_ = curves[deepest(curves, self.depth_)].copy()
        self.lower_, self.upper_ = self.envelope(self.alpha)
        # A new value falls below the k-th smallest of n with probability k / (n + 1).
        cut = np.quantile(depths.held_out, self.alpha, method="weibull")
        self.offset_ = float(cut) if self.alpha > 0 else 0.0
        return self

    def envelope(self, alpha: float) -> tuple[np.ndarray, np.ndarray]:
        """Trace the central envelope at another level, without ranking again.

        Parameters
        ----------
        alpha : float
            The share of the training curves to leave out.

        Returns
        -------
        lower, upper : ndarray shaped like one sample
            NaN where none of the central curves was observed.
        """
        check_is_fitted(self, "depth_")
        _check_alpha(alpha)
        return envelope(self.curves_, self.depth_, alpha)

    def score_samples(self, X: Any) -> np.ndarray:
        """Compute each curve's depth among the training curves.

        Parameters
        ----------
        X : array-like or DataArray of shape (n_samples, ...)

        Returns
        -------
        depth : ndarray of shape (n_samples,)
            From 0, outside the training curves everywhere, to about 1/2, or more with ties.
            NaN for a curve that has no point at which it can be ranked.
        """
        data = read_input(self, X, _LAYOUT, training=False)
        ordered = self.curves_.reshape(len(self.curves_), -1).T.copy()
        ordered.sort(axis=1)
        weights = _point_weights(self.axes_).ravel()
        return data.stack_blocks(
            lambda block: depth_among(block.reshape(len(block), -1), ordered, weights)
        )

    def transform(self, X: Any) -> np.ndarray:
        """Give the depth as a feature.

        Parameters
        ----------
        X : array-like or DataArray of shape (n_samples, ...)

        Returns
        -------
        depth : ndarray of shape (n_samples, 1)
        """
        return self.score_samples(X)[:, None]

    def decision_function(self, X: Any) -> np.ndarray:
        """Compute the depth less ``offset_``.

        Parameters
        ----------
        X : array-like or DataArray of shape (n_samples, ...)

        Returns
        -------
        margin : ndarray of shape (n_samples,)
            Negative for outlying curves.
        """
        return self.score_samples(X) - self.offset_

    def predict(self, X: Any) -> np.ndarray:
        """Flag outlying curves.

        Parameters
        ----------
        X : array-like or DataArray of shape (n_samples, ...)

        Returns
        -------
        labels : ndarray of shape (n_samples,)
            +1 for a central curve; −1 for an outlying one, or one that cannot be ranked.
        """
        return np.where(self.decision_function(X) >= 0, 1, -1)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Name the one column of :meth:`transform`.

        Parameters
        ----------
        input_features : ignored

        Returns
        -------
        names : ndarray of shape (1,)
        """
        check_is_fitted(self, "depth_")
        return np.array(["depth"], dtype=object)


def _check_alpha(alpha: float) -> None:
    if not isinstance(alpha, Real) or not 0 <= alpha < 1:
        raise ValueError(f"alpha must be a share in [0, 1), such as 0.05; got {alpha!r}.")


def _sample_shape(data: Data) -> tuple[int, ...]:
    """One sample's shape, with frequency and time apart if they came apart."""
    apart = data.source is not None and {"freq", "time"} <= set(data.source.dims[1:])
    return tuple(
        size
        for axis in data.axes.present
        for size in (map(len, axis.image) if apart and axis.image else [axis.size])
    )


def _point_weights(axes: Axes) -> np.ndarray:
    """The product rule over all axes, in the order of one sample's values."""
    margins = [
        weights
        for axis in axes.present
        for weights in (map(trapezoid_weights, axis.image) if axis.image else [axis.weights])
    ]
    return reduce(np.multiply.outer, margins)


def _check_rankable(curves: np.ndarray, data: Data) -> None:
    """Refuse curves that cannot be ordered, and name the points that take no part."""
    flat = curves.reshape(len(curves), -1)
    if not (np.fmax.reduce(flat) > np.fmin.reduce(flat)).any():
        raise ValueError("X is constant across samples: identical curves have no order by depth.")
    missing = np.isnan(flat)
    sparse = len(flat) - missing.sum(axis=0) < 3
    if not sparse.any():
        return
    stranded = np.flatnonzero(missing[:, ~sparse].all(axis=1))
    if stranded.size:
        raise ValueError(
            f"No depth exists for {list_some([data.describe([int(i)]) for i in stranded])}: a "
            "point needs at least three observed curves. Bring the curves onto a common grid."
        )
    points = [
        ", ".join(axis.describe(i) for axis, i in zip(data.axes.present, index, strict=True))
        for index in np.argwhere(sparse.reshape(data.axes.shape))
    ]
    warn(f"Fewer than three curves were observed at {list_some(points)}. Depth leaves those out.")
