"""Model comparison, on a synthetic log whose collector is known."""

import numpy as np
import pandas as pd
import pytest
from paths import LOGGERS
from pytest import approx
from synthetic_logs import build_log, generate_inputs

import collectorlab as lab
from collectorlab import analysis
from collectorlab.analysis.ablation import _average_bins


def build_fit(eta0b):
    constants = {"eta0b": eta0b, "kd": 1, "b0": 0, "a1": 3, "a2": 0, "a5": 5000}
    parameters = {
        name: lab.Estimate(value=value, low=value, high=value, held=name in ("kd", "b0"))
        for name, value in constants.items()
    }
    return lab.Fit(model="dynamic", rows=1, rmse=0, parameters=parameters)


@pytest.fixture(scope="module")
def log():
    table = generate_inputs(days=8, step=240, hours=(8, 14))
    predicted = lab.predict(build_log(table.assign(temp_out=table["temp_in"])), build_fit(0.7))
    return build_log(table.assign(temp_out=predicted["temp_out"]))


def test_daily_efficiency_recovers_injected_value_from_biased_fit(log):
    running = analysis.flag_operation(log)["running"]
    days, _ = analysis.estimate_daily_efficiency(log, build_fit(0.8), running)
    assert list(days["eta0b"]) == approx([0.7] * 8, abs=0.002)
    assert list(days["fitted"]) == approx([0.8] * 8)


def test_score_predictions_uses_common_samples(log):
    exact = lab.predict(log, build_fit(0.7))
    offset = exact.assign(heat=(exact["heat"] + 5).where(np.arange(len(exact)) % 2 == 0))
    running = analysis.flag_operation(log)["running"]
    scores = analysis.score_predictions(log, {"exact": exact, "offset": offset}, running)
    assert scores["samples"].nunique() == 1
    assert list(scores["rmse"]) == approx([0, 5], abs=0.01)


def test_bin_means_have_student_intervals_and_need_three_days():
    days = pd.Timestamp("2021-05-01") + pd.to_timedelta([0, 2, 4, 20, 22], "D")
    means = _average_bins(pd.DataFrame({"day": days, "eta0b": [0.69, 0.7, 0.71, 0.6, 0.6]}))
    # Tables of Student's t give 4.303 for two degrees of freedom.
    expected = [0.7, 4.303 * 0.01 / 3**0.5]
    assert means[["eta0b", "half_width"]].to_numpy().ravel() == approx(expected, rel=1e-3)


def test_drop_idle_samples_keeps_one_hour_after_flow():
    log = lab.read_log(LOGGERS / "plain.yaml")
    log.table.loc[log.table.index[60:], "mass_flow"] = 0
    assert analysis.drop_idle_samples(log).table.index.equals(log.table.index[:120])


def test_tabulate_constants_gives_fixed_constants_no_interval(log):
    constants = analysis.tabulate_constants(log, build_fit(0.7))
    assert "b0" not in constants.index
    assert constants.loc["kd", "value"] == 1 and np.isnan(constants.loc["kd", "low"])
    assert constants.loc["eta0b", "low"] == 0.7
