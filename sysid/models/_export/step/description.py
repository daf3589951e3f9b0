"""The routines `Advance` and `Hold` of a structure, and those of a whole model that call them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sysid._core.typing import Array
from sysid.models._base.composite import Parallel
from sysid.models._base.context import Scaling
from sysid.models._base.model import BaseModel
from sysid.models._base.simulation import (
    REMOTE_STEADY_STATE,
    divergence_limit,
    mean_output,
    rest_state,
)
from sysid.models._base.structure import SETTLE_TOLERANCE, SETTLE_WINDOW, Structure
from sysid.models._export.step.expression import call, is_finite
from sysid.models._export.step.routine import Routine, Span

#: The relative rounding error of a number in single precision.
LAST_DIGIT = 1e-7


class Advance(Routine):
    """Runs one sample: it sets ``y``, and moves ``x`` on."""

    def __init__(self, name: str, structure: Structure) -> None:
        super().__init__(name)
        self.x = self.changes("x", structure.n_states)
        self.u = self.reads("u", structure.n_inputs)
        self.y = self.changes("y", structure.n_outputs)


class Hold(Routine):
    """Sets ``x`` to the steady state for ``u``, and returns whether there is one.

    If ``steady`` is false, it sets the state at the mean of the training output. Only the C export
    uses this routine.
    """

    def __init__(self, name: str, structure: Structure) -> None:
        super().__init__(name, "truth")
        self.x = self.changes("x", structure.n_states)
        self.u = self.reads("u", structure.n_inputs)
        self.steady = self.takes("steady", "truth")


class Setting(NamedTuple):
    """What a description depends on besides the structure and ``theta``, in their coordinates."""

    name: str
    y_mean: Array
    #: The lowest and the highest training input (2, m), if the model was fitted.
    u_range: Array | None
    is_single: bool

    def inner(self, name: str, scaling: Scaling) -> "Setting":
        """Return the setting of a part that has coordinates of its own."""
        u_range = None if self.u_range is None else scaling.inputs(self.u_range)
        return Setting(f"{self.name}_{name}", scaling.outputs(self.y_mean), u_range, self.is_single)


class Step:
    """The description of a structure, which the function in `DESCRIBERS` fills in."""

    def __init__(self, structure: Structure, theta: Array, setting: Setting) -> None:
        if type(structure) not in DESCRIBERS:
            raise TypeError(
                f"Export does not apply to {type(structure).__name__}: it has no C writer."
            )
        self.structure, self.setting = structure, setting
        self.advance = Advance(f"{setting.name}_advance", structure)
        self.hold = Hold(f"{setting.name}_hold", structure)
        DESCRIBERS[type(structure)](structure, theta, self)

    def settle(self) -> None:
        """End ``hold`` as `Structure.settle` does: run until the outputs are flat."""
        code, is_single, q = self.hold, self.setting.is_single, self.structure.n_outputs
        y, size, low, high = (code.array(name, q) for name in ("y", "size", "low", "high"))
        with code.when(~code.steady):
            code.give(False)
        tolerance = code.let("tolerance", 0.0 if is_single else SETTLE_TOLERANCE)
        for _ in code.loop(self.structure.patience):
            low[:], high[:] = np.inf, -np.inf
            for _ in code.loop(SETTLE_WINDOW):
                code.run(self.advance, code.x, code.u, y)
                for i in code.loop(q):
                    with code.when(~is_finite(y[i])):
                        code.give(False)
                    low[i], high[i] = call("fmin", low[i], y[i]), call("fmax", high[i], y[i])
                    size[i] = call("fmax", size[i], abs(y[i]))
            # Rounding can keep a float moving for ever, the more so the slower the model.
            code.assign(tolerance, tolerance + LAST_DIGIT * is_single)
            is_flat = code.let("is_flat", True)
            for i in code.loop(q):
                code.assign(is_flat, is_flat & (high[i] - low[i] <= tolerance * size[i]))
            with code.when(is_flat):
                code.give(True)
        code.give(False)


def _side_by_side(structure: Parallel, theta: Array, step: Step) -> None:
    advance, hold, setting = step.advance, step.hold, step.setting
    found = hold.let("found", True)
    for i, (part, p, s) in enumerate(structure.layout):
        part_setting = setting._replace(name=f"{setting.name}_y{i}", y_mean=setting.y_mean[[i]])
        inner = Step(part, theta[p], part_setting)
        advance.run(inner.advance, advance.x[s], advance.u, advance.y[i:])
        hold.assign(found, inner.hold(hold.x[s], hold.u, hold.steady) & found)
    hold.give(found)


#: Each family adds the function that fills in the step of its structure, given ``theta``.
DESCRIBERS: dict[type[Structure], Callable[[Any, Array, Step], None]] = {Parallel: _side_by_side}


def scale_inputs(scaling: Scaling, u: Span, scaled: Span) -> Span:
    """Return the inputs in other coordinates, which are put into ``scaled`` if they differ."""
    if not scaling.u_offset.any() and (scaling.u_scale == 1.0).all():
        return u
    for i, (offset, scale) in enumerate(zip(scaling.u_offset, scaling.u_scale, strict=True)):
        scaled[i] = (u[i] - offset) / scale
    return scaled


def restore_outputs(scaling: Scaling, y: Span) -> None:
    for i, (offset, scale) in enumerate(zip(scaling.y_offset, scaling.y_scale, strict=True)):
        y[i] = y[i] * scale + offset


class Description:
    """The routines of a whole model. Their signals are in the user's units."""

    def __init__(self, model: BaseModel, name: str, is_single: bool = False) -> None:
        self._model, self._name, training = model, name, model.context.training
        ends = (
            model.scaling.inputs(np.array([training.u_min, training.u_max])) if training else None
        )
        with np.errstate(all="ignore"):
            setting = Setting(name, mean_output(model), ends, is_single)
            self._step = Step(model.structure, model.theta, setting)
            self.sample, self.in_range = self._sample(), self._in_range()
            self.first_state, self.has_diverged = self._first_state(), self._has_diverged()

    def _scaled(self, code: Routine, u: Span) -> Span:
        return scale_inputs(self._model.scaling, u, code.array("scaled", len(u)))

    def _sample(self) -> Routine:
        code = Advance(f"{self._name}_sample", self._model.structure)
        code.run(self._step.advance, code.x, self._scaled(code, code.u), code.y)
        restore_outputs(self._model.scaling, code.y)
        return code

    def _in_range(self) -> Routine:
        code, training = (
            Routine(f"{self._name}_was_trained_at", "truth"),
            self._model.context.training,
        )
        u = code.reads("u", len(self._model.input_names))
        for value, low, high in (
            zip(u, training.u_min, training.u_max, strict=True) if training else ()
        ):
            with code.when(~((value >= low) & (value <= high))):
                code.give(False)
        code.give(True)
        return code

    def _first_state(self) -> Routine:
        """Return the routine that sets the state as `simulation.first_state` does.

        The routine returns false if the model should start in steady state and has none.
        """
        model, code = self._model, Routine(f"{self._name}_first_state", "truth")
        x, u = code.changes("x", model.structure.n_states), code.reads("u", len(model.input_names))
        if model.context.initial_state == "rest":
            rest = rest_state(model)
            x[:] = code.table("rest", rest) if rest.any() else 0.0
            code.give(True)
            return code
        scaled = self._scaled(code, u)
        steady = code.let("steady", self._step.hold(x, scaled, True))
        if training := model.context.training:
            code.note("Far from the training output, a steady state is that of a near integrator.")
            with code.when(steady & self.in_range(u)):
                code.run(self.sample, x, u, y := code.array("y", len(training.y_mean)))
                for value, mean, std in zip(y, training.y_mean, training.y_std, strict=True):
                    code.assign(steady, steady & ~(abs(value - mean) > REMOTE_STEADY_STATE * std))
        with code.when(~steady):
            code.run(self._step.hold, x, scaled, False)
        code.give(steady)
        return code

    def _has_diverged(self) -> Routine:
        code = Routine(f"{self._name}_has_diverged", "truth")
        y = code.reads("y", len(self._model.output_names))
        for value, limit in zip(y, divergence_limit(self._model), strict=True):
            with code.when(~is_finite(value) | (abs(value) > limit)):
                code.give(True)
        code.give(False)
        return code
