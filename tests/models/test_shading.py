"""Geometric shading and fitted shade maps, on synthetic logs and on FHW."""

from functools import cache

import numpy as np
import pytest
from paths import DATA
from pytest import approx
from scipy.optimize import lsq_linear
from synthetic_logs import (
    SYNTHETIC_RIG,
    TRUE_PARAMETERS,
    add_outlet_noise,
    build_log,
    generate_inputs,
    get_message,
    list_codes,
    simulate_node_chain,
)

import collectorlab as lab
from collectorlab.models.optimization import solve_bounded_quadratic
from collectorlab.models.shading import interpolate_shade_map


@cache
def generate_beam_inputs():
    """Return 12 days without diffuse irradiance, so that shade only reduces the beam."""
    table = generate_inputs(12, step=120, hours=(6, 16))
    table = table.assign(poa_diffuse=0.0, poa_global=table["poa_direct"])
    return build_log(table).table


def simulate_shaded_log(transmittance, rig=SYNTHETIC_RIG):
    table = generate_beam_inputs()
    shaded = simulate_node_chain(table.assign(poa_direct=table["poa_direct"] * transmittance))
    return build_log(add_outlet_noise(table.assign(temp_out=shaded["temp_out"]), 0, 3), rig)


@cache
def simulate_tree_shade():
    """Inject a 40 % beam loss between azimuths of 220° and 240°, with linear edges."""
    return simulate_shaded_log(
        np.interp(generate_beam_inputs()["solar_azimuth"], [212, 220, 240, 248], [1, 0.6, 0.6, 1])
    )


@cache
def fit_tree_shade():
    return lab.fit(simulate_tree_shade(), shade=True)


def test_shade_fit_recovers_map_and_parameters():
    fitted, table = fit_tree_shade(), generate_beam_inputs()
    transmittance = interpolate_shade_map(
        fitted.shade, *table[["solar_zenith", "solar_azimuth"]].to_numpy().T
    )
    assert transmittance[table["solar_azimuth"].between(222, 238)] == approx(0.6, abs=0.06)
    assert transmittance[table["solar_azimuth"].between(120, 200)] == approx(1, abs=0.01)
    assert fitted.values["eta0b"] == approx(TRUE_PARAMETERS["eta0b"], rel=0.01)
    assert fitted.values["a5"] == approx(TRUE_PARAMETERS["a5"], rel=0.05)


def test_shade_map_round_trips(tmp_path):
    lab.save_fit(fit_tree_shade(), tmp_path / "fit.json")
    fitted, log = lab.load_fit(tmp_path / "fit.json"), simulate_tree_shade()
    assert lab.score(log, lab.predict(log, fitted), rows="all")["rmse"] < 7
    assert lab.score(log, lab.predict(log, fitted.changed(shade=None)), rows="all")["rmse"] > 30


def test_unshaded_site_has_no_shade_or_warning():
    log = simulate_shaded_log(1)
    assert (
        min(
            (transmittance for *_, transmittance in lab.fit(log, shade=True).shade.knots), default=1
        )
        > 0.9
    )
    assert "shade_suspected" not in list_codes(lab.fit(log))


@pytest.mark.parametrize("model", ["dynamic", "quasi-dynamic"])
def test_fit_warns_of_shade_in_residuals(model):
    assert "--shade" in get_message(lab.fit(simulate_tree_shade(), model), "shade_suspected")


def test_horizon_is_excluded_from_fit_and_applied_in_predict():
    table = generate_beam_inputs()
    rig = SYNTHETIC_RIG.changed(site={"horizon": {0: 0, 239.9: 0, 240: 60, 359: 60}})
    log = simulate_shaded_log(table["solar_azimuth"] < 240, rig)
    fitted = lab.fit(log)
    assert fitted.rows < (table["solar_azimuth"] < 240).sum()
    prediction = lab.predict(log, fitted)
    assert lab.score(log, prediction, rows="all")["rmse"] < 4
    assert not prediction["outside_shade"].any()


def test_regression_rejects_shade_option():
    with pytest.raises(lab.InputError, match=r"no term for shade\. Fit dynamic"):
        lab.fit(simulate_tree_shade(), "hw2", shade=True)


def test_bounded_quadratic_matches_scipy():
    generator = np.random.default_rng(0)
    matrix, target = generator.normal(size=(60, 20)), generator.normal(size=60)
    bound = np.full(20, 0.1)
    solution = solve_bounded_quadratic(matrix.T @ matrix, -matrix.T @ target, -bound, bound)
    assert solution == approx(lsq_linear(matrix, target, (-0.1, 0.1), "bvls").x, abs=1e-5)


def test_frozen_shade_fit_reproduces_rmse():
    fitted = lab.load_fit(DATA / "format_1_additions/fit_shade.json")
    log = simulate_tree_shade()
    scores = lab.score(log, lab.predict(log, fitted), rows="all")
    assert fitted.shade.knots and scores["rmse"] == approx(fitted.rmse, rel=0.01)


@pytest.fixture(scope="module")
def unflagged(fhw):
    return lab.Log(fhw.table.drop(columns="shaded"), fhw.rig, fhw.report)


def test_fhw_shade_fit_meets_target_on_all_pump_on_rows(unflagged):
    # The limits are the project's targets.
    log, odd = unflagged, unflagged.days.day_of_year % 2 == 1
    prediction = lab.predict(log, lab.fit(log, drift=True, shade=True, where=odd))
    scored = (log.table["mass_flow"] > 0.5).to_numpy() & ~odd
    scores = lab.score(log, prediction, scored)
    assert scores["rmse"] <= 14 and scores["daily_error"] <= 0.014
    heat = prediction[["heat"]].assign(measured=log.table["heat"], month=log.days.month)
    months = heat[scored].dropna().groupby("month").sum()
    assert list(months["heat"] / months["measured"]) == approx([1] * 12, abs=0.1)


def test_row_geometry_corrects_fhw_heat_loss(unflagged):
    # The certificate has 2.067; without rows or flag the fit finds 1.08.
    odd = unflagged.days.day_of_year % 2 == 1
    assert 1.5 <= lab.fit(unflagged, where=odd).values["a1"] <= 2.2
