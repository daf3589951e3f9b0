"""Nonlinear system identification: models that simulate the plant."""

__version__ = "0.1.0"
