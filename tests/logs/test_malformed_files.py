"""Malformed variants of simulated logs must give the simulated heat, or name the cause."""

import json
import re
import shutil
import struct
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pytest import approx
from python_calamine import CalamineWorkbook

from collectorlab import InputError, load_rig, read_log
from collectorlab.diagnostics.metrics import compute_net_heat
from collectorlab.io import csv
from collectorlab.io.excel import _measure_xlsb
from collectorlab.logs.inference.draft import draft_rig

CASES = Path(__file__).parents[1] / "data" / "troubles"
RIG = load_rig(CASES / "column_added_midway" / "rig.yaml")
METER_RIG = load_rig(CASES / "meter_unit_changes" / "rig.yaml")
ROWS = pd.DataFrame(json.loads((CASES / "json_by_columns" / "log.json").read_text())["hourly"])
ROWS["time"] = ROWS["time"].str.replace("T", " ")
WATTS = ROWS["Flow"] / 60 * 4000 * (ROWS["Tout"] - ROWS["Tin"])
METERED = ROWS.assign(E=(4210 + (WATTS / 12_000).cumsum()).round(3))
HEAT = approx(110.4, rel=0.003)
NOON, NIGHT = ROWS.index.isin(range(135, 155)), ROWS.index.isin(range(255, 335))
LOST = "lost_heat"


def to_csv_text(rows, **options):
    return rows.to_csv(index=False, lineterminator="\n", **options)


def get_messages_by_code(log):
    return {item.code: item.message for item in log.report.diagnostics}


def replace_cells(mask, column, value, rows=ROWS):
    return rows.assign(**{column: rows[column].astype(object).mask(mask, value)})


@pytest.fixture
def read(tmp_path):
    def read_text(text, rig=RIG, **keys):
        (tmp_path / "log").write_text(text if isinstance(text, str) else to_csv_text(text), "utf-8")
        return read_log(rig.changed(logs=[rig.logs[0].changed(**keys)]), tmp_path / "log")

    return read_text


@pytest.mark.parametrize(
    ("case", "heat", "rows", "codes"),
    [
        ("meter_cut_last_value", 110.4, 576, []),
        ("meter_unit_changes", 110.4, 576, ["meter_unit_change"]),
        ("clock_reset", 276.0, 700, []),
        ("unsigned_frost", 59.9, 576, ["unsigned_underflow"]),
        ("column_added_midway", 110.4, 576, []),
        ("quoted_cell_spans_lines", 241.3, 576, []),
        ("quoted_separators", 55.2, 144, []),
        ("json_by_columns", 110.4, 576, []),
    ],
)
def test_fixture_gives_simulated_heat(case, heat, rows, codes):
    log = read_log(CASES / case / "rig.yaml")
    assert (compute_net_heat(log), len(log.table)) == (approx(heat, rel=0.003), rows)
    assert log.report.rows_read == rows + log.report.rows_dropped
    assert list(get_messages_by_code(log)) == codes


@pytest.mark.parametrize(
    ("case", "cause"),
    [("thousands_unquoted", "thousands mark"), ("excel_numbers_as_dates", "numbers into dates")],
)
def test_data_loss_warning_names_cause(case, cause):
    assert cause in get_messages_by_code(read_log(CASES / case / "rig.yaml"))[LOST]


def test_twelve_hour_clock_is_rejected_in_any_order(read):
    header, *lines = (CASES / "twelve_hour_clock" / "log.csv").read_text().splitlines()
    for rows in (lines, lines[::-1], sorted(lines), lines[96:204]):
        with pytest.raises(InputError, match="12-hour clock"):
            read("\n".join([header, *rows]), repeated="mean")
    assert len(read(ROWS[12:156]).table) == 144  # A true morning, from 1:00 to 12:55.


@pytest.mark.parametrize(
    ("column", "value", "cause"),
    [
        ("time", "??", "no readable date"),
        ("time", "1970-01-01 00:00", "clock seems to have been reset"),
        ("Tout", "oops", "temp_out: not a number"),
        ("Tout", -9999, "temp_out: marked as missing"),
        ("Tout", 1234.5, "temp_out: outside the possible"),
        ("Tin", "", "temp_in: blank in the file"),
        ("Flow", "NaN", "flow: marked as missing"),
        ("G", "oops", "poa_global: not a number"),
        ("G", "1;2;3", "too long"),
    ],
)
def test_data_loss_is_weighted_by_heat(read, column, value, cause):
    def read_with_loss(mask):
        return get_messages_by_code(
            read(to_csv_text(replace_cells(mask, column, value)).replace(";", ","))
        )

    warning = read_with_loss(NOON)[LOST]
    assert cause in warning
    fraction = float(re.search(r"(\d+)%", warning)[1]) / 100
    assert fraction == approx(WATTS[NOON].sum() / WATTS.sum(), rel=0.3)
    assert LOST not in read_with_loss(NIGHT) | read_with_loss(ROWS.index.isin([140, 141]))


