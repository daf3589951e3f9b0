"""Real records from many fields, in the folder ``panel`` of ``SYSID_DATA``, and their measure."""

import os
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np

#: The outputs that a simulation is given to start from.
N_INIT = 20
#: An error above this, or one that is not finite, counts as this.
FAILED = 2.0


class Split(NamedTuple):
    u_train: np.ndarray
    y_train: np.ndarray
    u_test: np.ndarray
    y_test: np.ndarray

    def within_training(self, backwards=False):
        """Split the training part again, to make choices on: 70% to fit, and 30% to judge."""
        cut = int((0.3 if backwards else 0.7) * len(self.u_train))
        first, last = ((self.u_train[own], self.y_train[own]) for own in np.s_[:cut, cut:])
        return Split(*last, *first) if backwards else Split(*first, *last)

    def error(self, simulated):
        """Return the root mean square error after the start, in standard deviations of training."""
        with np.errstate(all="ignore"):
            errors = (np.reshape(simulated, self.y_test.shape) - self.y_test) / self.y_train.std(0)
            return float(np.fmin(np.sqrt(np.mean(errors[N_INIT:] ** 2)), FAILED))


def load_panel():
    """Return each record's split by its name."""
    paths = sorted(Path(os.environ.get("SYSID_DATA", ""), "panel").glob("*.npz"))
    if not paths:
        sys.exit("Set SYSID_DATA to a folder that holds the panel of records in panel/*.npz.")
    return {path.stem: _read(path) for path in paths}


def _read(path):
    with np.load(path) as file:
        arrays = [file[name].astype(float) for name in Split._fields]
    return Split(*(own.reshape(len(own), -1) for own in arrays))
