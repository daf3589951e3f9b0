"""Estimation of process models."""
