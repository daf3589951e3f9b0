"""From errors and tests to one sentence."""

from collections.abc import Sequence

import numpy as np

from sysid._engine.inference.diagnosis import POOR_FIT
from sysid.models._base.simulation import EXTRAPOLATION_MARGIN
from sysid.validation._display import in_words
from sysid.validation._results import SIGNIFICANCE, Errors, ResidualTest, Validation

# Errors within this factor of each other are alike.
_ALIKE = 1.1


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
    far = [u for u, r in found.ranges.items() if r.excess > EXTRAPOLATION_MARGIN]
    beyond = f"; {in_words(far)} goes well beyond the training range" if far else ""
    if not np.isfinite(own.r2):
        return f"Do not use this model here: its {run} diverges{beyond}.", False
    size = f"{name}{', the worst output,' * (len(errors) > 1)} with a fit of {own.fit_percent:.4g}%"
    end = f"{beyond}.{_drift(found)}"
    if skills[name] < POOR_FIT and judged and failure is None:
        advice = " Record larger moves of the input or the set point."
        return f"The model is not confirmed: its {run} matches {size}{rival}{end}{advice}", False
    if skills[name] < POOR_FIT:
        return f"The model is poor: its {run} matches {size}{rival}{end}", False
    for output, start in found.own_start.items():
        if start.is_wrong:
            return _wrong_start(output, start.errors, errors[output]) + end, False
    outcome = "the residual tests find no fault" if found.tests else "no residual test applies"
    coloured = (test for test in found.tests if test.kind == "whiteness" and not test.passed)
    if any(test.output not in found.drift for test in coloured):
        outcome += " beyond coloured noise"
    if failure is not None:
        outcome = f"the residual tests suggest that {failure.verdict}"
    joint = "and" if (failure is None) != ("worse" in rival) else "but"
    lead = "The model is unstable or integrates, so it is judged by predictions: its"
    verdict = f"{lead if judged else 'The'} {run} matches {size}{rival}, {joint} {outcome}{end}"
    return verdict, failure is None


def _drift(found: Validation) -> str:
    return "".join(
        f" The error of {name} has {own.in_words(found.units.get(name, ''))}."
        for name, own in found.drift.items()
    )


def _wrong_start(name: str, own: Errors, fitted: Errors) -> str:
    outcome = f"has a fit of {own.fit_percent:.4g}%" if np.isfinite(own.r2) else "diverges"
    return (
        f"The model is wrong from its own start: there the free run of {name} {outcome}, and only "
        f"a fitted first state brings it to {fitted.fit_percent:.4g}%"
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
