"""The power check against SunPeek, and with faults injected into FHW's May and June."""

import json
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from synthetic_collectors import simulate_trough

import collectorlab as lab
from collectorlab.errors import NotEnoughData


@pytest.fixture(scope="module")
def spring(fhw):
    return fhw.select(fhw.days.month.isin([5, 6]))


def override_june(log, **columns):
    table, june = log.table.copy(), log.days.month == 6
    for name, values in columns.items():
        table[name] = np.where(june, values, table.get(name, False))
    return replace(log, table=table)


def with_certificate(log, **constants):
    collector = log.rig.collector.model_copy(update={"certificate": None})
    return replace(log, rig=log.rig.changed(collector=collector.changed(certificate=constants)))


def test_fault_free_year_passes_without_warnings(fhw):
    result = lab.power_check(fhw)
    assert (result.hours, result.ratio) == (270, approx(0.935, abs=0.001))  # SunPeek has 270 too.
    assert (result.verdict, result.warnings) == ("passes", [])


def test_pump_failure_fails_as_in_sunpeek(spring):
    result = lab.power_check(override_june(spring, mass_flow=0.0, heat=0.0))
    # SunPeek 0.7.31 finds 97 hours and 0.462.
    assert (result.hours, result.ratio) == (approx(97, abs=2), approx(0.462, abs=0.01))
    assert result.verdict == "fails"
    assert result.diagnostics[0].code == "outage_hours"
    assert "`exclude`" in result.warnings[0]


@pytest.mark.parametrize("fault", ["stagnant", "drifting", "noisy meter", "backwards"])
def test_other_outage_types_fail(spring, fault):
    drift = 60 + 10 * (spring.seconds / 3600 % 24)
    columns = {
        "stagnant": {"temp_in": 190.0, "temp_out": 190.0},
        "drifting": {"temp_in": drift, "temp_out": drift},
        "noisy meter": {"temp_out": drift, "mass_flow": 1e-3, "heat": 1.0},
        "backwards": {"mass_flow": -spring.table["mass_flow"], "heat": -spring.table["heat"]},
    }
    result = lab.power_check(
        override_june(spring, **{"mass_flow": 0.0, "heat": 0.0} | columns[fault])
    )
    assert result.ratio < 0.6
    assert result.diagnostics[0].code == "outage_hours"


def test_month_without_flow_data_has_no_verdict(spring):
    result = lab.power_check(override_june(spring, mass_flow=np.nan, heat=np.nan))
    assert (result.passed, result.verdict) == (False, "no verdict")
    assert result.diagnostics[-1].code == "incomplete_hours"
    assert "`exclude`" in result.warnings[-1]


def test_excluded_outage_is_ignored(spring):
    result = lab.power_check(override_june(spring, mass_flow=0.0, heat=0.0, excluded=True))
    may = lab.power_check(spring.select(spring.days.month == 5))
    assert (result.hours, result.ratio, result.warnings) == (may.hours, approx(may.ratio), [])


