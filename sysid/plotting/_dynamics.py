"""Figures of how a model moves: kernels, poles and zeros, and the frequency response."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from sysid._core.typing import Array
from sysid.models import IIR, Volterra
from sysid.models._blocks.models import BlockModel, filters_of
from sysid.models._export.equilibrium import equilibrium
from sysid.models._export.linear import Matrices, linearized, transfer_function, trimmed
from sysid.plotting._axes import GREY, add_legend, axes_or_new, literal, whole_numbers
from sysid.plotting._channels import Channel, Path

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_kernel(
    model: Any, order: int = 1, *, input: Channel = 0, output: Channel = 0, ax: "Axes | None" = None
) -> "Axes":
    """Draw a Volterra kernel: the first as stems, the second as a map.

    Parameters
    ----------
    model
        A Volterra model, or an estimator that fitted one.
    order
        1 or 2.
    input, output
        The channels, by name or position. The map shows the products of this input with itself.
    ax
        Where to draw; by default, in a new figure.
    """
    own, channel, _ = Path.select(model, input, output)
    if not isinstance(own, Volterra):
        raise ValueError(f"Only a Volterra model has kernels, not a {type(own).__name__}.")
    if order not in (1, 2) or order > own.order:
        raise ValueError(f"order must be 1{' or 2' * (own.order > 1)}, not {order!r}.")
    kernel, lags = own.kernels[order], own.delay + np.arange(own.memory)
    if len(own.input_names) > 1:
        kernel = kernel[(channel, slice(None)) * order]
    ax, name = axes_or_new(ax, (6.4, 3.5) if order == 1 else (5.0, 4.0)), f"h{order}"
    if len(own.input_names) > 1:
        name += f" of {literal(own.input_names[channel])}"
    if order == 1:
        ax.stem(lags, kernel[lags], basefmt=GREY).markerline.set_markersize(4)
        ax.set(xlabel="lag", ylabel=name)
    else:
        _draw_map(ax, lags, kernel[np.ix_(lags, lags)], name)
    whole_numbers(ax.xaxis)
    return ax


def _draw_map(ax: "Axes", lags: Any, kernel: Array, name: str) -> None:
    size, upper = np.abs(kernel).max() or 1.0, np.where(lags[:, None] <= lags, kernel, np.nan)
    edges = np.r_[lags, lags[-1] + 1] - 0.5
    mesh = ax.pcolormesh(edges, edges, upper, cmap="RdBu_r", vmin=-size, vmax=size)
    ax.set(xlabel="lag j", ylabel="lag i", aspect="equal", ylim=(edges[-1], edges[0]))
    ax.figure.colorbar(mesh, ax=ax, label=f"{name} at lags i, j")
    whole_numbers(ax.yaxis)


def plot_poles_zeros(
    model: Any,
    u0: ArrayLike | None = None,
    *,
    input: Channel = 0,
    output: Channel = 0,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the poles and zeros with the unit circle. Those at the origin, pure delay, are left out.

    A block model shows each of its filters, and any other its linearisation. The arguments are
    those of `plot_bode`.
    """
    filters = _filters(Path.select(model, input, output), u0)
    ax, angle = axes_or_new(ax, (4.8, 4.8)), np.linspace(0.0, 2.0 * np.pi, 361)
    ax.plot(np.cos(angle), np.sin(angle), color=GREY, linewidth=0.8)
    artists = []
    for index, (b, a) in enumerate(filters):
        suffix = f", filter {index + 1}" if len(filters) > 1 else ""
        for label, coefficients, marker in [("poles", a, "x"), ("zeros", b, "o")]:
            if len(roots := np.roots(trimmed(coefficients[None])[0])):
                style = f"C{index}{marker}"
                artists += ax.plot(roots.real, roots.imag, style, mfc="none", label=label + suffix)
    ax.set(xlabel="real part", ylabel="imaginary part")
    ax.set_aspect("equal", adjustable="datalim")
    ax.grid(alpha=0.3)
    add_legend(ax, artists, columns=2)
    return ax


