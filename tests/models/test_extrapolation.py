"""`predict` flags the rows outside a fit's training range."""

import numpy as np
import pandas as pd
import pytest
from paths import DATA
from synthetic_logs import SYNTHETIC_RIG, build_log, generate_inputs, simulate_hottel_whillier

import collectorlab as lab
from collectorlab.diagnostics.fit_quality import check_extrapolation, summarize_extrapolation

TABLE = simulate_hottel_whillier(generate_inputs(4), "hw", 0.8, 4.5).drop(columns="aoi")
MIDDLE = np.arange(len(TABLE)) // 100 == 7


@pytest.fixture(scope="module")
def fitted():
    return lab.fit(build_log(TABLE), "hw2")


def shift_table(days):
    return TABLE.set_axis(TABLE.index + pd.Timedelta(days=days))


def test_adjacent_days_are_not_flagged(fitted):
    assert not lab.predict(build_log(shift_table(5)), fitted)["outside"].any()


@pytest.mark.parametrize(
    ("cause", "column", "value"),
    [
        ("temperature", "temp_in", 120.0),
        ("temperature", "temp_air", 45.0 + TABLE["temp_in"]),
        ("flow", "mass_flow", 0.02),
        ("flow", "mass_flow", 0.07),
        ("shade", "shaded", True),
    ],
)
def test_flags_match_injected_cause(fitted, cause, column, value):
    table = TABLE.assign(shaded=False)
    table[column] = table[column].mask(MIDDLE, value)
    prediction = lab.predict(build_log(table), fitted)
    assert (
        prediction["outside"].tolist() == prediction[f"outside_{cause}"].tolist() == MIDDLE.tolist()
    )
    assert prediction.filter(like="outside_").to_numpy().sum() == MIDDLE.sum()


def test_winter_is_flagged_only_in_daytime_operation(fitted):
    log = build_log(shift_table(230.1).assign(mass_flow=np.where(MIDDLE, 0, 0.04)))
    prediction = lab.predict(log, fitted)
    daytime = log.table["solar_zenith"] < 90
    assert not daytime.all()
    assert prediction["outside_sun"].equals(daytime & ~MIDDLE)
    diagnostics = check_extrapolation(summarize_extrapolation(log, prediction), fitted)
    assert next(diagnostics).code == "extrapolation"


def test_regression_flags_horizon_shade(fitted):
    log = build_log(TABLE, SYNTHETIC_RIG.changed(site={"horizon": {0: 40}}))
    assert lab.predict(log, fitted)["outside_shade"].equals(log.table["solar_zenith"] > 50)


def test_training_range_round_trips(fitted, tmp_path):
    lab.save_fit(fitted, tmp_path / "fit.json")
    assert lab.load_fit(tmp_path / "fit.json").seen == fitted.seen


def test_fit_without_training_range_flags_low_sun(fitted):
    without_range, log = fitted.changed(seen=None), build_log(shift_table(230))
    prediction = lab.predict(log, without_range)
    assert prediction["outside"].equals(log.table["solar_zenith"].between(80, 90))
    diagnostics = check_extrapolation(summarize_extrapolation(log, prediction), without_range)
    assert next(diagnostics).code == "training_range_missing"


def test_frozen_fit_keeps_training_range():
    frozen = lab.load_fit(DATA / "format_1_additions/fit_seen.json")
    assert frozen.seen.flow == (0.015, 0.0225)  # The simulated flows, on 2 m².
    assert not lab.predict(build_log(TABLE), frozen)["outside"].any()
