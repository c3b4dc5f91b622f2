"""Block-wise CSV reading. The expected result is that of the same text in a single block."""

import pandas as pd
import pytest
from paths import LOGGERS

from collectorlab import InputError, load_rig, read_log
from collectorlab.io import csv

RIG = load_rig(LOGGERS / "plain.yaml")
LINES = (LOGGERS / "plain.csv").read_bytes().splitlines()
PLAIN = b"\n".join(LINES) + b"\n"


def insert_line(line):
    return b"\n".join([*LINES[:-20], line, *LINES[-20:]]) + b"\n"


TEXTS = {
    "plain": PLAIN,
    "windows": PLAIN.replace(b"\n", b"\r\n"),
    "old mac": PLAIN.replace(b"\n", b"\r"),
    "preamble": "Anlage Süd\n\n".encode("cp1252") + PLAIN,
    "byte order mark": PLAIN.decode().encode("utf-8-sig"),
    "utf-16": PLAIN.decode().encode("utf-16"),
    "open end": PLAIN.rstrip(),
    "cut line": insert_line(LINES[-20][:22]),
    "repeated header": insert_line(LINES[0]),
    "stray quote": insert_line(b'"' + LINES[-20]),
    "late accent": insert_line("Störung".encode("cp1252")),
}


@pytest.mark.parametrize("text", TEXTS)
def test_chunked_read_equals_single_read(text, tmp_path, monkeypatch):
    (path := tmp_path / "log.csv").write_bytes(TEXTS[text])
    expected = read_log(RIG, path)
    monkeypatch.setattr(csv, "_BLOCK_BYTES", len(PLAIN) // 5)
    chunked = read_log(RIG, path)
    pd.testing.assert_frame_equal(chunked.table, expected.table)
    assert chunked.report == expected.report


@pytest.mark.parametrize("block_bytes", range(300, 500, 11))
def test_block_boundary_splits_no_header_or_quoted_cell(block_bytes, tmp_path, monkeypatch):
    rows = pd.read_csv(LOGGERS / "plain.csv")[:24]
    later = rows.iloc[8:, ::-1].assign(note="valve\n2.5 turns")
    (path := tmp_path / "log.csv").write_text(
        rows[:8].to_csv(index=False) + later.to_csv(index=False), "utf-8", newline=""
    )
    monkeypatch.setattr(csv, "_BLOCK_BYTES", block_bytes)
    pd.testing.assert_frame_equal(read_log(RIG, path).table, read_log(RIG, rows).table)


def test_missing_column_error_names_encoding(tmp_path):
    time_name = RIG.logs[0].time_keys[0]
    (path := tmp_path / "log.csv").write_text(PLAIN.decode().replace(time_name, "Время"), "cp1251")
    source = RIG.logs[0].changed(time="Время")
    with pytest.raises(InputError, match=r"no column 'Время'.*cp1252.*`encoding`"):
        read_log(RIG.changed(logs=[source]), path)
    log = read_log(RIG.changed(logs=[source.changed(encoding="cp1251")]), path)
    pd.testing.assert_frame_equal(log.table, read_log(RIG).table)
