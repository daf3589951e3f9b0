"""The formulas of the test functions. Each maps (..., d) points to (...) values."""

from typing import Any

import numpy as np

from sysid._core.typing import Array


def sphere(x: Array) -> Any:
    return (x**2).sum(axis=-1)


def parallel_axis(x: Array) -> Any:
    return (_counts(x) * x**2).sum(axis=-1)


def schwefel_1_2(x: Array) -> Any:
    return sphere(x.cumsum(axis=-1))


def schwefel_2_21(x: Array) -> Any:
    return np.abs(x).max(axis=-1)


def schwefel_2_22(x: Array) -> Any:
    with np.errstate(over="ignore"):  # the product, in hundreds of dimensions
        return np.abs(x).sum(axis=-1) + np.abs(x).prod(axis=-1)


def schwefel(x: Array) -> Any:
    return (x * np.sin(np.sqrt(np.abs(x)))).sum(axis=-1)


def rosenbrock(x: Array) -> Any:
    return _valley(x[..., :-1], x[..., 1:]).sum(axis=-1)


def quartic(x: Array) -> Any:
    # Noise in [0, 1) that is a hash of the point, so that a seeded run repeats.
    noise = np.abs(1e5 * np.sin(1e9 * (_counts(x) * x).sum(axis=-1))) % 1
    return (_counts(x) * x**4).sum(axis=-1) + noise


def rastrigin(x: Array) -> Any:
    return (x**2 + 10 * (1 - np.cos(2 * np.pi * x))).sum(axis=-1)


def ackley(x: Array) -> Any:
    funnel = -20 * np.expm1(-0.2 * np.sqrt((x**2).mean(axis=-1)))
    return funnel + (np.e - np.exp(np.cos(2 * np.pi * x).mean(axis=-1)))


def griewank(x: Array) -> Any:
    return sphere(x) / 4000 + (1 - np.cos(x / np.sqrt(_counts(x))).prod(axis=-1))


def penalized(x: Array) -> Any:
    y = (x + 1) / 4
    ripples = 10 * np.sin(np.pi * y) ** 2
    chain = (y[..., :-1] ** 2 * (1 + ripples[..., 1:])).sum(axis=-1)
    walls = 100 * (np.maximum(np.abs(x) - 10, 0) ** 4).sum(axis=-1)
    return np.pi / x.shape[-1] * (ripples[..., 0] + chain + y[..., -1] ** 2) + walls


def alpine(x: Array) -> Any:
    return np.abs(x * np.sin(x) + 0.1 * x).sum(axis=-1)


def griewank_rosenbrock(x: Array) -> Any:
    return griewank(_valley(x, np.roll(x, -1, axis=-1))[..., None]).sum(axis=-1)


def michalewicz(x: Array) -> Any:
    return michalewicz_term(x, _counts(x)).sum(axis=-1)


def michalewicz_term(x: Array, index: Array | int) -> Any:
    return -np.sin(x) * np.sin(index * x**2 / np.pi)


def sin6(x: Array) -> Any:
    return -(np.sin(5 * np.pi * x) ** 6).mean(axis=-1)


def schaffer(x: Array) -> Any:
    return 0.5 + (np.sin(np.sqrt(sphere(x))) ** 2 - 0.5) / (1 + 0.001 * sphere(x)) ** 2


def _valley(x: Array, following: Array) -> Any:
    return 100 * (following - x**2) ** 2 + (x - 1) ** 2


def _counts(x: Array) -> Array:
    return np.arange(1.0, x.shape[-1] + 1)
