"""National Instruments' TDMS files, through nptdms."""

import io
from typing import Any

import numpy as np

from sysid._io.error import TableError, check_shape, quote, require
from sysid._io.formats.arrays import CUT_OFF, Signal, Variables, is_wanted
from sysid._io.formats.tdms_segments import axis, broken_times, start_date
from sysid._io.options import ReadOptions

# nptdms gives raw counts for any other scale.
_SCALES = {"Linear", "Polynomial", "Table", "RTD", "Strain", "Thermistor", "Thermocouple"}
_SCALES |= {"Add", "Subtract", "AdvancedAPI"}


def load_tdms(content: bytes, options: ReadOptions, notes: list[str]) -> Variables:
    """Return the channels after their scaling, each with its own unit and sample time."""
    with require("nptdms", "tdms").TdmsFile.open(io.BytesIO(content)) as file:
        groups = [group for group in file.groups() if len(group)]
        channels = {
            name: channel
            for group in groups
            for channel in group.channels()
            if is_wanted(name := f"{group.name}." * bool(groups[1:]) + channel.name, options)
        }
        check_shape(sum(map(len, channels.values())), 1)
        properties = {
            name: file.properties | file[channel.group_name].properties | channel.properties
            for name, channel in channels.items()
        }
        for name in channels:
            _require_known_scale(name, properties[name])
        arrays = {name: channel[:] for name, channel in channels.items()}
        if file.file_status.incomplete_final_segment:
            notes.append(CUT_OFF)
            arrays = _whole_rows(arrays, properties)
    dates = [date for date in map(start_date, properties.values()) if date is not None]
    origin = min(dates, default=None)
    by_path = {channel.path: properties[name] for name, channel in channels.items()}
    if times := broken_times(content, by_path, origin):
        variables = _shared_time({name: times.get(c.path) for name, c in channels.items()}, arrays)
    else:
        axes = {name: axis(properties[name], origin) for name in arrays}
        steps = {name: step for name, (_, step) in axes.items() if step}
        variables = {f"{name}.wf_increment": step for name, step in steps.items()}
        for step in dict.fromkeys(steps.values()):
            starts = {name: axes[name][0] / step for name in steps if steps[name] == step}
            arrays |= _aligned(arrays, starts, notes)
    for name, values in arrays.items():
        variables[name] = Signal(values, str(channels[name].properties.get("unit_string", "")))
    return variables


def _require_known_scale(name: str, properties: dict[str, Any]) -> None:
    scales = {value for key, value in properties.items() if key.endswith("]_Scale_Type")}
    if scales - _SCALES and properties.get("NI_Scaling_Status") != "scaled":
        raise TableError(
            f"The channel {quote(name)} has the scale {quote(min(scales - _SCALES))}, which is not "
            "read. Save it with its scale applied, or set `variables` to the other channels."
        )


def _whole_rows(arrays: Variables, properties: Variables) -> Variables:
    """Cut all channels that share a sample rate to the length of the shortest one."""
    steps = {name: axis(properties[name], None)[1] for name in arrays}
    return {
        name: values[: min(len(arrays[other]) for other in arrays if steps[other] == steps[name])]
        for name, values in arrays.items()
    }


def _shared_time(times: Variables, arrays: Variables) -> Variables:
    """Return the time as a variable, for channels that pause or change their rate together."""
    first, time = next((name, time) for name, time in times.items() if time is not None)
    time, slack = time[: len(arrays[first])], np.abs(np.diff(time)).min() / 2
    for name, other in times.items():
        is_alike = other is not None and len(arrays[name]) == len(time)
        if not (is_alike and np.allclose(other[: len(time)], time, rtol=0, atol=slack)):
            raise TableError(
                f"{quote(first)} pauses or changes its rate, and {quote(name)} has other times. "
                "Set `variables` to channels that were logged together."
            )
    return {"time": Signal(time - time[0], "s")}


def _aligned(arrays: Variables, starts: dict[str, float], notes: list[str]) -> Variables:
    """Put channels of one rate on one axis, with gaps where they have not begun or have ended.

    ``starts`` names these channels, and gives their starts in samples.
    """
    arrays = {name: arrays[name] for name in starts}
    rows = {name: round(start - min(starts.values())) for name, start in starts.items()}
    if not any(rows.values()):
        return {}
    length = max(rows[name] + len(values) for name, values in arrays.items())
    if max(rows.values()) >= min(rows[name] + len(values) for name, values in arrays.items()):
        late = max(rows, key=rows.__getitem__)
        raise TableError(
            f"{quote(late)} starts after another channel has ended. Set `variables` to the group "
            "or the channels of one experiment."
        )
    notes.append("The channels start at different times, and are aligned to the nearest sample.")
    return {
        name: np.pad(
            values.astype(float),
            (rows[name], length - rows[name] - len(values)),
            constant_values=np.nan,
        )
        for name, values in arrays.items()
    }
