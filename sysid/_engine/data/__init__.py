"""The data of a fit: excerpts, dead times and checks."""
