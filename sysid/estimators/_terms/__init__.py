"""Estimation of Volterra series and NARMAX models."""
