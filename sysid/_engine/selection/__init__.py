"""Choosing among fits of different structures."""
