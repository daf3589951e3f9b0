"""The filter of a model: its noise, its hypotheses and its first state."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from sysid._core.pickling import stored
from sysid._core.typing import Array, Indices
from sysid.models._analysis.linear import check_state_count, differences
from sysid.models._base.composite import spans
from sysid.models._base.model import BaseModel
from sysid.models._base.noise import NoiseModel
from sysid.models._base.simulation import REMOTE_STEADY_STATE, mean_output, rest_state, steady_state
from sysid.models._base.structure import lane
from sysid.models._observer.filter import KalmanFilter, first_belief
from sysid.models._observer.kernels import Hypotheses

# Each entry is a hypothesis. Its key is the variance of a move in one sample, in squared sizes (see
# `Hypotheses`), and its value is its prior odds.
_OFFSETS = {1e-3: 1.0, 1e-1: 1.0, 1e1: 1.0, 1e3: 1.0}
_INPUT_LOADS = {1e-2: 1.0, 1.0: 1.0, 1e2: 1.0, 1e4: 1.0}
_STATE_NOISES = {1e-1: 1.0, 1e2: 1.0}
# Once a plant is steady, nothing tells these loads from the others. So they need clear evidence.
_STATE_LOADS = {1e1: 0.03, 1e3: 0.03}
# Outliers and a model's errors come in bursts, which multiply the noise's variance by these.
_BURSTS = (10.0, 1e3)
# One hypothesis puts the noise in the states, and leaves the sensor this share of its variance.
_CLEAN_SENSOR_SHARE = 0.03
#: With up to this many states, the filter follows input loads through all of them.
FEW_STATES = 32
# With up to this many states, each equation of a grey box may have a load of its own.
_MOST_LOADED_STATES = 4
# A noise model that was fitted after the plant is cut to this order, because the time of a step
# grows with the square of the order.
_MOST_NOISE_LAGS = 8
# A mode with a longer time constant, in samples, counts as an integrator.
_LONGEST_TIME_CONSTANT = 1000
# Where nothing is known, the noise's standard deviation is first taken as a share of the output,
# and the state's as a multiple of the noise's.
_FIRST_NOISE, _FIRST_DOUBT = 1e-3, 100.0


@stored
class Tuning(NamedTuple):
    """The settings of a filter.

    Covariances are in the model's coordinates. One that is None is taken from the model and the
    data.
    """

    process_noise: Array | None = None
    measurement_noise: Array | None = None
    #: Whether a model with noise in its equations gets hypotheses too.
    always_adapts: bool = True
    #: Whether the whole model, of which this may be a member, has few states.
    is_small: bool = True
    #: Whether disturbances may move the states. None decides that at the first sample.
    is_disturbed: bool | None = None


class _Layout(NamedTuple):
    """The parts of the filter's state. ``colours`` has one for each noise model."""

    input_loads: slice
    offsets: slice
    state_loads: slice
    plant: slice
    colours: tuple[slice, ...]


