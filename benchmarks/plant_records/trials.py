"""One random trial of each kind of record, and the rule that says whether its fit is right.

    trial = draw("ramp", "IIR", seed=0)
    fitted = ESTIMATORS["IIR"](**trial.arguments).fit(trial.u, trial.y)
    print(trial.judge(fitted))

Unless a kind says otherwise, "error" is the RMS error of ``predict(u)`` on a fresh input with no
disturbance, as a share of the standard deviation of the true output. "gain" is the relative error
of the settled response to a step.
"""

import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import sysid
from benchmarks.plant_records.plants import (
    FAMILIES,
    Plant,
    control,
    noise,
    random_plant,
    signed,
    steps,
)

ESTIMATORS = {
    "IIR": sysid.IIREstimator,
    "Hammerstein": sysid.HammersteinEstimator,
    "NARMAX": sysid.NARMAXEstimator,
    "Auto": sysid.AutoEstimator,
}
FAMILY_OF = {"IIR": "linear", "Hammerstein": "hammerstein", "NARMAX": "narmax"}
RUN_IN = 100


class Verdict(NamedTuple):
    #: By name, an error and its limit.
    checks: dict[str, tuple[float, float]]
    #: The share of a fresh, disturbed record inside the 95% band, for the kinds that measure it.
    coverage: float | None = None

    @property
    def right(self):
        return all(value <= limit for value, limit in self.checks.values())

    def __str__(self):
        return ", ".join(f"{n} {x:.3g} (limit {most:g})" for n, (x, most) in self.checks.items())


class Trial(NamedTuple):
    u: Any
    y: Any
    #: The true plant, before any change of units.
    plant: Plant
    #: Takes the fitted estimator.
    judge: Callable[[Any], Verdict]
    #: For the constructor of the estimator.
    arguments: dict[str, Any] | None = None


def draw(kind, estimator, seed):
    """Return a trial for a key of ``KINDS`` and one of ``ESTIMATORS``."""
    rng = np.random.default_rng([zlib.crc32(f"{kind} {estimator}".encode()), seed])
    trial = KINDS[kind](rng, FAMILY_OF.get(estimator) or rng.choice(FAMILIES))
    orders = trial.arguments if trial.arguments and estimator != "Auto" else {}
    return trial._replace(arguments={**orders, "random_state": 0})


def step_test(rng, family):
    """One step, at any level and in any units. Only the response to that step is judged.

    The step is held twice as long as in the record, and the error is a share of the response.
    """
    tau = rng.uniform(10, 100)
    plant = random_plant(rng, family, tau, delay=1 + int(rng.uniform(0, 0.5) * tau))
    before = round(np.exp(rng.uniform(np.log(3), np.log(200))))
    after = plant.delay + int(rng.uniform(5, 8) * tau)
    u = np.repeat(rng.permutation([-0.5, 0.5]), [before, 2 * after])
    u, y = _in_units(rng, u), _in_units(rng, plant.simulate(u))
    rise = y[-1] - y[0]
    measured = y + rng.normal(0, rng.uniform(0.003, 0.02) * abs(rise), len(y))

    def judge(fitted):
        run = fitted.predict(u)
        gain, error = abs((run[-1] - run[0]) / rise - 1), _rms(run - y) / abs(rise)
        return Verdict({"gain": (gain, 0.08), "error": (error, 0.05)})

    return Trial(u[:-after], measured[:-after], plant, judge)


def ramp(rng, family):
    """The output drifts by 0.1 to 0.5 of its standard deviation, up or down."""
    size = rng.uniform(0.1, 0.5)
    return _disturbed(rng, family, lambda n: np.linspace(0, rng.choice([-size, size]), n), 0.05)


def wandering_load(rng, family):
    """A random walk adds to the output, with 0.2 to 0.4 of its standard deviation on average."""
    size = rng.uniform(0.2, 0.4)
    return _disturbed(rng, family, lambda n: rng.normal(0, size * (6 / n) ** 0.5, n).cumsum(), 0.12)


