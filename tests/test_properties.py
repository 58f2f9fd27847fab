"""What must hold for any input, tried on seeded random gaps, units, orders, chunks and grids.

``test_pitfalls`` tries each of these once on complete data.
"""

import pickle
from functools import cache

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from skfda_eeg._base import ScoreTransformer, SignalTransformer
from skfda_eeg._data.axes import ORDERED, ROLE_OF
from tests.cases import all_cases

CASES = all_cases()
SEEDS = range(2)
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def with_gaps(X, rng):
    """Take from some subjects a position on each axis, and from some a few single values."""
    values = X.values.astype(float)
    for row in rng.choice(len(X), len(X) // 2, replace=False):
        for at, size in enumerate(X.shape[1:]):
            if size > 1 and rng.random() < 0.4:
                np.moveaxis(values[row], at, 0)[rng.integers(size)] = np.nan
        if rng.random() < 0.5:
            values[row].flat[rng.choice(values[row].size, 2)] = np.nan
    return X.copy(data=values)


class Draw:
    """A case's data with random gaps, the fit to them, and that fit's output."""

    def __init__(self, case, seed):
        self.case, self.seed = case, seed
        self.complete, self.y = case.make()
        self.X = with_gaps(self.complete, np.random.default_rng(seed))
        self.model = case.fit(self.X, self.y)
        self.expected = case.numbers(self.model, self.X)

    def start(self, like):
        """Fresh random numbers for the twin of the pitfall test ``like``."""
        return np.random.default_rng([self.seed, *like.encode()])

    def check(self, X, expected=None, model=None, divisor=1.0):
        actual = self.case.numbers(self.model if model is None else model, X) / divisor
        self.assert_same(actual, self.expected if expected is None else expected)

    def assert_same(self, actual, expected):
        tolerance = self.case.rtol * np.nanmax(np.abs(self.expected))
        assert tolerance > 0
        assert_allclose(actual, expected, rtol=0, atol=tolerance)


@cache
def _draw(index, seed):
    return Draw(CASES[index], seed)


@pytest.fixture(
    params=[(index, seed) for index in range(len(CASES)) for seed in SEEDS],
    ids=lambda param: f"{CASES[param[0]].name}-{param[1]}",
)
def draw(request):
    return _draw(*request.param)


def test_nan_never_spreads(draw):
    whole = draw.X.notnull().all(draw.X.dims[1:]).values
    assert not np.isinf(draw.expected).any() and np.isfinite(draw.expected[whole]).all()
    draw.check(draw.complete[whole], draw.expected[whole])
    if not isinstance(draw.model, SignalTransformer) and draw.expected.ndim <= 2:
        assert np.isfinite(draw.expected).all()


def test_any_unit(draw):
    factor = 10 ** (draw.start("test_units").uniform(3, 12) * (-1) ** draw.seed)
    X = draw.X * factor
    draw.check(X, model=draw.case.fit(X, draw.y), divisor=factor**draw.case.units)


def test_any_order_of_subjects_in_fit(draw):
    order = draw.start("test_order_of_subjects").permutation(len(draw.X))
    draw.check(
        draw.X, model=draw.case.fit(draw.X[order], None if draw.y is None else draw.y[order])
    )


def test_any_order_of_labels_after_pickling(draw):
    rng = draw.start("test_channels_are_matched_by_label")
    unordered = [dim for dim in draw.X.dims if ROLE_OF.get(dim) in ("channel", "repeat")]
    orders = {dim: rng.permutation(draw.X.sizes[dim]) for dim in unordered if dim in draw.X.coords}
    result = draw.case.output(pickle.loads(pickle.dumps(draw.model)), draw.X.isel(orders))
    if isinstance(result, xr.DataArray):  # it may keep the given order, with its labels
        result = result.sel({dim: draw.X[dim].values for dim in orders if dim in result.dims})
    draw.assert_same(np.asarray(result), draw.expected)


def test_any_batch(draw):
    rng = draw.start("test_alone_as_in_a_batch")
    gappy = np.flatnonzero(draw.X.isnull().any(draw.X.dims[1:]))
    for rows in (rng.choice(gappy, 1), rng.choice(len(draw.X), 5)):
        draw.check(draw.X[rows], draw.expected[rows])


def test_any_chunks(draw):
    rng = draw.start("test_lazy_equals_eager")
    chunks = {}
    for dim in (draw.X.dims[0], rng.choice(draw.X.dims[1:])):
        size = draw.X.sizes[dim]
        cuts = np.unique([0, *rng.integers(size, size=2), size])
        chunks[dim] = tuple(np.diff(cuts).tolist())
    lazy = draw.X.chunk(chunks)
    draw.check(lazy, model=draw.case.fit(lazy, draw.y))


def bases(fitted):
    """Each set of components that a decomposition publishes, with the role of its axis."""
    for role, basis in (getattr(fitted, "marginals_", None) or {}).items():
        yield role, basis.components
    if hasattr(fitted, "components_"):
        yield "curve", fitted.components_
    for level in getattr(fitted, "levels_", {}).values():
        if hasattr(level, "marginals"):
            yield from ((role, basis.components) for role, basis in level.marginals.items())
        else:
            yield from (("curve", at_trial) for at_trial in level.first_stage.swapaxes(0, 1))
            yield from (("trial", basis.components) for basis in level.second_stage)


@pytest.mark.parametrize("grids", ["bands", "random"])
@pytest.mark.parametrize(
    "case",
    [case for case in CASES if isinstance(case.estimator, ScoreTransformer)],
    ids=lambda case: case.name,
)
def test_components_are_orthonormal_on_uneven_grids(case, grids):
    X, y = case.make()
    rng, weights = np.random.default_rng(0), {}
    for dim in [dim for dim in X.dims[1:] if ROLE_OF[dim] in ORDERED]:
        grid = np.cumsum(rng.uniform(0.2, 3, X.sizes[dim]))
        if grids == "bands" and ROLE_OF[dim] == "curve":
            grid = np.array([1.0, 4, 8, 13, 30])
            X = X.isel({dim: np.linspace(0, X.sizes[dim] - 1, 5).astype(int)})
        X = X.assign_coords({dim: grid})
        weights[ROLE_OF[dim]] = np.trapezoid(np.eye(len(grid)), grid)
    if case.name == "MarginalMDPCA":  # its features are a list, not a grid
        weights = {}
    found = list(bases(case.fit(with_gaps(X, rng), y)))
    assert sum(len(components) for _, components in found) > 0
    for role, components in found:
        gram = components * weights.get(role, 1.0) @ components.T
        assert_allclose(gram, np.eye(len(components)), atol=1e-8, err_msg=role)