@dataclass(eq=False)
class FilterDesign:
    """Makes the filter that begins at the inputs ``u`` and the outputs ``y`` of a sample."""

    model: BaseModel
    tuning: Tuning
    u: Array
    y: Array

    @cached_property
    def gain(self) -> Array | None:
        """How the noise of a measurement moves the states, if the model's equations say so."""
        structure, context = self.model.structure, self.model.context
        # Only a fit by the free-run error knows how far the states stray.
        is_predictor = self._measures_state and not context.state_spreads
        is_replaced = self.tuning.process_noise is not None or any(n.joint for n in context.noise)
        if is_replaced or not (structure.has_noise or is_predictor):
            return None
        return structure.innovation_gain(self.model.theta)

    @cached_property
    def adapts(self) -> bool:
        is_plain = self.gain is not None and not self.tuning.always_adapts
        return self.tuning.process_noise is None and not is_plain

    @cached_property
    def is_disturbed(self) -> bool:
        """Whether disturbances may move the plant's states.

        Not in a stable black box: its states have no physical meaning, so an output offset is
        enough.
        """
        structure, hidden = self.model.structure, self.model.structure.hidden
        if self.tuning.is_disturbed is not None or not (self.adapts and len(hidden)):
            return bool(self.tuning.is_disturbed)
        if structure.functions:
            return True
        if not self.tuning.is_small:  # correcting so many states is slow, so it has to be needed
            return not structure.stable(lane(self.model.theta))[0]
        A = differences(structure, self.model.theta, self._level, self.u, hidden).A
        return bool(
            np.abs(np.linalg.eigvals(np.nan_to_num(A))).max() > 1.0 - 1.0 / _LONGEST_TIME_CONSTANT
        )

    @property
    def keeps_correcting(self) -> bool:
        return self.is_disturbed or self.gain is not None or self.tuning.process_noise is not None

    def filter(self, is_restart: bool) -> KalmanFilter:
        model, layout, given = self.model, self._layout, self.tuning.process_noise
        shocks = np.zeros((1, n := layout.plant.stop, n))
        shocks[0, layout.plant, layout.plant] = 0.0 if given is None else given
        covariance, is_known = self._measurement_noise
        variances = covariance.diagonal().copy()
        hypotheses = Hypotheses(
            *self._moves(),
            np.zeros((len(self.y), n)),
            np.full(n, np.inf),
            shocks,
            covariance / np.sqrt(np.outer(variances, variances)),
            variances * is_known,
            self.tuning.measurement_noise is None and (self.adapts or given is not None),
        )
        belief = first_belief(1, hypotheses.priors, layout.plant.start, self._slopes(), variances)
        state, places = lane(self._level if is_restart else self._first_state), self._places
        n_loads = layout.input_loads.stop
        made = KalmanFilter(
            model.structure, lane(model.theta), state, places, n_loads, hypotheses, belief
        )
        self._add_doubts(made)
        return made if self.keeps_correcting or not self._is_at_rest else made.without_plant()

    @property
    def _measures_state(self) -> bool:
        return self.model.structure.measures_state and len(self.model.structure.hidden) > 0

    @property
    def _has_loads(self) -> bool:
        return self.is_disturbed and self.model.structure.n_states <= FEW_STATES

    @cached_property
    def _places(self) -> Indices:
        """The indices of the plant's states that the filter corrects.

        A load passes through the delay lines, so with loads these have to be corrected too.
        """
        structure = self.model.structure
        if self._has_loads or self.tuning.process_noise is not None:
            check_state_count(structure.n_states)
            return np.arange(structure.n_states)
        return ((self.gain is not None and structure.predictor) or structure).hidden

    @cached_property
    def _hidden(self) -> Indices:
        """The plant's hidden states among those of the filter."""
        is_hidden = np.isin(self._places, self.model.structure.hidden)
        return np.asarray(self._layout.plant.start + np.flatnonzero(is_hidden))

    @cached_property
    def _noise(self) -> list[NoiseModel]:
        return [
            noise if noise.joint else noise.shortened(_MOST_NOISE_LAGS)
            for noise in self.model.context.noise
        ]

    @cached_property
    def _colours(self) -> dict[int, NoiseModel]:
        """The noise model of each output whose noise is not white."""
        is_used = self.gain is None and self.tuning.process_noise is None
        return {i: noise for i, noise in enumerate(self._noise) if noise.size and is_used}

    @cached_property
    def _layout(self) -> _Layout:
        n, is_physical = len(self._places), bool(self.model.structure.functions)
        loaded = n * (self.is_disturbed and is_physical and n <= _MOST_LOADED_STATES)
        first = len(self.u) * self._has_loads, len(self.y) * self.adapts, loaded
        parts = spans([*first, *(len(noise.system.reading) for noise in self._colours.values()), n])
        return _Layout(parts[0], parts[1], parts[2], parts[-1], parts[3:-1])

    def _slopes(self) -> Array:
        """Return the slopes that are the same at every sample."""
        (_, offsets, loads, plant, colours), q = self._layout, len(self.y)
        n = plant.stop
        slopes = np.diag(np.r_[np.ones(loads.stop), np.zeros(n - loads.stop), np.ones(q)])
        slopes[n:, offsets] = np.eye(q, offsets.stop - offsets.start)
        slopes[plant, loads] = np.eye(n - plant.start, loads.stop - loads.start)
        for (output, colour), part in zip(self._colours.items(), colours, strict=True):
            transition, shocks, reading, _ = colour.system
            slopes[part, part], slopes[n + output, part] = transition, reading
            slopes[part, n + output] = transition @ shocks[0]
        if self.gain is not None:
            slopes[plant, n:] = self.gain[self._places]
        return slopes

    def _moves(self) -> tuple[Array, Array, Array]:
        """Return the ``priors``, ``bursts`` and ``ratios`` of the `Hypotheses`.

        The first hypothesis has only the noise that the fit has found.
        """
        layout = self._layout
        quiet, every = np.zeros(layout.plant.stop), np.arange(layout.plant.stop)
        for colour, part in zip(self._colours.values(), layout.colours, strict=True):
            quiet[part][colour.n_arma_states :][:1] = colour.walk
        kinds = [(every[layout.offsets], _OFFSETS), (every[layout.input_loads], _INPUT_LOADS)]
        kinds += [(place, _STATE_LOADS) for place in every[layout.state_loads, None]]
        kinds += [(self._hidden, _STATE_NOISES)] * self.is_disturbed
        moves = [(1.0, burst, quiet) for burst in ((1.0, *_BURSTS) if self.adapts else (1.0,))]
        for places, ratios in (kind for kind in kinds if len(kind[0])):
            moved = np.isin(every, places)
            moves += [(odds, 1.0, quiet + ratio * moved) for ratio, odds in ratios.items()]
        if self.is_disturbed:
            moves.append((1.0, _CLEAN_SENSOR_SHARE, quiet + np.isin(every, self._hidden)))
        priors, bursts, table = map(np.array, zip(*moves, strict=True))
        return priors / priors.sum(), bursts, table

    @cached_property
    def _measurement_noise(self) -> tuple[Array, bool]:
        """The covariance of e, and whether it is more than a guess."""
        model, scale = self.model, self.model.scaling.y_scale
        known, stated = self.tuning.measurement_noise, getattr(model, "noise_covariance", None)
        if known is None and stated is not None and self.gain is not None:
            known = stated / np.outer(scale, scale)
        if known is None and model.context.noise:
            known = np.diag(([noise.sigma for noise in self._noise] / scale) ** 2)
        if known is not None and np.isfinite(known).all():
            # Next to the doubt about a state, a smaller variance would be lost in the rounding.
            floor = 1e-100 if self._spread is None else (1e-6 * self._spread) ** 2
            return known + np.diag(1e-12 * known.diagonal() + floor), True
        sizes = np.nan_to_num(np.abs(self.y)) if self._spread is None else self._spread
        return np.diag((_FIRST_NOISE * np.where(sizes > 0, sizes, 1.0)) ** 2), False

    @property
    def _spread(self) -> Array | None:
        """The standard deviation of each output in training."""
        training = self.model.context.training
        if training is None or not training.y_std.all():
            return None
        return np.asarray(training.y_std / self.model.scaling.y_scale)

    @cached_property
    def _level(self) -> Array:
        y = np.where(np.isnan(self.y), mean_output(self.model), self.y)
        return self.model.structure.level(self.u, y, self.model.theta)

    @cached_property
    def _is_at_rest(self) -> bool:
        """Whether the filter starts from the rest state.

        A filter that never stops correcting the states does not, unless the model has an innovation
        gain: the plant may well have been running.
        """
        is_open = self.gain is None and self.keeps_correcting
        return self.model.context.initial_state == "rest" and not is_open

    @cached_property
    def _first_state(self) -> Array:
        model, scaling = self.model, self.model.scaling
        if self._is_at_rest:
            return rest_state(model)
        is_lasting = self.is_disturbed and not model.structure.functions
        if is_lasting or (self.gain is not None and self._measures_state):
            return self._level
        steady = steady_state(model, self.u * scaling.u_scale + scaling.u_offset)
        if steady is not None and model.structure.functions and not model.context.state_spreads:
            return np.where(self._level == 0.0, steady, self._level)  # zero is no guess
        return self._level if steady is None else steady

    def _add_doubts(self, made: KalmanFilter) -> None:
        """Set the first covariance, and the sizes and limits of the moves."""
        response, hidden = (trial := made.copy()).advance(self.u)[0, :, 0], self._hidden
        made.hypotheses.visibility[:] = trial.visibility()
        first, variances = made.belief.covariances[0], made.belief.noise[0, :, 0]
        for (output, colour), part in zip(self._colours.items(), self._layout.colours, strict=True):
            _, shocks, _, start = colour.system
            first[:, part, part] = variances[output] * (start - np.outer(shocks[0], shocks[0]))
        doubt, is_fitted = self._doubt(made, response), bool(self.model.context.state_spreads)
        if self.model.structure.functions:  # a physical state must not leave its range at once
            squares = np.fmax(made.state[:, 0] ** 2, doubt.diagonal() if is_fitted else 0.0)
            made.hypotheses.limits[hidden] = limits = np.where(squares > 0.0, squares, np.inf)
            loads = made.hypotheses.limits[self._layout.state_loads]
            loads[:] = limits[: len(loads)]
            doubt = doubt if is_fitted else np.minimum(doubt, limits)
        if not (self._is_at_rest or (self.gain is not None and self._measures_state)):
            first[:, hidden[:, None], hidden] = doubt

    def _doubt(self, made: KalmanFilter, response: Array) -> Array:
        """Return the first covariance of the hidden states: from training, or by their effect."""
        is_guess = np.isnan(self.y) & (made.hypotheses.variances == 0.0)
        unsure = np.where(is_guess, np.inf, _FIRST_DOUBT * np.sqrt(made.belief.noise[0, :, 0]))
        misses = np.fmax(unsure if self._spread is None else self._spread, abs(self.y - response))
        effects = (made.hypotheses.visibility[:, self._hidden] / misses[:, None]).max(axis=0)
        if spreads := self.model.context.state_spreads:
            strayed: Array = (root := block_diag(*spreads)).T @ root
            # A near integrator is so far from its steady state that the distance tells nothing.
            if (strayed.diagonal() * effects**2 < REMOTE_STEADY_STATE**2).all():
                return strayed
        return np.diag(np.where(effects > 0.0, effects, np.inf) ** -2.0)
