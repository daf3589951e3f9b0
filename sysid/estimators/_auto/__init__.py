"""Choosing among the families, and averaging them."""
