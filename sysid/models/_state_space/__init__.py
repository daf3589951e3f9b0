"""Models with hidden states."""

from sysid.models._state_space import export, neural_export  # noqa: F401 (register the families)
