"""Pauses and changes of rate in a TDMS file, whose segments may each state a start and a step."""

import io
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from sysid._core.typing import Array
from sysid._io.error import require
from sysid._io.time.grid import RARE
from sysid._io.units import SECONDS

_KEYS = {"i": "wf_increment", "t": "wf_start_time", "o": "wf_start_offset"}
_UNSET = np.datetime64("1904-01-01")  # the zero of LabVIEW's clock


def axis(properties: dict[str, Any], origin: np.datetime64 | None) -> tuple[float, float]:
    """Return a channel's start after ``origin`` and its step, in seconds. Zeros mean no time."""
    unit = SECONDS.get(str(properties.get("wf_xunit_string") or "s").lower(), 0.0)
    start, step = (unit * float(properties.get(_KEYS[letter], 0.0)) for letter in "oi")
    if origin is not None and (date := start_date(properties)) is not None:
        start += (date - origin) / np.timedelta64(1, "s")
    return start, step


def start_date(properties: dict[str, Any]) -> np.datetime64 | None:
    date = properties.get("wf_start_time")
    return None if date == _UNSET else date


def broken_times(content: bytes, wanted: dict[str, Any], origin: Any) -> dict[str, Array]:
    """Return the time of each sample, for the channels that pause or change their rate.

    ``wanted`` has the last properties of each channel, by its path.
    """
    # nptdms keeps only the last value of a property. So each value gets a name of its own, which
    # is as long as the old one: a letter, and its place in the file.
    marked = bytearray(content)
    for letter, key in _KEYS.items():
        for match in re.finditer(key.encode(), content):
            marked[slice(*match.span())] = f"{letter}{match.start():0{len(key) - 1}}".encode()
    with require("nptdms", "tdms").TdmsFile.open(stream := io.BytesIO(marked)) as file:
        times = {
            channel.path: _times(_blocks(channel, stream, wanted[channel.path], origin))
            for group in file.groups()
            for channel in group.channels()
            if channel.path in wanted
        }
    return {path: time for path, time in times.items() if time is not None}


def _blocks(
    channel: Any, stream: io.BytesIO, last: dict[str, Any], origin: Any
) -> Iterator[tuple[float, float, int]]:
    """Yield the start and the step that were stated for each block of samples, and its length."""
    statements = [
        (int(name[1:]), _KEYS[name[0]], value)
        for name, value in reversed(channel.properties.items())
        if re.fullmatch(r"[ito]\d{11,}", name)
    ]
    if len(statements) == len({key for _, key, _ in statements}):
        return
    properties = last | {key: value for _, key, value in statements}
    for block in channel.data_chunks():
        while statements and statements[-1][0] < stream.tell():
            _, key, properties[key] = statements.pop()
        yield *axis(properties, origin), len(block)


def _times(blocks: Iterator[tuple[float, float, int]]) -> Array | None:
    """Join the times of the blocks, or return None if they all follow each other at one rate."""
    times, is_broken = list[Array](), False
    stated, last_step, due = np.nan, np.nan, np.nan
    for start, step, length in blocks:
        # A start that is taken from the computer's clock has jitter.
        jumps = start != stated and abs(start - due) > step * max(0.5, RARE * length)
        is_broken |= bool(times and step and (jumps or step != last_step))
        first = start if jumps or not times else due
        times.append(first + step * np.arange(length))
        stated, last_step, due = start, step, first + step * length
    return np.concatenate(times) if is_broken else None
