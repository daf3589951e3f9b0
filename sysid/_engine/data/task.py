"""The data of one fit, as the families see it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from sysid._core.records import Record
from sysid._core.typing import Array
from sysid.models._base.context import Context, Scaling, Training
from sysid.models._base.model import build_model
from sysid.models._base.structure import Structure
from sysid.models._model import Model

_Model = TypeVar("_Model", bound=Model)
_Scalar = TypeVar("_Scalar", bound=np.generic)

_FEW_RECORDS = 20


@dataclass(frozen=True, eq=False)
class Task:
    """Records in the user's units, their standard coordinates, and the labels of the model."""

    records: list[Record]
    scaling: Scaling
    context: Context
    #: One-step errors count at 1 and free-run errors at None. In between, a recursion is set
    #: back on the measured outputs after this many samples.
    horizon: int | None = None
    stable: bool = True
    #: A structure is chosen on at most this many samples; its parameters are fitted on all.
    search_samples: int = 20_000

    @classmethod
    def standardized(cls, records: list[Record], context: Context) -> "Task":
        u_mean, u_std, u_min, u_max = channel_statistics([record.u for record in records])
        y_mean, y_std, *_ = channel_statistics([record.y for record in records])
        training = Training(u_min, u_max, y_mean, y_std)
        return cls(
            records, Scaling(u_mean, u_std, y_mean, y_std), replace(context, training=training)
        )

    @property
    def at_rest(self) -> bool:
        return self.context.initial_state == "rest"

    @property
    def n_inputs(self) -> int:
        return len(self.context.input_names)

    @property
    def n_outputs(self) -> int:
        return len(self.context.output_names)

    @cached_property
    def n_samples(self) -> int:
        """The number of measured outputs."""
        return sum(int(np.count_nonzero(y == y)) for _, y in self.records)

    @property
    def output_is_constant(self) -> bool:
        assert self.context.training is not None
        mean = self.context.training.y_mean
        return not any((np.abs(y - mean) > 0).any() for _, y in self.records)

    @cached_property
    def typical_length(self) -> int:
        """The length of the record in which a typical sample lies."""
        lengths = np.array([len(u) for u, _ in self.records])
        return int(lengths @ lengths // lengths.sum())

    @cached_property
    def usual_inputs(self) -> Array:
        """The range (2, m) that holds the middle 90% of each input."""
        return np.quantile(np.vstack([u for u, _ in self.records]), [0.05, 0.95], axis=0)

    @cached_property
    def probe(self) -> tuple[Array, Array]:
        """A stretch of the input to try models on, and its glitches: rare, brief, large jumps."""
        u = max((u for u, _ in self.records), key=len)[:2000]
        rough = u - median_filter(u, (7, 1), mode="mirror")
        limit = np.maximum(8.0 * rough.std(axis=0), self.scaling.u_scale)
        return u, np.where(np.abs(rough) > limit, rough, 0.0)

    @cached_property
    def standard_records(self) -> list[Record]:
        return [Record(self.scaling.inputs(u), self.scaling.outputs(y)) for u, y in self.records]

    def model(
        self,
        family: type[_Model],
        structure: Structure,
        theta: Array,
        scaling: Scaling | None = None,
    ) -> _Model:
        return build_model(family, structure, theta, scaling or self.scaling, self.context)

    def output(self, index: int) -> "Task":
        """Return the task of one of the outputs."""
        records = [Record(u, np.ascontiguousarray(y[:, [index]])) for u, y in self.records]
        scaling, context = self.scaling.output(index), self.context.output(index)
        return replace(self, records=records, scaling=scaling, context=context)

    def one_step(self) -> "Task":
        return self if self.horizon == 1 else replace(self, horizon=1)

    def by_record(self, rows: NDArray[_Scalar]) -> list[NDArray[_Scalar]]:
        """Cut an array with a row for every sample into one per record."""
        return np.split(rows, np.cumsum([len(u) for u, _ in self.records])[:-1])

    def with_outputs(self, outputs: Sequence[Array]) -> "Task":
        records = [Record(u, y) for (u, _), y in zip(self.records, outputs, strict=True)]
        return replace(self, records=records)

    def excerpt(self, limit: int | None = None, pieces: int = 4) -> "Task":
        """Return about ``limit`` samples, in stretches that are spread over the data."""
        limit = limit or self.search_samples
        lengths = np.array([len(u) for u, _ in self.records])
        longest = np.argsort(-lengths, kind="stable")
        enough = max(_FEW_RECORDS, int(np.searchsorted(np.cumsum(lengths[longest]), 500)) + 1)
        if enough < len(lengths):  # each record brings unknown states, which slow a search down
            kept = [self.records[index] for index in np.sort(longest[:enough])]
            return replace(self, records=kept).excerpt(limit, pieces)
        if sum(len(u) for u, _ in self.records) <= limit:
            return self
        length, stretches = limit // pieces, []
        for u, y in self.records:
            if self.at_rest:  # only a record's own beginning is at rest
                share = max(length, limit // len(self.records))
                stretches.append(Record(u[:share], y[:share]))
            else:
                count = max(len(u) // length, 1)
                stretches += map(Record, np.array_split(u, count), np.array_split(y, count))
        # Stretches in which nothing moves, or nothing was measured, would waste the excerpt.
        activity = np.array([_activity(record, self.scaling) for record in stretches])
        lively = np.flatnonzero(activity >= 0.1 * activity.max())
        wanted = max(round(limit / np.mean([len(stretches[i].u) for i in lively])), 1)
        chosen = [
            max(part, key=activity.__getitem__)
            for part in np.array_split(lively, min(wanted, len(lively)))
        ]
        return replace(self, records=[stretches[i] for i in chosen])


def _activity(record: Record, scaling: Scaling) -> float:
    y = scaling.outputs(record.y)
    measured = y[~np.isnan(y)]
    return float(measured.std() * np.sqrt(measured.size)) if measured.size else 0.0


def channel_statistics(signals: Sequence[Array]) -> Array:
    """Return mean, spread, minimum and maximum by channel. A constant's spread is its size."""
    rows = []
    for channel in range(signals[0].shape[1]):
        values = np.concatenate([signal[:, channel] for signal in signals])
        if (gaps := np.isnan(values)).any():
            values = values[~gaps]
        low, high = values.min(), values.max()
        size = max(abs(low), abs(high)) or 1.0
        values /= size  # so that squares neither overflow nor vanish
        moments = (size * values.mean(), size * values.std()) if high > low else (low, size)
        rows.append((*moments, low, high))
    return np.array(rows).reshape(-1, 4).T.copy()
