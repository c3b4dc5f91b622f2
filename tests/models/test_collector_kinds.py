"""Fits of tubes, troughs and unglazed absorbers, on independently simulated logs."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from synthetic_collectors import (
    POA_COLUMNS,
    TRANSVERSAL_IAMS,
    TROUGH_PARAMETERS,
    UNGLAZED_PARAMETERS,
    compute_ashrae_iam,
    list_days,
    simulate_trough,
    simulate_tubes,
    simulate_unglazed,
)
from synthetic_logs import (
    TRUE_PARAMETERS,
    build_log,
    generate_inputs,
    get_message,
    list_codes,
    simulate_node_chain,
)

import collectorlab as lab
from collectorlab.models.registry import get_model_for_fit
from collectorlab.schemas.collector import Certificate

DATA = Path(__file__).parents[1] / "data"
ISO_MODELS = ["quasi-dynamic", "dynamic"]
NO_KIND_OR_CERTIFICATE = {"kind": None, "certificate": None}
SUMMER = list_days("2021-04-01", 12, every=12)
WINTER = list_days("2021-12-01", 4, every=15)


@cache
def get_tube_plant(shape="round"):
    return simulate_tubes(SUMMER, shape)


@cache
def get_trough_plant():
    return simulate_trough(list_days("2021-03-01", 12, every=16))


@cache
def get_unglazed_plant():
    return simulate_unglazed(list_days("2021-05-01", 12, every=9))


def list_warning_codes(fitted):
    return [item.code for item in fitted.diagnostics if item.severity == "warning"]


def compute_heat_ratio(log, fitted):
    predicted, measured = lab.predict(log, fitted), log.table["heat"]
    rows = ~predicted["warm_up"] & (measured > 0)
    return predicted["heat"][rows].sum() / measured[rows].sum()


def read_winter_log(shape):
    return simulate_tubes(WINTER, shape, seed=3).read_log(**NO_KIND_OR_CERTIFICATE)


def as_certificate(fitted):
    return Certificate(**get_model_for_fit(fitted).rating(fitted))


@pytest.mark.parametrize("shape", TRANSVERSAL_IAMS)
def test_summer_tube_fit_predicts_winter(shape):
    fitted = lab.fit(get_tube_plant(shape).read_log(certificate=None), "quasi-dynamic")
    assert not list_warning_codes(fitted)
    assert compute_heat_ratio(read_winter_log(shape), fitted) == approx(1, abs=0.02)


def test_fit_detects_tubes_and_recovers_iam():
    fitted = lab.fit(get_tube_plant().read_log(**NO_KIND_OR_CERTIFICATE))
    assert fitted.kind == "tubes" and "kind: tubes" in get_message(fitted, "kind_inferred")
    assert compute_heat_ratio(read_winter_log("round"), fitted) == approx(1, abs=0.02)
    curve = as_certificate(fitted).iam_transversal
    for angle in (20, 30, 50, 60, 70):
        assert curve[angle] == approx(TRANSVERSAL_IAMS["round"][angle], abs=0.04)


def test_saved_fit_keeps_certificate_iam_tables(tmp_path):
    lab.save_fit(lab.fit(get_tube_plant().read_log(), "quasi-dynamic"), tmp_path / "fit.json")
    fitted = lab.load_fit(tmp_path / "fit.json")
    assert as_certificate(fitted).iam_transversal == TRANSVERSAL_IAMS["round"]
    assert compute_heat_ratio(read_winter_log("round"), fitted) == approx(1, abs=0.01)


def test_fit_replaces_rejected_iam_tables():
    fitted = lab.fit(
        get_tube_plant().read_log(certificate=get_tube_plant("fin").certificate), "quasi-dynamic"
    )
    assert fitted.angle_tables is None and "iam_tables_rejected" in list_codes(fitted)


@pytest.mark.parametrize("model", ISO_MODELS)
def test_fit_recovers_trough_parameters_with_defocusing(model):
    fitted = lab.fit(get_trough_plant().read_log(certificate=None), model)
    assert not list_warning_codes(fitted)
    rating, truth = as_certificate(fitted), TROUGH_PARAMETERS
    assert rating.kd == 0 and rating.has_kd
    assert rating.eta0b == approx(truth["eta0b"], rel=0.005)
    assert rating.compute_beam_iam(50) == approx(compute_ashrae_iam(50, truth["b0"]), abs=0.005)
    for name in ("a1", "a5", "a8"):
        assert fitted.values[name] == approx(truth[name], rel=0.1)
    assert not any(fitted.parameters[name].held for name in ("a1", "a5", "a8"))


def test_fit_warns_of_unlogged_defocusing():
    fitted = lab.fit(get_trough_plant().read_log(without=["focus"]), "quasi-dynamic")
    assert "defocusing_suspected" in list_codes(fitted)


def test_focused_trough_needs_no_focus_column():
    plant = simulate_trough(list_days("2021-03-01", 12, every=16), defocusing=False)
    assert not list_warning_codes(lab.fit(plant.read_log(without=["focus"]), "quasi-dynamic"))


def test_fit_detects_concentrator():
    fitted = lab.fit(
        get_trough_plant().read_log(also=POA_COLUMNS, **NO_KIND_OR_CERTIFICATE), "quasi-dynamic"
    )
    assert fitted.kind == "concentrating" and list_warning_codes(fitted) == ["kind_inferred"]


def test_steady_rejects_concentrator():
    with pytest.raises(lab.InputError, match="beam alone"):
        lab.fit(get_trough_plant().read_log(), "steady")


@pytest.mark.parametrize("model", ISO_MODELS)
def test_fit_recovers_unglazed_wind_and_sky_terms(model):
    table = get_unglazed_plant().truth
    assert (table["temp_out"] < table["temp_air"]).any()
    fitted = lab.fit(get_unglazed_plant().read_log(**NO_KIND_OR_CERTIFICATE), model)
    assert fitted.kind == "unglazed" and list_warning_codes(fitted) == ["kind_inferred"]
    rating = as_certificate(fitted)
    for name in ("eta0b", "a1", "a3", "a4", "a6"):
        assert getattr(rating, name) == approx(UNGLAZED_PARAMETERS[name], rel=0.05)
    assert compute_heat_ratio(get_unglazed_plant().read_log(), fitted) == approx(1, abs=0.01)


def test_unglazed_fit_warns_of_missing_longwave():
    fitted = lab.fit(get_unglazed_plant().read_log(without=["longwave"]), "quasi-dynamic")
    assert "`longwave`" in get_message(fitted, "weather_terms_omitted")
    assert "a4" not in fitted.values


@pytest.mark.parametrize("model", ["steady", *ISO_MODELS])
def test_fit_recovers_unglazed_loss_without_kind(model):
    # The simulated log has a true a1 of 12 W/m²K.
    fitted = lab.fit(lab.read_log(DATA / "cases/unglazed/rig.yaml"), model)
    assert 8 <= fitted.values["a1"] <= 14 and not fitted.parameters["a1"].held


@pytest.mark.parametrize(
    ("plant", "expected_kind"), [(get_unglazed_plant, "unglazed"), (get_tube_plant, "tubes")]
)
def test_fit_warns_of_kind_mismatch(plant, expected_kind):
    fitted = lab.fit(plant().read_log(kind="flat_plate", certificate=None), "quasi-dynamic")
    assert f"`kind: {expected_kind}`" in get_message(fitted, "kind_mismatch")
    assert not fitted.parameters["a1"].held


def test_fit_warns_of_atypical_estimate():
    table = simulate_node_chain(generate_inputs(2), TRUE_PARAMETERS | {"kd": 1.25})
    fitted = lab.fit(build_log(table))
    assert fitted.kind is None
    assert "kd = 1.25" in get_message(fitted, "estimate_atypical")


def test_fit_fixes_imprecise_atypical_estimate():
    fitted = lab.fit(lab.read_log(DATA / "loggers/plain.yaml"))
    assert fitted.values["kd"] == 0.9
    assert "kd is held" in get_message(fitted, "estimate_atypical")


def test_glazed_rating_folds_wind_loss_into_a1():
    fitted = lab.load_fit(DATA / "format_1/dynamic.json")
    wind = {"a3": {"value": 0.2, "low": 0.1, "high": 0.3}}
    fitted = fitted.changed(parameters=fitted.parameters | wind, conditions={"wind_speed": 3})
    rating = as_certificate(fitted)
    assert (rating.a1, rating.a3) == approx((fitted.values["a1"] + 0.6, 0))


@pytest.mark.parametrize(
    ("name", "plant"),
    [
        ("tubes", get_tube_plant),
        ("tubes_tabled", get_tube_plant),
        ("trough", get_trough_plant),
        ("unglazed", get_unglazed_plant),
    ],
)
def test_frozen_fits_load_and_predict(name, plant):
    fitted = lab.load_fit(DATA / f"format_1_additions/fit_{name}.json")
    assert np.isfinite(as_certificate(fitted).eta0b)
    assert compute_heat_ratio(plant().read_log(certificate=None), fitted) == approx(1, abs=0.01)
