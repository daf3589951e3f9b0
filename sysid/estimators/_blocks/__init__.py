"""Estimation of filters, alone and in series with static curves."""
