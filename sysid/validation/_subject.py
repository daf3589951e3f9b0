"""From whatever the user wants validated to its model and its records."""

from typing import Any

from sklearn.utils.validation import check_is_fitted

from sysid._core.records import Record, is_record_list
from sysid._engine.inference.uncertainty import Uncertainty
from sysid.estimators._base import Estimator, uncertainty_of
from sysid.estimators._reading import read_for
from sysid.estimators._scorer import innermost
from sysid.models._base.simulation import checked_inputs
from sysid.models._model import Model


def subject(given: Any, u: Any, y: Any, groups: Any) -> tuple[Uncertainty, list[Record]]:
    """Return the innermost model with its uncertainty, and the records as it sees them."""
    if isinstance(given, Model):
        for frame in (part for part in (u if is_record_list(u) else [u]) if hasattr(part, "iloc")):
            checked_inputs(given, frame)  # refuses columns with other names
        return Uncertainty.exact(given), read_for(given, u, y, groups).records
    estimator, u = innermost(given, u)
    if hasattr(estimator, "get_params") and not isinstance(estimator, type):
        check_is_fitted(estimator)
    if not isinstance(estimator, Estimator):
        raise TypeError(f"validate needs a fitted sysid estimator or a model, not {estimator!r}.")
    return uncertainty_of(estimator), read_for(estimator, u, y, groups).records
