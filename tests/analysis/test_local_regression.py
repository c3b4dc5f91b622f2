"""Straight and local lines, on injected constants and beside NumPy."""

import json

import nbformat
import numpy as np
import pandas as pd
import papermill
import pytest
from paths import ROOT
from pytest import approx
from synthetic_logs import add_outlet_noise, build_log, generate_inputs, simulate_hottel_whillier

from collectorlab.analysis import (
    compare_absorbed_means,
    find_runs,
    fit_lines,
    fit_local_lines,
    flag_tail,
    predict_heat,
    rank_subsets,
    select_midday_samples,
)
from collectorlab.analysis.samples import EXCESS_COLUMNS
from collectorlab.errors import InputError

TRUTH = {"FR": 0.8, "UL": 4.5}
DATE = pd.Timestamp("2021-05-01")
INTERQUARTILE_RULE = """
def is_outlier(values):
    q1, q3 = np.percentile(values, [25, 75])
    return (values < q1 - 1.5 * (q3 - q1)) | (values > q3 + 1.5 * (q3 - q1))
"""


def build_exact_day(model, fixed):
    """Return a day on which S or ΔT is constant, with the heat of `TRUTH`."""
    hour = np.linspace(-2, 2, 241)
    ripple = 1e-7 * np.sin(np.arange(241))  # Without it, no line along the fixed variable exists.
    absorbed = 700 - (fixed == "ΔT") * 30 * hour**2 + ripple
    excess = 30 + (fixed == "S") * 8 * hour + ripple
    heat = TRUTH["FR"] * absorbed - TRUTH["UL"] * (TRUTH["FR"] if model == "hw" else 1) * excess
    columns = {"hour": hour, "absorbed": absorbed, "heat": heat}
    return pd.DataFrame(columns | dict.fromkeys(EXCESS_COLUMNS.values(), excess))


@pytest.mark.parametrize("run_rule", ["appendix_b", "contiguous"])
@pytest.mark.parametrize("fixed", ["S", "ΔT"])
@pytest.mark.parametrize("model", EXCESS_COLUMNS)
def test_line_and_every_subset_recover_injected_constants(model, fixed, run_rule):
    day = build_exact_day(model, fixed)
    limits = {fixed: {"run_length": [15], "hour": [-1], "free": []}}
    subsets = rank_subsets(day, fit_local_lines(day, 0.02, run_rule), limits)
    table = pd.concat([fit_lines(day), subsets]).query("fixed == @fixed and model == @model")
    assert len(table) == 7 and table["physical"].all()
    for name, expected in TRUTH.items():
        assert list(table[name]) == approx([expected] * 7, rel=1e-5)


def test_local_lines_and_scores_match_numpy():
    table = add_outlet_noise(simulate_hottel_whillier(generate_inputs(1), "hw", 0.8, 4.5), 1)
    day = select_midday_samples(build_log(table), 2, "poa_global")
    lines = fit_local_lines(day, 0.02).query("fixed == 'ΔT' and model == 'av'")
    runs = find_runs(day, "excess_av", 0.02, "longest").query("length > 1").to_numpy()
    segments = [day.iloc[start : start + length] for start, length in runs]
    expected = [np.polyfit(segment["absorbed"], segment["heat"], 1) for segment in segments]
    assert lines[["slope", "intercept"]].to_numpy() == approx(np.array(expected), rel=1e-6)
    scores = fit_lines(day)
    for index, predicted in predict_heat(day, scores).items():
        assert scores["parity_slope"][index] == approx(np.polyfit(day["heat"], predicted, 1)[0])
        assert scores["rmse"][index] == approx(np.sqrt(np.mean((predicted - day["heat"]) ** 2)))


def test_flag_tail_skips_earlier_dip():
    heat = [500] * 9 + [100] + [500] * 9 + [300, 100]
    samples = pd.DataFrame({"day": DATE, "absorbed": 700.0, "heat": heat})
    assert np.flatnonzero(flag_tail(samples, 0.9)).tolist() == [19, 20]


def test_mean_of_stable_blocks_skips_injected_cloud():
    # Analytic: one of 20 samples is 300, so all samples average 680, and the other blocks 700.
    columns = {"day": DATE, "absorbed": 700.0, "temp_air": 20.0, "temp_in": 50.0, "temp_out": 60.0}
    day = pd.DataFrame(columns, pd.date_range("2021-05-01 11:00Z", periods=20, freq="min"))
    day.loc[day.index[6], "absorbed"] = 300
    day = day.assign(**dict.fromkeys(EXCESS_COLUMNS.values(), 30 + np.arange(20.0)))
    means = compare_absorbed_means(day.eval("heat = 560 - 4 * temp_excess"), 5, 0.05)
    assert list(means["level"]) == approx([680, 700])
    assert list(means["FR"]) == approx([560 / 680, 560 / 700])


@pytest.mark.parametrize("is_outlier", [lambda values: values[values > 0], lambda values: True])
def test_outlier_rule_must_return_mask(is_outlier):
    with pytest.raises(InputError, match="`is_outlier` must return True or False for each"):
        fit_local_lines(build_exact_day("hw", "S"), 0.02, is_outlier=is_outlier)


def run_chapter_with_rule(rule_source, output_directory, monkeypatch):
    """Execute the notebook with its rule's cell replaced, and return its table directory."""
    notebook = nbformat.read(ROOT / "notebooks/02_linear_analysis.ipynb", 4)
    (cell,) = (cell for cell in notebook.cells if cell.source.startswith("def is_outlier"))
    cell.source = rule_source or cell.source
    monkeypatch.setenv("COLLECTORLAB_OUTPUT", str(output_directory))
    parameters = {"max_day_count": 2}
    papermill.execute_notebook(
        notebook, None, parameters, cwd=ROOT / "notebooks", progress_bar=False
    )
    return output_directory / "data/processed/linear_analysis"


@pytest.mark.slow
def test_interquartile_rule_in_notebook_reaches_every_later_result(tmp_path, monkeypatch):
    before = run_chapter_with_rule(None, tmp_path / "before", monkeypatch)
    after = run_chapter_with_rule(INTERQUARTILE_RULE, tmp_path / "after", monkeypatch)

    lines = pd.read_csv(after / "local_fits.csv")
    subsets = pd.read_csv(after / "all_subsets.csv").query("filter == 'none'")
    for key, group in lines.groupby(["fixed", "model"]):
        q1, q3 = group["slope"].quantile([0.25, 0.75])
        inliers = group["slope"].between(q1 - 1.5 * (q3 - q1), q3 + 1.5 * (q3 - q1))
        assert list(group["outlier"]) == list(~inliers)
        mean_slope = subsets.set_index(["fixed", "model"]).loc[key, "slope"]
        assert mean_slope == approx(group["slope"][inliers].mean(), rel=1e-3)

    def list_changed(pattern):
        return {
            path.stem
            for path in before.parents[2].rglob(pattern)
            if path.read_bytes()
            != (tmp_path / "after" / path.relative_to(tmp_path / "before")).read_bytes()
        }

    assert list_changed("*.csv") == {
        "local_fits",
        "running_averages",
        "all_subsets",
        "subset_ranking",
        "subsets",
        "daily_methods",
        "methods",
    }
    assert list_changed("*.png") == {"local_lines", "local_slopes", "subsets"}
    old, new = (json.loads((path / "metrics.json").read_text()) for path in (before, after))
    assert {name for name in old if old[name] != new[name]} == {
        "outliers",
        "subset_rmse",
        "local_lines_test_rmse",
        "best_subset_test_rmse",
    }
