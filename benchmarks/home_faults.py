"""How often a controller's log reveals an injected fault, and how often a fault-free year alarms.

    python benchmarks/home_faults.py [FIRST_SEED] [RUNS]

Each run is another simulated home. The runs take turns at samples 1, 5, 10 and 15 minutes apart,
and every third has one tank sensor only. A fault's date is drawn anew until it leaves a trace on
two days, since a dead pump shows nothing on a dull day.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from collectorlab.diagnostics.controller import assess_controller

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from synthetic_home import KINDS, Fault, simulate_home

SYMPTOMS = {
    "stagnation": "stagnation",
    "no_flow": "no flow",
    "dark_pump": "pump in the dark",
    "cycling": "cycling",
    "gravity": "gravity circulation",
    "overheated": "overheated tank",
    "broken_sensor": "broken sensor",
}
DAYS, MARGIN_DAYS = 7, 45  # The fault's days, and the log's days on each side of its start.


def sample_fault(kind, generator):
    start = pd.Timestamp("2021-01-01") + pd.Timedelta(
        days=int(generator.integers(MARGIN_DAYS, 320))
    )
    return Fault(
        kind,
        f"{start:%Y-%m-%d}",
        days=DAYS,
        hours=float(generator.choice([-12, -6, -2, 2, 6, 12, *[-1, 1] * (kind == "clock_jump")])),
        column=str(generator.choice(["temp_absorber", "temp_tank_bottom"])),
        value=float(generator.choice([888.8, -88.8, -999.9, -9999, 35.0])),
    )


def assess_home(home, seed):
    return assess_controller(home.log(["temp_tank_top"] if seed % 3 == 0 else []))


def inject_observable_fault(kind, seed):
    """Return a fault that left a trace, and its home."""
    generator = np.random.default_rng([seed, KINDS.index(kind)])
    while True:
        fault = sample_fault(kind, generator)
        start = pd.Timestamp(fault.start) - pd.Timedelta(days=MARGIN_DAYS)
        home = simulate_home(
            seed, [fault], start=start, days=2 * MARGIN_DAYS, minutes=get_interval_minutes(seed)
        )
        if len(home.observable_days[fault]) >= 2:
            return fault, home
        if generator.random() < 0.02:  # This home may never stagnate or overheat.
            return inject_observable_fault(kind, seed + 1200)


def get_interval_minutes(seed):
    return (1, 5, 10, 15)[seed % 4]


def is_detected(fault, assessment):
    """A symptom needs a fault verdict on one of its days; a clock offset, an error within 0.5 h."""
    start, clock = pd.Timestamp(fault.start), assessment.clock
    if fault.kind in SYMPTOMS:
        dates = pd.date_range(start - pd.Timedelta(days=1), periods=DAYS + 1)
        symptoms = [symptom for symptom in assessment.signs if symptom.kind == SYMPTOMS[fault.kind]]
        return any(s.verdict == "fault" and s.days.index.isin(dates).any() for s in symptoms)
    if isinstance(clock, str) or len(clock.jumps) != (fault.kind == "clock_jump"):
        return False
    hours = clock.jumps[0].size / 60 if clock.jumps else clock.ahead
    dated = all(abs(jump.start.tz_localize(None) - start).days <= 7 for jump in clock.jumps)
    return dated and abs((hours - fault.hours + 12) % 24 - 12) <= 0.5


def list_false_alarms(assessment):
    """Return the false alarms of a fault-free home."""
    false_alarms = [
        (s.kind, s.cause, len(s.days)) for s in assessment.signs if s.verdict == "fault"
    ]
    if not isinstance(assessment.clock, str) and (assessment.clock.ahead or assessment.clock.jumps):
        false_alarms.append(
            ("clock", assessment.clock.ahead, [jump.size for jump in assessment.clock.jumps])
        )
    return false_alarms


def compute_night_loss(home):
    """Return the kWh that the pump truly took out of the tank in the dark, and not on purpose."""
    truth = home.truth
    unintended = (truth["zenith"] > 96) & (truth["pump"] > 0) & (truth["cooling_on_purpose"] == 0)
    return -truth["solar"][unintended].clip(upper=0).sum() / 60e3


def main(first=0, runs=20, kinds=KINDS):
    seeds = range(first, first + runs)
    for kind in kinds:
        cases = ((seed, *inject_observable_fault(kind, seed)) for seed in seeds)
        missed = [
            seed for seed, fault, home in cases if not is_detected(fault, assess_home(home, seed))
        ]
        print(f"{kind}: found in {runs - len(missed)} of {runs}; missed at seeds {missed}")
    alarmed = 0
    for seed in seeds:
        home = simulate_home(seed, minutes=get_interval_minutes(seed))
        if false_alarms := list_false_alarms(assess_home(home, seed)):
            alarmed += 1
            print(f"  seed {seed}: {false_alarms}; night loss: {compute_night_loss(home):.0f} kWh")
    print(f"years with no fault: an alarm in {alarmed} of {runs}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
