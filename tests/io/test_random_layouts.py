"""Round trip of random tables through random file layouts."""

import json
from datetime import datetime
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from collectorlab import read_log

TEMPERATURES = {"degC": (1, 0), "K": (1, 273.15), "degF": (1.8, 32)}
FLOWS = {"kg/s": 1, "kg/h": 3600, "lb/min": 60 / 0.45359237}
DATE_FORMATS = [
    ["%Y-%m-%d %H:%M:%S"], ["%Y-%m-%dT%H:%M:%S%z"], ["%d.%m.%Y %H:%M:%S"], ["%d/%m/%Y %H:%M:%S"],
    ["%m/%d/%Y %I:%M:%S %p"], ["%d-%b-%Y %H:%M:%S"], ["%Y/%m/%d", "%H:%M:%S"],
    ["%Y", "%j", "%H:%M:%S"], ["%Y", "%m", "%d", "%H", "%M", "%S"], ["%Y%m%d%H%M%S"],
]  # fmt: skip
LAYOUTS = st.fixed_dictionaries(
    {
        "separator": st.sampled_from([",", ";", "\t", "|", "workbook"]),
        "decimal": st.sampled_from(".,"),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252", "utf-16-le"]),
        "line_end": st.sampled_from(["\n", "\r\n", "\r"]),
        "spelling": st.sampled_from(DATE_FORMATS),
        "zone": st.sampled_from(["UTC", "Europe/Vienna", "America/Phoenix"]),
        "temperature": st.sampled_from(list(TEMPERATURES)),
        "flow": st.sampled_from(list(FLOWS)),
        "missing": st.sampled_from(["", "NaN", "-9999", "#N/A", "---"]),
        **{name: st.booleans() for name in ("preamble", "units", "newest", "quoted", "again")},
    }
)


def generate_table(seed, step):
    generator = np.random.default_rng(seed)
    start = pd.Timestamp("2019-01-15 12:00Z") + pd.DateOffset(months=seed % 12)
    seconds = np.cumsum(generator.integers(1, 3, 30) * step)
    values = generator.uniform([10, -10, 0.01], [95, 35, 2], (30, 3))
    values[generator.integers(1, 30), 1] = np.nan
    index = start + pd.to_timedelta(seconds, "s")
    return pd.DataFrame(values, index, ["temp_in", "temp_air", "mass_flow"])


def format_rows(table, layout):
    (scale, zero), formats = TEMPERATURES[layout["temperature"]], layout["spelling"]
    logged = table * [scale, scale, FLOWS[layout["flow"]]] + [zero, zero, 0]
    rows = [
        [timestamp.strftime(part) for part in formats]
        + [
            layout["missing"] if np.isnan(value) else f"{value:.5f}".replace(".", layout["decimal"])
            for value in values
        ]
        for timestamp, *values in logged.tz_convert(layout["zone"]).itertuples()
    ][:: -1 if layout["newest"] else 1]
    header = [*(f"Zeit {part[1]}" for part in formats), " RÜCKLAUF ", "Außen", "Flow"]
    units = [[""] * len(formats) + [layout["temperature"]] * 2 + [layout["flow"]]]
    preamble = [["Logger 7"], ["Serial", "1234"], []] * layout["preamble"]
    middle = [header] * layout["again"]
    return [*preamble, header, *units * layout["units"], *rows[:9], *middle, *rows[9:]]


def write_rows(path, rows, layout):
    if layout["separator"] == "workbook":
        workbook = openpyxl.Workbook()
        for row in rows:
            workbook.active.append([convert_cell(cell) for cell in row])
        workbook.save(path)
        return
    quote = '"{}"'.format if layout["quoted"] else str
    lines = (layout["separator"].join(map(quote, row)) + layout["line_end"] for row in rows)
    path.write_bytes("".join(lines).encode(layout["encoding"]))


def convert_cell(cell):
    for convert in (float, lambda text: datetime.strptime(text, DATE_FORMATS[0][0])):
        try:
            return convert(cell) if cell != "NaN" else cell
        except ValueError:
            pass
    return cell


@pytest.mark.slow
@settings(max_examples=200)
@given(layout=LAYOUTS, seed=st.integers(0, 999), step=st.sampled_from([1, 60, 600, 1800]))
def test_random_layout_round_trips(layout, seed, step):
    assume(layout["separator"] != layout["decimal"] or layout["quoted"])
    table = generate_table(seed, step)
    source = {
        "files": "log",
        "timezone": layout["zone"],
        "time": [f"Zeit {part[1]}" for part in layout["spelling"]],
        "columns": {
            "temp_in": {"column": "Rücklauf", "unit": layout["temperature"]},
            "temp_air": {"column": "Außen", "unit": layout["temperature"]},
            "flow": {"column": "flow", "unit": layout["flow"]},
        },
    }
    if len(set(map(str.lower, source["time"]))) < len(source["time"]):
        source["time"] = list(range(1, len(source["time"]) + 1))
    rig = {
        "site": {"latitude": 47, "longitude": 15},
        "collector": {"area": 2, "tilt": 30, "azimuth": 180},
        "fluid": {"density": 1000, "heat_capacity": 4000},
        "logs": [source],
    }
    with TemporaryDirectory() as directory:
        write_rows(Path(directory) / "log", format_rows(table, layout), layout)
        (Path(directory) / "rig.yaml").write_text(json.dumps(rig))
        log = read_log(Path(directory) / "rig.yaml")
    assert list(log.table.index) == list(table.index)
    np.testing.assert_allclose(log.table[list(table)], table, atol=1e-4)
    assert log.report.rows_read == len(table) + log.report.rows_dropped
