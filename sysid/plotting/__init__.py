"""Figures of arrays, models and results. Each returns its Axes, and none calls ``show``."""

from sysid.plotting._records import plot_convergence, plot_correlation, plot_simulation

__all__ = ["plot_convergence", "plot_correlation", "plot_simulation"]
