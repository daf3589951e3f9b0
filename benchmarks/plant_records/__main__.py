"""Fit random plants of each kind of record, and print how often the fit is right.

A fit that is not right counts as warned if ``fit`` issued a sysid or convergence warning, as raised
if ``fit`` raised, and otherwise as silently wrong. ``trials.py`` has the records and the rules.
"""

import argparse
import time
import warnings
from itertools import product
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed
from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import threadpool_limits

from benchmarks._shared.measure import print_header, print_row
from benchmarks.plant_records.trials import ESTIMATORS, KINDS, draw

STATUSES = ("right", "warned", "silently wrong", "raised")


class Outcome(NamedTuple):
    kind: str
    estimator: str
    seed: int
    status: str
    #: The CPU time of ``fit``.
    seconds: float
    details: str
    warned: bool = False
    coverage: float | None = None


def run(kind, estimator, seed):
    trial = draw(kind, estimator, seed)
    with warnings.catch_warnings(record=True) as caught, threadpool_limits(1):
        warnings.simplefilter("always")
        began = time.process_time()
        try:
            fitted = ESTIMATORS[estimator](**trial.arguments).fit(trial.u, trial.y)
        except Exception as error:
            seconds = time.process_time() - began
            return Outcome(kind, estimator, seed, "raised", seconds, repr(error))
        seconds = time.process_time() - began
        said = [f"{w.category.__name__}: {w.message}" for w in caught if _counts(w.category)]
        try:
            verdict = trial.judge(fitted)
            right, coverage, errors = verdict.right, verdict.coverage, str(verdict)
        except Exception as error:
            right, coverage, errors = False, None, f"The model does not run: {error!r}"
    status = "right" if right else "warned" if said else "silently wrong"
    details = "\n".join([errors, *said, fitted.model_.equation(), f"True: {trial.plant}"])
    return Outcome(kind, estimator, seed, status, seconds, details, bool(said), coverage)


def _counts(category):
    return category.__module__.startswith("sysid") or issubclass(category, ConvergenceWarning)


def print_rates(kind, estimator, outcomes):
    rates = [np.mean([each.status == status for each in outcomes]) for status in STATUSES]
    rates.append(np.mean([each.status == "right" and each.warned for each in outcomes]))
    covered = [each.coverage for each in outcomes if each.coverage is not None]
    band = f"{np.mean(covered):.0%}" if covered else ""
    seconds = f"{np.mean([each.seconds for each in outcomes]):.1f}"
    print_row(kind, estimator, len(outcomes), *(f"{rate:.0%}" for rate in rates), band, seconds)


def parse_options():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--estimators", nargs="+", choices=ESTIMATORS, default=list(ESTIMATORS))
    parser.add_argument("--trials", type=int, default=10, help="for each kind and estimator")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1, help="the number of processes")
    parser.add_argument("--failures", action="store_true", help="list the fits that are not right")
    options = parser.parse_args()
    if options.trials < 1 or options.first_seed < 0:
        parser.error("--trials must be at least 1, and --first-seed at least 0")
    return options


def main():
    options, began, outcomes = parse_options(), time.perf_counter(), []
    cells = list(product(options.kinds, options.estimators))
    seeds = range(options.first_seed, options.first_seed + options.trials)
    jobs = (delayed(run)(*cell, seed) for cell in cells for seed in seeds)
    titles = *map(str.capitalize, STATUSES), "Right, with a warning", "95% band covers"
    print_header("Kind", "Estimator", "Trials", *titles, "Seconds per fit")
    for outcome in Parallel(options.jobs, return_as="generator")(jobs):
        outcomes.append(outcome)
        if outcome.seed == seeds[-1]:
            print_rates(outcome.kind, outcome.estimator, outcomes[-len(seeds) :])
    for name in options.estimators:
        print_rates("all", name, [each for each in outcomes if each.estimator == name])
    print_rates("all", "all", outcomes)
    print(f"\nSeeds {seeds[0]} to {seeds[-1]}; {time.perf_counter() - began:.0f} seconds.")
    for each in outcomes if options.failures else ():
        if each.status != "right":
            print(f"\n{each.kind} {each.estimator} seed {each.seed}: {each.status}")
            print("    " + each.details.replace("\n", "\n    "))


if __name__ == "__main__":
    main()
