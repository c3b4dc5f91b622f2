"""Controller symptoms, against faults injected into simulated homes."""

import json

import numpy as np
import pandas as pd
import pytest
from paths import locate_external_file
from synthetic_home import Fault, simulate_home

import collectorlab as lab
from collectorlab.diagnostics.controller import assess_controller
from collectorlab.io.yaml import validate_document
from collectorlab.rendering.document import Chart, Heading, ItemList, PageBreak, Paragraph
from collectorlab.reports.plant import build_plant_document
from collectorlab.schemas.rig import Rig

START = "2021-05-20"


def build_home(*faults, start="2021-05-01", days=40, minutes=5, **design):
    design = {"site": "greensboro", "night_cooling": False, "backup": 0.0} | design
    return simulate_home(2, faults, start=start, days=days, minutes=minutes, **design)


def assess_home(system, frame=None):
    return assess_controller(lab.read_log(system.rig, system.frame if frame is None else frame))


def list_faults(operation):
    return [symptom for symptom in operation.signs if symptom.verdict == "fault"]


def get_verdicts_by_cause(operation):
    return {symptom.cause: symptom.verdict for symptom in operation.signs}


@pytest.mark.parametrize("minutes", [1, 10])
@pytest.mark.parametrize(
    ("injected", "kind"),
    [
        ("stagnation", "stagnation"),
        ("no_flow", "no flow"),
        ("dark_pump", "pump in the dark"),
        ("cycling", "cycling"),
        ("gravity", "gravity circulation"),
        ("overheated", "overheated tank"),
        ("broken_sensor", "broken sensor"),
    ],
)
def test_injected_fault_is_dated(injected, kind, minutes):
    result = assess_home(build_home(Fault(injected, START, days=7), minutes=minutes))
    days = [
        day for symptom in list_faults(result) if symptom.kind == kind for day in symptom.days.index
    ]
    assert days
    assert pd.Timestamp("2021-05-19") <= min(days) <= max(days) <= pd.Timestamp("2021-05-28")


def test_fault_free_home_with_night_cooling_has_no_faults():
    result = assess_home(build_home(night_cooling=True, limit=70.0, hot_water=30.0))
    assert not list_faults(result)
    assert (
        get_verdicts_by_cause(result)["tank cooling"]
        == get_verdicts_by_cause(result)["full tank"]
        == "on purpose"
    )
    assert (result.clock.ahead, result.clock.jumps) == (0, [])


def test_frost_protection_is_no_fault():
    system = build_home(start="2021-01-01", minutes=1)
    frame = system.frame.copy()
    pulse = (frame["temp_absorber"] < 3) & (frame.index.minute % 20 < 4)
    frame.loc[pulse, ["pump", "temp_absorber"]] = 100, 7.0
    result = assess_home(system, frame)
    assert not list_faults(result)
    assert get_verdicts_by_cause(result)["frost protection"] == "on purpose"


@pytest.mark.parametrize("minutes", [1, 5, 15])
def test_tube_kicks_are_no_fault(minutes):
    system = build_home(minutes=minutes)
    frame = system.frame.copy()
    kick = (frame.index.minute % 30 == 0) & (frame.index.hour >= 6) & (frame.index.hour < 22)
    frame.loc[kick, "pump"] = 100
    result = assess_home(system, frame)
    assert not list_faults(result)
    assert get_verdicts_by_cause(result)["tube kick"] == "on purpose"


def test_sensor_stuck_at_high_value_is_not_stagnation():
    result = assess_home(
        build_home(Fault("broken_sensor", START, value=150.0), limit=95.0, area=2.0)
    )
    assert [(symptom.cause, symptom.column) for symptom in list_faults(result)] == [
        ("stuck", "temp_absorber")
    ]
    assert result.counts["stagnation_days"] == 0


@pytest.mark.parametrize("hours", [-6, 3, 12])
@pytest.mark.parametrize("kind", ["clock_error", "clock_jump"])
def test_clock_is_corrected_before_symptom_detection(kind, hours):
    result, reference = (
        assess_home(build_home(Fault(kind, START, hours=hours))),
        assess_home(build_home()),
    )
    sizes = [result.clock.ahead, *(jump.size / 60 for jump in result.clock.jumps)]
    assert sizes == ([hours] if kind == "clock_error" else [0, hours])
    assert not list_faults(result)
    assert result.counts["night_pump_hours"] == pytest.approx(
        reference.counts["night_pump_hours"], abs=1
    )


