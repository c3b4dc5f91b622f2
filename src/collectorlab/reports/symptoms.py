"""Plain-language explanations and findings for the symptoms in a controller's log."""

from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from collectorlab.diagnostics.assessment import Assessment
from collectorlab.diagnostics.controller import ControllerClock, ControllerOperation
from collectorlab.diagnostics.symptoms import (
    CANNOT_TELL,
    FAULT,
    HIGH_TANK_TEMP,
    OVERHEATED_TANK_TEMP,
    STAGNATION_TEMP,
    Symptom,
)
from collectorlab.formatting import format_count, format_number, join_phrases
from collectorlab.reports.findings import Finding, Priority
from collectorlab.reports.formatting import format_period

_STAGNATION_TEXT = f"The collector stood in the sun above {STAGNATION_TEMP:g}\u00a0°C {{when}}."
_NO_FLOW_TEXT = "The pump ran without warming the tank {when}, although the collector was hot."
_NIGHT_PUMPING_TEXT = "The pump ran in the dark {when}."
_CYCLING_TEXT = "The pump started and stopped very often {when}."
_OVERHEATING_TEXT = f"The tank rose above {OVERHEATED_TANK_TEMP:g}\u00a0°C {{when}}."
_SCALDING_ADVICE = "Such water scalds: check the mixing valve at the tank's outlet."
_VENTING_ADVICE = "Have the loop's pressure checked, its air let out and the pump tested."
_RELAY_ADVICE = "Check the controller's mode and settings, its fuse and the pump's relay."
_WIRING_ADVICE = "Check the sensor, its cable and its terminals."
# Most symptoms depend on the weather, and do not occur daily.
_ACTIVE_WINDOW = pd.Timedelta(days=14)
_NIGHT_SYMPTOMS = ("gravity circulation", "pump in the dark")
_SENSOR_LOCATIONS = {
    "temp_absorber": "on the collector",
    "temp_tank_bottom": "at the tank's bottom",
    "temp_tank_middle": "in the tank's middle",
    "temp_tank_top": "at the tank's top",
}


class Explanation(NamedTuple):
    """The texts of a symptom. `observation` is a template with {when} and optionally {sensor}."""

    title: str
    observation: str
    cause: str
    advice: str = ""


