"""C text in double precision, rewritten for single precision."""

import re

import numpy as np

LARGEST = float(np.finfo(np.float32).max)
SMALLEST = float(np.finfo(np.float32).smallest_normal)

# The functions of C99's math.h that take doubles. Each has a twin for floats, which ends in "f".
_MATH = (
    "a?(?:sin|cos|tan)h?|atan2|exp(?:2|m1)?|log(?:2|10|1p|b)?|ilogb|(?:fr|ld)exp|scalbl?n|modf"
    "|pow|sqrt|cbrt|hypot|erfc?|[lt]gamma|ceil|floor|trunc|l{0,2}(?:round|rint)|nearbyint"
    "|remainder|remquo|copysign|nan|nextafter|f(?:abs|mod|dim|max|min|ma)"
)
_DOUBLE = re.compile(
    rf"""
      (?P<comment> /\*.*?\*/ | //[^\n]* )
    | (?<![\w.]) (?:
          (?P<number> (?:\d+\.\d*|\.\d+) (?:[eE][-+]?\d+)? | \d+[eE][-+]?\d+ ) [lL]?
        | (?P<function> {_MATH} ) (?=\s*\()
        | (?P<type> (?:long\s+)? double )
        | HUGE_VAL
    ) (?![\w.])
    """,
    re.VERBOSE | re.DOTALL,
)


def in_single_precision(source: str) -> str:
    """Change every type, constant and function of math.h. Comments stay as they are."""
    return _DOUBLE.sub(_rewritten, source)


def constants(source: str) -> list[float]:
    """Return the size of each double that the text holds."""
    return [float(match["number"]) for match in _DOUBLE.finditer(source) if match["number"]]


def _rewritten(match: re.Match[str]) -> str:
    match match.lastgroup:
        case "comment":
            return match[0]
        case "number":
            return _literal(float(match["number"]))
        case "function":
            return f"{match[0]}f"
        case "type":
            return "float"
    return "HUGE_VALF"


def _literal(value: float) -> str:
    """Write the nearest float, with the fewest digits that give it exactly."""
    return "HUGE_VALF" if value > LARGEST else f"{np.float32(value)!s}f"
