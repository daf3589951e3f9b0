"""Parquet, TDMS and WAV files, each through the library made for it."""

import io

import pandas as pd

from sysid._io.error import check_shape, check_size, require
from sysid._io.formats.arrays import Variables


def load_parquet(content: bytes) -> pd.DataFrame:
    file = require("pyarrow.parquet", "parquet").ParquetFile(io.BytesIO(content))
    check_shape(file.metadata.num_rows, file.metadata.num_columns)
    check_size(sum(file.metadata.row_group(n).total_byte_size for n in range(file.num_row_groups)))
    return file.read(use_pandas_metadata=True).to_pandas()


def load_tdms(content: bytes) -> Variables:
    """Return the channels after their scaling, each with its own unit and sample time."""
    variables = Variables()
    with require("nptdms", "tdms").TdmsFile.open(io.BytesIO(content)) as file:
        groups = [group.channels() for group in file.groups() if len(group)]
        check_shape(sum(len(channel) for group in groups for channel in group), 1)
        for channel in (channel for group in groups for channel in group):
            name = f"{channel.group_name}.{channel.name}" if groups[1:] else channel.name
            variables[name] = channel[:]
            for key in channel.properties.keys() & {"unit_string", "wf_increment"}:
                variables[f"{name}.{key}"] = channel.properties[key]
    return variables


def load_wav(content: bytes) -> Variables:
    """Return the channels with full scale as 1."""
    with require("soundfile", "wav").SoundFile(io.BytesIO(content)) as file:
        check_shape(file.frames, file.channels)
        channels = enumerate(file.read(file.frames, always_2d=True).T, start=1)
        return {f"channel{number}": own for number, own in channels} | {"fs": file.samplerate}
