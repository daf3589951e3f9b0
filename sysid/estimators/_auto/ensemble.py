"""Several fitted estimators as one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

from sklearn.base import clone

from sysid._core.warnings import listening
from sysid._engine.fitting.family import Family
from sysid._engine.fitting.solve import in_turn
from sysid._engine.inference.uncertainty import Uncertainty
from sysid.estimators._auto.roster import shared_arguments
from sysid.estimators._base import Estimator, fitted_attributes, uncertainty_of


@dataclass(eq=False, repr=False)
class EnsembleEstimator(Estimator):
    """The ``best_estimator_`` of an `AutoEstimator` that has averaged several families.

    Attributes
    ----------
    estimators_ : list
        The fitted estimators, the heaviest first.
    """

    estimators: Sequence[Estimator] = ()
    weights: Sequence[float] = ()

    def fit(self, u: Any, y: Any, groups: Any = None) -> Self:
        """Fit each estimator anew, and keep the weights."""
        fresh = (clone(own).set_params(**shared_arguments(self)) for own in self.estimators)
        with listening():
            return self.joining([own.fit(u, y, groups) for own in fresh])

    def joining(self, fitted: list[Estimator]) -> Self:
        """Take estimators that are fitted already."""
        uncertainty = Uncertainty.averaged(list(map(uncertainty_of, fitted)), self.weights)
        result = in_turn([own.result_ for own in fitted])
        names = getattr(fitted[0], "feature_names_in_", None)
        attributes = fitted_attributes(uncertainty.model, result, names)
        self._keep(attributes | {"estimators_": fitted}, uncertainty)
        return self

    def _family(self) -> Family:
        raise TypeError("An ensemble has several families. Use one of its estimators_.")
