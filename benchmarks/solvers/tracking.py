"""Compare `track` with a fresh `minimize` at each time, at an equal budget.

Prints the mean excess of the cost over its true minimum, for docs/choosing-a-solver.md.
"""

import numpy as np

from sysid.solvers import minimize, track

BUDGET, TIMES, SEEDS = 500, range(40), range(5)
# Kind of change, its severity, the times between two changes, and the number of variables.
CASES = [
    ("location", 0.1, 1, 2),
    ("location", 1.0, 1, 2),
    ("location", 1.0, 5, 2),
    ("location", 5.0, 1, 2),
    ("value", 1.0, 1, 2),
    ("both", 0.1, 1, 2),
    ("both", 1.0, 5, 2),
    ("both", 0.1, 1, 8),
]


def moving_bowl(kind, severity, period, rng):
    """Return eq. 2.6 of Wang (2009) and its minima. Each change is a step of random sign."""
    steps = severity * rng.choice([-1, 1], (2, len(TIMES)))
    centre, lowest = np.cumsum(steps, axis=1)[:, np.array(TIMES) // period]
    centre = np.abs((centre * (kind != "value") + 13) % 16 - 8) - 4  # reflected into [-4, 4]
    lowest *= kind != "location"
    return lambda x, t: ((x - centre[t]) ** 2).sum(axis=1) + lowest[t], lowest


def excesses(case, solver, seed):
    rng = np.random.default_rng(seed)
    (cost, lowest), box = moving_bowl(*case[:3], rng), [(-5, 5)] * case[3]
    options = {"max_evaluations": BUDGET, "vectorized": True, "random_state": rng}
    tracked = track(cost, box, TIMES, solver, **options).fun
    restarted = [minimize(lambda x, t=t: cost(x, t), box, solver, **options).fun for t in TIMES]
    return np.mean([tracked, restarted] - lowest, axis=1)


def main():
    print("| Change | Severity | Every | Variables | ACO-CSA | restarted | PSO | restarted |")
    print("|---" * 8 + "|")
    for case in CASES:
        runs = [[excesses(case, solver, seed) for seed in SEEDS] for solver in ("ACO-CSA", "PSO")]
        cells = [*map(str, case), *(f"{value:.1e}" for value in np.mean(runs, axis=1).ravel())]
        print(f"| {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
