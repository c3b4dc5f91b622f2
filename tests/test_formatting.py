"""Number and list formatting."""

import math

import pytest

from collectorlab.formatting import format_number, format_percent, format_significant, join_phrases


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ((-1234.56, 1), "−1,234.6"),
        ((-0.04, 1), "0.0"),
        ((1260, -2), "1,300"),
        ((5, 0, "+"), "+5"),
        ((math.nan,), "–"),
    ],
)
def test_format_number(arguments, expected):
    assert format_number(*arguments) == expected


def test_format_significant_keeps_integer_part():
    assert [format_significant(value) for value in (-0.012345, 7313.4)] == ["−0.0123", "7,313"]


def test_format_percent_omits_unit_for_nan():
    assert [format_percent(value) for value in (0.129, math.nan)] == ["13\u00a0%", "–"]


def test_join_phrases():
    assert [join_phrases(list(text), "or") for text in ("a", "abc")] == ["a", "a, b or c"]
