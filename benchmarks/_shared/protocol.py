"""The benchmarks' measure of error. It needs only NumPy, so the peers are scored by it too."""

import numpy as np


def rmse(simulated, measured):
    """Return the error over all outputs; infinite for a simulation that diverged."""
    with np.errstate(all="ignore"):
        error = np.sqrt(np.mean((np.reshape(simulated, measured.shape) - measured) ** 2))
    return float(error) if np.isfinite(error) else np.inf


def free_run_errors(simulate, records, n_init):
    """Show ``simulate(u, y_init)`` the first outputs of each record, and score it on the rest."""
    return [rmse(simulate(u, y[:n_init])[n_init:], y[n_init:]) for u, y in records]