def _disturbed(rng, family, disturbance, limit):
    """An offset is forgiven up to the largest value that the disturbance took in training."""
    tau = rng.uniform(3, 10)
    plant = random_plant(rng, family, tau)
    (u, y), (u_next, y_next) = (_record(rng, plant, 1500, 4 * tau, run_in=n) for n in (RUN_IN, 0))
    load, load_next = (y.std() * disturbance(len(y)) for _ in range(2))
    measured, measured_next = (
        y + load + noise(rng, y, 0.02),
        y_next + load_next + noise(rng, y, 0.02),
    )

    def judge(fitted):
        error = _error(fitted.predict(u_next), y_next, offset=np.abs(load).max())
        lower, upper = fitted.predict_interval(u_next)
        coverage = np.mean((lower <= measured_next) & (measured_next <= upper))
        return Verdict({"gain": (_gain(fitted, plant), 0.12), "error": (error, limit)}, coverage)

    return Trial(u, measured, plant, judge)


def closed_loop(rng, family):
    """P or PI control, with set-point steps and a slow load, which bounds the forgiven offset."""
    tau, n_samples = rng.uniform(5, 15), 1500
    plant = random_plant(rng, family, tau, delay=1)
    gain, loop_gain, has_integral = plant.gains[0], rng.uniform(0.7, 2), rng.random() < 0.5
    # P control falls short of its set point, so it gets larger ones to move the input as far.
    reach = 0.6 * gain * (1 if has_integral else 1 + 1 / loop_gain)
    load = 0.05 * gain * lfilter([(1 - 0.99**2) ** 0.5], [1, -0.99], rng.normal(size=n_samples))
    added, proportional = load + rng.normal(0, 0.01, n_samples), loop_gain / gain
    set_point = reach * steps(rng, n_samples, 5 * tau)
    u, y = control(plant, set_point, added, proportional, has_integral * proportional / tau)
    fresh = 0.5 * steps(rng, 1000, 4 * tau)

    def judge(fitted):
        error = _error(fitted.predict(fresh), plant.simulate(fresh), offset=np.abs(load).max())
        return Verdict({"gain": (_gain(fitted, plant), 0.15), "error": (error, 0.15)})

    return Trial(u, y, plant, judge)


def surplus_orders(rng, family):
    """A first-order plant, 450 samples and orders that are too high. R² has to reach 0.9."""
    tau = rng.uniform(3, 10)
    plant = random_plant(rng, family, tau, order=1, delay=1)
    u, y = _record(rng, plant, 450, 2 * tau)
    orders = dict.fromkeys(["na", "nb"], int(rng.integers(2, 4)))
    if family == "narmax":
        orders = {"y_lags": 3, "u_lags": 3, "degree": 2, "n_terms": 8}
    judge = _free_run(plant, steps(rng, 1000, 4 * tau), 0.316)
    return Trial(u, y + noise(rng, y, rng.uniform(0.02, 0.1)), plant, judge, orders)


def short_start(rng, family):
    """A slow plant, in half the trials with surplus orders, is started from 1 to 50 outputs.

    "start" is the most by which such a run is worse than one with no ``y_init``, on a fresh record
    that begins in mid-run.
    """
    tau, share = rng.uniform(15, 40), rng.uniform(0.01, 0.05)
    plant = random_plant(rng, family, tau, order=2)
    u, y = _record(rng, plant, 2000, 2 * tau, run_in=0)
    u, y = _in_units(rng, u), _in_units(rng, y)
    measured = y + noise(rng, y, share)
    train, fresh = slice(1000, None), slice(RUN_IN, 500)
    orders = {"y_lags": 4, "u_lags": 5} if family == "narmax" else {"na": 4, "nb": 5}

    def judge(fitted):
        def error(n, y_init):
            return _rms((fitted.predict(u[fresh], y_init) - y[fresh])[n:]) / y.std()

        excess = [error(n, measured[fresh][:n]) - error(n, None) for n in (1, 2, 3, 5, 10, 20, 50)]
        own = _error(fitted.predict(u[:1000]), y[:1000])
        return Verdict({"error": (own, 0.1), "start": (np.max(excess), 0.1)})

    return Trial(u[train], measured[train], plant, judge, orders if rng.random() < 0.5 else None)