def test_small_data_losses_accumulate(read):
    rows = replace_cells(ROWS.index.isin([140, 141, 142]), "Tin", "oops")
    assert LOST not in get_messages_by_code(read(rows))
    assert LOST in get_messages_by_code(
        read(replace_cells(ROWS.index.isin([150, 151, 152]), "time", "??", rows))
    )


def test_comments_and_redownloaded_rows_are_not_data_loss(read):
    lines = to_csv_text(ROWS).splitlines()
    assert not get_messages_by_code(
        read(
            "".join(
                f"{line}\n1 pump checked\n" * (n % 4 == 3) or f"{line}\n"
                for n, line in enumerate(lines)
            )
        )
    )
    assert not get_messages_by_code(
        read(pd.concat([replace_cells(NOON, "time", "??"), ROWS[130:160]]))
    )


@pytest.mark.parametrize(
    "date", ["25. Mrz", "25-Mar", "Mar-25", "25.mars", "25.бер", "25.III", "25.03.2023", "3月25日"]
)
def test_numbers_converted_to_dates_warn_in_any_locale(read, date):
    assert (
        "numbers into dates" in get_messages_by_code(read(replace_cells(NOON, "Tin", date)))[LOST]
    )


def test_unquoted_thousands_separator_is_detected(read):
    text = to_csv_text(replace_cells(NOON, "G", "1;050").assign(Note="")).replace(";", ",")
    assert "thousands mark" in get_messages_by_code(read(text))[LOST]


@pytest.mark.parametrize("split", [20, 150, 450])
@pytest.mark.parametrize("chunk_bytes", [4000, 1 << 21])
@pytest.mark.parametrize(
    "later",
    [
        ["time", "X", "Tin", "Tout", "Tair", "Flow", "G"],
        ["G", "Tout", "Tin", "time", "Tair", "Flow"],
    ],
)
def test_columns_follow_changed_header(read, monkeypatch, split, chunk_bytes, later):
    monkeypatch.setattr(csv, "_BLOCK_BYTES", chunk_bytes)
    changed = ROWS.assign(X=1.5)[later]
    for first, second in [(ROWS, changed), (changed, ROWS)]:
        log = read(to_csv_text(first[:split]) + to_csv_text(second[split:]))
        pd.testing.assert_frame_equal(log.table, read(ROWS).table)


def test_column_missing_from_one_header_is_nan(read):
    without = ROWS.drop(columns="Tair")
    for first, second in [(ROWS, without), (without, ROWS)]:
        log = read(to_csv_text(first[:288]) + to_csv_text(second[288:]))
        assert (compute_net_heat(log), log.table["temp_air"].count()) == (HEAT, 288)
        assert "temp_air: its column is missing" in get_messages_by_code(log)[LOST]


@pytest.mark.parametrize("position", [0, 2, 6])
def test_quoted_line_breaks_are_read(read, position):
    rows = ROWS.copy()
    rows.insert(position, "Note\nof the day", 'valve "A",\n\n2 turns; fine')
    log = read(rows)
    assert (compute_net_heat(log), log.report.rows_read) == (HEAT, 576)


def test_unbalanced_quotes_lose_no_rows(read):
    text = to_csv_text(
        ROWS.assign(Note=np.select([ROWS.index == 9, ROWS.index == 30], ["~a", "b~"], ""))
    )
    assert len(read(text.replace("~", '"')).table) == 576


@pytest.mark.parametrize("orient", ["columns", "index", "split", "table", "records"])
@pytest.mark.parametrize("indexed", [False, True])
@pytest.mark.parametrize("indent", [None, 1])
def test_pandas_json_orientations_are_read(read, orient, indexed, indent):
    rows = ROWS.set_index("time") if indexed and orient != "records" else ROWS
    log = read(rows.to_json(orient=orient, indent=indent))
    pd.testing.assert_frame_equal(log.table, read(ROWS).table)


@pytest.mark.parametrize("comment", ["# Export, v2\n", "// a\n\n// b\n", "/* a\n b */ ", "; a\r\n"])
@pytest.mark.parametrize("layout", [{}, {"indent": 1}, {"lines": True}])
def test_json_is_read_after_comments(read, comment, layout):
    log = read(comment + ROWS.to_json(orient="records", **layout))
    pd.testing.assert_frame_equal(log.table, read(ROWS).table)
    assert log.report.rows_dropped == 0


