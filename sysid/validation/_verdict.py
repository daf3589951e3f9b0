"""From errors and tests to a verdict: one short sentence, and then the reasons."""

from collections.abc import Iterator, Sequence
from enum import StrEnum

import numpy as np

from sysid._engine.inference.diagnosis import POOR_FIT
from sysid.models._base.simulation import EXTRAPOLATION_MARGIN
from sysid.validation._results import SIGNIFICANCE, Errors, ResidualTest, Validation

# Errors within this factor of each other are alike.
_ALIKE = 1.1
_BY_PREDICTIONS = "The plant is unstable or integrates, so the model is judged by predictions."


class Finding(StrEnum):
    """The first sentence of a verdict."""

    PASSES = "The model passes."
    FLAWED = "The model fails a residual test, so a better one may exist."
    UNCONFIRMED = "The model is not confirmed by this data."
    POOR = "The model is poor."
    WRONG_START = "The model is wrong when it runs from the input alone."
    DIVERGES = "The model diverges on this data, so do not use it here."

    @classmethod
    def of(cls, found: Validation) -> "Finding":
        return next(own for own in cls if found.verdict.startswith(own))

    @property
    def is_grave(self) -> bool:
        return self in (Finding.POOR, Finding.WRONG_START, Finding.DIVERGES)


def fault(tests: Sequence[ResidualTest]) -> ResidualTest | None:
    """Return the clearest failure, if the tests fail together by the rule of Simes (1986)."""
    ranked = sorted(tests, key=lambda test: test.p_value)
    limits = SIGNIFICANCE * np.arange(1, len(ranked) + 1) / max(len(ranked), 1)
    return ranked[0] if any(np.array([test.p_value for test in ranked]) < limits) else None


def judge(found: Validation, failure: ResidualTest | None, has_input: bool) -> tuple[str, bool]:
    """Return the verdict and whether the model passes. The worst output speaks for all."""
    # A time series has nothing to run freely on.
    errors = (found.free_run if has_input else found.ahead) | {
        name: own.errors for name, own in found.prediction.items()
    }
    skills = {name: own.r2 for name, own in errors.items()}
    skills |= {name: own.skill for name, own in found.prediction.items()}
    name = min(skills, key=skills.__getitem__)
    own, judged = errors[name], found.prediction.get(name)
    run = "free run" if has_input else f"{found.steps}-step prediction"
    rival = _against(own, found.baseline.get(name))
    if judged:
        run = f"{judged.steps}-step prediction"
        rival = f" (holding the last output gives {judged.held.fit_percent:.4g}%)"
    worst = ", the worst output," * (len(errors) > 1)
    match = f"The {run} matches {name}{worst} with a fit of {own.fit_percent:.4g}%{rival}."
    wrong = [output for output, start in found.own_start.items() if start.is_wrong]
    if not np.isfinite(own.r2):
        finding, reasons = Finding.DIVERGES, [f"The {run} of {name} grows without limit."]
    elif skills[name] < POOR_FIT and judged and failure is None:
        finding = Finding.UNCONFIRMED
        reasons = [match, "Record larger moves of the input or the set point."]
    elif skills[name] < POOR_FIT:
        finding, reasons = Finding.POOR, [match]
    elif wrong:
        finding = Finding.WRONG_START
        reasons = [_wrong_start(wrong[0], found.own_start[wrong[0]].errors, errors[wrong[0]])]
    else:
        finding = Finding.PASSES if failure is None else Finding.FLAWED
        reasons = [*[_BY_PREDICTIONS] * bool(judged), match, _of_residuals(found, failure)]
    return " ".join([finding, *reasons, *_caveats(found)]), finding is Finding.PASSES


def _of_residuals(found: Validation, failure: ResidualTest | None) -> str:
    if failure is not None:
        return f"The residual tests suggest that {failure.verdict}."
    if not found.tests:
        return "No residual test applies."
    coloured = (test for test in found.tests if test.kind == "whiteness" and not test.passed)
    beyond = " beyond coloured noise" * any(test.output not in found.drift for test in coloured)
    return f"The residual tests find no fault{beyond}."


def _caveats(found: Validation) -> Iterator[str]:
    for name, own in found.ranges.items():
        if own.excess > EXTRAPOLATION_MARGIN:
            yield f"The input {name} goes well beyond the training range."
    for name, drift in found.drift.items():
        yield f"The error of {name} has {drift.in_words(found.units.get(name, ''))}."


def _wrong_start(name: str, own: Errors, fitted: Errors) -> str:
    outcome = f"has a fit of {own.fit_percent:.4g}%" if np.isfinite(own.r2) else "diverges"
    return (
        f"From the model's own start, the free run of {name} {outcome}. It reaches "
        f"{fitted.fit_percent:.4g}% only if the first state is fitted to the measured output."
    )


def _against(own: Errors, linear: Errors | None) -> str:
    if linear is None or not np.isfinite(linear.rmse):
        return ""
    if max(own.rmse, linear.rmse) <= _ALIKE * min(own.rmse, linear.rmse) or (
        min(own.r2, linear.r2) > 1.0 - 1e-12
    ):
        return " (as the linear baseline does)"
    word = "better" if own.rmse < linear.rmse else "worse"
    return f" ({word} than the linear baseline's {linear.fit_percent:.4g}%)"
