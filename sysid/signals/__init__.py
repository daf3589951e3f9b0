"""Excitation signals, noise and signal-to-noise ratios."""

from sysid.signals._excitation import aprbs, chirp, multisine, prbs
from sysid.signals._noise import add_noise, snr_db

__all__ = ["add_noise", "aprbs", "chirp", "multisine", "prbs", "snr_db"]
