"""The warnings of sysid. Non-convergence is scikit-learn's ``ConvergenceWarning``."""

__all__ = ["DivergenceWarning", "ExcitationWarning", "ExtrapolationWarning", "PoorFitWarning"]


class DivergenceWarning(UserWarning):
    """A simulation ran away, or the model has no steady state to start from."""


class ExtrapolationWarning(UserWarning):
    """The input leaves the range on which the model was fitted."""


class ExcitationWarning(UserWarning):
    """The input does not move enough to determine the model."""


class PoorFitWarning(UserWarning):
    """The fitted model explains little of the output."""
