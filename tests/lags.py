"""Lags as difference equations. They are simulated here, so the truth does not depend on sysid."""

from dataclasses import dataclass

import numpy as np

from benchmarks.plant_records.plants import signed
from benchmarks.plant_records.signals import steps

FAMILIES = ("linear", "hammerstein", "narmax")


@dataclass(frozen=True)
class Plant:
    """A difference equation for inputs of about -1 to 1. With ``v[k] = u[k-delay]`` it is

    y[k] = a1 y[k-1] + a2 y[k-2] + b (gains . (v[k] + square v[k]^2 + product v[k] v[k-1])
           - bilinear v0[k] y[k-1])
    """

    a1: float
    a2: float
    b: float
    gains: tuple[float, ...]
    delay: int
    square: float = 0.0
    product: float = 0.0
    bilinear: float = 0.0

    def advance(self, y1, y2, v, v1):
        """Return the next output, from the last two outputs and the last two delayed inputs."""
        drive = self._drive(v, v1) - self.bilinear * v[0] * y1
        return self.a1 * y1 + self.a2 * y2 + self.b * drive

    def simulate(self, u):
        """Start in steady state for ``u[0]``. An integrator has none, and starts at zero."""
        rows = np.reshape(u, (len(u), -1)).tolist()
        v = rows[:1] * (self.delay + 1) + rows
        leak = (1 - self.a1 - self.a2) / self.b + self.bilinear * v[0][0]
        y = [self._drive(v[0], v[0]) / leak if leak > 1e-9 else 0.0] * 2
        for k in range(len(u)):
            y.append(self.advance(y[-1], y[-2], v[k + 1], v[k]))
        return np.array(y[2:])

    def _drive(self, v, v1):
        terms = zip(self.gains, v, v1, strict=True)
        return sum(g * x * (1 + self.square * x + self.product * x1) for g, x, x1 in terms)


def random_plant(rng, family, tau, *, order=None, delay=None, n_inputs=1, integrates=False):
    """Return a plant of first or second order, with time constant ``tau`` and gains near +-1."""
    order, delay = order or rng.integers(1, 3), delay or int(rng.integers(1, 4))
    slow = 1.0 if integrates else np.exp(-1 / tau)
    fast = np.exp(-1 / (tau * rng.uniform(0.1, 0.4))) if order == 2 else 0.0
    gains = tuple(signed(rng, 0.7, 1.4) for _ in range(n_inputs))
    # A product of input and output would make an integrator leak.
    term = {"hammerstein": "square", "narmax": "product" if integrates else "bilinear"}.get(family)
    bend = {term: signed(rng, 0.15, 0.3)} if term else {}
    b = (1 - np.exp(-1 / tau)) * (1 - fast)
    return Plant(float(slow + fast), float(-slow * fast), float(b), gains, delay, **bend)


def mid_run(rng, plant, n_samples, hold):
    """Return steps and the clean output, which begins in motion."""
    u = steps(rng, 100 + n_samples, hold)
    return u[100:], plant.simulate(u)[100:]


def noise(rng, y, share):
    """Return white noise whose standard deviation is a share of that of ``y``."""
    return rng.normal(0, share * np.std(y), np.shape(y))


def control(plant, set_point, disturbance, proportional, integral):
    """Return the input and measured output of a loop that acts on the current sample.

    The plant has a delay of one sample, and the input is limited to +-1.5.
    """
    u, y, measured, total = [0.0, 0.0], [0.0, 0.0], [], 0.0
    for target, added in zip(set_point, disturbance, strict=True):
        y.append(plant.advance(y[-1], y[-2], [u[-1]], [u[-2]]))
        measured.append(y[-1] + added)
        error = target - measured[-1]
        total = np.clip(total + integral * error, -1.5, 1.5)
        u.append(np.clip(proportional * error + total, -1.5, 1.5))
    return np.array(u[2:]), np.array(measured)
