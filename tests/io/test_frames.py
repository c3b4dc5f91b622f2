"""DataFrames as logs. The expected table is that of the frame's source file."""

import pandas as pd
import pytest
from paths import ROOT

import collectorlab as lab

RIG = lab.load_rig(ROOT / "tests/data/loggers/plain.yaml")
TIME = RIG.logs[0].time_keys[0]


@pytest.fixture(scope="module")
def expected():
    return lab.read_log(RIG)


@pytest.fixture
def frame():
    return pd.read_csv(RIG.folder / "plain.csv")


def replace_log_keys(**changes):
    return RIG.changed(logs=[RIG.logs[0].model_dump(exclude={"files"}) | changes])


def test_frame_matches_file_and_is_not_mutated(frame, expected):
    before, log = frame.copy(), lab.read_log(replace_log_keys(), frame)
    assert log.table.equals(expected.table) and log.report == expected.report
    assert frame.equals(before)
    assert lab.read_log(RIG, frame[:50], frame[50:]).table.equals(expected.table)


def test_typed_columns_ignore_text_formats(frame, expected):
    rig = replace_log_keys(timezone="UTC+05:00", date_format="%d.%m.%Y %H:%M", decimal=",")
    aware = expected.table.index.tz_convert("Asia/Tokyo")
    naive = aware.tz_convert("Etc/GMT-5").tz_localize(None)
    for times in (aware, naive):
        for dated in (frame.drop(columns=TIME).set_axis(times), frame.assign(**{TIME: times})):
            assert lab.read_log(rig, dated).table.equals(expected.table)


def test_clean_table_round_trips(expected):
    assert lab.read_log(RIG.changed(logs=[]), expected.table).table.equals(expected.table)


def test_invalid_frame_raises_with_cause(frame):
    for rig, inputs, message in [
        (RIG, [frame[:0]], "empty"),
        (RIG, [frame.drop(columns=TIME)], "no time column"),
        (RIG, [frame[[TIME]]], "has no column"),
        (RIG, [frame[TIME]], "Series"),
        (RIG, [frame, "plain.csv"], "either paths or DataFrames"),
        (RIG.changed(logs=[]), [frame[[TIME]]], "clean table's names"),
        (replace_log_keys(), [], "names no `files`"),
    ]:
        with pytest.raises(lab.InputError, match=message):
            lab.read_log(rig, *inputs)


@pytest.mark.parametrize("as_parquet", [False, True])
def test_timedelta_column_ignores_configured_unit(as_parquet, tmp_path):
    # The rows of plain.csv are one minute apart.
    rig = lab.load_rig(ROOT / "tests/data/loggers/plain.yaml")
    rows = pd.read_csv(ROOT / "tests/data/loggers/plain.csv")
    inputs = rows.assign(time=pd.to_timedelta(rows.index, "min"))
    if as_parquet:
        inputs.to_parquet(inputs := tmp_path / "log.parquet")
    clock = {"elapsed": "time", "unit": "min", "start": "2017-05-19 09:00"}
    log = lab.read_log(rig.changed(logs=[rig.logs[0].changed(time=clock)]), inputs)
    assert log.table.index[-1] == pd.Timestamp("2017-05-19 12:59Z")


@pytest.mark.parametrize("dtype", ["float32", "float64", "Float64", "double[pyarrow]", "object"])
@pytest.mark.parametrize("as_parquet", [False, True])
def test_float_types_preserve_decimal_values(frame, expected, dtype, as_parquet, tmp_path):
    source = frame.astype(dict.fromkeys(frame.select_dtypes("float"), dtype))
    source[TIME] = pd.to_datetime(source[TIME])
    if as_parquet:
        source.to_parquet(source := tmp_path / "log.parquet")
    assert lab.read_log(replace_log_keys(decimal=","), source).table.equals(expected.table)


def test_typed_and_text_files_are_concatenated(frame, expected, tmp_path):
    paths = [tmp_path / "1.parquet", tmp_path / "2.csv"]
    frame[:50].assign(**{TIME: pd.to_datetime(frame[TIME])}).to_parquet(paths[0])
    frame[50:].to_csv(paths[1], index=False)
    assert lab.read_log(RIG, *paths).table.equals(expected.table)
