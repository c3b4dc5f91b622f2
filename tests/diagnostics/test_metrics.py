"""Row selection and scored fractions, on a log with injected errors."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from synthetic_logs import build_log, generate_inputs

import collectorlab as lab


@pytest.fixture(scope="module")
def scored():
    """Return 400 minutes: 100 with the pump off, 100 shaded at half the heat, and 200 running."""
    table = generate_inputs(1).iloc[:400]
    part = np.repeat(["running", "shaded", "off"], [200, 100, 100])
    table = table.assign(mass_flow=np.where(part == "off", 0, 0.04), shaded=part == "shaded")
    log = build_log(table.assign(temp_out=table["temp_in"] + np.where(table["shaded"], 2, 4)))
    heat = log.table["heat"] + np.where(part == "shaded", 30, 0)
    return log, pd.DataFrame({"heat": heat, "warm_up": False})


def test_score_reports_scored_fractions(scored):
    scores = lab.score(*scored)
    assert (scores["rows"], scores["rmse"]) == (200, 0)
    assert (scores["minutes_share"], scores["heat_share"]) == approx((2 / 3, 0.8), abs=0.003)


@pytest.mark.parametrize("rows", ["all", "pump_on"])
def test_score_includes_all_pump_on_rows(scored, rows):
    scores = lab.score(*scored, rows=rows)
    assert (scores["rows"], scores["bias"]) == approx((300, 10))
    assert (scores["minutes_share"], scores["heat_share"]) == (1, 1)


def test_where_mask_selects_or_narrows_rows(scored):
    late = np.arange(400) >= 150
    assert lab.score(*scored, late)["rows"] == 250
    assert lab.score(*scored, late, rows="pump_on")["rows"] == 150
    assert lab.score(*scored, late, rows="running")["rows"] == 50


def test_score_rejects_unknown_rows_and_wrong_mask_length(scored):
    with pytest.raises(lab.InputError, match=r"'sunny'\. Choose running"):
        lab.score(*scored, rows="sunny")
    with pytest.raises(lab.InputError, match="each of the 400 rows"):
        lab.score(*scored, np.ones(3, bool))
