"""Validity masks, on simulated logs whose true heat is 715 kWh."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

from collectorlab import fit, load_rig, power_check, read_log
from collectorlab.errors import InputError, NotEnoughData
from collectorlab.schemas.rig import Period

CASES = Path(__file__).parents[1] / "data/cases"
TRUE_HEAT = 715


def sum_valid_heat(log):
    return log.table["heat"][log.flag_valid("heat")].sum() * 20 / 6 / 1000


def read_frame(frame, **rig_keys):
    rig = load_rig(CASES / "suspect_flow_in_total/rig.yaml")
    return read_log(rig.model_copy(update=rig_keys), frame)


def flag_fault_days(frame):
    return frame["time"].str[:10].isin(["2022-06-10", "2022-06-11"]).to_numpy()


@pytest.fixture
def frame():
    """The log without any fault."""
    frame = pd.read_csv(CASES / "suspect_flow_in_total/log.csv")
    frame.loc[flag_fault_days(frame), "flow"] /= 10
    return frame


@pytest.fixture
def weather_case(tmp_path):
    """The directory of a rig with GHI, DNI and DHI, in which DNI is the beam on the horizontal."""
    return Path(shutil.copytree(CASES / "beam_horizontal_as_dni", tmp_path / "case"))


def test_sound_log_has_no_invalid_sample(frame):
    log = read_frame(frame)
    assert log.flag_valid(*log.table).all()
    assert sum_valid_heat(log) == pytest.approx(TRUE_HEAT, abs=1)


def test_error_codes_invalidate_their_column_and_the_heat():
    log = read_log(CASES / "error_code_samples/rig.yaml")
    is_code = (log.table["temp_out"] == 85).to_numpy()
    assert is_code.sum() == 20
    assert (log.flag_valid("temp_out") == ~is_code).all()
    assert (log.flag_valid("heat") == ~is_code).all()
    assert log.flag_valid("temp_in", "mass_flow", "poa_global").all()
    assert not log.select(is_code).flag_valid("heat").any()


def test_trust_overrides_the_masks(frame):
    frame.loc[::37, "temp_out"] = 85
    frame.loc[flag_fault_days(frame), "flow"] *= 10
    log = read_frame(frame, trust=[Period.model_validate({"from": "1980-01-01"})])
    assert log.flag_valid(*log.table).all()


@pytest.mark.parametrize(
    ("case", "is_weather_valid"),
    [("suspect_flow_in_total", True), ("excluded_flow_in_total", False)],
)
def test_wrong_flow_scale_is_invalid(case, is_weather_valid, frame):
    log, is_faulty = read_log(CASES / case / "rig.yaml"), flag_fault_days(frame)
    assert (log.flag_valid("heat") == ~is_faulty)[frame["flow"] > 0].all()
    assert log.flag_valid("poa_global").all() == is_weather_valid


@pytest.mark.parametrize("scale", [0, 0.5])
def test_faulty_pyranometer_invalidates_no_heat(frame, scale):
    is_faulty = flag_fault_days(frame)
    frame.loc[is_faulty, "poa_global"] *= scale
    log = read_frame(frame)
    assert log.flag_valid("heat").all()
    for name in ("poa_global", "poa_direct", "poa_diffuse"):
        assert not log.flag_valid(name)[is_faulty & (frame["flow"] > 0)].any()


@pytest.mark.parametrize(("logged", "column"), [("temp_out", "temp_out"), ("flow", "mass_flow")])
def test_spike_is_invalid(frame, logged, column):
    row = 66  # 11:00 on a clear day.
    frame.loc[row, logged] += 30 if logged == "temp_out" else 2
    assert list(np.flatnonzero(~read_frame(frame).flag_valid(column))) == [row]


def test_flow_that_sticks_every_night_is_invalid():
    log = read_log(CASES / "stale_flow_every_night/rig.yaml")
    assert sum_valid_heat(log) == pytest.approx(TRUE_HEAT, rel=0.06)


@pytest.mark.parametrize("stale_flow", [0.02, 0.1, None])
def test_stale_flow_is_invalid_at_any_level(frame, stale_flow):
    running = frame["flow"].replace(0, np.nan)  # None holds the last reading before each stop.
    frame["flow"] = running.fillna(stale_flow) if stale_flow else running.ffill().fillna(0)
    assert sum_valid_heat(read_frame(frame)) == pytest.approx(TRUE_HEAT, rel=0.06)


def test_stopped_pump_is_valid(frame):
    is_stopped = flag_fault_days(frame)
    frame.loc[is_stopped, "flow"] = 0
    frame.loc[is_stopped, "temp_out"] = frame["temp_air"] + 0.12 * frame["poa_global"]
    assert read_frame(frame).flag_valid("heat", "poa_global").all()


def test_fit_ignores_masks_of_other_columns(frame):
    log, is_faulty = read_frame(frame), flag_fault_days(frame)
    fits = {
        name: fit(replace(log, table=log.table.assign(**{f"invalid_{name}": is_faulty})), "hw1")
        for name in ("poa_diffuse", "poa_global")
    }
    assert fits["poa_diffuse"].values == fit(log, "hw1").values
    assert fits["poa_global"].values == pytest.approx(fit(log.select(~is_faulty), "hw1").values)


def test_column_missing_from_one_file_is_empty_there():
    log = read_log(CASES / "column_missing_in_one_file/rig.yaml")
    assert sum_valid_heat(log) == pytest.approx(TRUE_HEAT, abs=1)
    assert (log.table["poa_global"].isna() == log.table.index.day.isin(range(10, 14))).all()


def test_column_missing_from_every_file_is_refused():
    directory = CASES / "column_missing_in_one_file"
    with pytest.raises(InputError, match="there is no column 'poa_global'"):
        read_log(directory / "rig.yaml", directory / "log_1.csv")


def test_failed_closure_refuses_the_power_check(weather_case):
    log = read_log(weather_case / "rig.yaml")
    assert log.flag_valid("heat").all()
    with pytest.raises(NotEnoughData, match=r"closure of ghi, dni, dhi fails.*remove it"):
        power_check(log)


def test_diffuse_above_global_is_invalid(weather_case):
    rig = yaml.safe_load((weather_case / "rig.yaml").read_bytes())
    del rig["logs"][1]["columns"]["dni"]
    (weather_case / "rig.yaml").write_text(yaml.safe_dump(rig))
    assert power_check(read_log(weather_case / "rig.yaml")).ratio == pytest.approx(1.027, abs=0.005)
    weather = pd.read_csv(weather_case / "weather.csv", index_col="time")
    weather.iloc[44:46, 2] = 1100
    weather.to_csv(weather_case / "weather.csv")
    log = read_log(weather_case / "rig.yaml")
    is_excessive = (log.table["dhi"] > 1000).to_numpy()
    assert is_excessive.any() and not log.flag_valid("poa_global")[is_excessive].any()
    assert log.flag_valid("heat").all()
