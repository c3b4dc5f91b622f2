"""Number and list formatting for the text of reports, tables and figures."""

import math
from collections.abc import Sequence

_MISSING = "–"


def format_number(value: float, decimals: int = 0, sign: str = "") -> str:
    """Format with thousands separators, a Unicode minus and no negative zero.

    Negative `decimals` round to tens, hundreds and so on. `sign="+"` also marks positive values.
    A non-finite `value` gives a dash.
    """
    if not math.isfinite(value):
        return _MISSING
    if decimals < 0:
        value, decimals = round(value, decimals), 0
    return f"{value:{sign}z,.{decimals}f}".replace("-", "−")


def format_significant(value: float, digits: int = 3) -> str:
    """Format to `digits` significant digits, without rounding the integer part."""
    if abs(value) >= 10 ** (digits - 1) or not math.isfinite(value):
        return format_number(value)
    return f"{value:z.{digits}g}".replace("-", "−")


def format_percent(fraction: float, decimals: int = 0, sign: str = "") -> str:
    """Format 0.129 as "13 %", with a no-break space."""
    if not math.isfinite(fraction):
        return _MISSING
    return f"{format_number(100 * fraction, decimals, sign)}\u00a0%"


def format_count(count: float, noun: str) -> str:
    """Format as "1 day" or "3 days"."""
    return f"{format_number(count)} {noun}{'' if round(count) == 1 else 's'}"


def join_phrases(phrases: Sequence[str], conjunction: str = "and") -> str:
    """Join one or more `phrases` as "a, b and c"."""
    *leading, last = phrases
    return f"{', '.join(leading)} {conjunction} {last}" if leading else last


def to_sentence_case(text: str) -> str:
    """Capitalize the first character of `text`, and leave the others unchanged."""
    return text[:1].upper() + text[1:]
