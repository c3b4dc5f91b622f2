"""One simulated log in many shapes and containers. The truth is the plain CSV's own table."""

import bz2
import gzip
import io
import json
import lzma
import struct
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

from collectorlab import InputError, load_rig, read_log
from collectorlab.io import archives, csv
from collectorlab.schemas.rig import LogSource

CASES = Path(__file__).parents[1] / "data/cases"
RIG = load_rig(CASES / "containers/rig.yaml")
CSV = gzip.decompress((CASES / "containers/log.csv.gz").read_bytes())
WIDE = pd.read_csv(io.BytesIO(CSV))
TYPED = WIDE.assign(time=pd.to_datetime(WIDE["time"]))
LONG = WIDE.melt("time", var_name="sensor").sort_values("time", kind="stable")
KEYS = {"names": "sensor", "values": "value"}
UNITS = {"Tin": "°C", "Tout": "°C", "Tair": "°C", "Flow": "l/min", "G": "W/m²"}


def make_rig(**keys):
    source = LogSource(**RIG.logs[0].model_dump(exclude_unset=True) | keys)
    return RIG.model_copy(update={"logs": [source]})


@pytest.fixture
def read(tmp_path):
    def read(content, **keys):
        if isinstance(content, pd.DataFrame):
            content = content.to_csv(index=False)
        path = tmp_path / "log.dat"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_log(make_rig(**keys), path)

    return read


def assert_matches_wide_csv(log):
    for quantity, column in {"temp_in": "Tin", "temp_out": "Tout", "poa_global": "G"}.items():
        np.testing.assert_allclose(log.table[quantity], WIDE[column], rtol=1e-6)
    report = log.report
    assert report.warnings == []
    removed_count = report.rows_dropped + report.rows_merged
    assert report.rows_read + report.rows_added == report.rows_kept + removed_count


def get_messages_by_code(log):
    return {item.code: item.message for item in log.report.diagnostics}


def make_zip(files, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", method) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def make_tar(content):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w:gz") as archive:
        (part := tarfile.TarInfo("./log.csv")).size = len(content)
        archive.addfile(part, io.BytesIO(content))
    return buffer.getvalue()


def make_workbook():
    TYPED.to_excel(buffer := io.BytesIO(), index=False)
    return buffer.getvalue()


@pytest.mark.parametrize(
    "file",
    [
        "long_format/log.csv",
        *(f"containers/log.{e}" for e in ["zip", "csv.gz", "parquet", "jsonl"]),
    ],
)
def test_fixture_gives_simulated_heat(file):
    log = read_log((CASES / file).with_name("rig.yaml"), CASES / file)
    kwh = np.trapezoid(log.table["heat"].fillna(0), log.seconds) * 4 / 3.6e6
    assert kwh == pytest.approx(19.9, rel=0.03)
    assert log.report.warnings == []


def test_truncated_first_row_is_counted():
    report = read_log(CASES / "short_first_row/rig.yaml").report
    assert (report.rows_read, report.rows_dropped) == (145, 1)


CONTAINERS = {
    "bz2": lambda: bz2.compress(CSV),
    "xz": lambda: lzma.compress(CSV),
    "tar": lambda: make_tar(CSV),
    "zip with junk": lambda: make_zip(
        {
            "__MACOSX/._a.csv": b"\0\5\x16\7",
            "README.txt": "Tin is the inlet",
            "events.csv": "time,event\n2024-06-18 05:00,start\n",
            "day/10.csv.gz": gzip.compress(WIDE[70:].to_csv(index=False).encode()),
            "day/2.csv": WIDE[:70].to_csv(index=False),
        }
    ),
    "zipped workbook": lambda: make_zip({"log.xlsx": make_workbook()}),
    "parquet index": lambda: TYPED.set_index("time").tz_localize("UTC").to_parquet(),
    "unnamed index": lambda: TYPED.set_index("time").rename_axis(None).astype("f4").to_parquet(),
    "json array": lambda: WIDE.to_json(orient="records", indent=2),
    "json wrapped": lambda: json.dumps({"count": 145, "data": WIDE.to_dict("records")}),
    "json cut": lambda: WIDE.to_json(orient="records", lines=True) + '{"time":"2024-06-18 1',
}