EXPLANATIONS = {
    ("stagnation", "full tank"): Explanation(
        "Stagnation with a full tank",
        _STAGNATION_TEXT,
        "The tank was full, so the controller stopped the pump on purpose. That is normal, but it "
        "ages the glycol.",
        "Have the glycol tested every year or two.",
    ),
    ("stagnation", "cool tank"): Explanation(
        "Stagnation with a cool tank",
        _STAGNATION_TEXT,
        "The tank was cool and could have taken the heat, but the pump was off.",
        _RELAY_ADVICE,
    ),
    ("stagnation", "no flow"): Explanation(
        "Stagnation for lack of flow",
        _STAGNATION_TEXT,
        "The pump had been on, but moved no heat.",
        "Once the flow is restored, have the glycol tested.",
    ),
    ("stagnation", "unknown"): Explanation(
        "Stagnation of unknown cause",
        _STAGNATION_TEXT,
        "The log cannot tell whether the tank was at its limit, which would make this normal.",
        "Compare the tank's temperature on those days with the limit that is set.",
    ),
    ("no flow", "air or dead pump"): Explanation(
        "A pump without flow",
        _NO_FLOW_TEXT,
        "Air in the loop, a closed valve or a dead pump does that.",
        _VENTING_ADVICE,
    ),
    ("no flow", "full tank"): Explanation(
        "Pumping past a full tank",
        _NO_FLOW_TEXT,
        "The tank had just been charged. The log cannot tell whether the heat was sent elsewhere "
        "on purpose, or steam blocked the flow.",
        "If the collector serves this tank alone, have the loop's pressure checked.",
    ),
    ("idle pump", "not switched on"): Explanation(
        "A pump that did not start",
        "The pump stayed off for hours {when}, with a hot collector and a cool tank.",
        "Unless the controller was heating something else, that sunshine was lost.",
        _RELAY_ADVICE,
    ),
    ("gravity circulation", "check valve"): Explanation(
        "Heat escapes to the roof at night",
        "The collector stayed warm with the pump off {when}.",
        "Most likely warm water rises from the tank by itself, and cools on the roof.",
        "Have the check valve (gravity brake) in the solar loop looked at. It may be stuck, or "
        "left open.",
    ),
    ("pump in the dark", "warm sensor"): Explanation(
        "Pumping after dark",
        _NIGHT_PUMPING_TEXT,
        "The collector's sensor read warmer than the tank, with no sun. Warm water from the "
        "house probably reaches it and keeps the pump going, or a sensor reads wrong. This loses "
        "heat.",
        "Have the check valve and the place of both sensors checked. A larger switch-off "
        "difference may help.",
    ),
    ("pump in the dark", "cold collector"): Explanation(
        "Pumping into a cold collector",
        _NIGHT_PUMPING_TEXT,
        "The tank was not hot and no frost called for it, so this only lost heat.",
        "Check the controller for a timer, a holiday setting or manual mode.",
    ),
    ("pump in the dark", "never off"): Explanation(
        "A pump that never stops",
        "The pump ran right through from day to day {when}.",
        "At night this sends the tank's heat back to the roof.",
        "Check whether the controller is in manual mode, or its relay is stuck.",
    ),
    ("pump in the dark", "unknown"): Explanation(
        "Pumping at night, of unknown cause",
        _NIGHT_PUMPING_TEXT,
        "The log cannot tell whether the controller was cooling the tank on purpose.",
        "See whether tank cooling or a holiday function is switched on.",
    ),
    ("pump in the dark", "tank cooling"): Explanation(
        "Cooling the tank at night",
        _NIGHT_PUMPING_TEXT,
        "The tank was hot, so this looks like the controller's own cooling, which makes room for "
        "the next day's heat.",
    ),
    ("pump in the dark", "frost protection"): Explanation(
        "Frost protection",
        _NIGHT_PUMPING_TEXT,
        "The collector was near freezing, so this looks like frost protection. A loop with enough "
        "glycol does not need it.",
    ),
    ("pump in the dark", "mild air"): Explanation(
        "Pumping on mild nights",
        _NIGHT_PUMPING_TEXT,
        "The tank was colder than the collector, which the air alone may have warmed. That does "
        "no harm.",
    ),
    ("cycling", "without sun"): Explanation(
        "Cycling without sun",
        "The pump kept starting and stopping with no sun to collect {when}.",
        "Warm water from the tank may reach the collector's sensor and start the pump again, or a "
        "contact is loose. This wears the pump and loses heat.",
        "Have the switching differences, the collector's sensor and the relay checked.",
    ),
    ("cycling", "unusual"): Explanation(
        "Cycling",
        _CYCLING_TEXT,
        "That is far more than on its other days, and it wears the pump.",
        "Have the switching differences and the pump's speed checked.",
    ),
    ("cycling", "weak sun"): Explanation(
        "Short runs by day",
        _CYCLING_TEXT,
        "The log cannot tell weak sun from a setting that could be better.",
        "A lower pump speed, or a wider gap between switching on and off, gives longer runs.",
    ),
    ("cycling", "tube kick"): Explanation(
        "Brief test runs",
        "The pump ran for a moment at intervals {when}.",
        "This looks like a tube kick, by which the controller brings warm fluid to its sensor.",
    ),
    ("overheated tank", "solar charge"): Explanation(
        "An overheated tank",
        _OVERHEATING_TEXT,
        "The solar pump had been running, and the tank's limit did not stop the heating in time.",
        "Check that limit in the controller, and any backup heater's thermostat. "
        + _SCALDING_ADVICE,
    ),
    ("overheated tank", "other heat"): Explanation(
        "A tank overheated without the sun",
        _OVERHEATING_TEXT,
        "The solar pump had not run, so another heater probably did it.",
        f"Have the backup heater's thermostat checked. {_SCALDING_ADVICE}",
    ),
    ("overheated tank", "high limit"): Explanation(
        "A very hot tank",
        f"The tank rose above {HIGH_TANK_TEMP:g}\u00a0°C {{when}}.",
        "The log cannot tell whether its limit is set so high on purpose.",
        _SCALDING_ADVICE,
    ),
    ("broken sensor", "no reading"): Explanation(
        "A sensor without a reading",
        "The sensor {sensor} gave no valid reading {when}.",
        "It is probably broken, shorted or unplugged.",
        _WIRING_ADVICE,
    ),
    ("broken sensor", "stuck"): Explanation(
        "A stuck sensor",
        "The sensor {sensor} held one value {when}.",
        "The rest of the system changed meanwhile, so those readings are left out.",
        _WIRING_ADVICE,
    ),
    ("broken sensor", "erratic"): Explanation(
        "An erratic sensor",
        "The sensor {sensor} jumped up and down {when}.",
        "A loose contact does that, so those readings are left out.",
        _WIRING_ADVICE,
    ),
}


def get_explanation(symptom: Symptom) -> Explanation:
    return EXPLANATIONS[symptom.kind, symptom.cause]


def get_period_noun(symptom: Symptom) -> str:
    return "night" if symptom.kind in _NIGHT_SYMPTOMS else "day"


