"""From a table to the records that an estimator takes."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from itertools import chain
from numbers import Integral, Real
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np

from sysid._core.typing import Array
from sysid._io.error import TableError, quote
from sysid._io.names import bare_name, find_column, unit_of
from sysid._io.options import ReadOptions, as_tuple

if TYPE_CHECKING:
    import pandas as pd

ColumnChoice: TypeAlias = str | int | Iterable[str | int]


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
    time_unit : str or None
        The unit of the time column, if it holds numbers and has one.
    dates : list of DatetimeIndex, or None
        The date of each sample, if the table has dates.
    """

    u: list["pd.DataFrame"]
    y: list["pd.DataFrame"]
    time: list[Array]
    dt: float | None
    units: dict[str, str]
    time_column: str | None
    notes: list[str]
    time_unit: str | None = None
    dates: "list[pd.DatetimeIndex] | None" = None

    def __repr__(self) -> str:
        lengths = " + ".join(str(len(time)) for time in self.time)
        dt = "unknown" if self.dt is None else f"{self.dt:g} s"
        return f"<Recording {list(self.u[0])} -> {list(self.y[0])}: {lengths} samples, dt {dt}>"


def to_records(
    table: "pd.DataFrame",
    inputs: ColumnChoice,
    outputs: ColumnChoice = (),
    *,
    time: str | int | None = None,
    time_unit: str | None = None,
    dt: float | None = None,
    max_gap: float | None = None,
    resample: bool | Literal["linear"] = False,
    decimate: int = 1,
) -> Recording:
    """Take inputs and outputs from a table as evenly sampled records.

    Small jitter is accepted. A short dropout becomes NaN, and a long pause or a step back in time
    starts a new record. Tags are put on one grid. Each of these gets a note.

    Parameters
    ----------
    table : DataFrame
        From `read_table`, or any other. An index of dates counts as a column, and so does a tag.
    inputs, outputs : str, int or list of them
        Columns by name, ignoring case, spaces and a unit at the end, or by their place in the
        file, counted from 1. Either may be empty. A complex column ``x`` stays complex, and
        ``x_I`` and ``x_Q`` name its parts.
    time : str or int, optional
        The time column, or "none" to take the rows as they come. By default it is found.
    time_unit : {"ns", "us", "ms", "s", "min", "h", "d"}, optional
        The unit of a time column of numbers. By default it is the column's own, or else seconds,
        or Unix time if the numbers are of that size.
    dt : float, optional
        The sample time in seconds of a table with no time column, or the step to resample to.
        That is by default the median step, or for tags the usual short step of the fastest one.
    max_gap : float, optional
        The longest step, in seconds, that does not start a new record. By default five missing
        samples are bridged. With `resample`, only an unusually long step starts a new record.
    resample : bool or "linear"
        Put the data on an even grid. True holds the inputs, as a controller does, and interpolates
        the outputs. "linear" interpolates the inputs too. Pauses are not filled.
    decimate : int
        Replace each block of this many samples by its mean.

    Raises
    ------
    TableError
        If a column is not found, or the sampling is uneven and `resample` is not set.
    """
    import pandas as pd

    from sysid._io.table.pairs import joined_pairs, with_pairs
    from sysid._io.time.clock import find_clock
    from sysid._io.time.samples import Samples, without_foreign_rows
    from sysid._io.time.sampling import as_logged, decimated, resampled
    from sysid._io.time.stamps import as_dates, stated_unit, to_seconds

    _check_options(dt=dt, max_gap=max_gap, decimate=decimate)
    if resample not in (True, False, "linear"):
        raise TableError(f"`resample` must be True, False or 'linear', not {resample!r}.")
    table = _as_table(table, [*as_tuple(inputs), *as_tuple(outputs)])
    notes, rows = list(table.attrs.get("notes", [])), np.arange(len(table))
    table, pairs = with_pairs(table)
    u_chosen = [find_column(table, column, "inputs") for column in as_tuple(inputs)]
    y_chosen = [find_column(table, column, "outputs") for column in as_tuple(outputs)]
    u_columns, y_columns = (
        [part for column in chosen for part in pairs.get(column, [column])]
        for chosen in (u_chosen, y_chosen)
    )
    names = _signal_names(table, [*u_columns, *y_columns])
    u, y = _values(table, u_columns, "inputs"), _values(table, y_columns, "outputs")
    tags = list(names.values()) if "tags" in table.attrs else []
    column, stated, proven_unit = find_clock(
        table, [*names, *chain(*pairs.values())], time, None if resample else dt, notes
    )
    time_unit = time_unit or proven_unit
    if column is None:
        samples = Samples(rows.astype(np.float64) * (stated or 1), u, y, rows)
    else:
        samples = Samples(to_seconds(table, column, time_unit, notes), u, y, rows)
        samples = samples if tags else without_foreign_rows(samples, notes)
    if column is None and not stated and (resample or tags):
        raise TableError("Resampling needs a time column. Set `time`.")
    if resample or tags:
        records, dt = resampled(samples, tags, dt or stated, max_gap, resample != "linear", notes)
    elif column is None:
        records, dt = [samples], stated
    else:
        records, dt = as_logged(samples, dt, max_gap, notes)
    if decimate > 1:
        records, dt = [decimated(record, decimate) for record in records], dt and dt * decimate
        notes.append(f"Decimated: each sample is the mean of {decimate}.")
    if n_single := sum(len(record) < 2 for record in records):
        notes.append(f"Left out: records of a single sample, {n_single} in all.")
    if not (records := [record for record in records if len(record) > 1]):
        cause = "`decimate` leaves" if decimate > 1 else "The table has"
        raise TableError(f"{cause} fewer than two samples in a row.")
    joined = {str(column): pairs[column] for column in u_chosen + y_chosen if column in pairs}

    def frame(values: Array, columns: list[Hashable]) -> "pd.DataFrame":
        return joined_pairs(pd.DataFrame(values, columns=[names[c] for c in columns]), joined)

    names |= {column: column for column in joined}
    return Recording(
        u=[frame(record.u, u_columns) for record in records],
        y=[frame(record.y, y_columns) for record in records],
        time=[record.time for record in records],
        dt=None if dt is None else float(dt),
        units={name: unit for c, name in names.items() if (unit := unit_of(table, c))},
        time_column=None if column is None else str(column),
        notes=notes,
        time_unit=None
        if column is None
        else (time_unit or stated_unit(table, column)).lower() or None,
        dates=None
        if column is None
        else as_dates(table[column], [record.time for record in records]),
    )


