"""Simulated plants, public benchmarks and the table reader."""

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
