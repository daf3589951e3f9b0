"""Free-run errors on the public benchmarks and on simulated plants."""
