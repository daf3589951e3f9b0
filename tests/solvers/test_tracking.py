from itertools import count

import numpy as np
import pytest

from sysid.solvers import available, minimize, track

BOX, BUDGET = [(-5, 5)] * 2, 300
GENERAL = [name for name in available() if name not in ("LS", "LM")]


def moving_bowl(kind, severity, period=1):
    """Return eq. 2.6 of Wang (2009) and its lowest value. The path turns, so as to stay inside."""

    def lowest(t):
        return 0.0 if kind == "location" else severity * (t // period)

    def cost(x, t):
        centre = 1.0 if kind == "value" else 3 * np.sin(severity * (t // period) / 3 + 0.5)
        return ((x - centre) ** 2).sum(axis=-1) + lowest(t)

    return cost, lowest


def follow(cost, times, solver="ACO-CSA", budget=BUDGET, bounds=BOX, **options):
    options = {"vectorized": True, "random_state": 0} | options
    return track(cost, bounds, times, solver, max_evaluations=budget, **options)


@pytest.mark.parametrize("period", [1, 4])
@pytest.mark.parametrize("severity", [0.05, 0.5, 3.0])
@pytest.mark.parametrize("kind", ["location", "value", "both"])
def test_follows_the_three_kinds_of_change(kind, severity, period):
    cost, lowest = moving_bowl(kind, severity, period)
    path = follow(cost, range(13))
    assert path.changed.tolist() == [t > 0 and t % period == 0 for t in range(13)]
    assert np.mean([path.fun[t] - lowest(t) for t in range(13)]) < 0.02 * max(severity, 0.5)
    assert path.fun.tolist() == [cost(x, t) for t, x in enumerate(path.x)]


@pytest.mark.parametrize("solver", ["ACO-CSA", "PSO", "DE", "L-SHADE"])
@pytest.mark.parametrize("kind", ["location", "value", "both"])
def test_beats_restarting_on_gradual_change(kind, solver):
    (cost, lowest), times = moving_bowl(kind, 0.1), range(15)
    options = {"max_evaluations": BUDGET, "vectorized": True}
    restarts = [
        minimize(lambda x, t=t: cost(x, t), BOX, solver, random_state=t, **options) for t in times
    ]
    path, floor = follow(cost, times, solver), np.array([lowest(t) for t in times])
    assert path.nfev == sum(run.nfev for run in restarts)
    assert np.median(path.fun - floor) < 0.1 * np.median([run.fun for run in restarts] - floor)


def test_a_drift_that_turns_round_is_not_lost():
    centres = 0.1 * np.abs(np.arange(30) % 16 - 8)
    path = follow(lambda x, t: ((x - centres[t]) ** 2).sum(axis=1), range(30))
    assert path.fun[5:].max() < 1e-3


def test_moves_to_another_valley_once_that_is_deeper():
    def cost(x, t):
        return np.minimum(((x - 3) ** 2).sum(axis=1), ((x + 3) ** 2).sum(axis=1) + 2.1 - 0.2 * t)

    path = follow(cost, range(20))
    np.testing.assert_allclose(path.x[3:9], 3, atol=0.1)
    np.testing.assert_allclose(path.x[14:], -3, atol=0.1)


def test_recovers_from_a_jump_after_a_long_calm():
    path = follow(lambda x, t: ((x - (4 if t < 25 else -2)) ** 2).sum(axis=1), range(30))
    assert path.fun[24] < 1e-12
    assert path.fun[27:].max() < 1e-2


@pytest.mark.parametrize("solver", GENERAL)
def test_every_solver_keeps_to_the_budget_and_the_box(solver):
    seen = []

    def cost(x, t):
        seen.extend([t, *point] for point in x)
        return ((x - 6 - t) ** 2).sum(axis=1)

    path = follow(cost, range(3), solver, 60, [(-5, 5), (1, 1)])
    times, first, second = np.transpose(seen)
    assert path.nfev == len(seen)
    assert np.bincount(times.astype(int)).max() <= 60
    assert (np.abs(first) <= 5).all()
    assert (second == 1).all()


@pytest.mark.parametrize("budget", [1, 2, 3])
def test_tiny_budgets(budget):
    assert follow(moving_bowl("both", 1.0)[0], range(5), budget=budget).nfev == 5 * budget


def test_constraints_and_integers():
    path = follow(
        lambda x, t: ((x - t) ** 2).sum(),
        range(5),
        vectorized=False,
        constraints=lambda x: x[1] - 2.5,
        integrality=[True, False],
    )
    assert path.x[:, 0].tolist() == [0, 1, 2, 3, 4]
    np.testing.assert_allclose(path.x[:, 1], [0, 1, 2, 2.5, 2.5], atol=0.15)
    assert (path.x[:, 1] <= 2.5).all()


def test_a_time_without_a_finite_cost_is_reported_and_survived():
    path = follow(lambda x, t: (x**2).sum(axis=1) + (np.nan if t in (0, 3) else 0), range(6))
    assert not path.success
    assert "2 of 6 times" in path.message
    assert path.fun[-1] < 1e-3


def test_a_callback_ends_an_endless_stream_and_seeds_repeat():
    cost, _ = moving_bowl("both", 0.1)
    stopped = follow(cost, count(), callback=lambda step: step.time == 3)
    assert not stopped.success
    assert stopped.times.tolist() == [0, 1, 2, 3]
    np.testing.assert_array_equal(stopped.x, follow(cost, range(4)).x)


def test_ctrl_c_keeps_the_finished_times():
    def cost(x, t):
        if t == 2:
            raise KeyboardInterrupt
        return (x**2).sum(axis=1)

    with pytest.raises(KeyboardInterrupt) as caught:
        follow(cost, range(5))
    assert caught.value.result.x.shape == (2, 2)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"times": 5}, TypeError, "times must be"),
        ({"times": []}, ValueError, "times is empty"),
        ({"solver": "LM"}, ValueError, "only in estimators"),
        ({"budget": 0}, ValueError, "max_evaluations"),
        ({"bounds": (0, 1)}, ValueError, "bounds"),
        ({"cost": None}, TypeError, "callable"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        follow(**{"cost": moving_bowl("both", 1.0)[0], "times": range(3)} | arguments)
