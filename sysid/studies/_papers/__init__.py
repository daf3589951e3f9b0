"""The published experiments, one module a paper or part of one."""
