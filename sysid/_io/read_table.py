"""The table reader's public face. pandas is imported only when a table is read."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from sysid._io.error import TableError
from sysid._io.options import ReadOptions

if TYPE_CHECKING:
    import pandas as pd


def read_table(
    path: str | os.PathLike[str],
    *,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    first_line: int | None = None,
    last_line: int | None = None,
    date_order: str | None = None,
    clock: str | None = None,
    missing: str | float | Iterable[str | float] = (),
    skip_bad: bool = False,
    sheet: str | int | None = None,
    variables: str | Iterable[str] = (),
) -> "pd.DataFrame":
    """Read the numbers in a text, xlsx, MAT, npy or npz file.

    The format, the separator, the header and the rest are found from the content. ReadOptions are
    needed only where a file is ambiguous, and then the error names the one to set.

    Parameters
    ----------
    path : str or path
        A file of up to 500 MB once unpacked, 20 million lines, 5,000 columns and 100 million
        cells.
    separator : str, optional
        One character, "tab", "space" for any run of blanks, or "none" for a single column.
    decimal : {".", ","}, optional
        The decimal mark. The other one may separate thousands.
    encoding : str, optional
        By default UTF-8, UTF-16 or UTF-32, and failing those Windows-1252.
    header : int, optional
        The line of the column names, counted from 1, or 0 if there are none.
    first_line, last_line : int, optional
        The first and the last line of data, counted from 1.
    date_order : {"dmy", "mdy", "ymd"}, optional
        The order of day, month and year in a date such as 01/02/2024.
    clock : {"h:m", "m:s"}, optional
        The meaning of a time such as 10:30 that has no date.
    missing : str, float or list of them
        Further cells that mean "no value", such as "OVER" or -9999.
    skip_bad : bool
        Read bad cells, and lines with the wrong number of cells, as NaN.
    sheet : str or int, optional
        The sheet of a workbook, by name or counted from 1.
    variables : str or list of str
        The arrays to take from a MAT or npz file.

    Returns
    -------
    DataFrame
        Columns of floats or datetimes; clock times without a date become seconds. Its ``attrs``
        hold ``"units"`` (column to text, where known), ``"numbers"`` (column to its place in the
        file, from 1), ``"scalars"`` (the single numbers of a MAT or npz file) and ``"notes"``
        (sentences on all that was left out or assumed).

    Raises
    ------
    TableError
        If the file is ambiguous, damaged or too large. It is a ``ValueError``.
    OSError
        If the file cannot be opened.

    See Also
    --------
    to_records : Turn the table into evenly sampled records.
    """
    from sysid._io.formats.detect import read_file

    options = ReadOptions(
        separator=separator,
        decimal=decimal,
        encoding=encoding,
        header=header,
        first_line=first_line,
        last_line=last_line,
        date_order=date_order,
        clock=clock,
        missing=_texts(missing),
        skip_bad=skip_bad,
        sheet=sheet,
        variables=_texts(variables),
    )
    try:
        return read_file(Path(path).expanduser(), options)
    except TableError as error:
        error.file = os.fspath(path)
        raise


def _texts(values: str | float | Iterable[str | float] | None) -> tuple[str, ...]:
    if isinstance(values, str) or not isinstance(values, Iterable):
        values = [] if values is None else [values]
    return tuple(str(value).strip() for value in values)