def test_json_without_names_and_with_other_tables(read):
    columns = {
        name: spec.changed(column=list(ROWS).index(spec.column) + 1)
        for name, spec in RIG.logs[0].columns.items()
    }
    assert compute_net_heat(read(ROWS.to_json(orient="values"), time=1, columns=columns)) == HEAT
    assert compute_net_heat(read(json.dumps([list(ROWS), *ROWS.to_numpy().tolist()]))) == HEAT
    lists = ROWS.to_dict("list")
    document = {"units": {"Tin": "C"}, "daily": {"time": ["2023-06-14"]}, "hourly": lists}
    assert compute_net_heat(read(json.dumps(document))) == HEAT
    with pytest.raises(InputError, match="cannot be paired"):
        read(json.dumps(lists | {"Tin": lists["Tin"][1:]}))


@pytest.mark.parametrize("start", ["1970-01-01", "2000-01-01", "2001-01-01"])
@pytest.mark.parametrize("rows", [slice(0, 200), slice(100, 400), slice(400, 576)])
def test_rows_after_clock_reset_are_dropped(read, start, rows):
    reset = ROWS.copy()
    count = rows.stop - rows.start
    reset.iloc[rows, 0] = pd.date_range(start, periods=count, freq="5min").strftime("%F %H:%M")
    log = read(reset)
    assert log.report.rows_dropped == count
    assert "clock seems to have been reset" in get_messages_by_code(log)[LOST]


def test_multi_year_gap_is_kept_and_warns(read):
    log = read(ROWS.assign(time=ROWS["time"].str.replace("2023-06-14", "2015-06-14")))
    assert len(log.table) == 576
    assert "multi_year_gap" in get_messages_by_code(log)


@pytest.mark.parametrize("span", [256, 655.36, 4096, 6553.6, 65536, 2**32 / 10])
def test_unsigned_underflow_is_unwrapped(read, span):
    air = (ROWS["Tair"] - 18).round(1)
    log = read(ROWS.assign(Tair=(air % span).round(2)))
    assert log.table["temp_air"].to_numpy() == approx(air.to_numpy(), abs=1e-4)
    assert "unsigned_underflow" in get_messages_by_code(log)


def test_high_temperature_is_not_underflow(read):
    hot = ROWS["Tout"] + ROWS["G"] / 5
    assert read(ROWS.assign(Tout=hot)).table["temp_out"].max() == approx(hot.max())


@pytest.mark.parametrize(
    ("before", "after"), [(1, 1e-3), (1e3, 1), (1, 1e3), (1, 3.6), (1, 0.0036)]
)
@pytest.mark.parametrize("row", [140, 288])
def test_total_unit_change_is_converted(read, before, after, row):
    log = read(
        METERED.assign(E=METERED["E"] * np.where(ROWS.index < row, before, after)), METER_RIG
    )
    assert compute_net_heat(log) == HEAT
    assert "meter_unit_change" in get_messages_by_code(log)


@pytest.mark.parametrize("lost", range(1, 8))
def test_truncated_total_gives_true_heat(read, lost):
    assert compute_net_heat(read(to_csv_text(METERED)[: -1 - lost], METER_RIG)) == HEAT


def test_truncated_total_is_not_reset(read):
    assert (
        compute_net_heat(read(replace_cells(ROWS.index == 575, "E", 43, METERED), METER_RIG))
        == HEAT
    )


def test_truncated_last_value_is_masked(read):
    text = to_csv_text(ROWS[:145][["time", "G", "Tin", "Tair", "Flow", "Tout"]]).rstrip()
    assert read(text).table["temp_out"].iloc[-1] == ROWS["Tout"][144]
    assert np.isnan(read(text[: text.rindex(",") + 2]).table["temp_out"].iloc[-1])


def test_draft_infers_laboratory_column_names(tmp_path):
    path = CASES / "laboratory" / "log.csv"
    draft = draft_rig(path, "log.csv", {})
    for quantity, column in [("temp_in", "Tcol_in"), ("temp_out", "Tcol_out"), ("poa_global", "I")]:
        assert f'{quantity}: {{column: "{column}",' in draft
    rows = pd.read_csv(path).drop(columns="I")
    rows = rows.rename(columns={"pump_PID_Ti": "PID_Ti", "m_dot [g/s]": "m_dot"})
    rows.assign(m_dot=rows["m_dot"] / 1000).to_csv(tmp_path / "log.csv", index=False)
    draft = draft_rig(tmp_path / "log.csv", "log.csv", {"area": 12})
    assert 'temp_in: {column: "Tcol_in",' in draft
    assert 'column: "m_dot", unit: OPEN' in draft
    assert any("poa_global" in line and "TO DO" in line for line in draft.splitlines())


