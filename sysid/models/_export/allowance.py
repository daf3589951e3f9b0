"""Limits on what a short file can make its reader build, summed over all of its models."""

from collections import Counter

LIMITS = {
    "states": 100_000,
    "knots": 4_000,
    "operators in its terms": 200_000,
    "products once its centred terms are multiplied out": 500_000,
    "past values for its lags and terms": 3_000_000,
}


class Allowance:
    def __init__(self) -> None:
        self._spent: Counter[str] = Counter()

    def spend(self, amount: int, what: str) -> None:
        """Count something before it is built, and refuse it if it is too much."""
        self._spent[what] += amount
        if self._spent[what] > LIMITS[what]:
            raise ValueError(f"It needs {self._spent[what]} {what}; the limit is {LIMITS[what]}.")
