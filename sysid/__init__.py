"""Nonlinear system identification: models that simulate the plant.

Names are resolved at first use, because scikit-learn, pandas and control are slow to import.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sysid._core.pickling import _restore  # noqa: F401 (pickles name it here)

if TYPE_CHECKING:
    from sysid import (
        datasets,
        estimators,
        exceptions,
        extend,
        models,
        plotting,
        signals,
        solvers,
        studies,
    )
    from sysid.datasets import read_table
    from sysid.estimators import (
        AutoEstimator,
        GreyBoxEstimator,
        HammersteinEstimator,
        HammersteinWienerEstimator,
        IIREstimator,
        NARMAXEstimator,
        NeuralStateSpaceEstimator,
        ProcessEstimator,
        StateSpaceEstimator,
        VolterraEstimator,
        WienerEstimator,
        WienerHammersteinEstimator,
        simulation_scorer,
    )
    from sysid.models import load
    from sysid.validation import advise, frequency_response, validate

__version__ = "0.1.0"

__all__ = [
    "AutoEstimator",
    "GreyBoxEstimator",
    "HammersteinEstimator",
    "HammersteinWienerEstimator",
    "IIREstimator",
    "NARMAXEstimator",
    "NeuralStateSpaceEstimator",
    "ProcessEstimator",
    "StateSpaceEstimator",
    "VolterraEstimator",
    "WienerEstimator",
    "WienerHammersteinEstimator",
    "advise",
    "datasets",
    "estimators",
    "exceptions",
    "extend",
    "frequency_response",
    "load",
    "models",
    "plotting",
    "read_table",
    "signals",
    "simulation_scorer",
    "solvers",
    "studies",
    "validate",
]

_HOMES = {
    **{name: "estimators" for name in __all__ if name.endswith(("Estimator", "scorer"))},
    "advise": "validation",
    "frequency_response": "validation",
    "load": "models",
    "read_table": "datasets",
    "validate": "validation",
}

if not TYPE_CHECKING:  # or type checkers would accept any misspelt name

    def __getattr__(name: str) -> Any:
        if name in _HOMES:
            return getattr(import_module(f"sysid.{_HOMES[name]}"), name)
        if name in __all__ or name == "validation":
            return import_module(f"sysid.{name}")
        raise AttributeError(f"module 'sysid' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