def one_at_a_time(rng, family):
    """The second input moves in 10 of 30 records, or in 15% of one log. R² has to reach 0.99."""
    tau, n_samples, is_log = rng.uniform(3, 10), 30_000, rng.random() < 0.5
    plant = random_plant(rng, family, tau, n_inputs=2)
    length = n_samples * 15 // 100 if is_log else n_samples // 3
    start = int(rng.choice([0, 0.5, 1]) * (n_samples - length))
    second = (np.arange(n_samples) >= start) & (np.arange(n_samples) < start + length)
    u = steps(rng, n_samples, 4 * tau)[:, None] * np.column_stack([~second, second])
    y = plant.simulate(u)
    y += noise(rng, y, 0.02)
    judge = _free_run(plant, np.column_stack([steps(rng, 1000, 4 * tau) for _ in range(2)]), 0.1)
    if is_log:
        return Trial(u, y, plant, judge)
    return Trial(np.split(u, 30), np.split(y, 30), plant, judge)


def dropped_rows(rng, family):
    """A frame with a time index loses 15 to 30% of its rows, singly or in runs of three."""
    tau, dt, run = rng.uniform(8, 25), rng.choice([0.5, 2.0, 30.0]), rng.choice([1, 3])
    plant = random_plant(rng, family, tau)
    u, y = _record(rng, plant, 1500, 3 * tau)
    index = pd.date_range("2024-01-01", periods=len(u), freq=pd.Timedelta(seconds=dt))
    lost = np.repeat(rng.random(len(u) // run) < rng.uniform(0.15, 0.3), run)
    frame = pd.DataFrame({"u": u, "y": np.where(lost, np.nan, y + noise(rng, y, 0.02))}, index)
    frame, fresh = frame.dropna(), pd.DataFrame({"u": steps(rng, len(u), 3 * tau)}, index)

    def judge(fitted):
        error = _error(fitted.predict(fresh), plant.simulate(fresh.to_numpy()))
        return Verdict(
            {"error": (error, 0.05), "dt": (abs((fitted.model_.dt or 0) / dt - 1), 1e-6)}
        )

    return Trial(frame[["u"]], frame["y"], plant, judge)


def integrator(rng, family):
    """A level that integrates the input. It has no steady state, so 20 outputs start the run."""
    tau = rng.uniform(10, 30)
    plant = random_plant(rng, family, tau, integrates=True)
    (u, y), (u_next, y_next) = (_record(rng, plant, 1000, tau) for _ in range(2))
    errors, errors_next = rng.normal(0, rng.uniform(0.005, 0.03), (2, len(y)))

    def judge(fitted):
        run = fitted.predict(u_next, (y_next + errors_next)[:20])
        return Verdict({"error": (_error(run, y_next), 0.1)})

    return Trial(u, y + errors, plant, judge)


KINDS = {
    kind.__name__: kind
    for kind in (
        step_test,
        ramp,
        wandering_load,
        closed_loop,
        surplus_orders,
        short_start,
        one_at_a_time,
        dropped_rows,
        integrator,
    )
}


def _record(rng, plant, n_samples, hold, run_in=RUN_IN):
    """Return steps and the clean output. After a run-in, the record begins in mid-run."""
    u = steps(rng, run_in + n_samples, hold)
    return u[run_in:], plant.simulate(u)[run_in:]


def _in_units(rng, signal):
    return 10 ** rng.uniform(-1, 2) * (signal + rng.choice([0, 1, 10]) * signed(rng, 0.5, 5))


def _rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


def _error(run, truth, offset=0.0):
    """Return the relative error, after removing a constant of at most ``offset``."""
    errors = np.ravel(run) - truth
    return _rms(errors - np.clip(errors.mean(), -offset, offset)) / truth.std()


def _gain(fitted, plant):
    """Hold a step for so long that a spurious slow mode shows."""
    u = np.repeat([-0.4, 0.4], [10, 2000])
    run, truth = fitted.predict(u), plant.simulate(u)
    return abs((run[-1] - run[0]) / (truth[-1] - truth[0]) - 1)


def _free_run(plant, u, limit):
    return lambda fitted: Verdict({"error": (_error(fitted.predict(u), plant.simulate(u)), limit)})
