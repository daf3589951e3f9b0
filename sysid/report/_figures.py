"""The report's figures, as images inside the page."""

import base64
import io
import warnings
from collections.abc import Callable
from functools import partial

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sysid._core.metrics import startup_length
from sysid.plotting import plot_simulation
from sysid.report._holdout import count
from sysid.report._html import Markup, tag
from sysid.report._outcome import Outcome
from sysid.report._wording import printable
from sysid.validation import ResidualTest
from sysid.validation._results import runs_to_draw

# Text stays text, so that the browser finds a font for any script.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "sysid", "font.size": 9, "text.usetex": False}
_WIDE, _NARROW, _SMALL = (9.0, 3.2), (4.0, 2.8), (3.4, 2.1)


def simulation(outcome: Outcome, output: int) -> Markup:
    """Return measured against simulated, drawn once for wide screens and once for narrow ones."""
    draw, name = partial(_draw_simulation, outcome, output), outcome.model.output_names[output]
    return tag(
        "picture",
        tag("source", media="(max-width: 600px)", srcset=_image(draw, _NARROW)),
        tag("img", src=_image(draw, _WIDE), alt=f"Measured and simulated {name}"),
    )


def correlation(test: ResidualTest) -> Markup:
    caption = f"{test.name}: {'passed' if test.passed else 'failed'}"
    image = _image(lambda ax: test.plot(ax).set_title(""), _SMALL)
    return tag("figure", tag("img", src=image, alt=caption), tag("figcaption", caption))


def _draw_simulation(outcome: Outcome, output: int, ax: Axes) -> None:
    found, name = outcome.validation, outcome.model.output_names[output]
    measured, (runs, band) = found.measured[:, output], runs_to_draw(found, name)
    plot_simulation(
        measured,
        runs,
        band=band,
        dt=found.dt,
        name=printable(name),
        unit=printable(found.units.get(name, "")),
        ax=ax,
    )
    step, first = found.dt or 1.0, 0
    for length in (count([piece]) for piece in outcome.split.test):
        ax.axvspan(step * first, step * (first + startup_length(length)), color="0.93", zorder=0)
        first += length
    if found.dt:
        ax.set_xlabel("time (s)")
    if span := np.nanmax(measured) - np.nanmin(measured):  # a runaway must not flatten the data
        low, high = ax.get_ylim()
        ax.set_ylim(max(low, np.nanmin(measured) - span), min(high, np.nanmax(measured) + span))


def _image(draw: Callable[[Axes], object], size: tuple[float, float]) -> str:
    with mpl.rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.simplefilter("ignore")  # of glyphs that only the browser needs
        figure, file = Figure(figsize=size, layout="constrained"), io.BytesIO()
        draw(figure.add_subplot())
        figure.savefig(file, format="svg", metadata={"Date": None, "Creator": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(file.getvalue()).decode()}"
