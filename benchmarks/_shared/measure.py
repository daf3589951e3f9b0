"""Time and memory, measured alike for us and for the peers."""

import resource
import sys
import time
from pathlib import Path

from threadpoolctl import threadpool_limits


def timed(run, repeats=5, budget=4.0):
    """Return a function's result and its least CPU time on one thread.

    Repeats stop once ``budget`` seconds are spent.
    """
    times = []
    with threadpool_limits(1):
        while len(times) < repeats and sum(times) < budget:
            start = time.process_time()
            result = run()
            times.append(time.process_time() - start)
    return result, min(times)


def peak_megabytes():
    """Return the most memory that this process has held so far."""
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage also counts the peak of the parent before the fork
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e6
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def print_header(*titles):
    print("\n|", " | ".join(titles), "|\n" + "|---" * len(titles) + "|")


def print_row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def duration(seconds):
    unit, size = ("µs", 1e-6) if seconds < 1e-3 else ("ms", 1e-3) if seconds < 1 else ("s", 1)
    return f"{seconds / size:.3g} {unit}"