def test_permanently_defocused_trough_fails():
    log = simulate_trough().read_log()
    table, later = log.table.copy(), log.days >= log.days[len(log.days) // 2]
    table.loc[later, ["focus", "heat"]] = 0.0, -15.0
    result = lab.power_check(replace(log, table=table))
    assert not result.passed
    assert result.ratio < 0.7


def test_too_few_hours_give_no_verdict(spring):
    result = lab.power_check(spring.select(spring.days < "2017-05-15"))
    assert result.hours < 20
    assert result.ratio > 0.9
    assert not result.passed
    assert "no verdict" in repr(result)
    assert "fails" not in result._repr_html_() + json.dumps(result.warnings)


def test_implausibly_high_ratio_warns(spring):
    doubled = replace(spring, table=spring.table.eval("heat = 2 * heat"))
    assert lab.power_check(doubled).diagnostics[0].code == "ratio_implausible"


def test_missing_certificate_terms_are_reported(spring):
    (warning,) = lab.power_check(with_certificate(spring, eta0b=0.745, a1=2.067)).warnings
    for fragment in ("`iam`", "`kd`, so it is taken as 1", "`a2`", "`a5`, so it is taken as 0"):
        assert fragment in warning


def test_k50_approximates_full_iam_table(spring):
    constants = spring.rig.collector.certificate.model_dump(exclude_unset=True)
    lone = with_certificate(spring, **constants | {"iam": {50: 0.9}})
    assert lab.power_check(lone).ratio == approx(lab.power_check(spring).ratio, abs=0.005)


def set_timestamp_position(log, table, timestamp_position):
    sources = [source.model_copy(update={"stamp": timestamp_position}) for source in log.rig.logs]
    return replace(log, table=table, rig=log.rig.model_copy(update={"logs": sources}))


def resample_to_means(log, minutes):
    means = log.table.astype(float).resample(f"{minutes}min", closed="right").mean()
    return set_timestamp_position(log, means.shift(minutes * 30, "s"), "end")


@pytest.mark.parametrize(("minutes", "offset"), [(60, 0), (60, 20), (60, 40), (30, 5), (10, 0)])
def test_fewer_than_ten_samples_an_hour_get_no_verdict(spring, minutes, offset):
    result = lab.power_check(spring.select(spring.table.index.minute % minutes == offset))
    assert (result.verdict, result.passed) == ("no verdict", False)
    assert result.diagnostics[0].code == "undersampled"
    assert "fewer than 10 samples" in result.warnings[0]


def test_five_minute_samples_match_one_minute_ratio(spring):
    result = lab.power_check(spring.select(spring.table.index.minute % 5 == 0))
    assert (result.verdict, result.warnings) == ("passes", [])
    assert result.ratio == approx(lab.power_check(spring).ratio, abs=0.01)


@pytest.mark.parametrize("minutes", [15, 60])
def test_interval_means_match_one_minute_ratio(spring, minutes):
    result = lab.power_check(resample_to_means(spring, minutes))
    assert result.verdict == "passes"
    assert result.ratio == approx(lab.power_check(spring).ratio, abs=0.02)


@pytest.mark.parametrize(
    ("names", "minutes", "timestamp_position", "verdict"),
    [
        (["poa_direct", "poa_diffuse"], 60, "instant", "no verdict"),
        (["mass_flow"], 15, "instant", "no verdict"),
        (["poa_direct", "poa_diffuse"], 120, "end", "no verdict"),
        (["poa_direct", "poa_diffuse"], 60, "end", "passes"),
        (["poa_direct", "poa_diffuse"], 5, "instant", "passes"),
        (["temp_air"], 60, "instant", "passes"),
    ],
)
def test_secondary_log_sampling_interval_is_checked(
    spring, tmp_path, names, minutes, timestamp_position, verdict
):
    units = dict.fromkeys(["temp_in", "temp_out", "temp_air"], "degC") | {"mass_flow": "kg/s"}
    units |= dict.fromkeys(["poa_direct", "poa_diffuse"], "W/m2")
    table = spring.table.loc["2017-05-20":"2017-06-20", list(units)]
    grouped = table[names].resample(f"{minutes}min", closed="right", label="right")
    secondary = grouped.mean() if timestamp_position == "end" else grouped.last()
    logs = []
    for number, source_table in enumerate([table.drop(columns=names), secondary]):
        source_table.tz_localize(None).to_csv(
            path := tmp_path / f"{number}.csv", index_label="time"
        )
        columns = {name: {"column": name, "unit": units[name]} for name in source_table}
        logs.append({"files": str(path), "time": "time", "timezone": "UTC", "columns": columns})
    logs[1]["stamp"] = timestamp_position
    result = lab.power_check(lab.read_log(spring.rig.changed(logs=logs, arrays=[])))
    assert result.verdict == verdict
    assert (f"{names[0]} every {minutes} minutes" in " ".join(result.warnings)) != result.passed


def test_means_of_two_hours_get_no_verdict(spring):
    result = lab.power_check(resample_to_means(spring, 120))
    assert result.verdict == "no verdict"
    assert result.diagnostics[0].code == "undersampled"
    assert "span more than the hour" in result.warnings[0]


def test_undersampled_month_is_dropped_without_verdict(spring):
    coarse = (spring.days.month == 6) & (spring.table.index.minute % 20 > 0)
    result = lab.power_check(spring.select(~coarse))
    assert set(result.table.index.month) == {5}
    assert result.diagnostics[0].code == "hours_dropped"
    assert result.verdict == "no verdict"


@pytest.mark.parametrize(("formula", "hours", "ratio"), [(2, 270, 0.9337), (1, 294, 0.929)])
def test_ratio_agrees_with_sunpeek(fhw, formula, hours, ratio):
    # SunPeek 0.7.31; see benchmarks/peers/sunpeek_check.py.
    result = lab.power_check(fhw, formula)
    assert result.hours == approx(hours, rel=0.02)
    assert result.ratio == approx(ratio, abs=0.003)


def test_single_hours_agree_with_sunpeek(fhw):
    hours = lab.power_check(fhw).table
    assert list(hours.loc["2017-05-19 10:00Z"]) == approx([573.71, 605.9], rel=0.003)
    assert list(hours.loc["2017-09-04 08:00Z"]) == approx([367.71, 399.14], rel=0.005)


def test_no_valid_hour_error_names_failed_condition(fhw):
    with pytest.raises(NotEnoughData, match=r"No hour is valid.* 0 have no shade"):
        lab.power_check(fhw.select(fhw.days.month == 10))
