"""How well one noisy step gives a process model: ``python -m benchmarks.process_models``.

Each seed draws a plant, with every form of `FORMS` equally likely, and SciPy simulates it. The
estimator has its default arguments and knows only the sample time. No seed is left out.

- The dominant time constant is 10 to 100 samples, and the sample time 0.01 to 10.
- Each further lag is 0.1 to 0.5 of the one before. A pair has a damping of 0.2 to 0.8, and its
  time constant is the inverse of its natural frequency. That of an integrator is its one lag.
- A zero is an inverse response of 0.2 to 1 time constants, or a lead of 1.5 to 3.
- Three plants in four have a dead time, of 0.05 to 1 time constants and no whole number of samples.
- The gain is 0.1 to 10, of either sign. The levels and the size of the step are random too.
- The step comes after a tenth of the record, which then lasts 1.5 times as long as the plant needs
  to settle: the dead time, and four times the sum of the lags or the pair's decay time.
- The noise is white, and its standard deviation is 1% of that of the output.

Ranges of times and gains are uniform in the logarithm.
"""

import argparse
import time
import warnings
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import signal

import sysid

FORMS = ("one lag", "two lags", "three lags", "pair", "zero", "integrator")
TOLERANCE = 0.05


class Plant(NamedTuple):
    form: str
    numerator: np.ndarray
    denominator: np.ndarray
    dead_time: float
    gain: float
    time_constant: float
    settling: float
    dt: float


def draw_plant(rng: np.random.Generator) -> Plant:
    def between(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    form, dt = FORMS[rng.integers(len(FORMS))], between(0.01, 10)
    gain, tau = rng.choice([-1, 1]) * between(0.1, 10), dt * between(10, 100)
    dead_time = tau * between(0.05, 1) * (rng.random() < 0.75)
    n_lags = {"two lags": 2, "zero": 2, "three lags": 3}.get(form, 1)
    lags = tau * np.cumprod([1, *(between(0.1, 0.5) for _ in range(n_lags - 1))])
    numerator, denominator = np.array([gain]), reduce(np.polymul, [[lag, 1] for lag in lags], [1])
    decay = lags.sum()
    if form == "pair":
        damping = rng.uniform(0.2, 0.8)
        denominator, decay = np.array([tau**2, 2 * damping * tau, 1]), tau / damping
    elif form == "zero":
        zero = -between(0.2, 1) if rng.random() < 0.5 else between(1.5, 3)
        numerator = gain * np.array([zero * tau, 1])
    elif form == "integrator":
        denominator = np.polymul(denominator, [1, 0])
    return Plant(form, numerator, denominator, dead_time, gain, tau, dead_time + 4 * decay, dt)


def step_test(plant: Plant, rng: np.random.Generator, noise: float) -> tuple[np.ndarray, ...]:
    after = int(1.5 * plant.settling / plant.dt)
    time = plant.dt * np.arange(-(after // 9), after)
    since = time[time > plant.dead_time] - plant.dead_time
    system = signal.lti(plant.numerator, plant.denominator).to_ss()
    # The first sample of the response is a fraction of a sample after it begins.
    state = signal.lsim(system, [1, 1], [0, since[0]])[2][-1]
    response = signal.lsim(system, np.ones(len(since)), since - since[0], X0=state)[1]
    size = rng.choice([-1, 1]) * rng.uniform(1, 20)
    y = rng.uniform(-100, 100) + size * np.r_[np.zeros(len(time) - len(since)), response]
    u = rng.uniform(20, 80) + size * (time >= 0)
    return u, y + noise * y.std() * rng.standard_normal(len(y))


def time_constant(values: dict[str, float], errors: dict[str, float]) -> tuple[float, float]:
    """Return the dominant time constant of a fit and its standard error, whatever form it took."""
    found = [(values["tau[1]"], errors["tau[1]"])] if "tau[1]" in values else []
    if frequency := values.get("natural_frequency"):
        found.append((1 / frequency, errors["natural_frequency"] / frequency**2))
    return max(found, default=(0.0, 0.0))


def trial(seed: int, noise: float) -> dict[str, object]:
    rng = np.random.default_rng(seed)
    plant = draw_plant(rng)
    u, y = step_test(plant, rng, noise)
    began = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimator = sysid.ProcessEstimator(dt=plant.dt).fit(u, y)
    row = {"seed": seed, "form": plant.form, "seconds": time.process_time() - began}
    values, errors = estimator.model_.parameters, estimator.standard_errors_
    estimates = {"gain": (values["gain"], errors["gain"]), "tau": time_constant(values, errors)}
    for (name, (value, error)), true in zip(
        estimates.items(), (plant.gain, plant.time_constant), strict=True
    ):
        row[f"{name} within 5%"] = abs(value / true - 1) <= TOLERANCE
        row[f"{name} covered"] = abs(value - true) <= 1.96 * error
    true_size = len(plant.numerator) + np.count_nonzero(plant.denominator) - 1
    size = len(values) - 2 + (values["dead_time"] > 0)
    return row | {"too large": size > true_size + (plant.dead_time > 0), "warned": bool(caught)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--plants", type=int, default=200)
    parser.add_argument("--noise", type=float, default=0.01)
    options = parser.parse_args()
    trial(options.first_seed, options.noise)  # compiles the kernels, or loads them
    seeds = range(options.first_seed, options.first_seed + options.plants)
    rows = pd.DataFrame([trial(seed, options.noise) for seed in seeds]).set_index("seed")
    groups = pd.concat([rows, rows.assign(form="all")]).groupby("form")
    table = (100 * groups.mean().drop(columns="seconds")).round(1)
    table.insert(0, "plants", groups.size())
    print(table.reindex([*FORMS, "all"]).to_string())
    median, most = rows["seconds"].quantile([0.5, 1.0])
    quick = (rows["seconds"] < 0.5).mean()
    print(
        f"CPU time of a fit: median {median:.2f} s, longest {most:.2f} s, {quick:.1%} under 0.5 s"
    )


if __name__ == "__main__":
    main()
