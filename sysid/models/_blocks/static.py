"""What every static nonlinearity provides, and the block that applies one to each channel."""

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from sysid._core.typing import Array
from sysid.models._base.structure import lane, spans
from sysid.models._blocks.chain import Block


class Affine(NamedTuple):
    """A change of units: ``new = gain * old + shift``."""

    gain: float
    shift: float


class Static(ABC):
    """A memoryless nonlinearity. Call it on an array to apply it."""

    theta: Array

    def __call__(self, x: ArrayLike) -> Array:
        x = np.asarray(x, dtype=float)
        return self._evaluate(x.reshape(-1, 1), lane(self.theta)).reshape(x.shape)

    @property
    def parameters(self) -> dict[str, float]:
        """The values by name."""
        return dict(zip(self._names("", ""), self.theta.tolist(), strict=True))

    def _with(self, theta: Array) -> Self:
        changed = copy.copy(self)
        changed.theta = frozen(theta, "values")
        return changed

    @abstractmethod
    def _evaluate(self, x: Array, theta: Array) -> Array:
        """Map x (T, lanes or 1) and theta (p, lanes) to (T, lanes)."""

    @abstractmethod
    def _derivatives(self, x: Array, theta: Array) -> tuple[Array, Array]:
        """Return the derivatives by x (T,) and by theta (T, p)."""

    @abstractmethod
    def _names(self, suffix: str, channel: str) -> list[str]:
        """Name the parameters; ``suffix`` tells two blocks apart and ``channel`` two inputs."""

    @abstractmethod
    def _formula(self, argument: str, digits: int) -> str:
        """Write the curve, with at least so many digits."""

    @abstractmethod
    def _in_units(
        self, inward: Affine, outward: Affine | None, expand: bool
    ) -> tuple[Self, Affine]:
        """Return the same curve in new units, with its output's units.

        With ``outward`` None these follow the block's convention. ``expand`` forbids a centred
        form.
        """

    @abstractmethod
    def _gauge(self) -> list[int]:
        """Return the parameters that a filter behind this block makes redundant."""


def frozen(values: Any, name: str) -> Array:
    """Return a checked, read-only copy."""
    try:
        if np.iscomplexobj(values):
            raise TypeError
        array = np.array(values, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"{name} must hold real numbers, not {values!r}.") from None
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, not {values!r}.")
    array.flags.writeable = False
    return array


@dataclass(frozen=True)
class Statics(Block):
    """One static nonlinearity a channel. Only their shapes count: ``theta`` holds the values."""

    curves: tuple[Static, ...]

    @cached_property
    def layout(self) -> list[tuple[Static, slice]]:
        return list(zip(self.curves, spans(len(c.theta) for c in self.curves), strict=True))

    @property
    def n_parameters(self) -> int:
        return self.layout[-1][1].stop  # type: ignore[no-any-return]

    def split(self, theta: Array) -> list[Static]:
        return [curve._with(theta[place]) for curve, place in self.layout]

    def run(self, x: Array, theta: Array, state: Array) -> Array:
        y = [curve._evaluate(x[:, i], theta[p]) for i, (curve, p) in enumerate(self.layout)]
        return y[0][:, None] if len(y) == 1 else np.stack(y, axis=1)

    def differentiate(
        self, x: Array, dx: Array | None, theta: Array, state: Array, dstate: Array, column: int
    ) -> tuple[Array, Array]:
        dy = np.zeros((*x.shape, dstate.shape[1])) if dx is None else dx
        for i, (curve, place) in enumerate(self.layout):
            slope, basis = curve._derivatives(np.ascontiguousarray(x[:, i]), theta[place])
            if dx is not None:
                dy[:, i] *= slope[:, None]
            dy[:, i, column + place.start : column + place.stop] = basis
        return self.run(x[:, :, None], lane(theta), state)[:, :, 0], dy

    def hold(self, x0: Array, theta: Array, y0: Array | None = None) -> tuple[Array, Array]:
        state = np.empty((0, theta.shape[1]))
        return state, self.run(x0[None], theta, state)[0]
