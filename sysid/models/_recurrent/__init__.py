"""Recurrent networks: linear filters, gated cells and tanh units in a row."""

from sysid.models._recurrent import export  # noqa: F401
