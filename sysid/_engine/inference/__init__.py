"""How precise a fit is: covariance, bands and the summary."""