def _check_options(dt: object, max_gap: object, decimate: object) -> None:
    for name, value in (("dt", dt), ("max_gap", max_gap)):
        if value is not None and not (isinstance(value, Real) and 0 < float(value) < np.inf):
            raise TableError(f"`{name}` must be a positive number, not {value!r}.")
    if not isinstance(decimate, Integral) or decimate < 1:
        raise TableError(f"`decimate` must be a positive whole number, not {decimate!r}.")


def _as_table(table: "pd.DataFrame", wanted: list[str | int]) -> "pd.DataFrame":
    """Give a user's own frame the layout that `read_table` gives."""
    from sysid._io.table.frame import build_frame, columns_of

    if not hasattr(table, "columns"):
        raise TypeError(f"table must be a DataFrame, as from read_table, not {type(table)}.")
    if len(twice := table.columns[table.columns.duplicated()]):
        raise TableError(f"Two columns are named {quote(twice[0])}. Rename one.")
    tags = [name for name in wanted if isinstance(name, str) and name not in table]
    if any(cells.dtype.kind == "O" and cells.isin(tags).any() for _, cells in table.items()):
        return build_frame(columns_of(table), ReadOptions(), [])
    table = table.to_timestamp() if hasattr(table.index, "to_timestamp") else table
    name = table.index.name or ("time" if table.index.dtype.kind in "mM" else None)
    return table if name is None or name in table else table.assign(**{str(name): table.index})


def _signal_names(table: "pd.DataFrame", columns: list[Hashable]) -> dict[Hashable, str]:
    """Drop the units from the names, unless they are all that tells two apart."""
    if not columns:
        raise TableError("Choose a column for `inputs` or `outputs`.")
    if twice := [column for column in columns if columns.count(column) > 1]:
        raise TableError(f"Column {quote(twice[0])} is chosen twice in `outputs` and `inputs`.")
    bare = [bare_name(table, column) for column in columns]
    pairs = zip(columns, bare, strict=True)
    return {column: name if bare.count(name) == 1 else str(column) for column, name in pairs}


def _values(table: "pd.DataFrame", columns: list[Hashable], option: str) -> Array:
    """Return the signals. For a tag, NaN is no entry, and infinity is an entry with no value."""
    values = np.empty((len(table), len(columns)))
    for index, column in enumerate(columns):
        if table[column].dtype.kind not in "biuf" or not table[column].count():
            raise TableError(f"Column {quote(column)} in `{option}` holds no numbers.")
        values[:, index] = table[column].to_numpy(dtype=np.float64, na_value=np.nan)
        if (infinite := np.isinf(values[:, index])).any():
            fault = f"Column {quote(column)} is infinite at data row {infinite.argmax() + 1}."
            raise TableError(f"{fault} For a gap, add 'inf' to `missing` when you read the table.")
        values[table.index.isin(table.attrs.get("tags", {}).get(column, [])), index] = np.inf
    return values
