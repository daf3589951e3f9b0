"""The tables of an outcome, for the terminal and the page alike."""

import math

from sysid._engine.inference.summary import remark, shown_digits
from sysid.estimators._base import uncertainty_of
from sysid.report._outcome import Outcome
from sysid.report._wording import for_command_line
from sysid.validation._display import Table


def error_lines(outcome: Outcome) -> list[str]:
    """Return the free-run error of each output, labelled as held out or not."""
    kind = "Held-out" if outcome.split.is_held_out else "Training"
    lines = []
    for name, errors in outcome.validation.free_run.items():
        size = f"{errors.rmse:.4g} {outcome.model.units.get(name, '')}".rstrip()
        figures = f"RMSE {size}, fit {errors.fit_percent:.4g}%"
        finite = math.isfinite(errors.rmse)
        lines.append(f"{kind} error of {name}: {figures if finite else 'the simulation diverges'}")
    return lines


def parameters(outcome: Outcome) -> Table:
    width = uncertainty_of(outcome.estimator).quantile(0.95)
    errors = outcome.estimator.standard_errors_
    rows = [["parameter", "value", "std. error", "95% interval"]]
    for name, value in outcome.model.parameters.items():
        error = errors[name]
        digits, half = shown_digits(value, error), width * error
        interval = f"{value - half:.{digits}g} to {value + half:.{digits}g}"
        words = filter(None, [interval * (0 < error < math.inf), remark(value, half)])
        rows.append([name, f"{value:.{digits}g}", f"{error:.2g}", "; ".join(words)])
    return Table(rows, left=(0, 3))


def leaderboard(outcome: Outcome) -> Table:
    rows = [
        [
            row["family"],
            f"{row['rmse']:.4g}" if math.isfinite(row["rmse"]) else "",
            str(row["n_parameters"] or ""),
            f"{row['seconds']:.1f}",
            for_command_line(row["note"]) or "chosen" * (place == 0),
        ]
        for place, row in enumerate(outcome.leaderboard)
    ]
    return Table([["family", "RMSE", "free parameters", "seconds", "note"], *rows], left=(0, 4))
