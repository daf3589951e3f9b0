"""Tell the format of a file by its first bytes, and read it."""

import gzip
import io
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import pandas as pd

from sysid._io.error import TableError, check_size, quote
from sysid._io.formats.arrays import load_npy, load_npz, read_variables
from sysid._io.formats.excel import read_sheet
from sysid._io.formats.matlab import load_mat
from sysid._io.formats.text import TextGrid
from sysid._io.options import ReadOptions
from sysid._io.table.columns import read_grid

_UNREAD = {
    b"\xd0\xcf\x11\xe0": "an old or a password-protected Excel file",
    b"\x89HDF": "an HDF5 file",
    b"PAR1": "a Parquet file",
    b"TDSm": "a TDMS file",
    b"%PDF": "a PDF file",
    b"\x80\x04": "a pickle, which can run code",
    b"\x80\x05": "a pickle, which can run code",
}


def read_file(path: Path, options: ReadOptions) -> pd.DataFrame:
    content, notes = _read_bytes(path), list[str]()
    for start, what in _UNREAD.items():
        if content.startswith(start):
            raise TableError(f"This is {what}. Save the data as CSV or xlsx.")
    if content.startswith(b"PK\x03\x04"):
        return _read_archive(content, options, notes)
    if content.startswith(b"\x93NUMPY"):
        with _damage("NumPy"):
            return read_variables(load_npy(content), options, notes)
    named_mat = path.suffix.lower() == ".mat" and 0 in content[:128]
    if named_mat or (content.startswith(b"MATLAB") and content[126:128] in (b"IM", b"MI")):
        with _damage("MAT"):
            return read_variables(load_mat(content), options, notes)
    return read_grid(TextGrid(content, options), options, notes)


def _read_bytes(path: Path) -> bytes:
    check_size(path.stat().st_size)
    with path.open("rb") as stream:
        content = _read_within_limit(stream)
    if not content.startswith(b"\x1f\x8b"):
        return content
    with _damage("gzip"), gzip.open(io.BytesIO(content)) as unpacked:
        return _read_within_limit(unpacked)


def _read_within_limit(stream: IO[bytes] | gzip.GzipFile) -> bytes:
    """Read a stream whose size is not known in advance, such as a pipe."""
    content = io.BytesIO()
    while block := stream.read(2**20):
        check_size(content.tell() + len(block))
        content.write(block)
    return content.getvalue()


def _read_archive(content: bytes, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    with _damage("xlsx or npz"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        _check_unpacked_size(archive)
        names = archive.namelist()
        if all(name.endswith(".npy") for name in names):
            return read_variables(load_npz(archive), options, notes)
        if "xl/workbook.xml" not in names:
            raise TableError("This archive is neither xlsx nor npz. Unpack it, or save it as xlsx.")
        grid = read_sheet(content, options, notes)
    return read_grid(grid, options, notes)


def _check_unpacked_size(archive: zipfile.ZipFile) -> None:
    members = archive.infolist()
    check_size(sum(member.file_size for member in members))
    for member in members:
        # A stated size may be false. Reading deflated data in blocks finds that out cheaply.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError("its compression is unusual")
        with archive.open(member) as stream:
            while stream.read(2**20):
                pass


@contextmanager
def _damage(kind: str) -> Iterator[None]:
    """Libraries report a damaged file with errors of every type."""
    try:
        yield
    except TableError:
        raise
    except Exception as error:
        cause = quote(str(error) or type(error).__name__)
        raise TableError(f"This {kind} file is damaged ({cause}). Save it again.") from error
