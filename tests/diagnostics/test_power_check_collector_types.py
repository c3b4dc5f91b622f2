"""The power check of each kind of collector. A simulated field is exactly as certified."""

import json
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from synthetic_collectors import SYDNEY, simulate_trough, simulate_tubes, simulate_unglazed

import collectorlab as lab
from collectorlab.errors import NotEnoughData


@pytest.fixture(scope="module")
def trough():
    return simulate_trough()


@pytest.fixture(scope="module")
def tubes():
    return simulate_tubes()


@pytest.fixture(scope="module")
def unglazed():
    return simulate_unglazed(wind_reference=0)


def assert_as_certified(log, formula, warnings=0):
    result = lab.power_check(log)
    assert (result.formula, len(result.warnings)) == (formula, warnings), result.warnings
    assert log.report.warnings == []
    assert result.ratio == approx(1, abs=0.01)
    assert np.allclose(result.table["measured"], result.table["estimated"], rtol=0.03)
    return result


@pytest.mark.parametrize(
    "field",
    [
        {"shape": "round"},
        {"shape": "late_peak", "site": SYDNEY, "tilt": 35},
        {"shape": "fin", "azimuth": 140},
        {"shape": "reflector", "run": "across"},
    ],
)
def test_tube_ratio_is_one(field):
    assert_as_certified(simulate_tubes(**field).read_log(), formula=2)


@pytest.mark.parametrize(
    "field",
    [{}, {"axis_azimuth": 90}, {"site": SYDNEY, "axis_azimuth": 20, "axis_tilt": 15}],
)
def test_trough_ratio_is_one_for_any_axis(field):
    assert_as_certified(simulate_trough(**field).read_log(), formula=3)


@pytest.mark.parametrize("also", [["ghi"], ["ghi", "dhi"], ["poa_global", "poa_diffuse"]])
def test_trough_ratio_ignores_other_irradiance_columns(trough, also):
    assert (
        lab.power_check(trough.read_log(also=also)).ratio
        == lab.power_check(trough.read_log()).ratio
    )


def test_trough_requires_neither_kind_nor_kd(trough):
    no_kd = {name: value for name, value in trough.certificate.items() if name != "kd"}
    assert_as_certified(trough.read_log(kind=None, certificate=no_kd), formula=3)
    assert_as_certified(trough.read_log(kind=None, also=["ghi"]), formula=3)
    assert_as_certified(trough.read_log(certificate=no_kd, also=["ghi"]), formula=3)


def test_logged_aoi_replaces_tracking_geometry(trough):
    assert_as_certified(trough.read_log(tracking=None, also=["aoi"]), formula=3)


def test_trough_includes_a2_with_warning():
    result = assert_as_certified(simulate_trough(a2=0.001).read_log(), formula=3, warnings=1)
    assert result.diagnostics[0].code == "extra_terms" and "a2" in result.warnings[0]


def test_defocused_hours_are_invalid(trough):
    defocused = trough.truth.index[trough.truth["focus"] < 1]
    starts = defocused.ceil("h").shift(-1, "h")
    assert not lab.power_check(trough.read_log()).table.index.isin(starts).any()
    assert lab.power_check(trough.read_log(without=["focus"])).table.index.isin(starts).any()


@pytest.mark.parametrize("edition", [{"wind_reference": 0}, {"wind_reference": 3, "a7": 0.04}])
def test_unglazed_ratio_is_one_for_both_wind_references(edition):
    result = assert_as_certified(simulate_unglazed(**edition).read_log(), formula=2, warnings=1)
    assert result.diagnostics[0].code == "unglazed_not_covered"


def test_assumed_weather_is_reported(unglazed):
    result = lab.power_check(unglazed.read_log(without=["wind_speed", "longwave"]))
    codes = {diagnostic.code for diagnostic in result.diagnostics}
    assert codes >= {"wind_speed_assumed", "longwave_assumed"}


def test_wind_terms_without_reference_are_refused(unglazed):
    unstated = {key: value for key, value in unglazed.certificate.items() if "wind" not in key}
    log = unglazed.read_log(certificate=unstated)
    with pytest.raises(lab.InputError, match="`wind_reference`"):
        lab.power_check(log)


def test_formula_must_match_collector_kind(trough, tubes):
    for formula in (1, 2):
        with pytest.raises(lab.InputError, match="Use formula 3"):
            lab.power_check(trough.read_log(also=["ghi"]), formula)
    with pytest.raises(lab.InputError, match=r"only a concentrating.*tubes"):
        lab.power_check(tubes.read_log(kind=None), 3)


def test_tracking_flat_plate_requires_diffuse_irradiance(trough):
    with pytest.raises(NotEnoughData, match="only the beam"):
        lab.power_check(trough.read_log(kind=None, certificate=trough.certificate | {"kd": 0.9}))


def test_low_concentration_includes_diffuse_irradiance(trough):
    weak = trough.certificate | {"kd": 0.3}
    assert lab.power_check(trough.read_log(certificate=weak, also=["ghi"])).formula == 2
    assert (
        lab.power_check(trough.read_log(certificate=weak)).diagnostics[0].code == "diffuse_omitted"
    )


def test_southern_hemisphere_horizon_excludes_shaded_hours():
    field = simulate_tubes(site=SYDNEY, tilt=35)
    wall = {0: 0, 1: 89, 179: 89, 180: 0}  # It hides the whole eastern sky.
    walled = replace(field, content=field.content | {"site": SYDNEY | {"horizon": wall}})
    hours = lab.power_check(walled.read_log()).table.index
    unwalled = lab.power_check(field.read_log()).table.index
    western = field.truth.loc[unwalled.shift(2, "min"), "azimuth"].to_numpy() > 180
    assert 0 < western.mean() < 1
    assert hours.equals(unwalled[western])


def test_row_geometry_replaces_shade_flag_at_fhw(fhw):
    # SunPeek 0.7.31 finds 0.9337 with the flag.
    unflagged = replace(fhw, table=fhw.table.drop(columns="shaded"))
    assert lab.power_check(unflagged).ratio == approx(0.935, abs=0.005)


def test_check_command_selects_formula_by_kind(trough, command, tmp_path):
    units = dict.fromkeys(["temp_in", "temp_out", "temp_air"], "degC")
    units |= {"mass_flow": "kg/s", "dni": "W/m2", "focus": "%"}
    columns = {name: {"column": name, "unit": unit} for name, unit in units.items()}
    logs = [{"files": "log.csv", "time": "time", "columns": columns}]
    (tmp_path / "rig.yaml").write_text(json.dumps(trough.content | {"logs": logs}))
    logged = trough.truth[list(units)].eval("focus = 100 * focus")
    logged.to_csv(tmp_path / "log.csv", index_label="time")
    result = json.loads(command("check", tmp_path / "rig.yaml", "--json").out)
    assert (result["formula"], result["ratio"]) == (3, approx(1, abs=0.01))
    assert "Use formula 3" in command("check", tmp_path / "rig.yaml", "--formula", 1).err
