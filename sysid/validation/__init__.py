"""What the data shows without a model, and whether a model can be trusted."""

from sysid._core.findings import Finding
from sysid._engine.inference.own_start import Errors
from sysid.validation._advice import Advice
from sysid.validation._advise import advise
from sysid.validation._frequency.measure import frequency_response
from sysid.validation._frequency.result import FrequencyResponse
from sysid.validation._results import InputRange, ResidualTest, Validation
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
