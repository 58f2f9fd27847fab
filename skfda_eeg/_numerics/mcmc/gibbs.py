"""Draws that Gibbs samplers are built from, callable from Numba and from Python.

Each takes a :class:`numpy.random.Generator` first. Gamma laws have a shape and a *rate*.
Gaussian laws come in canonical form: precision ``P`` and linear term ``b`` mean
``N(P⁻¹ b, P⁻¹)``.
"""

import math

import numpy as np
from numpy.random import Generator

from ..jit import jit


@jit()
def cholesky_in_place(matrix: np.ndarray) -> None:
    """Overwrite the lower triangle with its Cholesky factor; the upper one is never read."""
    for i in range(len(matrix)):
        for j in range(i + 1):
            value = matrix[i, j]
            for k in range(j):
                value -= matrix[i, k] * matrix[j, k]
            if j < i:
                matrix[i, j] = value / matrix[j, j]
            elif value > 0.0:
                matrix[i, i] = math.sqrt(value)
            else:
                raise FloatingPointError("A conditional precision is not positive definite.")


@jit()
def draw_gaussian(rng: Generator, precision: np.ndarray, linear: np.ndarray) -> None:
    """Overwrite ``linear`` (k,) with a draw, and ``precision`` (k, k) with its factor.

    Only the lower triangle of ``precision`` is read.
    """
    cholesky_in_place(precision)
    size = len(linear)
    for i in range(size):
        value = linear[i]
        for k in range(i):
            value -= precision[i, k] * linear[k]
        linear[i] = value / precision[i, i]
    for i in range(size):
        linear[i] += rng.standard_normal()
    for i in range(size - 1, -1, -1):
        value = linear[i] / precision[i, i]
        linear[i] = value
        for k in range(i):
            linear[k] -= precision[i, k] * value


@jit()
def draw_gaussians(rng: Generator, precision: np.ndarray, linear: np.ndarray) -> None:
    """Like :func:`draw_gaussian`, for each column of ``linear`` (k, n) with one precision."""
    cholesky_in_place(precision)
    size, count = linear.shape
    for i in range(size):
        for k in range(i):
            entry = precision[i, k]
            for n in range(count):
                linear[i, n] -= entry * linear[k, n]
        inverse = 1.0 / precision[i, i]
        for n in range(count):
            linear[i, n] *= inverse
    for i in range(size - 1, -1, -1):
        for n in range(count):
            linear[i, n] += rng.standard_normal()
        for k in range(i + 1, size):
            entry = precision[k, i]
            for n in range(count):
                linear[i, n] -= entry * linear[k, n]
        inverse = 1.0 / precision[i, i]
        for n in range(count):
            linear[i, n] *= inverse


@jit()
def draw_normal(rng: Generator, precision: float, linear: float) -> float:
    """Draw one Gaussian number."""
    return linear / precision + rng.standard_normal() / math.sqrt(precision)


@jit()
def draw_gamma(rng: Generator, shape: float, rate: float) -> float:
    """Draw from Gamma(shape, rate)."""
    return rng.standard_gamma(shape) / rate


@jit()
def draw_gamma_above_one(rng: Generator, shape: float, rate: float) -> float:
    """Draw from Gamma(shape, rate) truncated to (1, ∞), however far out that lies."""
    if rate < shape:
        while True:
            value = draw_gamma(rng, shape, rate)
            if value > 1.0:
                return value
    # Rejection under a shifted exponential (Dagpunar, 1978), for a unit-rate gamma above `rate`.
    slope, peak = 1.0, rate
    if shape > 1.0:
        root = math.sqrt((rate - shape) ** 2 + 4.0 * rate)
        slope = (rate - shape + root) / (2.0 * rate)
        peak = rate + 1.0 / slope
    while True:
        value = rate + rng.standard_exponential() / slope
        log_ratio = (shape - 1.0) * math.log(value / peak) - (1.0 - slope) * (value - peak)
        if -rng.standard_exponential() < log_ratio:
            return value / rate


@jit()
def draw_wishart(rng: Generator, degrees: float, inverse_scale: np.ndarray) -> np.ndarray:
    """Draw a (k, k) Wishart matrix with mean ``degrees * inv(inverse_scale)``, by Bartlett."""
    size = len(inverse_scale)
    factor = inverse_scale.copy()
    cholesky_in_place(factor)
    root = np.zeros((size, size))
    for i in range(size):
        root[i, i] = math.sqrt(draw_gamma(rng, 0.5 * (degrees - i), 0.5))
        for j in range(i):
            root[i, j] = rng.standard_normal()
    for i in range(size - 1, -1, -1):
        for j in range(size):
            for k in range(i + 1, size):
                root[i, j] -= factor[k, i] * root[k, j]
            root[i, j] /= factor[i, i]
    return root @ root.T


@jit()
def draw_stretch(rng: Generator, power: float, growing: float, shrinking: float) -> float:
    """Draw the factor ``c`` of a move that multiplies some variables and divides others.

    Loadings times ``c`` and scores over ``c`` leave a likelihood alone. Under Gaussian priors
    ``log c`` then has the log density ``power log c − growing c²/2 − shrinking c⁻²/2``, and a
    step from ``c = 1`` that keeps this law keeps the posterior (Liu and Sabatti, 2000).
    This is one slice-sampling step.

    Parameters
    ----------
    rng : Generator
        The chain's stream.
    power : float
        The number of variables multiplied, less the number divided.
    growing, shrinking : float
        The prior quadratic forms of the multiplied and of the divided variables.
    """
    level = -0.5 * (growing + shrinking) - rng.standard_exponential()
    # Any width is valid that is the same all along the orbit, as this product is.
    width = 3.0 / math.sqrt(1.0 + 2.0 * math.sqrt(power**2 + 4.0 * growing * shrinking))
    low = -width * rng.random()
    high = low + width
    while _stretch_density(low, power, growing, shrinking) > level:
        low -= width
    while _stretch_density(high, power, growing, shrinking) > level:
        high += width
    while True:
        point = low + (high - low) * rng.random()
        if not _stretch_density(point, power, growing, shrinking) < level:
            return math.exp(point)
        if point < 0.0:
            low = point
        else:
            high = point


@jit()
def _stretch_density(point: float, power: float, growing: float, shrinking: float) -> float:
    square = math.exp(2.0 * point)
    return power * point - 0.5 * (growing * square + shrinking / square)
