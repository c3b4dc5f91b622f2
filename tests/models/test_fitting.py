"""`fit` and `predict` on synthetic logs with known parameters."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from synthetic_logs import (
    SYNTHETIC_RIG,
    TRUE_PARAMETERS,
    add_outlet,
    add_outlet_noise,
    build_log,
    generate_inputs,
    get_capacity_rate,
    get_message,
    list_codes,
    simulate_hottel_whillier,
    simulate_node_chain,
)

import collectorlab as lab
from collectorlab.models.registry import MODELS


@cache
def simulate_panel(days=2):
    return simulate_node_chain(generate_inputs(days))


@cache
def simulate_steady_days():
    """Return days of clear sky and slow changes, as the steady model needs."""
    table = generate_inputs(6, hours=(9, 13))
    day = table.index.day
    sun = {"poa_direct": 900 - 25 * day - 3 * table["aoi"], "poa_diffuse": 150.0}
    table = table.assign(temp_in=10.0 + 13 * day, mass_flow=0.04, **sun)
    table = table.eval("poa_global = poa_direct + poa_diffuse")

    def compute_heat(inlet, outlet):
        excess = (inlet + outlet) / 2 - table["temp_air"]
        return 0.77 * table["poa_global"] - 3.2 * excess - 0.012 * excess**2

    return add_outlet(table, compute_heat)


def select_keys(values, expected):
    return {name: values[name] for name in expected}


@pytest.mark.parametrize("model", ["hw1", "hw2", "av2", "lm2"])
def test_regression_recovers_parameters_and_outlet(model):
    table = simulate_hottel_whillier(generate_inputs(), model[:2], 0.8, 4.5)
    fitted = lab.fit(log := build_log(table), model)
    truth = {"FR": 0.8, "UL": 4.5, "intercept": 0}
    assert select_keys(fitted.values, truth) == approx(truth, abs=1e-5)
    np.testing.assert_allclose(lab.predict(log, fitted)["temp_out"], table["temp_out"], atol=1e-4)


def test_steady_recovers_parameters():
    fitted = lab.fit(build_log(simulate_steady_days()), "steady")
    assert fitted.values == approx({"eta0hem": 0.77, "a1": 3.2, "a2": 0.012}, rel=1e-3)


def test_quasi_dynamic_approximates_parameters():
    # Its single node only approximates the simulated 20.
    truth = select_keys(TRUE_PARAMETERS, ["eta0b", "kd", "a1"])
    fitted = lab.fit(build_log(simulate_panel(12)), "quasi-dynamic")
    assert select_keys(fitted.values, truth) == approx(truth, rel=0.05)


def test_dynamic_recovers_parameters_from_two_days():
    fitted = lab.fit(build_log(simulate_panel()))
    assert select_keys(fitted.values, TRUE_PARAMETERS) == approx(TRUE_PARAMETERS, rel=0.01)


def test_dynamic_recovers_injected_drift():
    table = generate_inputs(45, step=120, hours=(9, 13))
    factor = np.linspace(1.04, 0.96, len(table))
    fitted = lab.fit(build_log(simulate_node_chain(table, factor=factor)), drift=True)
    assert fitted.drift[-1].factor / fitted.drift[0].factor == approx(0.96 / 1.04, abs=0.01)


def test_dynamic_recovers_injected_wind_loss():
    wind = np.repeat([0.5, 6, 3, 8], 481)
    days = [
        simulate_node_chain(day, TRUE_PARAMETERS | {"a1": 3.2 + 0.2 * day["wind_speed"].iloc[0]})
        for _, day in generate_inputs(4).assign(wind_speed=wind).groupby("wind_speed", sort=False)
    ]
    assert lab.fit(build_log(pd.concat(days)), wind=True).values["a3"] == approx(0.2, rel=0.02)


@pytest.mark.parametrize("model", list(MODELS))
def test_predict_ignores_measured_outlet(model):
    table = simulate_steady_days() if model == "steady" else simulate_panel()
    fitted = lab.fit(build_log(table), model)
    with_outlet = lab.predict(build_log(table), fitted)
    without_outlet = lab.predict(build_log(table.assign(temp_out=np.nan)), fitted)
    assert with_outlet["temp_out"].notna().all()
    pd.testing.assert_frame_equal(without_outlet, with_outlet, check_exact=True)


def test_fit_ignores_outlet_outside_mask():
    table, first_day = simulate_panel(), simulate_panel().index.day == 1
    corrupted = table.assign(temp_out=table["temp_out"].where(first_day, 5.0))
    fits = [lab.fit(build_log(variant), where=first_day) for variant in (table, corrupted)]
    assert fits[0].values == fits[1].values


def test_warm_up_follows_gaps_and_is_not_scored():
    log = build_log(simulate_panel())
    prediction = lab.predict(log, lab.fit(log))
    assert np.flatnonzero(prediction["warm_up"]).tolist() == [*range(15), *range(481, 496)]
    prediction.loc[prediction["warm_up"], "heat"] = 1e6
    assert lab.score(log, prediction)["rmse"] < 1.5


def add_noise(log, seed):
    table = add_outlet_noise(log.table, seed)
    heat = get_capacity_rate(table) * (table["temp_out"] - table["temp_in"])
    return replace(log, table=table.assign(heat=heat))


def measure_coverage(table, model, truth, runs):
    log = build_log(table)  # Built once, since noise does not change the solar geometry.
    fits = (lab.fit(add_noise(log, seed), model) for seed in range(runs))
    return pd.DataFrame(
        {n: e.low <= truth[n] <= e.high for n, e in select_keys(fitted.parameters, truth).items()}
        for fitted in fits
    ).mean()


@pytest.mark.longest
@pytest.mark.parametrize("days", [1, 12])
def test_regression_intervals_have_nominal_coverage(days):
    table = simulate_hottel_whillier(generate_inputs(days), "hw", 0.8, 4.5)
    covered = measure_coverage(table, "hw2", {"FR": 0.8, "UL": 4.5, "intercept": 0}, 200)
    assert covered.between(0.90, 0.99).all(), covered


@pytest.mark.longest
@pytest.mark.parametrize("days", [1, 12])
def test_dynamic_intervals_have_nominal_coverage(days):
    covered = measure_coverage(simulate_panel(days), "dynamic", TRUE_PARAMETERS, 80)
    assert covered.between(0.90, 0.99).all(), covered


def test_fit_fixes_unidentifiable_parameters():
    table = generate_inputs(1, hours=(10, 12)).assign(temp_in=40.0, temp_air=20.0)
    fitted = lab.fit(build_log(add_outlet_noise(simulate_node_chain(table), 0)))
    assert fitted.parameters["a2"].held
    assert "a2 = 0.01" in get_message(fitted, "parameters_fixed")
    assert "ΔT" in get_message(fitted, "training_range_narrow")


def test_fit_warns_of_non_physical_estimates():
    table = simulate_hottel_whillier(generate_inputs(), "hw", 1.2, -2)
    # Such a collector gives more heat than it receives, so its samples must be trusted.
    days = [f"{day:%Y-%m-%d}" for day in table.index[[0, -1]]]
    rig = SYNTHETIC_RIG.changed(trust=[{"from": days[0], "to": days[1]}])
    text = get_message(lab.fit(build_log(table, rig), "hw2"), "estimate_non_physical")
    assert "FR above 1 (1.2)" in text and "UL below 0 (-2)" in text


def test_heat_uncertainty_propagates_sensor_accuracy():
    # Analytic: 60 W/m²K·√(2·0.2² + 2·(10·0.02)²) = 24 W/m².
    table = generate_inputs(1).assign(mass_flow=0.03).eval("temp_out = temp_in + 10")
    assert lab.heat_uncertainty(build_log(table)).to_numpy() == approx(24)


def test_lag_does_not_bias_capacity():
    # With 10 nodes, a smooth inlet and constant flow, lag and capacity are nearly collinear.
    table = simulate_node_chain(generate_inputs(2, step=20).assign(mass_flow=0.04), nodes=10)
    fitted = lab.fit(build_log(add_outlet_noise(table, 0, std=4)))
    assert fitted.values["a5"] == approx(TRUE_PARAMETERS["a5"], rel=0.1)


@pytest.mark.parametrize("model", ["quasi-dynamic", "dynamic"])
def test_coarse_sampling_fixes_capacity_only(model):
    means = simulate_panel(12).drop(columns="aoi").resample("15min").mean().dropna()
    fitted = lab.fit(build_log(means.shift(freq="7min")), model)
    assert fitted.parameters["a5"].held and "sampling_coarse" in list_codes(fitted)
    assert fitted.values["eta0b"] == approx(TRUE_PARAMETERS["eta0b"], rel=0.03)


def test_fit_handles_cycling_pump():
    table = generate_inputs(2, step=20)
    table["mass_flow"] *= table.index.minute % 15 < 10
    fitted = lab.fit(build_log(simulate_node_chain(table)))
    truth = select_keys(TRUE_PARAMETERS, ["eta0b", "kd", "a1", "a5"])
    assert select_keys(fitted.values, truth) == approx(truth, rel=0.05)


def test_fit_warns_of_high_rmse_from_outlier():
    table = simulate_panel().copy()
    table.loc[table.index[200], "temp_out"] = 120
    assert list_codes(lab.fit(build_log(table)))[0] == "fit_poor"


@pytest.mark.parametrize("model", ["steady", "quasi-dynamic"])
def test_fit_rejects_log_without_complete_blocks(model):
    table = simulate_panel().assign(mass_flow=0.03 * (simulate_panel().index.minute % 15 < 9))
    with pytest.raises(lab.InputError, match="needs 2 periods of 15 minutes"):
        lab.fit(build_log(table), model)
