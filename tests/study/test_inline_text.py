"""Numbers in Markdown. The expected texts are written out by the rules of docs/notebooks.md."""

import numpy as np
import pandas as pd
import pytest

from collectorlab import InputError
from collectorlab.study.cells import write_parameter_values
from collectorlab.study.inline_text import (
    render_expressions,
    split_labelled_paragraphs,
    strip_markdown,
)


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (0.12934, "0.129"),
        (np.float64(-20.04), "−20.0"),
        (90.0, "90"),
        (0.8, "0.8"),
        (1436.7, "1,437"),
        (np.int64(482400), "482,400"),
        (np.True_, "yes"),
        (pd.Timestamp("2017-05-19"), "2017-05-19"),
        (pd.Index([1, 2, 3]), "1, 2 and 3"),
        ([], "none"),
    ],
)
def test_value_formatting(value, text):
    assert render_expressions("{eval}`x`", {"x": value}) == text


def test_inline_functions_need_no_import():
    text = "{eval}`percent(0.129, 1)`, {eval}`rounded(-0.001, 2)`, {eval}`counted(1, 'day')`"
    assert render_expressions(text, {}) == "12.9\xa0%, 0.00, 1 day"


def test_result_is_escaped_and_not_evaluated():
    name = "<b>*x*</b> [](#ch-a) {eval}`1 / 0`"
    filled = render_expressions("{eval}`name`", {"name": name})
    assert "<" not in filled and strip_markdown(filled) == name


def test_role_in_code_span_is_ignored():
    text = "Write `` {eval}`x` `` for {eval}`y`."
    assert render_expressions(text, {"y": 2}) == "Write `` {eval}`x` `` for 2."


def test_provided_replaces_unsupported_conclusion():
    text = "**Half a day is\nnot enough.** {eval}`provided(half > 56)` It errs by {eval}`half`."
    assert (
        strip_markdown(render_expressions(text, {"half": 68}))
        == "Half a day is not enough. It errs by 68."
    )
    assert strip_markdown(render_expressions(text, {"half": 40})) == (
        "This run does not bear out the conclusion drawn for the defaults, “Half a day is not "
        "enough”. It errs by 40."
    )


@pytest.mark.parametrize("role", ["only_if(False)", "None", "percent(float('nan'))", "undefined"])
def test_paragraph_with_missing_value_is_omitted(role):
    text = f"First.\n\nSecond {{eval}}`{role}` {{eval}}`[][0]`.\n\nThird."
    assert render_expressions(text, {}, allow_undefined=True) == "First.\n\nThird."


def test_condition_line_does_not_split_paragraph():
    text = render_expressions(
        "One.\n{eval}`only_if(True)`\nTwo.\n{eval}`only_if(True)`\n\n(answer)=\nA.", {}
    )
    assert split_labelled_paragraphs(text) == [("", "One.\nTwo."), ("answer", "A.")]


def test_undefined_name_raises():
    with pytest.raises(InputError, match="`rmes` fails: name 'rmes' is not defined"):
        render_expressions("{eval}`rmes`", {"rmse": 1})


def test_caption_accepts_directive_and_label():
    text = ":::{figure}\n:label: fig-a\nOne.\n:::\n\n(tab-b)=\nTwo.\n\nThree."
    assert split_labelled_paragraphs(text) == [("fig-a", "One."), ("tab-b", "Two."), ("", "Three.")]


def test_write_parameter_values_preserves_other_source():
    source = 'é = "°"; a = 1  # °C\nb: list = [\n    1,\n]  # two\nc = defaults["c"]\nd = 4'
    cell = {"metadata": {"tags": ["parameters"]}, "source": source}
    write_parameter_values({"cells": [cell]}, {"a": 2.5, "b": ['x"', None], "c": 3})
    expected = 'é = "°"; a = 2.5  # °C\nb: list = ["x\\"", None]  # two\nc = defaults["c"]\nd = 4'
    assert cell["source"] == expected
