"""Recognise units, alone or at the end of a column's name."""

import re

SECONDS = {
    name: seconds
    for names, seconds in {
        "ps": 1e-12,
        "ns nsec nanosecond nanoseconds": 1e-9,
        "us \N{MICRO SIGN}s \N{GREEK SMALL LETTER MU}s usec micros microsecond microseconds": 1e-6,
        "ms msec millis millisecond milliseconds": 1e-3,
        "s sec secs sek second seconds": 1.0,
        "min mins minute minutes": 60.0,
        "h hr hrs hour hours": 3600.0,
        "d day days": 86400.0,
    }.items()
    for name in names.split()
}
_HERTZ = {"hz": 1.0, "khz": 1e3, "s/s": 1.0, "ks/s": 1e3, "sps": 1.0}
_STEP = re.compile(
    r"ts|dt|delta [xt]|t inc|(wf |x )?increment|time interval|sampl(e|ing) ?(interval|period|time)"
)
_RATE = re.compile(r"fs|sampl(e|ing) ?(rate|frequency)")

_POWERS = dict(
    zip("pnu\xb5\u03bcmcdhkMG", (-12, -9, -6, -6, -6, -3, -2, -1, 2, 3, 6, 9), strict=True)
)
_PREFIX = f"[{''.join(_POWERS)}]?"
_BASE = r"(?:[smgVAWNJKFHTlL\u03a9\u2126]|Hz|Pa|bar|Wh|Ah|Nm|VA|[Oo]hm|mol|S)"
_WORDS = (
    r"(?i:deg ?[CF]?|degrees?|celsius|kelvin|rad|rpm|psi[ag]?|atm|torr|mmHg|ppm|ppb|dB[mV]?|gpm"
    r"|lpm|sccm|lbf?|ft|in|pH|volts?|amps?|amperes?|watts?|newtons?|percent|counts|units?|a\.u\.|%RH|"
    + "|".join(name for name in SECONDS if len(name) > 1)
    + ")"
)
_ATOM = (
    rf"(?:{_PREFIX}{_BASE}|{_WORDS}|[\xb0\xba] ?[CFK]?|[Chd%\u2103\u2030])(?:\^?-?[23]|[\xb2\xb3])?"
)
UNIT = rf"(?:1/)?{_ATOM}(?:[/*.\xb7 ]{_ATOM}){{0,3}}"
_NO_UNIT = ("", "-", "1", "TS", "RN", "Sequence")  # loggers put these over stamps and counters
_DATE_FORMAT = r"(?i:(?:yyyy|yy|mm|dd|hh|ss|f+|0+)(?:[-/.: T]+(?:yyyy|yy|mm|dd|hh|ss|f+|0+))+)"


def unit_in(cell: str) -> str | None:
    """Return the unit that a cell holds: "" for a mark such as "-", and None for other text."""
    bracketed = re.fullmatch(r"\[(.*)\]|\((.*)\)", cell)
    text = cell[1:-1].strip() if bracketed else cell
    if text in _NO_UNIT or re.fullmatch(_DATE_FORMAT, text[:40]):
        return ""
    return text if bracketed or re.fullmatch(UNIT, text) else None


def unit_ratio(unit: str, other: str) -> float | None:
    """Return how many of ``other`` make one ``unit``, if the two differ only in their prefix."""
    first, second = (re.fullmatch(f"({_PREFIX})({_BASE})", text) for text in (unit, other))
    if first and second and first[2] == second[2]:
        return 10.0 ** (_POWERS.get(first[1], 0) - _POWERS.get(second[1], 0))
    return 1.0 if unit == other else None


def split_unit(name: str) -> tuple[str, str]:
    """Split "Flow [l/s]", "Time (sec)" or "t / ms", and leave "y(k)" and "V(in)" whole."""
    patterns = (
        r"(.*\S) *\[([^\[\]]*[^\[\]\d, ][^\[\]]*)\]",
        rf"(.*\S) *\( *({UNIT}) *\)",
        rf"(.*?\S)(?: / |, | in )({UNIT})",
    )
    for pattern in patterns if len(name) < 200 else ():
        if (match := re.fullmatch(pattern, name)) and match[2] not in (
            "k",
            "in" * (name[-1] == ")"),
        ):
            return match[1], unit_in(f"[{match[2]}]") or ""
    return name, ""


def words(name: object) -> str:
    """Spell "FlowRate_2 [l/s]" as "flow rate 2"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", split_unit(str(name))[0])
    return " ".join(re.findall(r"[^\W_]+", spaced.lower()))


def sample_time(name: str, value: float) -> float | None:
    """Return the seconds that a setting such as "Ts" or "Sample rate [kHz]" states, or None."""
    key, unit = words(name.rpartition(".")[2]), split_unit(name)[1]
    is_rate = _RATE.fullmatch(key)
    if not (is_rate or _STEP.fullmatch(key)) or not 0 < value < float("inf"):
        return None
    if not unit:
        is_doubtful = key.startswith(("sampl", "time")) and value % 1 == 0  # as often ms as s
        return 1 / value if is_rate else None if is_doubtful else value
    if hertz := _HERTZ.get(unit.lower()):
        return 1 / (value * hertz)
    return value * SECONDS[unit.lower()] if unit.lower() in SECONDS else None
