"""Bode plots over measurements, and step responses."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.signal import freqz, lfilter

from sysid.models import IIR, Hammerstein, Polynomial
from sysid.plotting import plot_bode, plot_step
from sysid.signals import multisine
from sysid.validation import frequency_response
from tests.models.exports import stacked
from tests.zoo import LOWPASS, MODELS, TWO_INPUTS

LATE = IIR([0] * 12 + [0.5], [1, -0.5], dt=0.1)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def measure(model, **options):
    width = len(model.input_names)
    u = multisine(512, period=128, n_channels=width, random_state=0)
    return frequency_response(u, model.simulate(u), period=128, **options)


def drawn(gain, phase, label):
    index = [line.get_label() for line in gain.lines].index(label)
    frequency, decibels = gain.lines[index].get_data()
    return frequency, 10 ** (decibels / 20), phase.lines[index].get_ydata()


@pytest.mark.parametrize("dt", [0.1, None])
def test_a_model_lies_over_its_measurement_in_hertz(dt):
    gain = plot_bode(LATE, measured=measure(LATE, dt=dt))
    _, phase = gain.figure.axes
    assert phase.get_position().y1 < gain.get_position().y0
    assert phase.get_xlabel() == "frequency (Hz)"
    for label in ("model", "measured"):
        frequency, size, degrees = drawn(gain, phase, label)
        expected = freqz([0.5], LATE.a, frequency, fs=10)[1]
        assert_allclose(size, np.abs(expected))
        assert_allclose(degrees, np.angle(expected, deg=True) - 360 * 1.2 * frequency)


def test_a_later_call_adds_to_the_same_panels():
    gain = measure(LOWPASS).plot()
    assert plot_bode(LOWPASS, ax=gain) is gain
    assert len(gain.figure.axes) == 2
    assert {"measured", "model"} <= {text.get_text() for text in gain.get_legend().texts}


def test_several_paths_get_a_grid():
    model = stacked(TWO_INPUTS, IIR([[0, 1], [2, 0]], [1, -0.5]))
    axes = measure(model).plot(model, ax=Figure().subplots(4, 2))
    assert axes[2, 1].get_title("left") == f"u2 to {model.output_names[1]}"
    for label in ("model", "measured"):
        frequency, size, _ = drawn(*axes[2:, 1], label)
        assert_allclose(size, np.abs(freqz([2], [1, -0.5], frequency, fs=1)[1]))
    axes = plot_step(model, input=None, output=None, ax=Figure().subplots(2, 2))
    assert axes[1, 1].lines[0].get_ydata()[-1] == pytest.approx(4, rel=0.02)


@pytest.mark.parametrize("a", [[1, -0.9, 0.4], [1, -1.8, 0.8], [1, -1.05], [1, -1, 1], [1]])
def test_the_step_response_of_a_filter_is_that_of_lfilter(a):
    b = [0] * 40 + [0.3, 0.2]
    ax = plot_step(IIR(b, a, offset=3, dt=2.0), 0.7, ax=Figure().subplots())
    time, change = ax.lines[0].get_data()
    assert 45 < len(time) < 200
    assert_allclose(time, 2 * np.arange(len(time)))
    assert_allclose(change, lfilter(b, a, np.ones(len(time))), atol=1e-9)


def test_a_nonlinear_model_steps_both_ways():
    model, (first, second) = Hammerstein(Polynomial([0, 0, 1]), LOWPASS), Figure().subplots(2)
    up, down, _ = plot_step(model, 1.0, ax=first).lines
    assert_allclose([up.get_ydata()[-1], down.get_ydata()[-1]], [1.25, -0.75], rtol=0.02)
    time, change = plot_step(model, 1.0, size=2, duration=60, ax=second).lines[0].get_data()
    assert_allclose([time[-1], change[-1]], [60, 8])


def test_names_stay_text():
    model = IIR([1], [1, -0.5], input_names=["$^$"], output_names=["$_$"])
    ax = plot_step(model, ax=Figure().subplots())
    assert (ax.get_title("left"), ax.get_ylabel()) == (r"step of 1 in \$^\$", r"change in \$_\$")


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: plot_bode(LOWPASS, measured=np.ones(3)), "must come from"),
        (lambda: plot_bode(None), "Pass a model"),
        (lambda: plot_bode(TWO_INPUTS, measured=measure(LOWPASS)), "has the signal u1"),
        (lambda: plot_bode(TWO_INPUTS, input=None, ax=Figure().subplots()), "2 by 2 Axes"),
        (lambda: plot_step(LOWPASS, duration=-1), "duration must be"),
        (lambda: plot_step(LOWPASS, size=[]), "size must be"),
        (lambda: plot_step(MODELS["gain"], output="flow"), r"one of \['y'\]"),
    ],
)
def test_bad_input_is_refused_before_a_figure_is_made(draw, message):
    with pytest.raises(ValueError, match=message):
        draw()
    assert not plt.get_fignums()
