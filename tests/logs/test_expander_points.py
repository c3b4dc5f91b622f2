"""One operating point, written in many ways. The conversions are by the units' definitions."""

import pandas as pd
import pytest

from collectorlab import InputError
from collectorlab.simulation.expander_data import (
    EXPANDER_INPUTS,
    EXPANDER_OUTPUTS,
    read_expander_points,
)

NAMES = EXPANDER_INPUTS + EXPANDER_OUTPUTS
HEADER, ROW = ",".join(NAMES), "10.5,2,120,3000,0.25,4500"
POINT = [10.5, 2, 120, 3000, 0.25, 4500]
WITH_UNITS = (
    "pressure_in [kPa],Pressure Out (bar(g)),temp_in / K,speed [1/s],mass_flow_g_s,power_kWe"
)


def read_points(tmp_path, text, encoding="utf-8"):
    (tmp_path / "p.csv").write_bytes(text.encode(encoding))
    return read_expander_points(tmp_path / "p.csv", NAMES)


@pytest.mark.parametrize(
    "text",
    [
        f"Bench 2\n\n{HEADER}\n{ROW}\n\n{HEADER}\n{ROW}\n",
        f"{';'.join(NAMES)}\n10,5;2;120;3.000;0,25;4.500\n",
        f"Bench 2\n{WITH_UNITS}\n1050,0.98675,393.15,50,250,4.5\n",
        f"{HEADER}\n[MPa],Pa,°F,min-1,kg/h,kW\n1.05,200000,248,3000,900,4.5\n",
        f"{HEADER}\n1050 kPa,2 bar,120 °C,3000 rpm,250 g/s,4.5 kW\n",
        f"{HEADER},power (shaft),speed_set\n{ROW},1,2\n",
    ],
)
@pytest.mark.parametrize("encoding", ["cp1252", "utf-16"])
def test_operating_point_is_independent_of_format(tmp_path, text, encoding):
    for row in read_points(tmp_path, text, encoding).table[NAMES].to_numpy():
        assert row == pytest.approx(POINT)


def test_points_read_from_workbook_parquet_and_frame(tmp_path):
    frame = pd.DataFrame([[1050, 0.98675, 393.15, 50, 250, 4.5]], columns=WITH_UNITS.split(","))
    frame.to_excel(tmp_path / "p.xlsx", index=False)
    frame.assign(time=pd.Timestamp("2024-06-01")).to_parquet(tmp_path / "p.parquet")
    for source in (frame, tmp_path / "p.xlsx", tmp_path / "p.parquet"):
        points = read_expander_points(source, NAMES)
        assert points.table[NAMES].to_numpy()[0] == pytest.approx(POINT)
        assert [item.code for item in points.diagnostics] == ["gauge_pressure"]
    assert points.table["time"].iloc[0].startswith("2024-06-01")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{HEADER} [hp]\n{ROW}\n", "not a known unit of power"),
        (f"{HEADER}\nbar,bar,C,Hz,kg/s,W\n{ROW}\n", "not a known unit of speed"),
        (f"{HEADER}\nbar,bar,C,rpm,L/s,W\n{ROW}\n", "not a known unit of mass_flow"),
        (f"{HEADER} [W]\n{ROW} kW\n", "W and kW"),
        (f"{HEADER}\n{ROW} kW\n{ROW}\n", "W and kW"),
        (f"{HEADER},power_kW\n{ROW},4.5\n", "each give power"),
        (f"{HEADER}_hp\n{ROW}\n", "no column power"),
        (f"run,{HEADER}\na,{ROW}\nb,{ROW}\nTotal,21,4,240,6000,0.5,9000\n", "line 4.*no operating"),
    ],
)
def test_ambiguous_points_are_rejected(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_points(tmp_path, text)
