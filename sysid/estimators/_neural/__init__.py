"""Estimation of neural state-space models."""
