import subprocess
import sys
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import OptimizeResult
from scipy.signal import freqz

from sysid import plotting
from sysid.models import IIR, NARMAX, HeatExchanger, Volterra2
from tests.zoo import LOWPASS, MODELS, SPLINE


@pytest.fixture
def ax():
    return Figure().subplots()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().texts]


def test_importing_loads_no_heavy_library():
    code = "import sys, sysid.plotting; print({'matplotlib', 'control'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_without_axes_a_new_figure_is_made():
    figures = [plotting.plot_convergence([3, 2, 1]).figure for _ in range(2)]
    assert figures[0] is not figures[1]
    for figure in figures:
        plt.close(figure)


def test_a_long_record_is_thinned_but_keeps_spikes_gaps_and_band(ax):
    y = np.zeros(200_001)
    y[[12_345, 150_001]], y[60_000:70_000] = (7, -5), np.nan
    assert plotting.plot_simulation(y, 0 * y, band=(y - 1, y + 1), dt=0.5, ax=ax) is ax
    time, drawn = ax.lines[0].get_data()
    assert len(time) < 5000
    assert (time[np.nanargmax(drawn)], np.nanmin(drawn), time[-1]) == (12_345 / 2, -5, 100_000)
    assert np.isnan(drawn[(time > 30_100) & (time < 34_900)]).all()
    assert (ax.dataLim.y0, ax.dataLim.y1) == (-6, 8)


def test_samples_between_gaps_get_a_marker(ax):
    plotting.plot_simulation([1, np.nan, 2, np.nan, 3, 4], [0, 0, 0, np.inf, 0, 0], ax=ax)
    assert ax.lines[0].get_markevery() == [True, False, True, False, False, False]


def test_correlations_outside_the_band_stand_out(ax):
    plotting.plot_correlation([0, 1, 2], [0.05, -0.3, 0.15], [0.1, 0.1, 0.2], ax=ax)
    first, second, third = map(tuple, ax.collections[-1].get_facecolors())
    assert first == third != second


def test_convergence_takes_results_histories_and_repeated_runs(ax):
    runs = {"one": OptimizeResult(history=np.array([np.inf, 4, 2])), "_many": [[9, 1], [5], [7, 6]]}
    plotting.plot_convergence(runs, optimum=0.5, ax=ax)
    assert_array_equal(ax.lines[0].get_data(), [[1, 2, 3], [np.nan, 4, 2]])
    assert_array_equal(ax.lines[1].get_ydata(), [7, 5])
    assert (legend(ax), ax.get_yscale()) == (["one", "_many", "optimum"], "log")


@pytest.mark.parametrize("history", [[1.0, -2.0], [1.01, 1.0], [0.0, 0.0], [np.inf, np.inf]])
def test_costs_that_do_not_suit_a_logarithm_get_a_linear_axis(history, ax):
    assert plotting.plot_convergence(history, ax=ax).get_yscale() == "linear"


def test_kernels_show_their_values(ax):
    model = Volterra2(0, [1, -2], [[3, 4], [0, 5]])
    plotting.plot_kernel(SimpleNamespace(model_=model), ax=ax)
    assert_array_equal(ax.containers[0].markerline.get_data(), [[0, 1], [1, -2]])
    mesh = plotting.plot_kernel(model, 2, ax=Figure().subplots()).collections[0]
    assert mesh.get_array().tolist() == [[3, 4], [None, 5]]


def test_the_static_curve_of_a_block_model_is_its_nonlinearity(ax):
    x, y = (
        plotting.plot_static_curve(MODELS["hammerstein of two inputs"], input="u2", ax=ax)
        .lines[0]
        .get_data()
    )
    assert (x[0], x[-1]) == (-1, 1)
    assert_allclose(y, SPLINE(x))


def test_the_static_curve_of_a_recursion_is_its_steady_state(ax):
    model = NARMAX({"y[k-1]^2": 1.0, "u[k]": 1.0})
    x, y = plotting.plot_static_curve(model, span=(-0.5, 0.51), ax=ax).lines[0].get_data()
    assert_allclose(y[x < 0.25], 0.5 - np.sqrt(0.25 - x[x < 0.25]), atol=1e-9)
    assert np.isnan(y[x > 0.25]).all()


