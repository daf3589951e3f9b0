"""Blocks in series: the one structure behind IIR, Hammerstein, Wiener and their combinations."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from sysid._core.typing import Array, Indices, Mask
from sysid.models._base.composite import spans
from sysid.models._base.structure import Region, Structure, lane
from sysid.models._blocks.block import Block
from sysid.models._blocks.curves import PiecewiseLinear, Polynomial, Spline
from sysid.models._blocks.filter import Filter, from_reflections, stabilized
from sysid.models._blocks.limits import DeadZone, Limited, Saturation
from sysid.models._blocks.static import Static

#: The curves, by their names in arguments and in model files.
CURVES: dict[str, type[Static]] = {
    "polynomial": Polynomial,
    "spline": Spline,
    "piecewise_linear": PiecewiseLinear,
    "saturation": Saturation,
    "dead_zone": DeadZone,
}


def curve_name(curve: Static) -> str:
    """Return the name of a built-in or registered curve."""
    for name, kind in CURVES.items():
        if isinstance(curve, kind) and type(curve).evaluate is kind.evaluate:
            return name
    raise TypeError(f"The curve {type(curve).__name__} has no file format: register it first.")


@dataclass(frozen=True)
class Statics(Block):
    """One static nonlinearity per channel. Only their shapes count: ``theta`` holds the values."""

    curves: tuple[Static, ...]

    @cached_property
    def layout(self) -> list[tuple[Static, slice]]:
        return list(zip(self.curves, spans(len(c.theta) for c in self.curves), strict=True))

    @property
    def n_parameters(self) -> int:
        return self.layout[-1][1].stop  # type: ignore[no-any-return]

    def split(self, theta: Array) -> list[Static]:
        return [curve.with_theta(theta[place]) for curve, place in self.layout]

    def run(self, x: Array, theta: Array, state: Array) -> Array:
        y = [curve.evaluate(x[:, i], theta[p]) for i, (curve, p) in enumerate(self.layout)]
        return y[0][:, None] if len(y) == 1 else np.stack(y, axis=1)

    def differentiate(
        self, x: Array, dx: Array | None, theta: Array, state: Array, dstate: Array, column: int
    ) -> tuple[Array, Array]:
        dy = np.zeros((*x.shape, dstate.shape[1])) if dx is None else dx
        for i, (curve, place) in enumerate(self.layout):
            slope, basis = curve.derivatives(np.ascontiguousarray(x[:, i]), theta[place])
            if dx is not None:
                dy[:, i] *= slope[:, None]
            dy[:, i, column + place.start : column + place.stop] = basis
        return self.run(x[:, :, None], lane(theta), state)[:, :, 0], dy

    def hold(self, x0: Array, theta: Array, y0: Array | None = None) -> tuple[Array, Array]:
        state = np.empty((0, theta.shape[1]))
        return state, self.run(x0[None], theta, state)[0]


@dataclass(frozen=True)
class Chain(Structure):
    """Blocks in series, from ``width`` inputs to one output."""

    blocks: tuple[Block, ...]
    width: int

    exact_derivatives = stabilizable = True

    @cached_property
    def layout(self) -> list[tuple[Block, slice, slice]]:
        """Each block with the places of its parameters and its states."""
        parameters = spans(block.n_parameters for block in self.blocks)
        states = spans(block.n_states for block in self.blocks)
        return list(zip(self.blocks, parameters, states, strict=True))

    @property
    def n_inputs(self) -> int:
        return self.width

    @property
    def n_outputs(self) -> int:
        return 1

    @cached_property
    def n_parameters(self) -> int:
        return sum(block.n_parameters for block in self.blocks)

    @cached_property
    def n_states(self) -> int:
        return sum(block.n_states for block in self.blocks)

    @cached_property
    def max_lag(self) -> int:
        return sum(block.max_lag for block in self.blocks[: self._first_filter + 1])

    @cached_property
    def hidden(self) -> Indices:
        """All states from the first filter on: no input shows what a later delay holds."""
        known = sum(block.n_states for block in self.blocks[: self._first_filter])
        return np.arange(known, self.n_states)

    @cached_property
    def _first_filter(self) -> int:
        """The place of the first block with hidden states."""
        hiding = (place for place, block in enumerate(self.blocks) if len(block.hidden))
        return next(hiding, len(self.blocks))

    def run(self, u: Array, theta: Array, state: Array) -> Array:
        for block, p, s in self.layout:
            u = block.run(u, theta[p], state[s])
        return u

    def differentiate(
        self, u: Array, theta: Array, state: Array, dstate: Array
    ) -> tuple[Array, Array]:
        du = None
        for block, p, s in self.layout:
            u, du = block.differentiate(u, du, theta[p], state[s], dstate[s], p.start)
        assert du is not None
        return u, du

    def stable(self, theta: Array) -> Mask:
        stable: Mask = np.logical_and.reduce([b.stable(theta[p]) for b, p, _ in self.layout])
        return stable

    @cached_property
    def filters(self) -> list[tuple[Filter, slice]]:
        """Each filter with the place of its parameters."""
        return [(block, place) for block, place, _ in self.layout if isinstance(block, Filter)]

    @cached_property
    def curves(self) -> list[tuple[Static, slice]]:
        """Each static curve with the place of its parameters."""
        statics = [(b, p.start) for b, p, _ in self.layout if isinstance(b, Statics)]
        return [(c, slice(at + p.start, at + p.stop)) for b, at in statics for c, p in b.layout]

    def input_weights(self, channel: int) -> Mask:
        weights, (first, place) = np.zeros(self.n_parameters, dtype=bool), self.filters[0]
        first.split(weights[place]).b[channel] = True
        return weights

    def stabilized(self, theta: Array, radius: float) -> tuple[Array, Mask]:
        theta, moved = np.array(theta), np.zeros(len(theta), dtype=bool)
        for block, place in self.filters:
            a = theta[place][: block.na]
            if (inside := stabilized(a, radius)) is not a:
                a[:], moved[place][: block.na] = inside, True
        return theta, moved

    def search_region(self, theta: Array, free: Mask) -> Region:
        """Return the box to search. Stable denominators are searched as reflection coefficients.

        So every point of the box keeps them stable.
        """
        reach, denominators = np.empty(len(theta)), []
        for block, place, _ in self.layout:
            block_reach, size = reach[place], np.abs(theta[place])
            if isinstance(block, Filter):
                block_reach[:] = 2.0 * size[block.numerator].max() or 1.0
                block_reach[block.levels] = np.maximum(
                    2.0 * size[block.levels], block_reach[block.levels] / 4.0
                )
                block_reach[: block.na] = 1.0
                first = int(free[: place.start].sum())
                if block.stable(theta[place, None])[0]:
                    denominators.append(slice(first, first + block.na))
                else:
                    block_reach[: block.na] = 2.0 * size[: block.na].max()
            elif isinstance(block, Statics):
                for curve, part in block.layout:
                    block_reach[part] = max(
                        2.0 * size[part].max(), 1.0 + isinstance(curve, Limited)
                    )
        decode = partial(_with_denominators, places=tuple(denominators))
        return Region(-reach[free], reach[free], decode, "reflection")

    def is_linear_system(self, theta: Array) -> bool:
        if any(isinstance(block, Statics) for block in self.blocks):
            return False
        return not any(theta[place][block.levels].any() for block, place in self.filters)

    def tangent(self, theta: Array, state: Array, u: Array) -> tuple[Structure, Array]:
        blocks: list[Block] = []
        values, signal = [], u[None, :, None]
        for block, p, s in self.layout:
            if isinstance(block, Statics):
                pairs = zip(block.split(theta[p]), signal[0], strict=True)
                slopes = [
                    curve.derivatives(x.copy(), curve.theta.copy())[0][0] for curve, x in pairs
                ]
                blocks.append(Statics((Polynomial([0.0, 1.0]),) * len(slopes)))
                values += [np.array([0.0, slope]) for slope in slopes]
            else:
                blocks.append(block)
                if isinstance(block, Filter):
                    values.append(block.join(*block.split(theta[p])[:2]))
            signal = block.run(signal, lane(theta[p]), lane(state[s]))
        return Chain(tuple(blocks), self.width), np.concatenate(values)

    def guess(self, u0: Array, y: Array, theta: Array) -> Array:
        return self._hold(lane(u0).repeat(theta.shape[1], axis=1), theta, y[-1])

    def rest(self, u_zero: Array, y_zero: Array, theta: Array) -> Array:
        if not (u_zero.any() or y_zero.any()):
            return np.zeros(self.n_states)
        state = self.settle(u_zero, y_zero, theta)
        return self.level(u_zero, y_zero, theta) if state is None else state

    def steady(self, u0: Array, theta: Array, near: Array) -> Array:
        return self._hold(u0, theta, None)

    def settle(self, u0: Array, y0: Array, theta: Array) -> Array | None:
        return self._hold(lane(u0), lane(theta), None)[:, 0] if self.settles(theta) else None

    def settles(self, theta: Array) -> bool:
        return all(block.settles(theta[place]) for block, place, _ in self.layout)

    def _hold(self, level: Array, theta: Array, y0: Array | None) -> Array:
        state = np.empty((self.n_states, theta.shape[1]))
        for count, (block, p, s) in enumerate(self.layout, start=1):
            last = count == len(self.blocks)
            wanted_output = y0 if last or y0 is None else block.likely_level(level, theta[p])
            state[s], level = block.hold(level, theta[p], wanted_output)
        return state


def _with_denominators(points: Array, places: tuple[slice, ...]) -> Array:
    parameters = np.array(points)
    for place in places:
        parameters[:, place] = from_reflections(points[:, place].T).T
    return parameters
