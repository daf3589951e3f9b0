"""Methods that move one point."""

from sysid._core.pickling import old_name

__getattr__ = old_name  # for pickles of the first release
