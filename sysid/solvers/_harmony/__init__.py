"""Harmony search and its variants."""

from sysid._core.pickling import old_name

__getattr__ = old_name  # for pickles of the first release
