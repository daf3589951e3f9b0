"""Filters and static curves in series: IIR, Hammerstein, Wiener and their combinations."""
