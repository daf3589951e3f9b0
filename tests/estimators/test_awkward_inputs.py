"""Ordinary data in awkward forms: every estimator has to get it right, or say what is wrong."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sysid.exceptions import ExcitationWarning, ExtrapolationWarning
from tests.families import every_family, every_search, long

pytestmark = pytest.mark.filterwarnings("error")


def read_only(x):
    x = x.copy()
    x.flags.writeable = False
    return x


@every_search
def test_every_container_gives_the_same_model(family):
    u, y = family.record(300, noise=0.02)
    u, y = (x.astype(np.float32).astype(float) for x in (u, y))
    expected, kept = family.fixed().fit(u, y).predict(u), (u.copy(), y.copy())
    for wrap in (list, pd.Series, pd.DataFrame, np.float32, read_only, lambda x: x[:, None]):
        predicted = family.fixed().fit(wrap(u), wrap(y)).predict(wrap(u))
        assert predicted.shape == np.shape(wrap(y))
        assert_allclose(predicted.ravel(), expected, atol=1e-9)
    assert_array_equal((u, y), kept)


@every_family
def test_integer_counts_are_floats(family):
    u, y = (np.round(2000 * x).astype(np.int16) for x in family.record(300))
    counts, floats = family.fixed().fit(u, y), family.fixed().fit(u * 1.0, y * 1.0)
    step = np.arange(40) >= 10
    for given in (step, 1000 * step, (1000 * step).astype(np.int16)):
        assert_allclose(counts.predict(given), floats.predict(given * 1.0), atol=1e-9)
    assert np.ptp(counts.predict(1000 * step)) > 100


@pytest.mark.parametrize("units", [(1e5, 100, 350, 0.5), long((0, 1e-9, 0, 1e-9))])
@every_search
def test_units_do_not_matter(family, units):
    u, y = family.record(noise=0.02)
    plain = family.error(family.auto().fit(u, y))
    moved = family.auto().fit(units[0] + units[1] * u, units[2] + units[3] * y)
    assert family.error(moved, units=units) < 1.5 * plain < 0.01


@every_family
def test_labels_that_disagree_are_refused(family):
    u, y = family.record(300)
    with pytest.raises(ValueError, match=r"indexes of u and y differ, first in row 0"):
        family.fixed().fit(pd.Series(u), pd.Series(y, index=range(5, 305)))
    frame = pd.DataFrame({"flow": u, "speed": family.record(300, seed=1)[0]})
    fitted = family.fixed().fit(frame, pd.Series(y, name="level"))
    assert "flow" in fitted.model_.equation()
    assert "level" in fitted.model_.equation()
    with pytest.raises(ValueError, match=r"\['speed', 'flow'\].*\['flow', 'speed'\]"):
        fitted.predict(frame[["speed", "flow"]])


@pytest.mark.parametrize("argument", ["u", "y"])
@pytest.mark.parametrize("value", [np.inf, 1j, "open"])
@every_family
def test_bad_values_are_named_with_their_row(family, argument, value):
    data = dict(zip("uy", map(list, family.record(100)), strict=True))
    data[argument][17] = value
    with pytest.raises(ValueError, match=rf"\b{argument} .*row 17"):
        family.auto().fit(**data)


@every_family
def test_too_little_data_is_explained(family):
    u, y = family.record(100)
    with pytest.raises(ValueError, match="u has 100 samples and y has 99"):
        family.auto().fit(u, y[1:])
    with pytest.raises(ValueError, match=r"needs at least \d+ samples"):
        family.fixed().fit(u[:4], y[:4])
    with pytest.raises(ValueError, match="never moves"):
        family.auto().fit(np.full(100, 0.1), y)


@pytest.mark.parametrize("policy", ["estimate", "rest"])
@pytest.mark.parametrize("level", [0.0, 350.1])
@every_family
def test_a_constant_output_gives_a_constant_model(family, policy, level):
    u, y = family.record(100)[0], np.full(100, level)
    fitted = family.auto(initial_state=policy).fit(u, y)
    assert_allclose(fitted.predict(u[::-1]), level, atol=1e-10)
    assert fitted.score(u, y) == 1.0


@pytest.mark.parametrize("pattern", [long("gap"), "random", "every second"])
@every_search
def test_missing_outputs_leave_the_cost(family, pattern):
    u, y = family.record(noise=0.05)
    missing = {
        "gap": slice(400, 500),
        "random": np.random.default_rng(1).random(len(y)) < 0.05,
        "every second": slice(None, None, 2),
    }[pattern]
    y[missing] = np.nan
    # The error that the noise allows: its size, times the root of parameters over samples.
    allowed = 0.05 * np.sqrt(len(family.plant.parameters) / np.count_nonzero(y == y))
    assert family.error(family.auto().fit(u, y)) < 2.5 * allowed


@every_family
def test_a_missing_input_splits_the_record(family):
    u, y = family.record()
    u[[300, 301, 302, 700]] = np.nan
    fitted = family.fixed().fit(u, y)
    assert family.error(fitted) < 1e-6
    with pytest.raises(ValueError, match="u contains NaN in row 300"):
        fitted.predict(u)


@every_search
def test_several_records_have_their_own_starts(family):
    u, y = zip(*(family.record(120, seed=seed) for seed in range(6)), strict=True)
    listed = family.fixed().fit(list(u), list(y))
    assert family.error(listed) < 1e-6
    groups = np.repeat(list("fedcba"), 120)
    grouped = family.fixed().fit(np.concatenate(u), np.concatenate(y), groups=groups)
    runs = grouped.predict(np.concatenate(u), groups=groups)
    assert_allclose(runs, np.concatenate(listed.predict(list(u))), atol=1e-9)
    assert listed.score(list(u), list(y)) == pytest.approx(1.0)


@every_family
def test_records_that_each_move_one_input(family):
    def experiment(seed, moving):
        u = np.random.default_rng(seed).uniform(-1, 1, (500, 2)) * moving
        return u[100:], family.plant.simulate(u @ [1, -0.5])[100:]

    u, y = zip(experiment(0, [1, 0]), experiment(1, [0, 1]), strict=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ExcitationWarning)  # products of the two stay unknown
        fitted = family.fixed().fit(list(u), list(y))
    for moving in ([1, 0], [0, 1]):
        assert fitted.score(*experiment(2, moving)) > 1 - 1e-9


@every_search
def test_poor_excitation_gives_a_warning_and_a_finite_fit(family):
    sine = np.sin(0.3 * np.arange(400))
    with pytest.warns(ExcitationWarning, match="single sine"):
        fitted = family.auto().fit(sine, family.plant.simulate(sine))
    assert fitted.score(sine, family.plant.simulate(sine)) > 0.99
    u, y = family.record(400)
    with pytest.warns(ExcitationWarning, match="move together"):
        fitted = family.fixed().fit(np.c_[u, u], y)
    assert fitted.score(np.c_[u, u], y) > 0.99


@every_search
def test_huber_ignores_spikes(family):
    u, y = family.record(noise=0.02)
    clean = family.error(family.auto().fit(u, y))
    y[[100, 333, 470, 702, 950]] += 20 * y.std() * np.array([1, -1, 1, 1, -1])
    assert family.error(family.auto(loss="huber", screen=False).fit(u, y)) < 2 * clean


@every_family
def test_a_much_larger_input_gives_a_warning(family):
    u, y = family.record(300)
    fitted = family.fixed().fit(u, y)
    with pytest.warns(ExtrapolationWarning, match="was fitted on"):
        fitted.predict(5 * u[:20])


@every_family
def test_a_second_fit_forgets_the_first(family):
    other = family.record(300, noise=0.3, seed=5)
    u, y = family.record(300, noise=0.02)
    refitted = family.fixed().fit(pd.DataFrame({"flow": other[0]}), other[1]).fit(u, y)
    assert refitted.model_.parameters == family.fixed().fit(u, y).model_.parameters
    assert not hasattr(refitted, "feature_names_in_")


@every_family
def test_several_outputs(family):
    u, y = family.record(400)
    both = pd.DataFrame({"near": y, "far": 3 - 100 * y})
    fitted = family.fixed().fit(u, both)
    assert_allclose(fitted.predict(u, y_init=both[:30])[30:], both[30:], atol=1e-4)
    for output in both:
        assert any(output in name for name in fitted.model_.parameters)
