"""Simulated plants, public benchmarks and the table reader."""

from sysid.datasets._benchmarks import Benchmark, load_benchmark
from sysid.datasets._plants import (
    Simulation,
    make_bandpass_filter,
    make_heat_exchanger,
    make_narmax,
    make_rational,
    make_sixth_order_filter,
)
from sysid.datasets._read_table import read_table
from sysid.datasets._table._error import TableError
from sysid.datasets._to_records import Recording, to_records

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
