"""Regression formulas, their diagnostics and cross-validation, on simulated samples."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import collectorlab as lab
from collectorlab.analysis import (
    bootstrap_by_day,
    compare_variances,
    cross_validate_by_day,
    get_model_formula,
    predict_without_outlet,
    select_formula_samples,
    select_midday_samples,
    select_steady_days,
    select_test_scores,
    tabulate_coefficients,
)
from collectorlab.plotting import plot_error_matrix

ROOT = Path(__file__).parents[2]
FORMULA = "heat ~ absorbed + temp_excess"


def simulate_samples(offsets):
    """Return exact Hottel–Whillier samples, with one day for each offset in W/m²."""
    rng, tables = np.random.default_rng(0), []
    for day, offset in zip(
        pd.date_range("2020-06-01", periods=len(offsets), freq="2D"), offsets, strict=True
    ):
        times = pd.date_range(day + pd.Timedelta(hours=10), periods=60, freq="min", tz="UTC")
        absorbed, temp_excess = rng.uniform(500, 800, 60), rng.uniform(20, 50, 60)
        heat = 0.8 * absorbed - 4 * temp_excess + offset
        tables.append(
            pd.DataFrame(
                {"day": day, "absorbed": absorbed, "temp_excess": temp_excess, "heat": heat}, times
            )
        )
    return pd.concat(tables)


def fit_day(day_samples):
    return smf.ols(FORMULA, day_samples).fit()


def test_cross_validation_recovers_injected_offset():
    scores = cross_validate_by_day(simulate_samples([0, 30]), fit_day)
    assert list(scores["split"]) == ["training", "test", "test", "training"]
    assert list(scores["days_apart"]) == [0, 2, 2, 0]
    assert list(scores["bias"]) == pytest.approx([0, -30, 30, 0])
    assert list(scores["rmse"]) == pytest.approx([0, 30, 30, 0], abs=1e-6)
    assert list(scores["f_ratio"]) == pytest.approx([1] * 4)  # F cannot detect a bias.
    image = plot_error_matrix(scores, "bias").axes[0].images[0]
    assert image.get_array().tolist() == [[0, -30], [30, 0]]


def test_scores_match_scipy_and_skip_missing_predictions():
    samples = simulate_samples([0])
    predicted = samples["absorbed"].mask(np.arange(60) < 10)
    (scores,) = cross_validate_by_day(samples, fit_day, lambda *_: predicted).itertuples()
    expected = stats.linregress(samples["heat"].iloc[10:], predicted.iloc[10:])
    assert scores.sample_count == 50
    assert (scores.slope, scores.correlation) == pytest.approx((expected.slope, expected.rvalue))
    assert scores.sd == pytest.approx(predicted.std())


def test_single_day_has_no_test_scores():
    scores = cross_validate_by_day(simulate_samples([0]), fit_day)
    with pytest.raises(lab.NotEnoughData, match="two days"):
        select_test_scores(scores)
    with pytest.raises(lab.NotEnoughData, match="6 days"):
        bootstrap_by_day(scores, pd.DataFrame.median)


def test_bootstrap_interval_reflects_day_count_not_pair_count():
    values = np.random.default_rng(1).normal(size=40)
    pairs = pd.MultiIndex.from_product([range(40)] * 2, names=["training_day", "test_day"])
    scores = pairs.to_frame(index=False).query("training_day != test_day")
    scores["bias"] = values[scores["training_day"]]
    estimate, low, high = bootstrap_by_day(scores, lambda rows: rows[["bias"]].mean()).loc["bias"]
    assert estimate == pytest.approx(values.mean())
    assert high - low == pytest.approx(2 * 1.96 * stats.sem(values), rel=0.2)


def test_select_steady_days_applies_threshold():
    ranking = pd.DataFrame({"steady_percent": [90, 60, 59]}, index=[3, 1, 2])
    assert select_steady_days(ranking, 0.6) == [1, 3]
    with pytest.raises(lab.InputError, match="least_steady"):
        select_steady_days(ranking, 60)


@pytest.mark.parametrize(
    "formula", ["heat ~ unknown", "heat ~ (", "absorbed", "absorbed ~ heat", "heat ~ heat", None]
)
def test_invalid_formula_error_lists_columns(formula):
    with pytest.raises(lab.InputError, match="columns: absorbed, temp_excess, heat") as error:
        select_formula_samples(simulate_samples([0]), formula)
    assert "\n" not in str(error.value)


def test_select_formula_samples_drops_undefined_terms():
    samples = simulate_samples([0]).assign(wind_speed=[np.nan, 0, *[2] * 58])
    assert select_formula_samples(samples, "heat ~ np.log(wind_speed)").equals(samples.iloc[2:])


def test_coefficients_cover_truth_and_vif_matches_correlation():
    samples = simulate_samples([0])
    samples["temp_excess"] += 0.2 * samples["absorbed"]
    samples["heat"] = samples.eval("0.8 * absorbed - 4 * temp_excess") + np.random.default_rng(
        2
    ).normal(0, 3, 60)
    table = tabulate_coefficients(fit_day(samples))
    assert (table["low"] < [0, 0.8, -4]).all()
    assert (table["high"] > [0, 0.8, -4]).all()
    assert table.loc["absorbed", "high"] < 0.9
    expected = 1 / (1 - samples["absorbed"].corr(samples["temp_excess"]) ** 2)
    assert list(table["vif"]) == pytest.approx([np.nan, expected, expected], nan_ok=True)


def test_critical_f_matches_arizona_one_tailed_value():
    noise = np.random.default_rng(3).normal(size=241)
    assert compare_variances(noise, noise, 0.1)["f_critical"] == pytest.approx(1.24, abs=0.005)
    result = compare_variances(40 * noise, 50 * noise)
    assert result["f_ratio"] == pytest.approx(1.5625)
    assert result["f_critical"] == pytest.approx(stats.f.ppf(0.975, 240, 240))
    ramp = np.arange(241)
    assert compare_variances(ramp, ramp)["f_critical_autocorrelated"] == pytest.approx(39)


@pytest.mark.parametrize("model", ["hw1", "hw2", "av2", "lm2"])
def test_prediction_satisfies_heat_balance_without_measured_outlet(model):
    log = lab.read_log(ROOT / "tests/data/loggers/plain.yaml")
    samples = select_midday_samples(log, None)
    fit = smf.ols(get_model_formula(model), samples).fit()
    inputs = samples.drop(columns=["heat", "temp_out", "excess_av", "excess_lm"])
    heat = predict_without_outlet(fit, inputs, log.rig)
    temp_in, temp_air = samples["temp_in"], samples["temp_air"]
    temp_out = temp_in + heat / samples["heat"] * (samples["temp_out"] - temp_in)
    solved = inputs.assign(
        excess_av=(temp_in + temp_out) / 2 - temp_air,
        excess_lm=(temp_out - temp_in) / np.log(temp_out / temp_in) - temp_air,
    )
    assert heat == pytest.approx(fit.predict(solved).to_numpy(), abs=0.2)


@pytest.mark.slow
def test_formula_parameter_changes_out_of_sample_metrics(tmp_path):
    lab.simulate_log(ROOT / "data/raw/systems/water_heater.yaml", days=3, folder=tmp_path)

    def run_chapter(name, *options):
        command = [
            sys.executable,
            "-m",
            "papermill",
            "notebooks/03_regression.ipynb",
            tmp_path / f"{name}.ipynb",
        ]
        environment = os.environ | {"COLLECTORLAB_OUTPUT": str(tmp_path / name)}
        subprocess.run(
            [*command, "-p", "rig", tmp_path / "rig.yaml", *options],
            cwd=ROOT,
            env=environment,
            check=True,
        )
        return json.loads((tmp_path / name / "data/processed/regression/metrics.json").read_text())

    default = run_chapter("default")
    extended = run_chapter("extended", "-p", "formula", f"{FORMULA} + aoi")
    assert extended["training_rmse"] < default["training_rmse"]
    assert extended["test_rmse"] != pytest.approx(default["test_rmse"], rel=0.01)
