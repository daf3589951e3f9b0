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

__all__ = [
    "Benchmark",
    "Simulation",
    "load_benchmark",
    "make_bandpass_filter",
    "make_heat_exchanger",
    "make_narmax",
    "make_rational",
    "make_sixth_order_filter",
]
