"""When a global search helps: the share of runs that reach the best known cost.

Prints the first table of docs/choosing-a-solver.md. Every method searches the estimator's own
region for the same CPU time, and a local descent then finishes its best point.
"""

import argparse
import time
import warnings
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.solvers.hard_problems import PROBLEMS
from sysid._engine.fitting.refine import refine_for_loss
from sysid._engine.solving import solve as solving
from sysid.estimators._base.estimator import identification_of
from sysid.solvers import LM
from sysid.solvers._driver import solve

MULTISTART, AUTO = "Multistart LM", '`"auto"`'
SWARMS = ("IGHS", "ABCPSO", "DELS-BP", "CGWO", "L-SHADE", "CMA-ES")
# A run succeeds if its cost is within this share of the best known cost.
REACHED = 0.01
_PILOT = 2000


class Region:
    """The objective and bounds that an estimator gives a solver. `at` turns a point into a fit."""

    def __init__(self, estimator, u, y):
        problem = identification_of(estimator.set_params(solver="HS"), u, y, None)
        self.settings, searches = problem.settings, solving._searches

        def caught(reference, cost, *arguments):
            self.fit, self.full = reference, solving._search_objective(reference)
            self.region, self.objective = solving._search_space(reference, self.full, cost)
            return [reference]

        starts = problem.select()
        solving._searches = caught
        try:
            problem.estimate(starts)
        finally:
            solving._searches = searches

    def at(self, point):
        return self.fit.at(self.full, self.region.decode(point[None])[0], None)

    def search(self, solver, evaluations, seed):
        box, options = (self.region.lower, self.region.upper), {"random_state": seed}
        return self.at(
            solve(self.objective, *box, solver, max_evaluations=evaluations, **options).x
        )

    def multistart(self, seconds, seed):
        rng, end, fits = np.random.default_rng(seed), time.process_time() + seconds, []
        while time.process_time() < end:
            start = self.at(rng.uniform(self.region.lower, self.region.upper))
            if np.isfinite(start.cost):
                local = LM(n_iterations=30, tolerance=1e-4)
                fits.append(refine_for_loss(start.but(loss=solving.SQUARED), self.fit.loss, local))
        return min(fits, key=lambda fit: fit.cost)

    def finished(self, fit):
        local = replace(self.settings, solver=None)
        return min(fit.cost, solving._local_optimum(fit.but(), None, local).cost)


def timed(function, *arguments):
    began = time.process_time()
    return function(*arguments), time.process_time() - began


def budget(region, solver, seconds):
    """Return how many evaluations take ``seconds``. A solver's schedule needs that in advance."""
    region.search(solver, 200, 0)  # compiles
    evaluations = _PILOT
    for seed in range(2):
        evaluations *= seconds / timed(region.search, solver, int(evaluations), seed)[1]
    return int(evaluations)


def shares(make, runs, seconds, swarms):
    """Return each method's share of successes, and the median seconds of "auto"."""
    costs, budgets, auto_seconds = [], {}, []
    for seed in range(runs):
        estimator, u, y = make(np.random.default_rng(seed))
        auto, taken = timed(estimator.set_params(random_state=seed).fit, u, y)
        unit = np.std(y) ** (1 if estimator.loss == "max" else 2)
        auto_cost, region = auto.result_.fun / unit, Region(estimator, u, y)
        budgets = budgets or {name: budget(region, name, seconds) for name in swarms}
        fits = [region.multistart(seconds, seed)]
        fits += [region.search(name, budgets[name], seed) for name in swarms]
        costs.append([*map(region.finished, fits), auto_cost])
        auto_seconds.append(taken)
    reached = np.array(costs) <= (1 + REACHED) * np.min(costs, axis=1, keepdims=True)
    return reached.mean(axis=0), np.median(auto_seconds)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--seconds", type=float, default=0.3)
    parser.add_argument("--only", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--swarms", nargs="*", default=SWARMS)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    columns = ["Problem", MULTISTART, *options.swarms, AUTO, "Its seconds"]
    print(f"| {' | '.join(columns)} |\n|---" + "|---:" * (len(columns) - 1) + "|")
    for name in options.only:
        found, seconds = shares(PROBLEMS[name], options.runs, options.seconds, options.swarms)
        cells = " | ".join(f"{share:.0%}" for share in found)
        print(f"| {name} | {cells} | {seconds:.2f} |", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
