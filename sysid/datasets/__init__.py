"""Simulated plants, public benchmarks and the table reader."""

from sysid.datasets._benchmarks import Benchmark, load_benchmark

__all__ = ["Benchmark", "load_benchmark"]
