"""Simulated plants, public benchmarks and the table reader.

Notes
-----
**Text.** `read_table` reads UTF-8, UTF-16, UTF-32 and Windows-1252, with commas, semicolons, tabs,
bars or blanks between the cells. A number may have thousands separators and a unit, and ``(1.5)``
and ``1.5-`` are negative. On and off, or true and false, are 1 and 0. Empty cells, ``NaN``,
``N/A``, ``null``, ``-`` and the errors of spreadsheets are NaN. Dates may be ISO 8601, or have the
day or the month first, English month names, AM and PM, or the time in a second column. Clock times
become seconds, and count on past midnight. Columns without a name are ``column1``, ``column2`` and
so on, and a name that repeats gets the column's number as a suffix.

**Time columns.** `to_records` accepts jitter if nine steps in ten are within 25% of the grid, and
``dt`` is then the mean step. A log that is newest first is reversed, and a row with no stamp is
left out. Where a stamp repeats, the last value of each signal is kept. But if an input steps within
the first stamp of a record, the row before the step is placed one sample earlier. Resampling
bridges pauses of up to ten times the 90th percentile of the steps, and stretches at a slower rate.
In dates that name no zone, an hour that repeats or is left out counts as a change of summer time,
if the clocks of some time zone changed at that hour.

**The index of a frame.** Estimators take gaps and ``dt`` from dates, durations and periods, also as
the last level of a ``MultiIndex``, and from numbers with a name such as ``t [ms]``. Other rising
numbers give gaps if they lie on a grid and most rows follow one another. A calendar with a ``freq``
counts as even. A ``dt`` that is given wins, with a warning if it differs by more than 2%. Uneven,
shuffled or often repeated stamps are taken as they come, with a warning.

A gap of up to 5 samples is short, and so is one of up to 50 if the inputs are much slower and none
steps inside it. A long gap, or a step back in time, starts a new record. In a short gap, a smooth
input is interpolated, and a rough one is drawn towards its mean. A stepwise input is held, with a
step in the middle of the gap. As that time is a guess, ``fit`` leaves out up to 30 outputs after
it, if enough other steps remain. The methods that predict and score fill and split in the same way,
and return one value per given row; ``y_init`` and ``sample_weight`` follow those rows too.
"""

from sysid._io.error import TableError
from sysid._io.read_table import read_table
from sysid._io.to_records import Recording, to_records
from sysid.datasets._benchmarks import Benchmark, load_benchmark
from sysid.datasets._plants import (
    Simulation,
    make_bandpass_filter,
    make_heat_exchanger,
    make_narmax,
    make_rational,
    make_sixth_order_filter,
)

__all__ = [
    "Benchmark",
    "Recording",
    "Simulation",
    "TableError",
    "load_benchmark",
    "make_bandpass_filter",
    "make_heat_exchanger",
    "make_narmax",
    "make_rational",
    "make_sixth_order_filter",
    "read_table",
    "to_records",
]
