"""Steadiness on injected faults, and runs beside a literal reading of Arizona's Appendix B."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from collectorlab.analysis import average_blocks, find_runs, summarize_steadiness
from collectorlab.errors import NotEnoughData

VALUES = st.lists(st.integers(95, 108).map(lambda n: n * 7.01), min_size=3, max_size=40)


def build_constant_day(sample_count):
    columns = {"absorbed": 700.0, "temp_air": 20.0, "temp_in": 50.0, "temp_out": 60.0}
    times = pd.date_range("2021-05-01 11:00Z", periods=sample_count, freq="min")
    hours = np.arange(sample_count) / 60
    return pd.DataFrame(columns, times).assign(day=pd.Timestamp("2021-05-01"), hour=hours)


def test_injected_failure_and_gap_lower_percentage_and_end_segment():
    day = build_constant_day(40)
    day.loc[day.index[5], "temp_air"] = 30
    summary = summarize_steadiness(
        day.drop(day.index[20:23]), lambda samples: samples[["temp_air", "temp_in"]] != 30
    )
    expected = {"temp_air": 90, "temp_in": 92.5, "all": 90, "longest": 17}
    assert summary.iloc[0].to_dict() == approx(expected)


def test_injected_cloud_destabilizes_only_its_block():
    day = build_constant_day(21)
    day.loc[day.index[6], "absorbed"] = 300
    blocks = average_blocks(day, 5, 0.05)
    assert list(blocks["stable"]) == [True, False, True, True]
    assert list(blocks["absorbed"]) == approx([700, 620, 700, 700])
    with pytest.raises(NotEnoughData, match="block_minutes"):
        average_blocks(day, 1, 0.05)


def find_literal_run(values, row, noon):
    """Return the first match and the count of matches in the searched part, cell by cell."""
    matches = [abs(values[row] - value) <= 0.02 * values[row] for value in values]
    if matches[noon]:
        searched = range(len(values))
    else:
        searched = range(noon + 1) if row < noon else range(noon, len(values))
    indices = [index for index in searched if matches[index]]
    return [indices[0], len(indices)]


def find_literal_longest_runs(values, row):
    segments = [
        [start, stop - start]
        for start in range(len(values))
        for stop in range(start + 1, len(values) + 1)
        if all(abs(values[row] - value) <= 0.02 * values[row] for value in values[start:stop])
    ]
    max_length = max(length for _, length in segments)
    return [segment for segment in segments if segment[1] == max_length]


def list_runs(values, rule, noon=0):
    day = pd.DataFrame({"value": values, "hour": np.arange(len(values)) - noon})
    return find_runs(day, "value", 0.02, rule).to_numpy().tolist()


@given(VALUES, st.floats(0, 1))
def test_appendix_b_runs_match_literal_rule(values, fraction):
    noon = int(fraction * (len(values) - 1))
    expected = [find_literal_run(values, row, noon) for row in range(len(values))]
    assert list_runs(values, "appendix_b", noon) == expected


@given(VALUES)
def test_longest_runs_match_literal_rule(values):
    runs = list_runs(values, "longest")
    assert all(run in find_literal_longest_runs(values, row) for row, run in enumerate(runs))


@pytest.mark.parametrize("rule", ["contiguous", "longest"])
def test_run_stops_at_gap_and_tie_goes_to_nearest(rule):
    assert list_runs([10, 10, 50, 10, 10.0], rule) == [[0, 2], [0, 2], [2, 1], [3, 2], [3, 2]]
