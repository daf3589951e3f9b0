"""Weighted means of models of any families."""

from sysid.models._ensemble import export  # noqa: F401 (registers the family)
