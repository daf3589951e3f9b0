"""Volterra series: polynomials in the recent inputs."""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import Self, Unpack

import numpy as np
from numpy.typing import ArrayLike

from sysid._core.records import frozen
from sysid._core.typing import Array
from sysid.models._base.context import ModelOptions
from sysid.models._base.structure import MAX_TERMS
from sysid.models._base.text import CENTRED
from sysid.models._terms.narmax import TermModel
from sysid.models._terms.recursion import Recursion
from sysid.models._terms.terms import INPUT, Entry, Variable, count_monomials, variables


def volterra_structure(lags: Sequence[range], order: int) -> Recursion:
    """Return all products of up to ``order`` lagged inputs, ordered as Li and Li (2016), eq. 5."""
    count = count_monomials(sum(map(len, lags)), order)
    if count > MAX_TERMS:
        raise ValueError(
            f"A Volterra series of order {order} and memory {len(lags[0])} has {count} parameters; "
            f"the limit is {MAX_TERMS}. Lower the memory or the order, or use NARMAX."
        )
    inputs = [Variable(INPUT, channel, lag) for channel, own in enumerate(lags) for lag in own]
    terms = (term for n in range(order + 1) for term in combinations_with_replacement(inputs, n))
    return Recursion(tuple(Entry(0, term) for term in terms), len(lags))


class Volterra(TermModel):
    """A Volterra series of any order.

    Parameters
    ----------
    kernels
        ``[h0, h1, h2, ...]``, with shapes (), (N,), (N, N), ... and the lag as index. With m
        inputs, each axis becomes the two axes (m, N). Kernels are kept upper triangular: entries
        that multiply the same product are added.
    """

    def __init__(self, kernels: Sequence[ArrayLike], **options: Unpack[ModelOptions]) -> None:
        arrays = [frozen(kernel, f"h{order}") for order, kernel in enumerate(kernels)]
        if len(arrays) < 2 or arrays[1].ndim not in (1, 2) or not arrays[1].size:
            raise ValueError("kernels must be [h0, h1, ...], with h1 of shape (N,) or (inputs, N).")
        axes = arrays[1].shape
        for order, kernel in enumerate(arrays):
            if kernel.shape != axes * order:
                raise ValueError(f"h{order} must have shape {axes * order}, not {kernel.shape}.")
        lags = [range(axes[-1])] * (arrays[1].size // axes[-1])
        structure = volterra_structure(lags, len(arrays) - 1)
        self._initialize(structure, np.concatenate([_fold(k, axes) for k in arrays]), options)

    @property
    def order(self) -> int:
        """The highest number of inputs in a product."""
        return max(len(term) for _, term in self.structure.entries)

    @property
    def delay(self) -> int:
        """The first lag in use."""
        return min(variable.lag for variable in self.structure.used)

    @property
    def memory(self) -> int:
        """The number of lags in use, from `delay` on."""
        return self.structure.max_lag + 1 - self.delay

    @property
    def kernels(self) -> tuple[Array, ...]:
        """``(h0, h1, ...)``, upper triangular, in the user's units, with the lag as index."""
        model, width = self.in_user_units(expand=True), len(self.input_names)
        axes = (width, self.structure.max_lag + 1)
        kernels = [np.zeros(axes * order) for order in range(self.order + 1)]
        for (_, term), value in zip(model.structure.entries, model.theta, strict=True):
            kernels[len(term)][tuple(i for v in variables(term) for i in (v.channel, v.lag))] = (
                value
            )
        return tuple(k.reshape(k.shape[1::2]) if width == 1 else k for k in kernels)

    def theta_names(self) -> list[str | None]:
        channels = [f"{name}:" if len(self.input_names) > 1 else "" for name in self.input_names]
        label = CENTRED if self.scaling.is_centred else ""
        names: list[str | None] = []
        for _, term in self.structure.entries:
            index = ",".join(f"{channels[v.channel]}{v.lag}" for v in variables(term))
            names.append((f"h{len(term)}[{index}]" if term else "h0") + label)
        return names

    def canonical_name(self, name: str) -> str:
        return name.strip().replace(", ", ",") if len(self.input_names) == 1 else name


def _fold(kernel: Array, axes: tuple[int, ...]) -> Array:
    """Add up the entries of a kernel that multiply the same product."""
    if not kernel.ndim:
        return kernel[None]
    shape = (int(np.prod(axes)),) * (kernel.ndim // len(axes))
    products = np.ravel_multi_index(tuple(np.sort(np.indices(shape), axis=0)), shape).ravel()
    return np.bincount(np.unique(products, return_inverse=True)[1], kernel.ravel()).astype(float)


class Volterra2(Volterra):
    """``y[k] = h0 + sum h1[i] u[k-i] + sum h2[i, j] u[k-i] u[k-j]``: the second-order series."""

    def __init__(
        self, h0: float, h1: ArrayLike, h2: ArrayLike, **options: Unpack[ModelOptions]
    ) -> None:
        super().__init__([h0, h1, h2], **options)

    @classmethod
    def from_vector(cls, H: ArrayLike, memory: int, **options: Unpack[ModelOptions]) -> Self:
        """Build the model from the kernel vector of Li and Li (2016), eq. 4."""
        if not isinstance(memory, int | np.integer) or memory < 1:
            raise ValueError(f"memory must be a positive whole number, not {memory!r}.")
        vector, length = frozen(H, "H"), count_monomials(memory, 2)
        if vector.shape != (length,):
            raise ValueError(f"For memory {memory}, H needs {length} values, not {vector.size}.")
        h2 = np.zeros((memory, memory))
        h2[np.triu_indices(memory)] = vector[memory + 1 :]
        return cls(vector[0], vector[1 : memory + 1], h2, **options)

    @property
    def h0(self) -> float:
        """The constant."""
        return float(self.kernels[0])

    @property
    def h1(self) -> Array:
        """The linear kernel."""
        return self.kernels[1]

    @property
    def h2(self) -> Array:
        """The quadratic kernel, upper triangular."""
        return self.kernels[2]
