"""The numeric arrays of a MAT file, also those inside structures.

SciPy's compiled reader of versions 5 to 7 trusts the sizes and type codes in a file: one damaged
byte can crash the interpreter or claim all memory. Numbers and structures are simple to read.
"""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from itertools import product

import numpy as np

from sysid._io import error as _error
from sysid._io.error import TableError, check_size
from sysid._io.formats.arrays import Variables

_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_COMPRESSED = 15
_STRUCTURE, _NUMERIC, _OPAQUE = 2, range(6, 16), 17
_COMPLEX = 0x800
_ORDERS = {b"IM": "<", b"MI": ">"}


def load_mat(content: bytes) -> Variables:
    if content.startswith(b"MATLAB 7.3"):
        raise TableError("MAT files of version 7.3 are not read. In MATLAB, save with '-v7'.")
    if 0 in content[:4]:
        return _load_version_4(content)
    order, unpacked = _ORDERS[content[126:128]], 0
    variables: Variables = {}
    for code, data in _elements(memoryview(content)[128:], order):
        if code == _COMPRESSED:
            element = zlib.decompressobj().decompress(data, _error.MAX_BYTES - unpacked + 1)
            check_size(unpacked := unpacked + len(element))
            _, data = next(_elements(memoryview(element), order))
        variables.update(_arrays(data, order, None))
    variables.pop("", None)  # MATLAB's own store for the contents of objects
    return variables


def _load_version_4(content: bytes) -> Variables:
    from scipy.io import loadmat

    with warnings.catch_warnings():
        warnings.simplefilter("error")  # SciPy only warns of data that it may have misread
        found = loadmat(io.BytesIO(content))
    return {name: array if isinstance(array, np.ndarray) else None for name, array in found.items()}


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """Yield the type code and the bytes of each element."""
    while data:
        code, size = struct.unpack_from(f"{order}II", data)
        if code >> 16:  # up to four bytes share the eight with their tag
            yield code & 0xFFFF, data[4 : 4 + (code >> 16)]
            data = data[8:]
            continue
        if size > len(data) - 8:
            raise ValueError("it is cut short")
        yield code, data[8 : 8 + size]
        data = data[8 + size + (0 if code == _COMPRESSED else -size % 8) :]


def _arrays(data: memoryview, order: str, path: str | None) -> Variables:
    """Read one matrix element; a member of a structure has its `path` for a name."""
    if not data:
        return {}
    parts = _elements(data, order)
    (flags,) = struct.unpack_from(f"{order}I", next(parts)[1])
    if flags & 0xFF == _OPAQUE:
        return {path or _text(next(parts)[1]): None}
    shape = np.frombuffer(next(parts)[1], f"{order}i4").tolist()
    name = _text(next(parts)[1]) or path or ""
    if flags & 0xFF == _STRUCTURE:
        return _members(parts, order, name, math.prod(shape))
    if flags & 0xFF not in _NUMERIC or flags & _COMPLEX:
        return {name: None}
    code, values = next(parts)
    return {name: np.frombuffer(values, order + _TYPES[code]).reshape(shape, order="F")}


def _members(
    parts: Iterator[tuple[int, memoryview]], order: str, name: str, size: int
) -> Variables:
    (width,) = struct.unpack_from(f"{order}i", next(parts)[1])
    names = next(parts)[1]
    fields = [_text(names[start : start + width]) for start in range(0, len(names), max(width, 1))]
    if size > _error.MAX_COLUMNS:
        return {name: None}
    owners = [name] if size == 1 else [f"{name}({index + 1})" for index in range(size)]
    variables: Variables = {}
    for owner, field in product(owners, fields):
        variables |= _arrays(next(parts)[1], order, f"{owner}.{field}")
    return variables


def _text(data: memoryview) -> str:
    return bytes(data).partition(b"\0")[0].decode("latin-1")
