"""Array comparison, against faults injected into simulated logs."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from matplotlib import dates
from paths import ROOT
from typer.testing import CliRunner

import collectorlab as lab
from collectorlab.cli import app
from collectorlab.diagnostics.arrays import compare_arrays
from collectorlab.diagnostics.assessment import Assessment
from collectorlab.errors import InputError, NotEnoughData
from collectorlab.logs.derived import compute_collector_geometry
from collectorlab.physics.irradiance import compute_clear_sky, transpose_irradiance
from collectorlab.plotting.plant import plot_arrays
from collectorlab.reports.findings import Priority, report_arrays

RIG_PATH = ROOT / "tests/data/format_1_additions/rig_arrays.yaml"
RIG = lab.load_rig(RIG_PATH)
GARAGE = "<b>$Garage$</b>"
CAPACITY_RATE = 0.03 * 4000 / 2  # W/m²K of each array's flow.


def to_timestamp(number):
    return pd.Timestamp("2021-05-01", tz="UTC") + pd.Timedelta(days=number)


def simulate_arrays(
    days=10, factor=1.0, start=0, stop=10_000, seed=0, noise_std=0.003, profile=None
):
    """Return a log whose garage heat is scaled by `factor` from day `start` until `stop`.

    `profile` maps days to further factors, which are interpolated linearly.
    """
    generator = np.random.default_rng(seed)
    index = pd.date_range(to_timestamp(0), to_timestamp(days), freq="5min", inclusive="left")
    day_index, count = (index - to_timestamp(0)).days, len(index)
    clear = generator.uniform(0.5, 1, days)[day_index] * generator.uniform(0.95, 1, count)
    frame = pd.DataFrame({"in": generator.normal(35, 0.3, count)}, index.rename("time"))
    frame["air"] = generator.normal(18, 0.2, count)
    for key, array in zip("abc", RIG.arrays, strict=True):
        mount = RIG.model_copy(update={"collector": array.resolve_collector(RIG.collector)})
        plane = compute_collector_geometry(mount, index)
        direct, diffuse = transpose_irradiance(plane, *compute_clear_sky(plane.zenith, 0))
        irradiance = clear * (direct + diffuse)
        frame["beam"] = frame.get("beam", clear * direct)
        frame["sun"] = frame.get("sun", irradiance)
        frame[f"light_{key}"] = irradiance
        heat = (0.75 * irradiance - 3 * 22) * generator.normal(1, noise_std, days)[day_index]
        if key == "b":
            heat *= np.where((day_index >= start) & (day_index < stop), factor, 1)
            if profile:
                heat *= np.interp(day_index, list(profile), list(profile.values()), left=1)
        on = frame["sun"] > 150
        frame[f"flow_{key}"] = on * generator.normal(0.03, 1e-4, count)
        frame[f"out_{key}"] = (
            frame["in"] + on * heat / CAPACITY_RATE + generator.normal(0, 0.02, count)
        )
    return frame.assign(flow=frame.filter(like="flow_").sum(axis=1)).eval(
        "out = (out_a + out_b + out_c) / 3"
    )


def build_rig(count=3, flows=True):
    arrays = [array.model_dump(exclude_unset=True) for array in RIG.arrays[:count]]
    for array in [] if flows else arrays:
        del array["columns"]["flow"]
    return RIG.changed(arrays=arrays)


def test_array_heat_is_separate_from_plant_table():
    frame = simulate_arrays(3)
    log, plain = lab.read_log(RIG, frame), lab.read_log(RIG.changed(arrays=[]), frame)
    pd.testing.assert_frame_equal(log.table, plain.table)
    expected = frame.eval("flow_a * 4000 * (out_a - `in`) / 2")
    np.testing.assert_allclose(log.array("South").table["heat"], expected, atol=1e-6)
    assert len(log.select(log.table.index >= to_timestamp(2)).array("South").table) == 288


def test_irradiance_is_transposed_to_array_plane():
    frame = simulate_arrays(3)
    source = RIG.logs[0]
    columns = source.columns | {"poa_direct": {"column": "beam", "unit": "W/m2"}}
    rig = RIG.changed(logs=[source.model_dump(exclude_unset=True) | {"columns": columns}])
    west = lab.read_log(rig, frame).array("West").table
    afternoon = west.index.hour == 14
    assert frame["light_c"][afternoon].mean() > 1.3 * frame["sun"][afternoon].mean()
    assert west["poa_global"][afternoon].mean() == pytest.approx(
        frame["light_c"][afternoon].mean(), rel=0.03
    )


def test_array_without_flow_is_rejected():
    south = lab.read_log(build_rig(flows=False), simulate_arrays(2)).array("South")
    for function in (lab.fit, lab.power_check):
        with pytest.raises(NotEnoughData, match="'South' has none of its own"):
            function(south)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"name": "South"}, "two arrays"), ({"collector": {"tlit": 3}}, "'West'.*'tlit' is unknown")],
)
def test_invalid_array_is_rejected(change, message):
    with pytest.raises(InputError, match=message):
        RIG.changed(arrays=[*RIG.arrays[:2], dict(RIG.arrays[2]) | change])


@pytest.mark.parametrize("flows", [True, False])
@pytest.mark.parametrize(
    ("count", "start", "stop", "factor"),
    [(2, 3, 5, 0.1), (3, 3, 5, 0.1), (2, 0, 2, 0.1), (2, 2, 7, 0.0), (2, 4, 5, 0.8)],
)
def test_failure_is_detected_in_one_week_log(count, start, stop, factor, flows):
    log = lab.read_log(build_rig(count, flows), simulate_arrays(7, factor, start, stop))
    (change,) = compare_arrays(log).changes
    assert (change.array, change.start) == (GARAGE, to_timestamp(start))
    assert change.end == min(to_timestamp(stop), log.table.index[-1])
    assert change.size == pytest.approx(factor - 1, abs=0.03)


@pytest.mark.parametrize(("days", "start", "stop"), [(14, 7, 14), (60, 15, 40)])
def test_small_step_is_dated(days, start, stop):
    log = lab.read_log(build_rig(flows=False), simulate_arrays(days, 0.95, start, stop))
    (change,) = compare_arrays(log).changes
    assert (change.array, change.start) == (GARAGE, to_timestamp(start))
    assert change.end == min(to_timestamp(stop), log.table.index[-1])
    assert change.size == pytest.approx(-0.05, abs=0.01)


def analyze_profile(profile, count=3, flows=True, days=90):
    """Return the changes for an injected `profile`, the first finding, and the plot's span ends."""
    log = lab.read_log(build_rig(count, flows), simulate_arrays(days, profile=profile))
    arrays = compare_arrays(log)
    finding = next(report_arrays(Assessment(log, log, arrays=arrays)))
    ax = plot_arrays([arrays.results[GARAGE]], arrays.changes).axes[0]
    assert "against" in ax.get_ylabel() and any(ax.get_ylim()[0] <= y < 0 for y in ax.get_yticks())
    ends = {p.get_label(): dates.num2date(p.get_x() + p.get_width()) for p in ax.patches}
    return arrays.changes, finding, ends


