"""A table's digits. The expected cells are rounded by hand, by the rules of docs/notebooks.md."""

import pandas as pd
import pytest

from collectorlab.study.inline_text import strip_markdown
from collectorlab.study.tables import format_markdown_table


def format_column(heading, values, **others):
    lines = format_markdown_table(pd.DataFrame({heading: values, **others})).splitlines()
    return [strip_markdown(line.split("|")[1]) for line in (lines[0], *lines[2:])]


@pytest.mark.parametrize(
    ("heading", "values", "cells"),
    [
        ("uncertainty_percent", [0.569, 1.44], ["0.57", "1.44"]),
        ("bias", [11.0, 0.0556, -7.25001, -0.01], ["11.00", "0.06", "−7.25", "−0.01"]),
        ("heat_kwh", [1436.7, 83.9, None], ["1,437", "84", ""]),
        ("bias", [1e-13, -1e-13], ["0", "0"]),
        ("share", [1.0, 0.8], ["1.0", "0.8"]),
        ("days", [3, 1200], ["3", "1,200"]),
        ("value", [7313.0, 0.009], ["7,313", "0.009"]),
        ("cost", [float("inf"), 1.234], ["∞", "1.23"]),
        ("P>|t|", [1e-40, 0.0137, 0.5], ["< 0.001", "0.014", "0.500"]),
        ("p, normal", [0.0, 0.2], ["< 0.001", "0.200"]),
        ("p_bar", [0.0, 0.2], ["0.0", "0.2"]),
    ],
)
def test_column_has_uniform_decimals(heading, values, cells):
    assert format_column(heading, values)[1:] == cells


def test_mixed_quantities_are_rounded_separately():
    assert format_column("value", [0.7234, 12.62], constant=["η0", "a1"])[1:] == ["0.723", "12.6"]


def test_symbol_header_is_not_capitalized():
    assert format_column("η0b", [0.7])[0] == "η0b"
