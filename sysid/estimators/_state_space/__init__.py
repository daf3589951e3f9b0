"""Estimation of models with hidden states."""