@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.parametrize(
    ("profile", "end", "remaining", "message", "weight"),
    [
        ({20: 0.88}, None, -0.12, "still held at the end of the log", Priority.FAULT),
        ({20: 0.96}, None, -0.04, "still held at the end of the log", Priority.FAULT),
        ({20: 0.88, 60: 0.91}, None, -0.09, "shrunk, but was still 9", Priority.FAULT),
        ({20: 0.88, 49: 0.88, 50: 1}, 50, 0, "All of that was regained", Priority.PAST_FAULT),
        ({20: 0.88, 49: 0.88, 50: 0.97}, 50, -0.03, "Most of that was regained", Priority.FAULT),
        ({20: 0.88, 50: 1}, 50, 0, "All of that was regained", Priority.PAST_FAULT),
        ({20: 0.95, 50: 1}, 50, 0, "All of that was regained", Priority.PAST_FAULT),
        ({20: 0.88, 50: 0.96}, 50, -0.04, "Most of that was regained", Priority.FAULT),
        ({20: 0.88, 49: 0.95, 50: 1}, 50, 0, "All of that was regained", Priority.PAST_FAULT),
    ],
)
def test_recovery_is_tracked_to_end_of_log(profile, end, remaining, message, weight, count):
    (change,), finding, shaded = analyze_profile(profile, count)
    assert (change.array, change.start) == (GARAGE, to_timestamp(20))
    assert abs(change.end - to_timestamp(end or 90)).days <= 5
    assert change.remaining == pytest.approx(remaining, abs=0.01)
    assert message in finding.message and finding.priority == weight
    assert abs(shaded["While it lasted"] - change.end).days <= 1
    assert ("A part remains" in shaded) == bool(end and remaining)


