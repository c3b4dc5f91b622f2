"""Clock offsets, sensor error codes and fluids, injected into a simulated log."""

import numpy as np
import pandas as pd
import pytest
from paths import LOGGERS
from pytest import approx

from collectorlab import InputError, load_rig, read_log
from collectorlab.logs.validation import plausibility
from collectorlab.logs.validation.plausibility import find_error_codes

RIG = load_rig(LOGGERS / "plain.yaml")
ROWS = pd.read_csv(LOGGERS / "plain.csv")


@pytest.mark.parametrize(("minutes", "warned"), [([60, -60], False), ([60, 60], True)])
def test_clock_offset_requires_consistent_sign(monkeypatch, minutes, warned):
    log, delays = read_log(LOGGERS / "plain.yaml"), iter([*minutes, 0, 0, 0, 0])
    monkeypatch.setattr(plausibility, "find_clear_day_rows", lambda *_: [np.arange(9)] * 6)
    monkeypatch.setattr(plausibility, "estimate_clock_offset", lambda *_: 60 * next(delays))
    warnings = plausibility.check_clock_offset(
        log.table, log.seconds, log.days, "poa_global", log.rig
    )
    actual = [(item.code, "60 minutes late" in item.message) for item in warnings]
    assert actual == ([("clock_offset", True)] if warned else [])


def read_rows(rows, rig=RIG, **outlet):
    source = rig.logs[0]
    columns = source.columns | {"temp_out": source.columns["temp_out"].changed(**outlet)}
    return read_log(rig.changed(logs=[source.changed(columns=columns)]), rows)


def get_error_code_warnings(log):
    return [item for item in log.report.diagnostics if item.code == "sensor_error_code"]


def test_sensor_reset_is_reported():
    (warning,) = read_log(LOGGERS.parent / "cases/sensor_reset/rig.yaml").report.diagnostics
    assert (warning.code, warning.columns) == ("sensor_error_code", ("temp_out",))
    assert "[85]" in warning.message


@pytest.mark.parametrize("code", [85, 0, 127.94, -127, 850, -242, 3276.7])
@pytest.mark.parametrize(("stride", "run_length"), [(1, 1), (1, 40), (20, 2)])
@pytest.mark.parametrize("unit", ["degC", "degF"])
def test_error_code_is_reported_until_declared_missing(code, stride, run_length, unit):
    rows = ROWS[::stride].reset_index(drop=True)
    rows.loc[5 : 4 + run_length, "T_out"] = code
    if unit == "degF":
        rows["T_out"], code = (rows["T_out"] * 1.8 + 32).round(2), round(code * 1.8 + 32, 2)
    (warning,) = get_error_code_warnings(read_rows(rows, unit=unit))
    assert warning.columns == ("temp_out",)
    assert f"`missing: [{code:.7g}]`" in warning.message
    assert not get_error_code_warnings(read_rows(rows, unit=unit, missing=[code]))


@pytest.mark.parametrize("temps", [[55, 70, 85, 100, 110], [40, 65, 80, 85, 79, 62], [84, 85, 85]])
def test_valid_85_is_not_an_error_code(temps):
    assert not list(find_error_codes(pd.DataFrame({"temp_out": temps}), RIG, {"temp_out"}))


def test_noisy_integer_series_has_no_error_codes():
    temps = np.random.default_rng(0).normal(82, 6, 8760).round()
    assert not list(find_error_codes(pd.DataFrame({"temp_out": temps}), RIG, {"temp_out"}))


@pytest.mark.parametrize("fluid", ["air", {"density": 1.12, "heat_capacity": 1007}])
def test_air_and_water_give_equal_heat_at_equal_capacity_rate(fluid):
    # Water holds about 3,700 times the heat of the same volume of air at 40 °C.
    log = read_rows(
        ROWS.eval("flow = flow * 3700"), RIG.changed(fluid="water").changed(fluid=fluid)
    )
    assert log.table["heat"].sum() == approx(read_rows(ROWS).table["heat"].sum(), rel=0.08)
    assert log.report.warnings == []


def test_boiling_fluid_is_reported():
    diagnostics = read_rows(ROWS, RIG.changed(fluid="R134a")).report.diagnostics
    (warning,) = [item for item in diagnostics if item.code == "fluid_phase"]
    assert "R134a boils" in warning.message


@pytest.mark.parametrize(
    ("fluid", "message"),
    [({"density": 1.04, "heat_capacity": 3800}, "kg/L"), ({"propylene_glycol": 40}, "write 0.4")],
)
def test_fluid_in_wrong_units_is_rejected(fluid, message):
    with pytest.raises(InputError, match=message):
        RIG.changed(fluid="water").changed(fluid=fluid)


@pytest.mark.parametrize("quantity", ["poa_global", "temp_air"])
def test_empty_column_is_reported_and_heat_is_unchanged(quantity):
    log = read_rows(ROWS.assign(**{RIG.logs[0].columns[quantity].column: np.nan}))
    assert f"{quantity} has no values." in log.report.warnings
    assert log.table["heat"].equals(read_rows(ROWS).table["heat"])