def _filters(path: Path, u0: ArrayLike | None) -> list[tuple[Array, Array]]:
    if isinstance(path.model, BlockModel):
        first, *others = filters_of(path.model)
        return [(np.atleast_2d(first.b)[path.input], first.a), *((f.b, f.a) for f in others)]
    b, a = transfer_function(_linear_system(path, u0))
    return [(b[0], a)]


def _linear_system(path: Path, u0: ArrayLike | None) -> Matrices:
    model, level = path.model, path.level(u0)
    A, B, C, D = linearized(model, level, equilibrium(model, level).state)
    return Matrices(A, B[:, [path.input]], C[[path.output]], D[[path.output]][:, [path.input]])


def plot_bode(
    model: Any,
    u0: ArrayLike | None = None,
    *,
    input: Channel = 0,
    output: Channel = 0,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the gain for small signals, and the phase on a second axis at the right.

    Parameters
    ----------
    model
        A model, or a fitted estimator.
    u0
        The inputs of the operating point; by default, the middle of the training range.
    input, output
        The channels, by name or position.
    ax
        Where to draw; by default, in a new figure.
    """
    path = Path.select(model, input, output)
    angles, response = _frequency_response(_linear_system(path, u0))
    ax, dt, names = axes_or_new(ax), path.model.dt, path.model.input_names
    frequency = angles / (2.0 * np.pi * (dt or 1.0))
    phase = np.degrees(np.unwrap(np.angle(response)))
    with np.errstate(divide="ignore"):
        gain = 20.0 * np.log10(np.abs(response))
    right: Any = ax.twinx()
    ax.semilogx(frequency, gain, color="C0", label="gain")
    right.semilogx(frequency, phase, "--", color="C1", label="phase")
    at = ", ".join(f"{name} = {u:g}" for name, u in zip(names, path.level(u0), strict=True))
    where = "" if isinstance(path.model, IIR) else f", at {literal(at)}"
    ax.set_title(" to ".join(path.labels) + where, loc="left", fontsize="medium")
    ax.set(
        xlabel=f"frequency (cycles per {'unit of time' if dt else 'sample'})", ylabel="gain (dB)"
    )
    ax.set_xlim(frequency[0], frequency[-1])
    right.set_ylabel("phase (degrees, dashed)", color="C1")
    ax.yaxis.label.set_color("C0")
    ax.grid(which="both", alpha=0.3)
    return ax


def _frequency_response(system: Matrices) -> tuple[Array, Any]:
    """Return angles, from below the slowest pole to near the Nyquist limit, and the response."""
    from scipy.linalg import schur, solve_triangular  # slow to import

    A, B, C, D = system
    triangle, basis = schur(A, output="complex")
    poles = np.diag(triangle)
    rates = np.abs(np.log(poles[poles != 0]))
    lowest = min(rates[rates > 1e-7].min(initial=1.0) / 30.0, 0.1 / (len(A) + 1))
    # Even steps let the phase of a dead time unwrap, and the poles' angles catch sharp peaks.
    peaks = np.abs(np.angle(poles[np.abs(np.abs(poles) - 1.0) > 1e-9]))
    even = np.linspace(0.0, np.pi, 4 * len(A) + 100)
    angles = np.unique(np.r_[np.geomspace(lowest, 0.995 * np.pi, 300), even, peaks])
    angles = angles[(angles >= lowest) & (angles <= 0.995 * np.pi)]
    into, out, shifted = basis.conj().T @ B[:, 0], C[0] @ basis, -triangle
    response = np.full(len(angles), D[0, 0], dtype=complex)
    for k, z in enumerate(np.exp(1j * angles) * (1.0 + 1e-14)):  # just off any undamped pole
        np.fill_diagonal(shifted, z - poles)
        response[k] += out @ solve_triangular(shifted, into, check_finite=False)
    return angles, response
