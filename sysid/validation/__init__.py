"""Whether data can give a model, and whether a model can be trusted."""

from sysid.validation._advice import Advice, Finding
from sysid.validation._advise import advise
from sysid.validation._results import Errors, InputRange, ResidualTest, Validation
from sysid.validation._validate import validate

__all__ = [
    "Advice",
    "Errors",
    "Finding",
    "InputRange",
    "ResidualTest",
    "Validation",
    "advise",
    "validate",
]
