"""The error for a table that cannot be read, or used, without guessing."""

MAX_BYTES = 500_000_000
MAX_CELLS = 100_000_000
MAX_COLUMNS = 5_000
MAX_LINES = 20_000_000


class TableError(ValueError):
    """A table is damaged or ambiguous.

    The message puts the names of options, and nothing else, in backticks.

    Attributes
    ----------
    line : int or None
        The line of the file, or the row of the sheet, counted from 1.
    option : str or None
        The keyword argument that settles the matter.
    """

    def __init__(self, message: str, *, line: int | None = None, option: str | None = None):
        super().__init__(message)
        self.line = None if line is None else int(line)
        self.option = option
        self.file: str | None = None

    def __str__(self) -> str:
        place = ", ".join(filter(None, [self.file, f"line {self.line}" if self.line else None]))
        return f"{place}: {self.args[0]}" if place else str(self.args[0])


def quote(cell: object) -> str:
    """Show a file's text in a message: short, and with no control characters."""
    text = str(cell).replace("`", "'")
    return repr(text if len(text) <= 60 else text[:57] + "...")


def check_size(n_bytes: int) -> None:
    if n_bytes > MAX_BYTES:
        raise TableError(
            f"The data takes more than the limit of {MAX_BYTES // 10**6} MB, once unpacked. "
            "Save a part of it, or load it yourself and pass arrays."
        )


def check_shape(n_rows: int, n_columns: int) -> None:
    if n_columns > MAX_COLUMNS:
        raise TableError(
            f"The table has more than {MAX_COLUMNS:,} columns. Time must run down the rows."
        )
    if n_rows * n_columns > MAX_CELLS:
        raise TableError(
            f"The table has more than the limit of {MAX_CELLS:,} cells. "
            "Save a part of it, or load it yourself and pass arrays."
        )
