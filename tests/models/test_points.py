"""Steady-state points without timestamps, against Fraunhofer's published test."""

import numpy as np
import pandas as pd
import pytest
from paths import RAW

import collectorlab as lab
from collectorlab.diagnostics.coverage import check_coverage
from collectorlab.logs.points import read_points
from collectorlab.models.periods import fit_points, select_points

PATH, AREA = RAW / "published/fraunhofer_points.csv", 0.936
TABLE = pd.read_csv(PATH)
EXCESS = np.arange(0, 81, 10)
PRINTED_CURVE = 0.734 - (1.529 * EXCESS + 0.0166 * EXCESS**2) / 1000
HEADERS = {
    "G [W/m²]": TABLE["poa_global"],
    "Ta [°C]": TABLE["temp_air"],
    "Tin [°C]": TABLE["temp_in"],
    "Outlet (°F)": TABLE["temp_out"] * 1.8 + 32,
    "Tm": TABLE["temp_mean"],
    "Flow [kg/min]": TABLE["flow_kg_h"] / 60,
    "Power [kW]": TABLE["efficiency"] * TABLE["poa_global"] * AREA / 1000,
    "η [%]": 100 * TABLE["efficiency"],
}


def build_frame(*names):
    return pd.DataFrame({name: HEADERS[name] for name in ["G [W/m²]", "Ta [°C]", *names]})


def compute_curve(points):
    values = fit_points(points).values
    return values["eta0hem"] - (values["a1"] * EXCESS + values["a2"] * EXCESS**2) / 1000


def test_fraunhofer_points_give_the_printed_curve():
    points = read_points(PATH, AREA)
    assert compute_curve(points) == pytest.approx(PRINTED_CURVE, abs=0.012)
    periods = select_points(points).table
    assert periods["accepted"].sum() == 27
    assert all(check.satisfied for check in check_coverage(periods, "steady", None))


def test_points_have_sensor_shifts_and_covariance():
    fitted = fit_points(read_points(PATH, AREA, accuracy={"irradiance": 0.01}), fixed={"a2": 0})
    expected = -0.01 * fitted.values["eta0hem"]
    assert fitted.sensor_shifts["irradiance"]["eta0hem"] == pytest.approx(expected, rel=0.02)
    assert fitted.covariance["eta0hem"]["a1"] > 0
    assert fitted.values["a2"] == 0


@pytest.mark.parametrize(
    "names",
    [
        ("Tin [°C]", "Outlet (°F)", "Flow [kg/min]"),
        ("Tin [°C]", "Outlet (°F)", "Power [kW]"),
        ("Tin [°C]", "Flow [kg/min]", "η [%]"),
        ("Tm", "η [%]"),
    ],
)
@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_alternative_columns_give_the_same_curve(tmp_path, names, suffix):
    path, frame = tmp_path / f"points{suffix}", build_frame(*names).round(5)
    if suffix == ".csv":
        frame.to_csv(path, sep=";", decimal=",", index=False)
    else:
        frame.to_excel(path, index=False)
    expected = compute_curve(read_points(PATH, AREA))
    assert compute_curve(read_points(path, AREA)) == pytest.approx(expected, abs=0.003)


@pytest.mark.parametrize(
    ("frame", "area", "message"),
    [
        (TABLE.rename(columns={"flow_kg_h": "flow"}), AREA, "'flow' has no known unit"),
        (TABLE.assign(inlet=TABLE["temp_in"]), AREA, "both 'temp_in' and 'inlet'"),
        (TABLE.drop(columns="temp_air"), AREA, "air temperature"),
        (TABLE.replace({9.88: -999}), AREA, "row 0: '-999' is no valid value of 'temp_air'"),
        (TABLE, 1.5, "times the table's heat or efficiency"),
        (TABLE.head(3), AREA, "needs 4 points"),
    ],
)
def test_bad_table_names_the_cause(frame, area, message):
    with pytest.raises(lab.InputError, match=message):
        fit_points(read_points(frame, area))


def test_incomplete_and_dim_points_are_listed_as_rejected():
    points = read_points(TABLE.replace({992: np.nan}), AREA)
    selection = select_points(points, {"min_irradiance": 860})
    assert selection.rejected == {"min_irradiance": 2, "missing": 1}
    assert list(selection.table["reason"][[1, 5]]) == ["missing", "min_irradiance"]


def test_one_level_holds_the_losses_at_their_priors():
    parameters = fit_points(read_points(TABLE.head(7), AREA)).parameters
    assert parameters["a1"].held
    assert parameters["eta0hem"].value == pytest.approx(0.734, abs=0.012)