def describe_symptom(symptom: Symptom) -> str:
    first_day, last_day = symptom.days.index[[0, -1]]
    noun, period = get_period_noun(symptom), format_period(first_day, last_day)
    period_text = f"on {format_count(len(symptom.days), noun)} from {period}"
    if first_day == last_day:
        period_text = f"{'in the night after' if noun == 'night' else 'on'} {period}"
    elif first_day.year == last_day.year:
        period_text = period_text.replace(f" {first_day.year}", "", 1)
    return get_explanation(symptom).observation.format(
        when=period_text, sensor=_SENSOR_LOCATIONS.get(symptom.column or "")
    )


def report_symptoms(assessment: Assessment) -> Iterator[Finding]:
    """Yield one finding for each symptom. Cycling is merged into concurrent night pumping."""
    if (operation := assessment.operation) is None:
        return
    cycling = _find_evening_cycling(operation.signs)
    for symptom in operation.signs:
        if cycling and symptom is cycling[1]:
            continue
        message = describe_symptom(symptom)
        if cycling and symptom is cycling[0]:
            shared_count = symptom.days.index.isin(cycling[1].days.index).sum()
            message += f" On {shared_count} of them it was cycling, on and off for hours."
        priority, explanation = _get_symptom_priority(operation, symptom), get_explanation(symptom)
        yield Finding(priority, f"{message} {explanation.cause}", explanation.advice)


def _find_evening_cycling(symptoms: list[Symptom]) -> tuple[Symptom, Symptom] | None:
    by_kind_and_cause = {(symptom.kind, symptom.cause): symptom for symptom in symptoms}
    night_pumping = by_kind_and_cause.get(("pump in the dark", "warm sensor"))
    cycling = by_kind_and_cause.get(("cycling", "without sun"))
    if (
        night_pumping
        and cycling
        and len(night_pumping.days) > 1
        and cycling.days.index.isin(night_pumping.days.index).mean() > 0.75
    ):
        return night_pumping, cycling
    return None


def _get_symptom_priority(operation: ControllerOperation, symptom: Symptom) -> Priority:
    if symptom.verdict != FAULT:
        return Priority.HINT if symptom.verdict == CANNOT_TELL else Priority.NORMAL
    is_recent = operation.samples.index[-1] - symptom.days["end"].max() <= _ACTIVE_WINDOW
    # A recurrent fault counts as active, however long ago it last occurred.
    return Priority.FAULT if is_recent or len(symptom.split_episodes()) > 2 else Priority.PAST_FAULT


def report_clock_offset(assessment: Assessment) -> Iterator[Finding]:
    clock = assessment.operation.clock if assessment.operation else None
    if isinstance(clock, ControllerClock) and clock.ahead:
        yield Finding(
            Priority.SUSPECT,
            f"{describe_clock_offset(clock)} The findings on the pump and the tank use the "
            "corrected times.",
            "Check the controller's clock, and the time zone and longitude in the rig file.",
        )


def describe_clock_offset(clock: ControllerClock) -> str:
    direction = "ahead of" if clock.ahead > 0 else "behind"
    direction = "off against" if abs(clock.ahead) == 12 else direction
    prefix = "At first the" if clock.jumps else "The"
    hours = format_number(abs(clock.ahead))
    return f"{prefix} controller's clock was about {hours} hours {direction} the sun."


def describe_absent_symptoms(operation: ControllerOperation) -> Iterator[str]:
    """Yield sentences on the symptoms that were ruled out, and those that cannot be detected."""
    rows, counts = operation.samples, operation.counts
    sensors = {"collector's sensor": counts["absorber_peak"], "tank sensor": counts["tank_peak"]}
    sensors["pump signal"] = counts["starts"]
    absorber, tank, pump = sensors
    checks = {
        "stagnation": ("stagnation", {absorber}),
        "no flow": ("a pump without flow", {absorber, tank, pump}),
        "pump in the dark": ("pumping in the dark", {pump}),
        "cycling": ("cycling", {pump}),
        "gravity circulation": ("heat escaping to the roof at night", {absorber, pump}),
        "overheated tank": ("an overheated tank", {tank}),
        "broken sensor": ("a broken sensor", set()),
    }
    missing_sensors = {name for name, value in sensors.items() if value is None}
    kinds = {symptom.kind for symptom in operation.signs}
    undetected = [check for kind, check in checks.items() if kind not in kinds]
    if ruled_out := [label for label, required in undetected if not required & missing_sensors]:
        yield f"The log shows no sign of {join_phrases(ruled_out, 'or')}."
    if undetectable := [label for label, required in undetected if required & missing_sensors]:
        sensor_list = join_phrases(sorted(missing_sensors), "or")
        yield f"With no {sensor_list}, it cannot show {join_phrases(undetectable, 'or')}."
    if isinstance(operation.clock, str):
        yield "Its clock could not be checked against the sun, and is taken as right."
    if (minutes := 60 * rows["hours"].median()) > 2.5 and pump not in missing_sensors:
        yield f"Its samples are {minutes:.0f} minutes apart, so it misses some short runs."
