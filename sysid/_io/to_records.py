"""From a table to the records that an estimator takes."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from sysid._core.typing import Array
from sysid._io.error import TableError, quote
from sysid._io.time.names import bare_name, find_column, unit_of
from sysid._io.time.samples import Samples, put_in_order
from sysid._io.time.sampling import as_logged, decimated, resampled

if TYPE_CHECKING:
    import pandas as pd

Columns: TypeAlias = str | int | Iterable[str | int]


@dataclass(frozen=True, eq=False, repr=False)
class Recording:
    """Evenly sampled records, ready for ``estimator.fit(recording.u, recording.y)``.

    Attributes
    ----------
    u, y : list of DataFrame
        One frame per record. Columns have the table's names, less a unit at their end.
    time : list of ndarray
        The time of each sample in seconds, from the first stamp if the table has dates. Without
        a sample time it counts samples.
    dt : float or None
        The sample time in seconds, if it is known.
    units : dict of str to str
        The unit of each input and output that has one.
    time_column : str or None
        The column that the time came from.
    notes : list of str
        All that was found, changed or assumed, in plain sentences. The reader's notes come first.
    """

    u: list["pd.DataFrame"]
    y: list["pd.DataFrame"]
    time: list[Array]
    dt: float | None
    units: dict[str, str]
    time_column: str | None
    notes: list[str]

    def __repr__(self) -> str:
        lengths = " + ".join(str(len(time)) for time in self.time)
        dt = "unknown" if self.dt is None else f"{self.dt:g} s"
        return f"<Recording {list(self.u[0])} -> {list(self.y[0])}: {lengths} samples, dt {dt}>"


def to_records(
    table: "pd.DataFrame",
    inputs: Columns,
    outputs: Columns = (),
    *,
    time: str | int | None = None,
    time_unit: str | None = None,
    dt: float | None = None,
    max_gap: float | None = None,
    resample: bool = False,
    decimate: int = 1,
) -> Recording:
    """Take inputs and outputs from a table as evenly sampled records.

    Small jitter is accepted. A short dropout becomes NaN, and a long pause or a step back in time
    starts a new record. Each of these gets a note.

    Parameters
    ----------
    table : DataFrame
        From `read_table`, or any other. An index of dates counts as a column.
    inputs, outputs : str, int or list of them
        Columns by name, ignoring case, spaces and a unit at the end, or by their place in the
        file, counted from 1. Either may be empty.
    time : str or int, optional
        The time column, or "none" to take the rows as they come. By default it is found.
    time_unit : {"ns", "us", "ms", "s", "min", "h", "d"}, optional
        The unit of a time column of numbers. By default it is the column's own, or else seconds.
    dt : float, optional
        The sample time in seconds of a table with no time column, or the step to resample to.
    max_gap : float, optional
        The longest step, in seconds, that does not start a new record. By default five missing
        samples are bridged, or with `resample` ten times the log's longer steps.
    resample : bool
        Put the data on an even grid, holding the inputs and interpolating the outputs.
    decimate : int
        Replace each block of this many samples by its mean.

    Returns
    -------
    Recording

    Raises
    ------
    TableError
        If a column is not found, or the sampling is uneven and `resample` is not set.
    """
    import pandas as pd

    _check_options(dt=dt, max_gap=max_gap, decimate=decimate)
    table = _with_index_as_column(table)
    notes = list(table.attrs.get("notes", []))
    u_columns, y_columns = _find(table, inputs, "inputs"), _find(table, outputs, "outputs")
    names = _signal_names([*u_columns, *y_columns])
    u, y = _values(table, u_columns, "inputs"), _values(table, y_columns, "outputs")
    column, stated = _find_clock(table, list(names), time, None if resample else dt, notes)
    if column is None:
        if resample:
            raise TableError("`resample` needs a time column. Set `time`.", option="time")
        dt = stated
        rows = np.arange(len(table))
        records = [Samples(rows.astype(np.float64) * (dt or 1), u, y, rows)]
    else:
        from sysid._io.time.stamps import to_seconds

        seconds = to_seconds(table, column, time_unit, notes)
        samples = put_in_order(Samples(seconds, u, y, np.arange(len(table))), notes)
        records, dt = _make_even(samples, dt, max_gap, resample, notes)
    if decimate > 1:
        records, dt = [decimated(record, decimate) for record in records], dt and dt * decimate
        notes.append(f"Decimated: each sample is the mean of {decimate}.")
    records = _without_scraps(records, decimate, notes)
    return Recording(
        u=[pd.DataFrame(record.u, columns=[names[c] for c in u_columns]) for record in records],
        y=[pd.DataFrame(record.y, columns=[names[c] for c in y_columns]) for record in records],
        time=[record.time for record in records],
        dt=None if dt is None else float(dt),
        units={name: unit for c, name in names.items() if (unit := unit_of(table, c))},
        time_column=None if column is None else str(column),
        notes=notes,
    )


def _check_options(dt: object, max_gap: object, decimate: object) -> None:
    for name, value in (("dt", dt), ("max_gap", max_gap)):
        if value is not None and not (isinstance(value, Real) and 0 < float(value) < np.inf):
            raise TableError(f"`{name}` must be a positive number, not {value!r}.", option=name)
    if not isinstance(decimate, Integral) or decimate < 1:
        raise TableError(
            f"`decimate` must be a positive whole number, not {decimate!r}.", option="decimate"
        )


def _with_index_as_column(table: "pd.DataFrame") -> "pd.DataFrame":
    if not hasattr(table, "columns"):
        raise TypeError(
            f"table must be a DataFrame, as from read_table, not {type(table).__name__}."
        )
    if not table.columns.is_unique:
        twice = table.columns[table.columns.duplicated()][0]
        raise TableError(f"Two columns are named {quote(twice)}. Rename one.")
    name = table.index.name or ("time" if table.index.dtype.kind in "mM" else None)
    return table if name is None or name in table else table.assign(**{str(name): table.index})


def _find(table: "pd.DataFrame", wanted: Columns | None, option: str) -> list[Hashable]:
    if isinstance(wanted, str) or not isinstance(wanted, Iterable):
        wanted = [] if wanted is None else [wanted]
    return [find_column(table, column, option) for column in wanted]


def _signal_names(columns: list[Hashable]) -> dict[Hashable, str]:
    """Drop the units from the names, unless they are all that tells two apart."""
    if not columns:
        raise TableError("Choose a column for `inputs` or `outputs`.", option="inputs")
    if twice := [column for column in columns if columns.count(column) > 1]:
        raise TableError(
            f"Column {quote(twice[0])} is chosen twice in `inputs` and `outputs`.", option="outputs"
        )
    bare = [bare_name(column) for column in columns]
    pairs = zip(columns, bare, strict=True)
    return {column: name if bare.count(name) == 1 else str(column) for column, name in pairs}


def _values(table: "pd.DataFrame", columns: list[Hashable], option: str) -> Array:
    values = np.empty((len(table), len(columns)))
    for index, column in enumerate(columns):
        if table[column].dtype.kind not in "biuf" or not table[column].count():
            raise TableError(
                f"Column {quote(column)} in `{option}` holds no numbers.", option=option
            )
        values[:, index] = table[column].to_numpy(dtype=np.float64, na_value=np.nan)
        if (infinite := np.isinf(values[:, index])).any():
            raise TableError(
                f"Column {quote(column)} is infinite at data row {infinite.argmax() + 1}. To read "
                "that as a gap, add 'inf' to `missing` when you read the table.",
                option="missing",
            )
    return values


def _find_clock(
    table: "pd.DataFrame",
    used: list[Hashable],
    time: str | int | None,
    dt: float | None,
    notes: list[str],
) -> tuple[Hashable | None, float | None]:
    """Return the time column or None, and the sample time as far as it is stated."""
    from sysid._io.time.stamps import find_time, guess_time, stated_dt

    if str(time).lower() == "none" and time is not None:
        return None, dt or stated_dt(table, notes)
    if time is not None:
        return find_column(table, time, "time"), dt
    column = find_time(table, used, notes)
    if column is None and dt is None and (dt := stated_dt(table, notes)) is None:
        column = guess_time(table, used, notes)
        if column is None:
            notes.append(
                "No time column is found, so the rows are taken as even. Set `time` or `dt`."
            )
    return column, dt


def _make_even(
    samples: Samples, dt: float | None, max_gap: float | None, resample: bool, notes: list[str]
) -> tuple[list[Samples], float]:
    if resample:
        return resampled(samples, dt, max_gap, notes)
    records, logged = as_logged(samples, max_gap, notes)
    if dt is not None and abs(dt / logged - 1) > 0.01:
        raise TableError(
            f"`dt` is {dt:g} s, but the time column steps by {logged:.6g} s. Set `resample` to "
            "change the step, `time_unit` if the column is not in seconds, or `time` to 'none'.",
            option="resample",
        )
    return records, dt or logged


def _without_scraps(records: list[Samples], decimate: int, notes: list[str]) -> list[Samples]:
    kept = [record for record in records if len(record) > 1]
    if not kept and decimate > 1:
        raise TableError("`decimate` leaves fewer than two samples.", option="decimate")
    if not kept:
        raise TableError("The table has fewer than two samples in a row.")
    if len(kept) < len(records):
        notes.append(f"Left out: records of a single sample, {len(records) - len(kept)} in all.")
    return kept
