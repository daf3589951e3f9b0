"""A chain while it is searched: filters and static curves that can be swapped one at a time."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from sysid._core.records import Record
from sysid._core.reduction import regress
from sysid._core.typing import Array
from sysid._engine.data.task import Task
from sysid._engine.fitting.refine import Fit
from sysid.estimators._blocks.filter_starts import Shape, Start
from sysid.models._base.structure import lane
from sysid.models._blocks.chain import Block, Chain, Delay
from sysid.models._blocks.curves import Interpolant, PiecewiseLinear, Polynomial, Spline
from sysid.models._blocks.filter import Filter
from sysid.models._blocks.limits import DeadZone, Limited, Saturation
from sysid.models._blocks.models import (
    IIR,
    BlockModel,
    Hammerstein,
    HammersteinWiener,
    Wiener,
    WienerHammerstein,
)
from sysid.models._blocks.static import Static, Statics
from sysid.models._blocks.user_units import redundant

KINDS: dict[str, type[Static]] = {
    "polynomial": Polynomial,
    "spline": Spline,
    "piecewise_linear": PiecewiseLinear,
    "saturation": Saturation,
    "dead_zone": DeadZone,
}
# By which blocks are static.
_FAMILIES: dict[tuple[bool, ...], type[BlockModel]] = {
    (False,): IIR,
    (True, False): Hammerstein,
    (False, True): Wiener,
    (True, False, True): HammersteinWiener,
    (False, True, False): WienerHammerstein,
}


class Curve(NamedTuple):
    """A kind of static block, and its degree or its number of intervals."""

    kind: type[Static]
    degree: int = 0


class Linear(NamedTuple):
    """A filter, ``A y = B u + bias``, behind its dead times."""

    a: Array
    b: Array
    bias: float
    delays: tuple[int, ...]

    @classmethod
    def of(cls, start: Start, delays: tuple[int, ...]) -> "Linear":
        return cls(start.a, start.b, start.bias, delays)

    @property
    def shape(self) -> Shape:
        return Shape(len(self.a), self.b.shape[1], self.delays)

    def then(self, gain: float, shift: float) -> "Linear":
        """Return the filter whose output is ``gain * y + shift``."""
        return self._replace(b=gain * self.b, bias=gain * self.bias + shift * (1.0 + self.a.sum()))

    def after(self, gains: Array, shifts: Array) -> "Linear":
        """Return the filter that applies ``gain * u + shift`` to each input first."""
        return self._replace(
            b=gains[:, None] * self.b, bias=self.bias + self.b.sum(axis=1) @ shifts
        )


SearchBlock: TypeAlias = Linear | list[Static]
Layout: TypeAlias = tuple[Shape | Curve, ...]


def curve_of(static: Static) -> Curve:
    return Curve(type(static), 0 if isinstance(static, Limited) else len(static.theta) - 1)


def layout_of(blocks: Sequence[SearchBlock]) -> Layout:
    return tuple(
        block.shape if isinstance(block, Linear) else curve_of(block[0]) for block in blocks
    )


def blocks_of(fit: Fit) -> list[SearchBlock]:
    chain, blocks, delays = fit.model.structure, list[SearchBlock](), (0,)
    assert isinstance(chain, Chain)
    for part, place, _ in chain.layout:
        if isinstance(part, Delay):
            delays = part.samples  # type: ignore[assignment]
        elif isinstance(part, Statics):
            blocks.append(part.split(fit.model.theta[place]))
        elif isinstance(part, Filter):
            a, b, offset, bias = part.split(fit.model.theta[place])
            blocks.append(Linear(a, b, float(bias + offset * (1.0 + a.sum())), delays))
    return blocks


def first_filter(fit: Fit) -> Linear:
    return next(block for block in blocks_of(fit) if isinstance(block, Linear))


def assemble(blocks: Sequence[SearchBlock], task: Task, intercept: bool = True) -> Fit:
    """Return the start that these blocks make."""
    parts: list[Block] = []
    values = []
    for block in blocks:
        if isinstance(block, Linear):
            own = Filter(*block.shape[:2], len(block.delays))
            parts += [Delay(block.delays), own]
            # At rest a bias would set in at the first sample, so the level is an offset there.
            level = (
                (block.bias / (1.0 + block.a.sum() or 1.0), 0.0)
                if task.at_rest
                else (0.0, block.bias)
            )
            values.append(own.join(block.a, block.b, *level))
        else:
            parts.append(Statics(tuple(block)))
            values += [curve.theta for curve in block]
    chain, theta = Chain(tuple(parts), task.n_inputs), np.nan_to_num(np.concatenate(values))
    fixed = redundant(chain, theta, offset_form=task.at_rest, at_rest=task.at_rest)
    if not intercept:
        theta[-2:], fixed[-2:] = 0.0, True
    if task.at_rest:  # inner signals start at zero too, which a level fixed elsewhere would undo
        theta[[i for i in _levels(chain) if fixed[i]]] = 0.0
    family = _FAMILIES[tuple(isinstance(block, list) for block in blocks)]
    return Fit(task.model(family, chain, theta), task, ~fixed)


def _levels(chain: Chain) -> list[int]:
    """Return the places of the constants of polynomials and dead zones."""
    return [
        place.start + (part.start if isinstance(curve, Polynomial) else part.stop - 1)
        for block, place, _ in chain.layout
        if isinstance(block, Statics)
        for curve, part in block.layout
        if isinstance(curve, Polynomial | DeadZone)
    ]


def signals_around(fit: Fit, index: int) -> list[Record]:
    """Return what enters a block, and what should leave it for the model to meet the data."""
    objective, chain, theta = fit.objective, fit.model.structure, lane(fit.model.theta)
    assert isinstance(chain, Chain)
    ends = [i + 1 for i, block in enumerate(chain.blocks) if not isinstance(block, Delay)]
    first, last, records = [0, *ends][index], ends[index], []
    for number, stretch in enumerate(objective.stretches):
        state, signals = objective.state(number, theta, fit.x[None]), [stretch.u[:, :, None]]
        for block, p, s in chain.layout:
            signals.append(block.run(signals[-1], theta[p], state[s]))
        wanted, error = signals[last][:, :, 0], np.nan_to_num(stretch.y - signals[-1][:, :, 0])
        behind = chain.layout[last:]
        if not behind:
            wanted = wanted + error
        elif len(behind) == 1 and isinstance(final := behind[0][0], Statics):
            # A damped Newton step back through the final curve.
            slope = final.curves[0]._derivatives(
                wanted[:, 0].copy(), theta[behind[0][1], 0].copy()
            )[0]
            wanted = (
                wanted + error * (slope / (slope**2 + 0.2 * np.mean(slope**2) + 1e-12))[:, None]
            )
        records.append(Record(signals[first][:, :, 0], wanted))
    return records


def blank_curve(curve: Curve, x: Array) -> Static:
    """Return a curve of zeros. Knots are denser where x is."""
    if not issubclass(curve.kind, Interpolant):
        return Polynomial(np.zeros(curve.degree + 1))
    shares = np.linspace(0.0, 1.0, curve.degree + 1)
    knots = 0.5 * (
        np.quantile(x, shares) + x.min() + shares * max(np.ptp(x), 1e-6 * np.abs(x).max(), 1e-9)
    )
    return curve.kind(knots, 0.0 * knots)


def basis(static: Static, x: Array) -> Array:
    return static._derivatives(np.array(x), np.array(static.theta))[1]


def fit_curve(curve: Curve, x: Array, y: Array) -> tuple[Static, float, float]:
    """Return the static block f, gain and shift for which ``gain * f(x) + shift`` is nearest y."""
    x, y = x[:: len(x) // 4000 + 1], y[:: len(x) // 4000 + 1]
    if not issubclass(curve.kind, Limited):
        blank = blank_curve(curve, x)
        return blank._with(regress(basis(blank, x), y, 1e-8)), 1.0, 0.0
    x, y = x[:: len(x) // 500 + 1], y[:: len(x) // 500 + 1]
    grid = np.r_[x.min(), np.quantile(x, np.linspace(0.02, 0.98, 17)), x.max()]
    limits = grid[np.array(np.triu_indices(len(grid), 1))]
    outputs = curve.kind()._evaluate(x[:, None], np.vstack([limits, np.zeros(limits.shape[1])]))
    centred = outputs - outputs.mean(axis=0)
    gains = (y @ centred) / np.maximum((centred**2).sum(axis=0), 1e-12)
    best = int(np.argmax(gains * (y @ centred)))
    gain = float(gains[best]) or 1.0
    return curve.kind(*limits[:, best]), gain, float(y.mean() - gain * outputs[:, best].mean())


def with_curve(
    blocks: Sequence[SearchBlock], index: int, curve: Curve, x: Array, y: Array
) -> list[SearchBlock]:
    """Put curves from x to y in place. A neighbouring filter takes what unit slope leaves over."""
    fitted = [fit_curve(curve, *pair) for pair in zip(x.T, y.T, strict=True)]
    curves, (gains, shifts) = [f[0] for f in fitted], np.transpose([f[1:] for f in fitted])
    changed = [*blocks[:index], curves, *blocks[index + 1 :]]
    neighbour = index + 1 if index + 1 < len(blocks) else index - 1
    linear = blocks[neighbour]
    assert isinstance(linear, Linear)
    if neighbour > index:
        changed[neighbour] = linear.after(gains, shifts)
    elif isinstance(final := curves[0], Limited):
        gain, shift = gains[0], shifts[0]
        inward = shift if isinstance(final, Saturation) else 0.0
        limits = np.sort(gain * final.theta[:2] + inward)
        changed[index] = [final._with(np.r_[limits, shift][: len(final.theta)])]
        changed[neighbour] = linear.then(gain, inward)
    return changed
