"""The warnings of sysid. Non-convergence is scikit-learn's ``ConvergenceWarning``."""

__all__ = [
    "DataWarning",
    "DivergenceWarning",
    "DriftWarning",
    "ExcitationWarning",
    "ExtrapolationWarning",
    "FeedbackWarning",
    "PoorFitWarning",
    "PrecisionWarning",
    "SamplingWarning",
]


class DataWarning(UserWarning):
    """Some samples are no measurement, and are left out."""


class DivergenceWarning(UserWarning):
    """A simulation ran away, or the model has no steady state to start from."""


class ExtrapolationWarning(UserWarning):
    """The input leaves the range on which the model was fitted."""


class ExcitationWarning(UserWarning):
    """The input does not move enough to determine the model."""


class PoorFitWarning(UserWarning):
    """The fitted model explains little of the output."""


class DriftWarning(UserWarning):
    """The output drifts in a way that the input does not explain, or the plant's gain changes."""


class FeedbackWarning(UserWarning):
    """The input reacts to the output, as it does under a controller."""


class PrecisionWarning(UserWarning):
    """C code in single precision strays far from the model, or could not be compared with it."""


class SamplingWarning(UserWarning):
    """The time index has gaps or uneven steps."""
