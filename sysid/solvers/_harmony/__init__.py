"""Harmony search and its variants."""
