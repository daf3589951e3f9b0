"""What the data shows without a model, and whether a model can be trusted."""

from sysid.validation._advice import Advice, Finding
from sysid.validation._advise import advise
from sysid.validation._frequency.measure import frequency_response
from sysid.validation._frequency.result import FrequencyResponse
from sysid.validation._results import Errors, InputRange, ResidualTest, Validation
from sysid.validation._validate import validate

__all__ = [
    "Advice",
    "Errors",
    "Finding",
    "FrequencyResponse",
    "InputRange",
    "ResidualTest",
    "Validation",
    "advise",
    "frequency_response",
    "validate",
]
