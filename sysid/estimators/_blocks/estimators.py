"""Estimation of filters, alone and in series with static nonlinearities."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, TypeAlias

import numpy as np

from sysid._core.arguments import Auto, each, is_auto, one_of, whole, whole_or_auto
from sysid._core.typing import Mask
from sysid._engine.data.checks import require_samples
from sysid._engine.data.dead_time import is_sinusoidal
from sysid._engine.data.task import Task
from sysid._engine.fitting.bounds import Bounds
from sysid._engine.fitting.refine import Fit, without_idle_integrator
from sysid._engine.fitting.solve import Settings
from sysid.estimators._base import FamilyEstimator
from sysid.estimators._blocks.arrangement import KINDS, Linear, SearchBlock, assemble, curve_of
from sysid.estimators._blocks.block_starts import (
    hammerstein_search,
    hammerstein_wiener_search,
    wiener_search,
)
from sysid.estimators._blocks.linear_search import linear_search
from sysid.estimators._blocks.search import ChainSearch, CurveSpec, FilterSpec
from sysid.estimators._blocks.wiener_hammerstein import wiener_hammerstein_search
from sysid.models._blocks.chain import Chain
from sysid.models._blocks.curves import Polynomial
from sysid.models._blocks.limits import Limited
from sysid.models._blocks.static import Static
from sysid.models._blocks.user_units import redundant
from sysid.models._model import Model
from sysid.models._terms.terms import MAX_LAG, MAX_TERMS

MAX_ORDER, MAX_NUMERATOR, MAX_DEGREE = 50, 1000, 200
# Most of a search runs on this many samples; only its last steps see more.
_FIRST_LOOK = 6000

Count: TypeAlias = int | Auto
Spec: TypeAlias = FilterSpec | CurveSpec


def _filter_spec(na: Any, nb: Any, delay: Any, n_inputs: int) -> FilterSpec:
    delays = None
    if not is_auto(delay):
        given = each(delay, "delay", n_inputs, "input")
        delays = tuple(whole(d, "delay", 0, MAX_LAG, "'auto' or ") for d in given)
    return FilterSpec(
        whole_or_auto(na, "na", 0, MAX_ORDER), whole_or_auto(nb, "nb", 1, MAX_NUMERATOR), delays
    )


def _curve_spec(nonlinearity: Any, degree: Any) -> CurveSpec:
    if isinstance(nonlinearity, Static):
        return CurveSpec(*curve_of(nonlinearity))
    size = whole_or_auto(degree, "degree", 1, MAX_DEGREE)
    if nonlinearity in KINDS.values():
        kind = nonlinearity
    else:
        kind = KINDS.get(one_of(nonlinearity, "nonlinearity", ("auto", *KINDS)))
    if kind is not None and issubclass(kind, Limited):
        return CurveSpec(kind, 0)
    if size is not None and kind in (None, Polynomial):
        return CurveSpec(Polynomial, whole(size, "The degree of a polynomial", 1, 20))
    return CurveSpec(kind, size)


@dataclass(eq=False, repr=False)
class ChainEstimator(FamilyEstimator):
    """What the estimators of chains share. They all minimise the free-run (output) error."""

    _intercept: ClassVar[bool] = True

    @abstractmethod
    def _specs(self, n_inputs: int) -> list[Spec]:
        """Return what the user fixed of each block."""

    @abstractmethod
    def _search(self, task: Task, specs: Any) -> ChainSearch:
        """Return a search with its first fits."""

    def _prepare(self, task: Task) -> Task:
        self._specs(task.n_inputs)
        centred = not task.at_rest and self._intercept
        return task if centred else replace(task, scaling=task.scaling.uncentred())

    def _smallest(self, task: Task) -> Fit:
        blocks: list[SearchBlock] = []
        width = task.n_inputs
        for spec in self._specs(width):
            if isinstance(spec, FilterSpec):
                na, nb, delays = spec.nearest(0, 1, (0,) * width)
                blocks.append(Linear(np.zeros(na), np.zeros((width, nb)), 0.0, delays))
                width = 1
            else:
                blocks.append([Polynomial(np.eye(max(spec.degree or 1, 1) + 1)[1])] * width)
        return assemble(blocks, task, self._intercept)

    def _constant(self, task: Task) -> Model | None:
        model = self._smallest(task).model
        assert task.context.training is not None
        centred = replace(model.scaling, y_offset=task.context.training.y_mean)
        return (
            task.model(type(model), model.structure, model.theta, centred)
            if self._intercept
            else None
        )

    def _identify(self, task: Task) -> Fit:
        smallest = self._smallest(task)
        structure = smallest.model.structure
        if smallest.size > MAX_TERMS:
            raise ValueError(
                f"The model would have {smallest.size} parameters; the limit is {MAX_TERMS}. "
                "Lower nb or the degree, or leave out inputs."
            )
        require_samples(task, max(smallest.size, 3), structure.max_lag + len(structure.hidden))
        brief, full = task.excerpt(min(_FIRST_LOOK, task.search_samples), 2), task.excerpt()
        specs = self._specs(task.n_inputs)
        for index, spec in enumerate(specs if is_sinusoidal(task) else ()):
            if isinstance(spec, FilterSpec) and not spec.delays:
                specs[index] = spec._replace(delays=(0,) * task.n_inputs)
        search = self._search(brief, specs)
        return without_idle_integrator(
            (search if brief is task else search.moved_to(full)).finish()
        )

    def _fit_task(self, task: Task, bounds: Bounds, settings: Settings) -> Fit:
        fit = super()._fit_task(task, bounds, settings)
        if fit.limits is None:
            return fit
        # A solver may let two limits cross, which the block ignores but their bounds do not.
        theta, names = np.array(fit.model.theta), fit.model._names()
        for index in (i for i, name in enumerate(names) if name and name.startswith("lower")):
            theta[index : index + 2].sort()
            if not np.array_equal(theta, np.clip(theta, *fit.limits)):
                raise ValueError(
                    f"The fit put {names[index]} above {names[index + 1]}; bound both."
                )
        return replace(fit, model=fit.model._with(theta))

    def _free_in_user_units(self, model: Model) -> Mask:
        assert isinstance(model.structure, Chain)
        at_rest = self.initial_state == "rest"
        free = ~redundant(model.structure, model.theta, offset_form=True, at_rest=at_rest)
        free[-2:] &= self._intercept
        return free


@dataclass(eq=False, repr=False)
class IIREstimator(ChainEstimator):
    """Fits a linear filter by its output error.

    Parameters
    ----------
    na, nb
        The number of poles, and of numerator coefficients.
    delay
        The lag of the first numerator coefficient, or a list with one for each input.
    fit_intercept
        Whether the output has an offset.
    stable
        Whether the poles must lie inside the unit circle.

    Notes
    -----
    The other arguments and the attributes are those of `Estimator`.
    """

    na: Count = "auto"
    nb: Count = "auto"
    delay: Count | Sequence[int] = "auto"
    fit_intercept: bool = True
    stable: bool = True

    @property
    def _intercept(self) -> bool:  # type: ignore[override]
        return bool(self.fit_intercept)

    def _specs(self, n_inputs: int) -> list[Spec]:
        return [_filter_spec(self.na, self.nb, self.delay, n_inputs)]

    def _prepare(self, task: Task) -> Task:
        return replace(super()._prepare(task), stable=bool(self.stable))

    def _search(self, task: Task, specs: Any) -> ChainSearch:
        return linear_search(task, specs[0], self._intercept)


@dataclass(eq=False, repr=False)
class HammersteinEstimator(ChainEstimator):
    """Fits a static nonlinearity on each input, followed by a filter.

    Parameters
    ----------
    nonlinearity
        "polynomial", "spline", "piecewise_linear", "saturation" or "dead_zone"; a static block
        stands for its kind and size. "auto" tries them all, or means a polynomial if ``degree``
        is given.
    degree
        The degree of a polynomial, or the number of intervals between knots.
    na, nb, delay
        As for `IIREstimator`.

    Notes
    -----
    The other arguments and the attributes are those of `Estimator`.
    """

    nonlinearity: str | Static = "auto"
    degree: Count = "auto"
    na: Count = "auto"
    nb: Count = "auto"
    delay: Count | Sequence[int] = "auto"

    def _specs(self, n_inputs: int) -> list[Spec]:
        curve = _curve_spec(self.nonlinearity, self.degree)
        return [curve, _filter_spec(self.na, self.nb, self.delay, n_inputs)]

    def _search(self, task: Task, specs: Any) -> ChainSearch:
        return hammerstein_search(task, *specs)


@dataclass(eq=False, repr=False)
class WienerEstimator(ChainEstimator):
    """Fits a filter followed by a static nonlinearity. See `HammersteinEstimator`."""

    nonlinearity: str | Static = "auto"
    degree: Count = "auto"
    na: Count = "auto"
    nb: Count = "auto"
    delay: Count | Sequence[int] = "auto"

    def _specs(self, n_inputs: int) -> list[Spec]:
        linear = _filter_spec(self.na, self.nb, self.delay, n_inputs)
        return [linear, _curve_spec(self.nonlinearity, self.degree)]

    def _search(self, task: Task, specs: Any) -> ChainSearch:
        return wiener_search(task, *specs)


@dataclass(eq=False, repr=False)
class HammersteinWienerEstimator(ChainEstimator):
    """Fits a filter between two static nonlinearities.

    The arguments are those of `HammersteinEstimator`; ``nonlinearity`` and ``degree`` may be
    pairs, for the input's block and the output's.
    """

    nonlinearity: str | Static | Sequence[str | Static] = "auto"
    degree: Count | Sequence[Count] = "auto"
    na: Count = "auto"
    nb: Count = "auto"
    delay: Count | Sequence[int] = "auto"

    def _specs(self, n_inputs: int) -> list[Spec]:
        kinds = each(self.nonlinearity, "nonlinearity", 2, "static block")
        first, last = map(_curve_spec, kinds, each(self.degree, "degree", 2, "static block"))
        return [first, _filter_spec(self.na, self.nb, self.delay, n_inputs), last]

    def _search(self, task: Task, specs: Any) -> ChainSearch:
        return hammerstein_wiener_search(task, *specs)


@dataclass(eq=False, repr=False)
class WienerHammersteinEstimator(ChainEstimator):
    """Fits a static nonlinearity between two filters.

    The arguments are those of `HammersteinEstimator`; ``na``, ``nb`` and ``delay`` may be pairs,
    for the two filters. A dead time passes through a static block, so the model has all of it
    in its first filter.
    """

    nonlinearity: str | Static = "auto"
    degree: Count = "auto"
    na: Count | Sequence[Count] = "auto"
    nb: Count | Sequence[Count] = "auto"
    delay: Count | Sequence[Count] = "auto"

    def _specs(self, n_inputs: int) -> list[Spec]:
        na, nb = each(self.na, "na", 2, "filter"), each(self.nb, "nb", 2, "filter")
        delay: Any = self.delay
        if np.ndim(delay):
            parts = [whole_or_auto(d, "delay", 0) for d in each(delay, "delay", 2, "filter")]
            delay = "auto" if None in parts else sum(filter(None, parts))
        curve = _curve_spec(self.nonlinearity, self.degree)
        return [
            _filter_spec(na[0], nb[0], delay, n_inputs),
            curve,
            _filter_spec(na[1], nb[1], 0, 1),
        ]

    def _search(self, task: Task, specs: Any) -> ChainSearch:
        return wiener_hammerstein_search(task, *specs)
