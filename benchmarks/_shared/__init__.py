"""Code that several benchmarks use. None of it imports sysid."""
