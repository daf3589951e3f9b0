"""Choosing among the families, and averaging them."""

from sysid._core.pickling import old_name

__getattr__ = old_name  # for pickles of the first release