@pytest.mark.parametrize(
    "model", [LOWPASS, NARMAX({"y[k-1]": 0.9, "y[k-2]": -0.4, "u[k-4]": 0.3, "u[k-5]": 0.2})]
)
def test_poles_and_zeros_are_the_roots(model, ax):
    _, poles, zeros = plotting.plot_poles_zeros(model, ax=ax).lines
    assert_allclose(np.sort(poles.get_xydata() @ [1, 1j]), np.sort(np.roots([1, -0.9, 0.4])))
    assert_allclose(zeros.get_xydata(), [[-2 / 3, 0]])


@pytest.mark.parametrize(
    ("model", "b", "a"),
    [
        (HeatExchanger([0, 1, 2], dt=0.1), [0, -6.5306 * 3, 5.5652 * 3], [1, -1.608, 0.6385]),
        (IIR([0] * 9 + [1], [1, -1], dt=0.1), [0] * 9 + [1], [1, -1]),
    ],
)
def test_bode_equals_freqz(model, b, a, ax):
    frequency, gain = plotting.plot_bode(model, 0.5, ax=ax).lines[0].get_data()
    phase = np.radians(ax.figure.axes[1].lines[0].get_ydata())
    assert_allclose(10 ** (gain / 20) * np.exp(1j * phase), freqz(b, a, frequency, fs=10)[1])
    assert np.abs(np.diff(phase)).max() < 1


@pytest.mark.parametrize(
    "name", ["gain", "fitted wiener", "fitted multi-output", "narmax of two outputs"]
)
def test_every_kind_of_model_can_be_drawn(name):
    figures = plotting.plot_static_curve, plotting.plot_poles_zeros, plotting.plot_bode
    for plot, ax in zip(figures, Figure().subplots(3), strict=True):
        plot(MODELS[name], output=MODELS[name].output_names[-1], ax=ax)
        assert np.isfinite(ax.lines[-1].get_xydata()).all()


def test_names_stay_text():
    name, axes = r"$\nonsense{$", Figure().subplots(5)
    model = IIR([1], [1, -0.5], input_names=[name], units={"y": "$^$"})
    plotting.plot_simulation([1, 2], {name: [1, 2]}, name="$", unit="^$", ax=axes[0])
    plotting.plot_correlation([0], [1], 0.1, title=name, ax=axes[1])
    plotting.plot_convergence({name: [0.0]}, ax=axes[2])
    plotting.plot_static_curve(model, ax=axes[3])
    plotting.plot_bode(model, ax=axes[4])
    texts = [text.get_text() for text in axes[0].figure.findobj(Text)]
    assert sum(r"\$\nonsense{\$" in text for text in texts) == 5
    assert not any("$" in text.replace(r"\$", "") for text in texts if "mathdefault" not in text)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: plotting.plot_simulation([1, 2], [1]), "equally long"),
        (lambda: plotting.plot_simulation(None, np.ones((3, 2))), "one at a time"),
        (lambda: plotting.plot_convergence(OptimizeResult(x=1.0)), "no history"),
        (lambda: plotting.plot_kernel(LOWPASS), "Only a Volterra"),
        (lambda: plotting.plot_kernel(MODELS["volterra2"], 3), "1 or 2"),
        (lambda: plotting.plot_bode("model"), "fitted estimator"),
        (lambda: plotting.plot_bode(LOWPASS, input="flow"), r"one of \['u'\]"),
        (lambda: plotting.plot_static_curve(LOWPASS, block=1), "block must be 0"),
        (lambda: plotting.plot_static_curve(LOWPASS, span=(1, 0)), "low, high"),
    ],
)
def test_bad_input_is_refused_before_a_figure_is_made(draw, message):
    before = plt.get_fignums()
    with pytest.raises(ValueError, match=message):
        draw()
    assert plt.get_fignums() == before