@pytest.mark.parametrize("kind", CONTAINERS)
def test_container_is_detected_by_content(read, kind):
    assert_matches_wide_csv(read(CONTAINERS[kind]()))


def test_nested_values_use_dotted_names(read):
    records = [{"time": row.pop("time"), "data": row} for row in WIDE.to_dict("records")]
    columns = {
        name: {"column": f"data.{spec.column}", "unit": spec.unit}
        for name, spec in RIG.logs[0].columns.items()
    }
    assert_matches_wide_csv(read("\n".join(map(json.dumps, records)), columns=columns))
    parquet.write_table(pa.Table.from_pylist(records), buffer := io.BytesIO())
    assert_matches_wide_csv(read(buffer.getvalue(), columns=columns))


def make_zip_with_wrong_size(content):
    raw = bytearray(make_zip({"log.csv": content}))
    struct.pack_into("<I", raw, raw.rindex(b"PK\1\2") + 24, 100)
    return bytes(raw)


@pytest.mark.parametrize(
    "pack",
    [
        gzip.compress,
        bz2.compress,
        make_zip_with_wrong_size,
        lambda big: make_zip({"a.zip": make_zip({"a.csv": big})}),
        lambda big: make_zip({f"{n}.gz": gzip.compress(big[:500_000]) for n in range(4)}),
        lambda big: make_zip({"xl/workbook.xml": big}),
        lambda big: WIDE.assign(time="x" * 20_000).to_parquet(),
    ],
)
def test_decompression_limit_is_enforced(read, monkeypatch, pack):
    monkeypatch.setattr(archives, "_ALWAYS_ALLOWED_BYTES", 1_000_000)
    with pytest.raises(InputError, match="unpacks to more than the limit"):
        read(pack(b"0" * 2_000_000))


@pytest.mark.parametrize("content", [gzip.compress(CSV), make_zip({"a": CSV}), WIDE.to_parquet()])
def test_truncated_archive_is_rejected(read, content):
    with pytest.raises(InputError, match="again"):
        read(content[:-200])


def make_influx_csv():
    """Annotated CSV: a table for each sensor, with tags that differ between them."""
    text = ""
    for number, (sensor, rows) in enumerate(LONG.groupby("sensor")):
        table = pd.DataFrame({"": "", "result": "", "table": number, "_time": rows["time"]})
        table = table.assign(_value=rows["value"], _field=sensor, _measurement="solar")
        if sensor.startswith("T"):
            table.insert(3, "device", "roof")
            table = pd.concat([table, table.assign(device="shed", _value=rows["value"] + 9)])
        commas = "," * (table.shape[1] - 1)
        text += f"#group{commas}\n#datatype{commas}\n#default{commas}\n"
        text += table.to_csv(index=False) + "\n"
    return text.replace("\n", "\r\n")


@pytest.mark.parametrize("block", [3000, 1 << 24])
def test_tables_with_differing_headers(read, monkeypatch, block):
    monkeypatch.setattr(csv, "_BLOCK_BYTES", block)
    columns = {
        name: {"column": f"solar.{spec.column}", "unit": spec.unit}
        for name, spec in RIG.logs[0].columns.items()
    }
    keys = {"time": "_time", "names": ["_measurement", "_field"], "values": "_value"}
    log = read(make_influx_csv(), columns=columns, where={"device": "roof"}, **keys)
    assert_matches_wide_csv(log)
    assert (log.report.rows_read, log.report.rows_dropped) == (8 * 145, 3 * 145)
    with pytest.raises(InputError, match=r"where: \{device: roof"):
        read(make_influx_csv(), columns=columns, **keys)


