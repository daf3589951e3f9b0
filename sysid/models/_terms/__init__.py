"""Sums of terms: Volterra series and NARMAX."""
