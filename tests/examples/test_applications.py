import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.ndimage import minimum_filter

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run a script's ``main``, check that it drew its plot, and return its names and result."""
    monkeypatch.chdir(tmp_path)

    def run(name):
        script = SimpleNamespace(**runpy.run_path(str(EXAMPLES / f"{name}.py")))
        result = script.main()
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        return script, result

    return run


def test_pressure_vessel(run):
    script, best = run("pressure_vessel")
    shell, head, radius, length = script.inches(best.x)
    assert (16 * shell) % 1 == (16 * head) % 1 == 0
    assert shell >= 0.0193 * radius
    assert head >= 0.00954 * radius
    assert np.pi * radius**2 * length + 4 / 3 * np.pi * radius**3 >= 1_296_000
    assert 6059.71 <= best.fun <= 1.02 * 6059.71
    assert script.cost(np.array([13, 7, 42.098446, 176.636596])) == pytest.approx(6059.71, abs=0.01)


def test_lc_filter(run):
    script, results = run("lc_filter")
    grid, costs = script.cost_on_grid()
    dips = (costs == minimum_filter(costs, 5, mode="nearest")) & (costs < 1.05 * costs.min())
    assert dips.sum() >= 3
    for result in results.values():
        assert result.fun <= costs.min()
        for design, cost in zip(grid[dips], costs[dips], strict=True):
            nearest = np.abs(result.optima - design).max(axis=1).argmin()
            assert np.abs(result.optima[nearest] - design).max() < 0.1
            assert result.optima_fun[nearest] <= cost + 1e-4

    # A large inductor draws a square wave, whose figures are known.
    square_wave = np.ravel(script.criteria(np.array([[1.0, -3.0]])))
    np.testing.assert_allclose(square_wave, [8**0.5 / np.pi, 0.4834, 0], atol=2e-3)

    def circuit(t, state, inductance=0.032, capacitance=1.1e-3):
        current, voltage = max(state[0], 0), state[1]
        push = abs(script.PEAK * np.sin(100 * np.pi * t)) - voltage - 0.5 * current
        return (push if current else max(push, 0)) / inductance, (
            current - voltage / 50
        ) / capacitance

    times = 0.2 + script.PHASES / (100 * np.pi)
    exact = solve_ivp(circuit, (0, 0.21), [0, 230], t_eval=times, max_step=2e-4, rtol=1e-6).y
    currents, voltages = script.steady_waveforms(0.032, 1.1e-3)
    np.testing.assert_allclose(currents, exact[0], atol=0.01 * exact[0].max())
    np.testing.assert_allclose(voltages, exact[1], rtol=0.003)


@pytest.mark.long
def test_fuzzy_classifier(run):
    script, scores = run("fuzzy_classifier")
    assert min(folds.mean() for folds in scores.values()) > 0.85
    assert min(scores[name, "HS-CSA"].mean() for name in script.DATA) > 0.92

    rng = np.random.default_rng(0)
    rules, features = rng.uniform(0.1, 1, (2, 3, 4)), rng.random((5, 1, 4))
    firing = np.exp(-0.5 * ((features - rules[0]) / rules[1]) ** 2).prod(axis=2).T
    outputs = script.rule_outputs(rules.reshape(1, -1), features[:, 0])[0]
    np.testing.assert_allclose(outputs, firing / firing.sum(axis=0))


def test_cascade_correlation(run):
    _, rmse = run("cascade_correlation")
    for curve in rmse.values():
        assert curve[-1] < 0.35 * curve[0]
    assert rmse["CSA-DE"][-1] < 1.3 * rmse["Gradient"][-1]


def test_fouling_heat_exchanger(run):
    _, errors = run("fouling_heat_exchanger")
    assert np.median(errors.pop("partial_fit, no forgetting")) > 0.05
    for error in errors.values():
        assert np.median(error) < 0.02
        assert np.count_nonzero(error > 0.05) <= 5