def test_second_drop_does_not_mask_first_recovery():
    (first, second), *_ = analyze_profile({15: 0.9, 40: 1, 64: 1, 65: 0.92})
    assert abs(first.end - to_timestamp(40)).days <= 5 and first.remaining == 0
    assert (second.start, second.remaining) == (to_timestamp(65), second.size)


def test_slow_overshoot_is_not_recovery():
    """So does a front row lead in autumn, if the rig does not say that the others are shaded."""
    (change,), finding, shaded = analyze_profile({20: 0.95, 40: 0.95, 90: 1.1})
    assert change.remaining is None and "cannot show whether that lasts" in finding.message
    assert list(shaded) == ["Cannot tell"]


@pytest.mark.parametrize("days", [1, 7, 60])
def test_fault_free_arrays_have_no_changes(days):
    comparison = compare_arrays(lab.read_log(RIG, simulate_arrays(days)))
    assert comparison.changes == []
    assert comparison.gap.share == pytest.approx(0, abs=0.005)


@pytest.mark.parametrize("start", [0, 4])
def test_stuck_sensor_affects_only_its_array(start):
    frame = simulate_arrays()
    frame.loc[to_timestamp(start) :, "out_b"] = 40.0
    log = lab.read_log(RIG, frame)
    comparison = compare_arrays(log)
    assert log.report.suspect == comparison.changes == []
    assert [name for name, result in comparison.results.items() if result.suspect] == [GARAGE]


def test_missing_column_affects_only_its_array():
    comparison = compare_arrays(lab.read_log(RIG, simulate_arrays(3).drop(columns="out_c")))
    assert "out_c" in comparison.results["West"].missing
    assert comparison.results["South"].days == 3


def test_commands_support_arrays(tmp_path):
    frame = simulate_arrays(10, 0.1, 3, 5)
    frame.assign(flow=frame["flow"] / 1.1).to_csv(tmp_path / "roofs.csv")
    rig, page = shutil.copy(RIG_PATH, tmp_path), tmp_path / "plant.html"

    def run_command(*arguments):
        result = CliRunner().invoke(app, [*map(str, arguments), "--json"], catch_exceptions=False)
        return json.loads(result.stdout)

    report = run_command("report", rig, "-o", page)
    assert [c["array"] for c in report["changes"] if c["kind"] == "output"] == [GARAGE]
    assert [item["name"] for item in report["arrays"]] == ["South", GARAGE, "West"]
    assert report["arrays_sum"]["share"] == pytest.approx(0.1, abs=0.005)
    assert report["losses"]["soiling"] == 0
    text = page.read_text(encoding="utf-8")
    assert GARAGE not in text and "&lt;b&gt;$Garage$&lt;/b&gt;” gave, per m²" in text
    assert "The flows differ likewise" in text
    fit = tmp_path / "fit.json"
    assert run_command("fit", rig, "--array", "South", "--model", "hw2", "-o", fit)["area"] == 2
    assert run_command("predict", rig, fit, "--array", "South")["score"]["rmse"] < 10


@pytest.mark.slow
def test_fhw_row_event_is_only_change(fhw):
    """In the raw file, row 4's rise falls from 1.11 to 0.95 times row 2's around 18 May."""
    (change,) = compare_arrays(fhw).changes
    assert (change.array, f"{change.start:%m-%d}") == ("Row 4", "05-18")
    assert change.size == pytest.approx(0.95 / 1.11 - 1, abs=0.02)
    # Around noon the file gives 1.12 before, 1.04 in July, 1.07 in August and 1.05 in September.
    assert "07-15" < f"{change.end:%m-%d}" < "08-10" and change.judged_until.month == 9
    assert change.remaining == pytest.approx(1.05 / 1.12 - 1, abs=0.01)
