"""Models with hidden states."""

from sysid.models._state_space import export  # noqa: F401 (registers the family)
