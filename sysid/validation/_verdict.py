"""From errors and tests to one sentence."""

from collections.abc import Mapping, Sequence

import numpy as np

from sysid._engine.inference.diagnosis import POOR_FIT
from sysid.models._base.simulation import EXTRAPOLATION_MARGIN
from sysid.validation._display import in_words
from sysid.validation._results import SIGNIFICANCE, Errors, InputRange, ResidualTest

# Errors within this factor of each other are alike.
_ALIKE = 1.1


def fault(tests: Sequence[ResidualTest], one_step: bool) -> ResidualTest | None:
    """Return the clearest failure, if the tests fail together by the rule of Simes (1986)."""
    ranked = sorted(
        (t for t in tests if one_step or t.kind != "whiteness"), key=lambda t: t.p_value
    )
    limits = SIGNIFICANCE * np.arange(1, len(ranked) + 1) / max(len(ranked), 1)
    return ranked[0] if any(np.array([test.p_value for test in ranked]) < limits) else None


def judge(
    errors: Mapping[str, Errors],
    baseline: Mapping[str, Errors],
    ranges: Mapping[str, InputRange],
    tests: Sequence[ResidualTest],
    failure: ResidualTest | None,
    prediction: str,
) -> tuple[str, bool]:
    """Return the verdict and whether the model passes. The worst output speaks for all."""
    name = min(errors, key=lambda name: errors[name].r2)
    own, far = errors[name], [u for u, r in ranges.items() if r.excess > EXTRAPOLATION_MARGIN]
    beyond = f"; {in_words(far)} goes well beyond the training range" if far else ""
    if not np.isfinite(own.r2):
        return f"Do not use this model here: its {prediction} diverges{beyond}.", False
    size = f"{name}{', the worst output,' * (len(errors) > 1)} with a fit of {own.fit_percent:.4g}%"
    rival = _against(own, baseline.get(name))
    if own.r2 < POOR_FIT:
        return f"The model is poor: its {prediction} matches {size}{rival}{beyond}.", False
    outcome = "the residual tests find no fault" if tests else "no residual test applies"
    if any(test.kind == "whiteness" and not test.passed for test in tests):
        outcome += " beyond coloured noise"
    if failure is not None:
        outcome = f"the residual tests suggest that {failure.verdict}"
    joint = "and" if (failure is None) != ("worse" in rival) else "but"
    return f"The {prediction} matches {size}{rival}, {joint} {outcome}{beyond}.", failure is None


def _against(own: Errors, linear: Errors | None) -> str:
    if linear is None or not np.isfinite(linear.rmse):
        return ""
    if max(own.rmse, linear.rmse) <= _ALIKE * min(own.rmse, linear.rmse) or (
        min(own.r2, linear.r2) > 1.0 - 1e-12
    ):
        return " (as the linear baseline does)"
    word = "better" if own.rmse < linear.rmse else "worse"
    return f" ({word} than the linear baseline's {linear.fit_percent:.4g}%)"
