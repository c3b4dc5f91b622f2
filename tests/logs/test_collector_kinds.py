"""Irradiance, warnings and rig inference for simulated troughs and unglazed absorbers."""

from dataclasses import replace

import numpy as np
import pytest
from synthetic_collectors import (
    integrate_heat_balance,
    list_days,
    simulate_trough,
    simulate_unglazed,
)

import collectorlab as lab
from collectorlab.logs.inference.draft import draft_rig


@pytest.fixture(scope="module")
def trough():
    return simulate_trough(list_days("2021-03-01", 6, every=30))


def read_codes(plant, truth, **collector):
    log = replace(plant, truth=truth).read_log(**collector)
    return [item.code for item in log.report.diagnostics]


def test_dni_gives_poa_direct_for_trough(trough):
    log = trough.read_log(tilt=None, azimuth=None)
    # pvlib's tracker and transposition made the truth.
    assert np.allclose(log.table["poa_direct"], trough.truth["poa_direct"], atol=0.5)
    assert log.table["poa_global"].equals(log.table["poa_direct"])
    assert (log.table["poa_diffuse"] == 0).all()
    assert {"poa_global", "poa_direct", "poa_diffuse"} <= set(log.report.derived)


def test_dni_gives_no_poa_global_for_flat_plate(trough):
    assert "poa_global" not in trough.read_log(kind="flat_plate").table


def test_concentrator_without_mount_tracks_two_axes_and_warns(trough):
    log = trough.read_log(tracking=None)
    assert np.allclose(log.table["poa_direct"], trough.truth["dni"], atol=0.5)
    assert [item.code for item in log.report.diagnostics] == ["dual_axis_assumed"]


def test_defocused_trough_is_not_flagged_as_swapped(trough):
    focus = (trough.truth["hour"] > 4).astype(float)
    idle = trough.truth.assign(focus=focus, useful_beam=trough.truth["useful_beam"] * focus)
    idle = integrate_heat_balance(idle, trough.certificate, 500, 2300)
    assert read_codes(trough, idle) == []


def test_clock_offset_is_detected_from_dni(trough):
    assert "clock_offset" in read_codes(trough, trough.truth.shift(1, "h"))


def test_focus_in_percent_requires_unit(trough):
    mostly_zero = np.where(trough.truth["hour"] > 4, 100, 0)
    with pytest.raises(lab.InputError, match=r"focus .* reads 100.*`unit`"):
        read_codes(trough, trough.truth.assign(focus=mostly_zero))


@pytest.mark.parametrize("kind", ["unglazed", None])
def test_unglazed_efficiency_may_exceed_one(kind):
    pool = simulate_unglazed(list_days("2021-07-01", 4), inlets=(4, 8))
    assert pool.truth["heat"].sum() > 1.1 * pool.truth["poa_global"].sum()
    assert read_codes(pool, pool.truth, kind=kind, certificate=None) == []
    assert "efficiency_above_one" in read_codes(
        pool, pool.truth, kind=kind, certificate=None, area=10
    )


def test_draft_infers_focus_longwave_and_celsius(trough, tmp_path):
    names = {"temp_in": "T_in", "temp_out": "T_out", "temp_air": "T_amb", "dni": "DNI"}
    names |= {"focus": "InFocus", "longwave": "IR"}
    logged = trough.truth[list(names)].rename(columns=names).eval("InFocus = 100 * InFocus")
    logged.insert(0, "Defocus", 0)
    logged.insert(0, "Out of focus", 0)
    logged.to_csv(tmp_path / "log.csv", index_label="Time")
    settings = {"latitude": 35, "longitude": -115, "area": 100, "tilt": 0, "azimuth": 180}
    draft = draft_rig(tmp_path / "log.csv", "log.csv", settings)
    assert 'temp_out: {column: "T_out", unit: degC}' in draft
    (tmp_path / "rig.yaml").write_text(draft, encoding="utf-8")
    table = lab.read_log(tmp_path / "rig.yaml").table
    assert np.allclose(table[["focus", "longwave"]], trough.truth[["focus", "longwave"]])