@pytest.mark.parametrize("hours", [1, 6])
def test_backward_jump_with_duplicate_timestamps_is_detected(hours):
    system = build_home()
    later = system.frame.index >= pd.Timestamp(f"{START} 21:00", tz=system.frame.index.tz)
    frame = system.frame.set_axis(system.frame.index - pd.to_timedelta(later * hours, "h"))
    result = assess_home(system, frame)
    assert [jump.size for jump in result.clock.jumps] == [-60 * hours]
    assert not list_faults(result)


def get_first_page_text(document):
    blocks = document.blocks[: document.blocks.index(PageBreak())]
    texts = [f"{b.lead} {b.text}" for b in blocks if isinstance(b, Paragraph)]
    return " ".join(texts + [item for b in blocks if isinstance(b, ItemList) for item in b.items])


def test_home_report_starts_with_fault():
    assessment = lab.plant_report(build_home(Fault("no_flow", "2021-06-02", days=5)).log())
    document, result = (
        build_plant_document(assessment),
        json.loads(json.dumps(assessment.as_dict())),
    )
    text = get_first_page_text(document)
    assert text.startswith("The solar system needs attention.")
    assert "dead pump" in text
    assert "data sheet" not in text
    assert "cannot show" not in text
    assert Heading("The ISO 24194 power check") not in document.blocks
    examples = [b for b in document.blocks if isinstance(b, Chart) and "example" in b.caption]
    assert len(examples) == len(assessment.operation.signs)
    assert result["heat"] is None
    assert any(e["kind"] == "no flow" and "2021-06-03" in e["days"] for e in result["findings"])


@pytest.mark.parametrize("days", [1, 12])
@pytest.mark.parametrize(
    ("without", "unknown"),
    [
        (["pump"], "pump_hours"),
        (["temp_absorber"], "stagnation_days"),
        (["temp_tank_bottom", "temp_tank_top"], "tank_peak"),
        (["pump", "temp_tank_bottom", "temp_tank_top"], "starts"),
    ],
)
def test_absent_sensor_gives_no_count_and_no_fault(without, unknown, days):
    result = lab.plant_report(build_home(days=days, minutes=15).log(without))
    assert result.as_dict()["operation"][unknown] is None
    assert not list_faults(result.operation)
    assert "it cannot show" in get_first_page_text(build_plant_document(result))


def test_permanently_broken_absorber_sensor_is_reported():
    result = lab.plant_report(
        build_home(Fault("broken_sensor", "2021-05-01", days=5), days=5).log()
    )
    assert "on the collector gave no valid reading" in get_first_page_text(
        build_plant_document(result)
    )


@pytest.mark.slow
def test_real_year_counts_match_pandas_reference():
    """The expected values were counted apart from this package, with pandas alone."""
    names = {"temp_absorber": 1, "temp_tank_bottom": 2, "temp_tank_top": 3}
    columns = {
        name: {"column": f"Temperatur Sensor {number} [ °C]", "unit": "degC"}
        for name, number in names.items()
    }
    source = {
        "files": str(locate_external_file("controller_2017.zip")),
        "timezone": "UTC+01:00",
        "time": "Datum & Uhrzeit",
        "columns": columns | {"pump": {"column": "Drehzahl Relais 1 [ %]"}},
    }
    rig = {
        "name": "A home",
        "site": {"latitude": 48.5, "longitude": 9.0},
        "collector": {"area": 10, "tilt": 40, "azimuth": 180},
        "fluid": {"propylene_glycol": 0.4},
        "logs": [source],
    }
    result = lab.plant_report(validate_document(Rig, rig, "the rig")).as_dict()
    counts = [2128, 4867, 122, 68, 144, 156.8, 75.8]
    np.testing.assert_allclose(list(result["operation"].values()), counts, rtol=0, atol=0.8)
    assert (result["heat"], result["changes"]) == (None, [])
    assert any(e["kind"] == "cycling" and "2017-02-12" in e["days"] for e in result["findings"])
    assert not {"clock", "broken sensor"} & {finding["kind"] for finding in result["findings"]}
