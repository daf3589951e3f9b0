"""The ``sysid`` command. Its modules import the library late, so that ``--help`` is quick."""

from sysid.cli._main import main

__all__ = ["main"]