LONG_SHAPES = {
    "plain": lambda: LONG,
    "newest first": lambda: LONG[::-1],
    "comments": lambda: "# export\n" + LONG.to_csv(index=False).replace("\n", "\n# note\n\n", 3),
    "semicolons": lambda: "sep=;\n" + LONG.to_csv(index=False, sep=";", decimal=","),
    "utf-16": lambda: LONG.to_csv(index=False).encode("utf-16"),
    "unit column": lambda: LONG.assign(unit=LONG["sensor"].map(UNITS)),
    "unit in cell": lambda: LONG.assign(
        value=LONG["value"].astype(str) + " " + LONG["sensor"].map(UNITS)
    ),
    "other sensor": lambda: pd.concat([LONG, LONG[::5].assign(sensor="door", value="shut")]),
    "parquet": lambda: LONG.to_parquet(),
    "json lines": lambda: LONG.to_json(orient="records", lines=True),
    "polled in turn": lambda: LONG.assign(
        time=pd.to_datetime(LONG["time"]) + pd.to_timedelta(np.arange(len(LONG)) % 5 * 7, "s")
    ),
}


@pytest.mark.parametrize("shape", LONG_SHAPES)
def test_long_format(read, shape):
    assert_matches_wide_csv(read(LONG_SHAPES[shape](), **KEYS))


def test_long_format_in_a_frame_and_in_lists_by_sensor(read):
    assert_matches_wide_csv(read_log(make_rig(**KEYS), LONG))
    lists = {
        name: rows[["time", "value"]].to_dict("records") for name, rows in LONG.groupby("sensor")
    }
    assert_matches_wide_csv(read(json.dumps(lists), names="key", values="value"))


def test_unavailable_state_is_nan(read):
    rows = LONG.astype({"value": object})
    rows.loc[rows.index[rows["sensor"] == "Tair"][:100], "value"] = "unavailable"
    assert read(rows, **KEYS).table["temp_air"].isna().sum() == 100


TWO_DEVICES = pd.concat(
    [WIDE.assign(device="roof"), WIDE.assign(device="shed", Tout=WIDE["Tout"] + 9)]
)
INTERLEAVED = TWO_DEVICES.assign(
    time=pd.to_datetime(TWO_DEVICES["time"])
    + pd.to_timedelta((TWO_DEVICES["device"] == "shed") * 150, "s")
)


@pytest.mark.parametrize(
    ("rows", "keys", "message"),
    [
        (LONG, {}, "names: sensor"),
        (LONG.replace("Tout", "T_outl"), KEYS, "Did you mean 'T_outl'"),
        (LONG.assign(unit=LONG["sensor"].map(UNITS | {"Tin": "°F"})), KEYS, "in °F"),
        (TWO_DEVICES, {}, "where: {device: roof}"),
        (INTERLEAVED, {}, "where: {device: roof}"),
        (INTERLEAVED.melt(["time", "device"], var_name="sensor"), KEYS, "where: {device: roof}"),
        (TWO_DEVICES, {"where": {"device": "rof"}}, "Did you mean 'roof'"),
        (CSV + CSV.replace(b"Tout", b"Ttank"), {}, "repeated with other columns"),
    ],
)
def test_mismatched_rig_error_names_key(read, rows, keys, message):
    with pytest.raises(InputError, match=message):
        read(rows, **keys)


def test_mixed_devices_are_filtered_or_warn(read):
    assert_matches_wide_csv(read(INTERLEAVED, where={"device": "roof"}))
    assert "`where" in get_messages_by_code(read(TWO_DEVICES, repeated="mean"))["mixed_devices"]
    assert "interleaved_devices" in get_messages_by_code(read(INTERLEAVED.drop(columns="device")))


def test_replaced_logger_and_status_column_do_not_warn(read):
    rows = np.arange(len(WIDE))
    assert_matches_wide_csv(
        read(WIDE.assign(device=rows // 70, status=np.where(rows % 2, "ok", "busy")))
    )


def test_stored_long_format_rig_loads():
    source = load_rig(CASES.parent / "format_1_additions/rig_long_format.yaml").logs[0]
    assert (source.names, source.values) == (["_measurement", "_field"], "_value")
    assert source.where == {"device": ["roof"], "bus": ["1", "2"]}