def write_xlsx_with_distant_cell(path):
    book = openpyxl.Workbook()
    for row in [list(ROWS), *ROWS[:50].to_numpy().tolist()]:
        book.active.append(row)
    book.active["BZ1048576"] = "x"
    book.save(path)


def write_ods_with_distant_cell(path):
    cell = '<table:table-cell office:value-type="float" office:value="1"/>'
    content = (
        f'<table:table table:name="log"><table:table-row>{cell}</table:table-row>'
        '<table:table-row table:number-rows-repeated="1048574"><table:table-cell/>'
        '</table:table-row><table:table-row><table:table-cell table:number-columns-repeated="77"/>'
        f"{cell}</table:table-row></table:table>"
    )
    with zipfile.ZipFile(path, "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest/>")
        book.writestr("content.xml", content)


def make_wide_csv_writer(count):
    def write(path):
        names = ",".join(f"channel number {n} of the plant" for n in range(count))
        header, *lines = to_csv_text(ROWS[:30]).splitlines()
        path.write_text(
            "\n".join([f"{header},{names}", *(line + ",1.5" * count for line in lines)])
        )

    return write


def make_xlsb_writer(*cells):
    """Return a writer of a minimal [MS-XLSB] workbook with a 1 in each of `cells`."""

    def record(kind, body=b""):
        opening = [kind] if kind < 128 else [kind % 128 + 128, kind // 128]
        return bytes([*opening, len(body)]) + body

    def encode_wide_string(text):
        return struct.pack("<I", len(text)) + text.encode("utf-16-le")

    rows = b"".join(
        record(0, struct.pack("<I13x", row)) + record(5, struct.pack("<IId", column, 0, 1))
        for row, column in cells
    )
    sheet = record(156, bytes(8) + encode_wide_string("rId1") + encode_wide_string("Log"))
    parts = {
        "xl/workbook.bin": sheet + record(144) + record(132),
        "xl/_rels/workbook.bin.rels": '<Relationships><Relationship Id="rId1" '
        'Target="worksheets/sheet1.bin"/></Relationships>',
        "xl/worksheets/sheet1.bin": record(148, bytes(16)) + record(145) + rows + record(146),
    }

    def write(path):
        with zipfile.ZipFile(path, "w") as archive:
            for name, content in parts.items():
                archive.writestr(name, content)

    return write


@pytest.mark.parametrize("size", [1, 7, 10_000])
def test_xlsb_extent_matches_calamine(tmp_path, size):
    make_xlsb_writer((0, 0), (2, 300), (199, 1))(path := tmp_path / "log.xlsb")
    assert CalamineWorkbook.from_path(path).get_sheet_by_index(0, load_merged_cells=False).end == (
        199,
        300,
    )
    with zipfile.ZipFile(path) as archive:
        data = archive.read("xl/worksheets/sheet1.bin") + bytes([0x82, 1, 0])  # The sheet's end.
    chunks = (data[at : at + size] for at in range(0, len(data), size))
    assert _measure_xlsb(chunks) == (200, 301, 3)


CAPPED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_DATA, (1_500_000_000,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
from collectorlab import InputError, read_log
for path in sys.argv[2:]:
    try:
        print(len(read_log(sys.argv[1], path).table), "rows")
    except InputError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
def test_input_limits_hold_under_resource_caps(tmp_path):
    deep = 200_000
    trials = [
        (write_xlsx_with_distant_cell, "reaches to BZ1048576"),
        (write_ods_with_distant_cell, "reaches to BZ1048576"),
        (make_xlsb_writer((0, 0), (1_048_575, 77)), "reaches to BZ1048576"),
        (lambda path: shutil.copy(CASES.parent / "stray_cell.xls", path), "reaches to IV65536"),
        (make_wide_csv_writer(20_000), "20,006 columns"),
        (make_wide_csv_writer(9_000), "30 rows"),
        (lambda path: path.write_text("[" * deep + "]" * deep), "nested too deeply"),
        (lambda path: path.write_text('{"a":' * deep + "1" + "}" * deep), "nested too deeply"),
        (lambda path: path.write_text('[{"a":' * deep), "nested too deeply"),
        (lambda path: path.write_text(('{"a":' * 5000 + "1" + "}" * 5000 + "\n") * 3), "no table"),
    ]
    paths = [tmp_path / str(number) for number in range(len(trials))]
    for path, (write, _) in zip(paths, trials, strict=True):
        write(path)
    command = [sys.executable, "-c", CAPPED, CASES / "column_added_midway" / "rig.yaml", *paths]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    for line, (_, expected) in zip(lines, trials, strict=True):
        assert expected in line
