"""Fixed and free parameters, and a fit's covariance and sensitivities."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
import synthetic_collectors
from paths import locate_external_file
from pytest import approx
from scipy import stats
from synthetic_collectors import list_days, simulate_unglazed
from synthetic_logs import (
    SYNTHETIC_RIG,
    TRUE_PARAMETERS,
    add_outlet,
    add_outlet_noise,
    build_log,
    generate_inputs,
    get_message,
    simulate_node_chain,
)

import collectorlab as lab
from collectorlab.errors import InputError

ISO_MODELS = ["quasi-dynamic", "dynamic"]
POA_COLUMNS = ["poa_global", "poa_direct", "poa_diffuse"]
Z_95 = stats.norm.ppf(0.975)


@cache
def get_table(model="dynamic"):
    """Return a noisy simulated log: with clouds, or at constant irradiance for `steady`."""
    if model != "steady":
        return add_outlet_noise(simulate_node_chain(generate_inputs(days=3)), seed=1, std=3)
    table = generate_inputs(days=4, hours=(9, 13))
    table = table.assign(poa_direct=800.0, poa_diffuse=100.0, poa_global=900.0, mass_flow=0.04)
    table = table.assign(temp_air=20.0, temp_in=20.0 * table.index.day)

    def compute_heat(inlet, outlet):
        excess = (inlet + outlet) / 2 - 20
        return 0.78 * 900 - 3.2 * excess - 0.012 * excess**2

    return add_outlet_noise(add_outlet(table, compute_heat), seed=1, std=0.5)


@cache
def get_fit(model):
    return lab.fit(build_log(get_table(model)), model)


def refit_same_terms(fitted, log, **changes):
    held = {name: item.value for name, item in fitted.parameters.items() if item.held}
    free = fitted.values.keys() - held.keys()
    return lab.fit(log, fitted.model, fixed=held | changes, free=free)


def assert_shifts_match(shifts, fitted, refitted):
    for name, shift in shifts.items():
        change = refitted.values[name] - fitted.values[name]
        assert shift == approx(change, rel=0.06, abs=1e-3 * abs(fitted.values[name])), name


@pytest.mark.parametrize("model", ["steady", *ISO_MODELS])
@pytest.mark.parametrize(
    "sensor", ["irradiance", "temp_in", "temp_out", "temp_air", "flow", "heat_capacity"]
)
def test_sensor_shifts_match_refit_on_biased_log(model, sensor):
    table, rig, fitted = get_table(model).copy(), SYNTHETIC_RIG, get_fit(model)
    if sensor == "irradiance":
        table[POA_COLUMNS] *= 1.03
    elif sensor == "flow":
        table["mass_flow"] *= 1.02
    elif sensor == "heat_capacity":
        rig = rig.changed(fluid={"heat_capacity": 4080})
    else:
        table[sensor] += 0.2
    refitted = refit_same_terms(fitted, build_log(table, rig))
    assert {"a1", "a2"} < fitted.sensor_shifts[sensor].keys()
    assert_shifts_match(fitted.sensor_shifts[sensor], fitted, refitted)


@pytest.mark.parametrize(("column", "sensor"), [("poa_diffuse", "diffuse"), ("poa_direct", "beam")])
def test_shift_of_measured_component_matches_refit(column, sensor):
    columns = {name: {"column": name, "unit": "W/m2"} for name in ("poa_global", column)}
    rig = SYNTHETIC_RIG.changed(logs=[{"time": "time", "columns": columns}])
    table = get_table().copy()
    fitted = lab.fit(build_log(table, rig), "quasi-dynamic")
    table[column] *= 1.03
    table["poa_direct" if sensor == "diffuse" else "poa_diffuse"] = (
        table["poa_global"] - table[column]
    )
    refitted = refit_same_terms(fitted, build_log(table, rig))
    assert fitted.sensor_shifts[sensor]["eta0b"] == approx(
        refitted.values["eta0b"] - fitted.values["eta0b"], abs=1e-3
    )
    assert fitted.sensor_shifts[sensor]["kd"] == approx(
        refitted.values["kd"] - fitted.values["kd"], rel=0.1
    )


@pytest.mark.parametrize("model", ["steady", *ISO_MODELS])
def test_covariance_matches_intervals_and_survives_saving(model, tmp_path):
    lab.save_fit(get_fit(model), tmp_path / "fit.json")
    fitted = lab.load_fit(tmp_path / "fit.json")
    covariance = pd.DataFrame(fitted.covariance)
    errors = np.sqrt(np.diag(covariance))
    for name, error in zip(covariance, errors, strict=True):
        estimate = fitted.parameters[name]
        assert estimate.high - estimate.value == approx(Z_95 * error)
        assert estimate.held or estimate.t_ratio == approx(estimate.value / error)
    assert np.linalg.eigvalsh(covariance / np.outer(errors, errors)).min() > 0
    assert covariance.loc["a1", "a2"] < 0
    # η0 is proportional to ṁ·cp/G, whose accuracies of 2, 2 and 3 % add in quadrature.
    shifts = {name: fitted.sensor_shifts[name] for name in ("flow", "heat_capacity", "irradiance")}
    total = fitted.changed(sensor_shifts=shifts).compute_total_covariance()
    relative_error = Z_95 * (total - covariance).iloc[0, 0] ** 0.5 / 0.78
    assert relative_error == approx(np.linalg.norm([0.02, 0.02, 0.03]), rel=0.03)


def test_total_covariance_rejects_fit_without_covariance():
    with pytest.raises(InputError, match="no `covariance`"):
        lab.fit(build_log(get_table()), "hw2").compute_total_covariance()


@pytest.mark.parametrize(("model", "name"), [("quasi-dynamic", "eta0b"), ("dynamic", "a5")])
def test_fixed_parameter_keeps_value_without_range_or_warning(model, name):
    fitted = lab.fit(build_log(get_table()), model, fixed={name: TRUE_PARAMETERS[name]})
    estimate = fitted.parameters[name]
    assert estimate.held and estimate.low == estimate.high == TRUE_PARAMETERS[name]
    assert fitted.fixed == [name] and name not in fitted.covariance
    assert name not in get_message(fitted, "parameters_insignificant")
    assert fitted.values["kd"] == approx(TRUE_PARAMETERS["kd"], abs=0.05)


def test_drift_is_fitted_with_fixed_efficiency():
    table = generate_inputs(days=16, step=240)
    table = simulate_node_chain(table, factor=np.linspace(1.05, 0.95, len(table)))
    fitted = lab.fit(build_log(table), drift=True, fixed={"eta0b": 0.78})
    assert [point.factor for point in fitted.drift] == approx([1.05, 0.95], abs=0.01)


@pytest.mark.parametrize("model", ISO_MODELS)
def test_free_adds_insignificant_terms(model):
    table = get_table()
    log = build_log(table.assign(wind_speed=2 + np.sin(np.arange(len(table)) / 23)))
    fitted = lab.fit(log, model, free=["a3", "a6"])
    assert "a6" not in get_fit(model).parameters
    assert not fitted.parameters["a3"].held and not fitted.parameters["a6"].held
    assert fitted.values["a6"] == approx(0, abs=0.003) and "wind_speed" in fitted.sensor_shifts


def test_term_fixed_at_zero_needs_no_input():
    fitted = lab.fit(build_log(get_table()), fixed={"a6": 0})
    assert fitted.values == get_fit("dynamic").values | {"a6": 0}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"fixed": {"eta0": 0.8}}, "Did you mean 'eta0b'"),
        ({"free": ["kt50"]}, "no parameter 'kt50'.*`kind`"),
        ({"model": "steady", "free": ["kd"]}, "no parameter 'kd'"),
        ({"fixed": {"a2": -1}}, "between 0 and 0.1 W/m²K²"),
        ({"fixed": {"eta0b": 7.8}}, "between 0 and 1"),
        ({"fixed": {"a2": float("nan")}}, "a2 is fixed at nan"),
        ({"fixed": {"a2": "low"}}, "not a number"),
        ({"fixed": ["a2"]}, "must map names to values"),
        ({"fixed": {"kd": 1}, "free": ["kd"]}, "both fixed and free"),
        ({"model": "hw2", "fixed": {"UL": 4}}, "hw2 model cannot fix"),
        ({"free": ["a6"]}, "wind_speed"),
        ({"fixed": {"a4": 0.5}}, "longwave"),
        ({"model": "quasi-dynamic", "fixed": TRUE_PARAMETERS}, "Every parameter is fixed"),
    ],
)
def test_invalid_constraint_is_rejected(arguments, message):
    with pytest.raises(InputError, match=message):
        lab.fit(build_log(get_table()), **arguments)


@pytest.mark.parametrize("true_a6", [0, 0.04])
def test_unidentifiable_wind_term_does_not_inflate_efficiency(true_a6, monkeypatch):
    generate_weather = synthetic_collectors.generate_weather
    monkeypatch.setattr(
        synthetic_collectors,
        "generate_weather",
        lambda *arguments: generate_weather(*arguments).assign(wind_speed=3.0),
    )
    plant = simulate_unglazed(list_days("2021-05-01", 4, every=9), a6=true_a6)
    log = plant.read_log(certificate=None)
    fitted = lab.fit(log, "quasi-dynamic")
    efficiency = fitted.parameters["eta0b"]
    assert fitted.values["a6"] == 0
    assert efficiency.value == approx(0.88 - 3 * true_a6, abs=0.02)
    assert efficiency.low < 0.88 < efficiency.high
    assert fitted.fixed_shifts["a6"]["eta0b"] == approx(3 * 0.05, rel=0.03)
    refitted = refit_same_terms(fitted, log, a6=0.05)
    assert refitted.values["eta0b"] - efficiency.value == approx(3 * 0.05, rel=0.03)


@pytest.mark.parametrize("model", ISO_MODELS)
def test_pvt_loss_coefficient_matches_data_sheet(model):
    table = pd.read_csv(locate_external_file("pvt_test_days.csv"), index_col=0, parse_dates=True)
    rig = SYNTHETIC_RIG.changed(
        site={"latitude": 49.235, "longitude": 6.975},
        collector={"kind": "unglazed", "area": 1.66, "tilt": 45},
        fluid={"heat_capacity": 4180},
    )
    names = ["poa_global", "poa_diffuse", "wind_speed", "temp_air", "temp_in", "temp_out"]
    values = lab.fit(
        lab.read_log(rig, table[[*names, "mass_flow"]].tz_localize("UTC")), model
    ).values
    assert values["a1"] + 3 * values["a3"] == approx(7.411 + 3 * 1.7, rel=0.15)
    assert values["a6"] == approx(0.003, abs=0.01)


def test_command_fixes_and_frees_parameters(plain, command):
    options = ["--fix", "a2=0.01, a6=0", "--fix", "b1=0", "--free", "kd", "--free", "a1"]
    result = command("fit", "plain.yaml", *options, "-o", "fit.json")
    saved = json.loads((plain / "fit.json").read_text())
    assert saved["fixed"] == ["a2", "a6", "b1"] and not saved["parameters"]["kd"]["held"]
    assert "t-ratio" in result.out and "nan" not in result.out
    assert "t-ratio" in lab.load_fit("fit.json")._repr_html_()


def test_command_prints_shifts_of_held_parameters(plain, command):
    result = command("fit", "plain.yaml", "--model", "quasi-dynamic", "-o", "fit.json")
    assert "kd" in lab.load_fit("fit.json").fixed_shifts and "kd +0.15" in result.out


@pytest.mark.parametrize(
    ("option", "message"),
    [("a2", "NAME=VALUE"), ("a2=0,01", "decimal point"), ("a2=0,a2=0.01", "two values")],
)
def test_command_rejects_malformed_fix(plain, command, option, message):
    result = command("fit", "plain.yaml", "--fix", option)
    assert result.status == 2 and message in result.err
