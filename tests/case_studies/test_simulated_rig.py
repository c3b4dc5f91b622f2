"""The simulated Tucson rig meets its calibration values, and its files equal its base case."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from paths import RAW
from pytest import approx

import collectorlab as lab
from collectorlab.analysis import get_model_formula, select_midday_samples
from collectorlab.case_studies import arizona
from collectorlab.case_studies.arizona import DAYS, EQUATIONS, MAIN_DAY
from collectorlab.errors import InputError

RANGES = {
    "flow_variance_fraction": [0.05, 0.95],
    "flow_correlation_time": [5, 30],
    "air_noise": [0.1, 0.5],
    "fill_fraction": [0.6, 1],
    "heat_capacity": [5000, 10000],
    "loss_factor": [0.85, 1.15],
    "air_warming": [4, 12],
    "temp_tap": [22, 30],
}


@pytest.fixture(scope="module")
def members():
    return list(map(arizona.calibrate_member, arizona.sample_inputs(RANGES, 3, 0)))


@pytest.fixture(scope="module")
def runs(members):
    return arizona.simulate_runs(members, 2, 0)


def read_published(name):
    return pd.read_csv(RAW / f"published/arizona_{name}.csv")


def test_calibration_uses_published_values():
    fits = read_published("regressions").query("model in ['HW1', 'HW2']")
    fits = fits.fillna({"temp_in": fits["temp_excess"], "temp_air": -fits["temp_excess"]})
    assert fits[["intercept", "absorbed", "temp_in", "temp_air"]].to_numpy() == approx(EQUATIONS)
    table = read_published("f_tests").query("model in ['HW1', 'HW2']")
    means = table.pivot_table("mean", "day_predicted", ["day_fitted", "model"])
    assert means.to_numpy() == approx(arizona.PREDICTED_MEANS)
    mean_absorbed = read_published("local_fits")["absorbed"].mean()
    assert mean_absorbed == approx(arizona.MEAN_ABSORBED, abs=0.01)


def test_runs_reproduce_table_8_means(runs):
    for samples in runs.values():
        days = samples.groupby("day")
        assert days.size().to_dict() == dict.fromkeys(DAYS, 241)
        means = days[["absorbed", "temp_in", "temp_air"]].mean()[:4].to_numpy()
        predicted = means @ EQUATIONS[:, 1:].T + EQUATIONS[:, 0]
        assert predicted == approx(arizona.PREDICTED_MEANS, abs=4)


def test_members_have_published_mean_heat_on_8_october(members):
    for member in members:
        samples = arizona.derive_samples(member.readings, member.rig)
        assert samples.groupby("day")["heat"].mean()[MAIN_DAY] == approx(501, abs=0.01)


def test_runs_have_published_rmse_on_8_october(runs):
    for samples in runs.values():
        day = samples[samples["day"] == MAIN_DAY]
        residuals = arizona.Regression("hw2", day).predict(day) - day["heat"]
        assert residuals.std(ddof=0) == approx(29.2, abs=0.05)


def test_sample_inputs_starts_at_midpoint_and_spans_ranges():
    inputs = pd.DataFrame(arizona.sample_inputs(RANGES, 12, 0))
    for name, (low, high) in RANGES.items():
        values = inputs[name]
        assert [values.min(), values[0], values.max()] == approx([low, (low + high) / 2, high])


@pytest.mark.parametrize("value", [[1, 0.6], [0.6, 2], 0.8, ["a", "b"]])
def test_sample_inputs_rejects_invalid_range(value):
    with pytest.raises(InputError, match="`fill_fraction` must be"):
        arizona.sample_inputs(RANGES | {"fill_fraction": value}, 12, 0)


def test_counts_must_allow_an_interval_and_a_replicate(members):
    with pytest.raises(InputError, match="`member_count`"):
        arizona.sample_inputs(RANGES, 1, 0)
    with pytest.raises(InputError, match="`draw_count`"):
        arizona.simulate_runs(members, 1, 0)


def test_system_file_equals_base_case(members):
    stored, base_case = lab.load_system(RAW / "systems/tucson.yaml"), members[0].system
    for get_part in (lambda s: s.collector.rating, lambda s: s.loop, lambda s: s.tank):
        actual, expected = (get_part(s).model_dump(exclude_none=True) for s in (stored, base_case))
        assert actual == approx(expected, rel=1e-3)
    assert stored.collector.changed(rating=base_case.collector.rating) == base_case.collector


def test_rig_file_and_its_log_equal_base_case(members, runs):
    log = lab.read_log(RAW / "rigs/tucson.yaml")
    assert log.rig.simulated
    certificates = (rig.collector.certificate for rig in (log.rig, members[0].rig))
    actual, expected = (item.model_dump(exclude_none=True) for item in certificates)
    assert actual == approx(expected, rel=1e-3)
    readings = arizona.add_measurement_errors(members[0], np.random.default_rng([0, 0, 0]))
    assert list(log.table.index) == list(readings.index)
    for column in readings:  # The tolerances are the file's resolution.
        tolerance = 1e-7 if column == "mass_flow" else 1e-3 if "temp" in column else 0.1
        assert log.table[column].to_numpy() == approx(readings[column].to_numpy(), abs=tolerance)
    samples = arizona.select_test_periods(select_midday_samples(log, None))
    assert samples["heat"].to_numpy() == approx(runs[0, 0]["heat"].to_numpy(), abs=0.1)


@pytest.mark.parametrize("model", ["hw1", "hw2", "av2", "lm2"])
def test_regression_matches_statsmodels(runs, model):
    expected = smf.ols(get_model_formula(model), runs[0, 0]).fit().predict(runs[0, 1])
    assert arizona.Regression(model, runs[0, 0]).predict(runs[0, 1]) == approx(expected.to_numpy())


def test_held_out_value_is_met_only_within_tolerance(runs):
    # The calibrated mean heat of 501 W/m² is 9 % below 550.
    rows = {"day": 20111008, "quantity": "mean_heat", "printed": 550, "tolerance_percent": [6, 12]}
    assert list(arizona.compare_held_out(runs, pd.DataFrame(rows))["met"]) == [False, True]


def test_replicate_is_another_draw_of_the_same_member():
    keys = [(0, 0), (0, 1), (1, 0), (1, 1)]
    table = arizona.evaluate_runs({key: key for key in keys}, lambda _, other: {"other": [other]})
    assert list(table["other"]) == [(0, 1), (0, 0), (1, 1), (1, 0)]


def test_estimate_effects_counts_members_not_draws():
    index = pd.MultiIndex.from_product([range(2), range(2)], names=["member", "draw"])
    effect = arizona.estimate_effects(pd.DataFrame({"x": [0, 2, 2, 4]}, index))["x"]
    # The member means 1 and 3 have a standard error of 1, and t(0.975, 1) is 12.706.
    assert effect[:3] == approx((2, 2 - 12.706, 2 + 12.706), abs=1e-3)
