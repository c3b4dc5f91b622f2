"""Format a DataFrame as a Markdown table with escaped text."""

import math
import re
from collections.abc import Sequence
from datetime import date
from statistics import median_low
from typing import Any

import numpy as np
import pandas as pd

from collectorlab.plotting.labels import get_label, get_series_label
from collectorlab.study.inline_text import escape_markdown, rounded

# A table with such a column has another quantity in each row, so its rows share no decimals.
_QUANTITY_COLUMNS = {"Quantity", "Constant", "Term", "Parameter", "Item", "Unit"}
_UNIT = re.compile(r"\(.+\)$")
_P_VALUE = re.compile(r"(?i)^p($|[,> ])|\bp([ -]values?\b|$)")
_LOWER_CASE_SYMBOL = re.compile(r"[α-ω]|[ab]\d\b")
_MIN_P_VALUE = 0.001
_MAX_DECIMALS = 6  # Smaller values are solver noise.


def _is_number(value: Any) -> bool:
    is_real = isinstance(value, int | float | np.integer | np.floating)
    return is_real and not isinstance(value, bool) and math.isfinite(value)


def _format_cell(value: Any, digits: int) -> str:
    if isinstance(value, str):
        return escape_markdown(value)
    if pd.isna(value):
        return ""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, date):
        return f"{value:%Y-%m-%d %H:%M}".removesuffix(" 00:00")
    if math.isinf(value):
        return "∞" if value > 0 else "−∞"
    return rounded(value, _choose_decimals([value], digits))


def _choose_decimals(numbers: Sequence[float], digits: int) -> int:
    """Return the decimals that give the maximum `digits` significant digits, and the median two.

    The median adds at most one decimal, and short decimals get no trailing zeros.
    """
    magnitudes = [
        magnitude for number in numbers if (magnitude := abs(round(float(number), _MAX_DECIMALS)))
    ]
    if not magnitudes:
        return 0
    decimals_for_max = digits - 1 - math.floor(math.log10(max(magnitudes)))
    decimals_for_median = 1 - math.floor(math.log10(median_low(magnitudes)))
    max_decimals = max(decimals_for_max, 0)
    max_decimals += decimals_for_median > max_decimals
    exact = (
        decimal_count
        for decimal_count in range(max_decimals)
        if all(round(magnitude, decimal_count) == magnitude for magnitude in magnitudes)
    )
    return next(exact, max_decimals)


def _format_p_value(value: float) -> str:
    return escape_markdown(f"<\xa0{_MIN_P_VALUE}") if value < _MIN_P_VALUE else rounded(value, 3)


def _format_column(
    header: str, values: list[Any], digits: int, mixed_quantities: bool
) -> list[str]:
    """Format a column, with uniform decimals unless its rows are different quantities."""
    numbers = list(filter(_is_number, values))
    has_unit = _UNIT.search(header)
    if _P_VALUE.search(header) and not has_unit and all(0 <= value <= 1 for value in numbers):
        return [
            _format_p_value(value) if _is_number(value) else _format_cell(value, digits)
            for value in values
        ]
    decimals = _choose_decimals(numbers, digits)
    rounds_to_zero = any(
        round(value, _MAX_DECIMALS) and not round(value, decimals) for value in numbers
    )
    if not has_unit and (mixed_quantities or (rounds_to_zero and max(map(abs, numbers)) >= 10)):
        return [_format_cell(value, digits) for value in values]
    return [
        rounded(value, decimals) if _is_number(value) else _format_cell(value, digits)
        for value in values
    ]


def _format_header(name: str) -> str:
    """Return a column's label. A symbol such as η or a1 is not capitalized."""
    return name[0] + get_label(name)[1:] if _LOWER_CASE_SYMBOL.match(name) else get_label(name)


def format_markdown_table(rows: pd.DataFrame, digits: int = 3) -> str:
    """Format `rows` with `digits` significant digits and right-aligned numbers."""
    numeric = set(rows.select_dtypes("number"))
    label_columns = [name for name in ("model", "sunlight") if name in rows and name not in numeric]
    rows = rows.assign(**{name: rows[name].map(get_series_label) for name in label_columns})
    headers = [_format_header(str(name)) for name in rows]
    mixed_quantities = not _QUANTITY_COLUMNS.isdisjoint(headers)
    columns = [
        _format_column(header, list(values), digits, mixed_quantities)
        for header, (_, values) in zip(headers, rows.items(), strict=True)
    ]
    lines = [
        list(map(escape_markdown, headers)),
        ["--:" if name in numeric else ":--" for name in rows],
        *zip(*columns, strict=True),
    ]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)
