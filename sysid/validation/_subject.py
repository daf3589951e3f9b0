"""From whatever the user wants validated to the estimator that holds its model."""

from typing import Any

from sklearn.utils.validation import check_is_fitted

from sysid._core.records import Record, is_record_list
from sysid._core.typing import Array
from sysid._engine.inference.uncertainty import Uncertainty
from sysid.estimators._fitted import FittedModel
from sysid.estimators._scorer import innermost
from sysid.models._model import Model
from sysid.models._terms.narmax import NARMAX


class BareModel(FittedModel):
    """A model that comes without its estimator, and so is taken as exact."""

    def fit(self, model: Model) -> "BareModel":
        self.model_, self._uncertainty = model, Uncertainty.exact(model)
        self.n_features_in_ = len(model.input_names)
        return self

    def _ahead(self, record: Record, steps: int) -> Array:
        if isinstance(self.model_, NARMAX):
            return self.model_._predict_ahead(record.u, record.y, steps)
        return super()._ahead(record, steps)


def subject(estimator: Any, u: Any) -> tuple[FittedModel, Any]:
    """Return the innermost estimator, and the input as it sees it."""
    parts = u if is_record_list(u) else [u]
    if isinstance(estimator, Model):
        for frame in (part for part in parts if hasattr(part, "iloc")):
            estimator._inputs(frame)  # refuses columns with other names
        return BareModel().fit(estimator), u
    estimator, u = innermost(estimator, u)
    if hasattr(estimator, "get_params") and not isinstance(estimator, type):
        check_is_fitted(estimator)
    if not isinstance(estimator, FittedModel):
        raise TypeError(f"validate needs a fitted sysid estimator or a model, not {estimator!r}.")
    return estimator, u
