"""How often the audit dates a sensor fault that is injected in a real plant's log.

    python benchmarks/injected_sensor_faults.py fhw --runs 10 --seed 1
    python benchmarks/injected_sensor_faults.py condat --group unseen

Each of the kinds in `sensor_faults.py` begins at a seeded minute, and lasts one to ten days. It is
`dated` if the suspect periods that overlap it begin and end within a day of it. A draw is repeated
if the log lacks a tenth of the period, or the pump stands on its first or last day, since a flow
meter's scale then leaves no trace. `--any-day` keeps the latter. It needs `sunpeek-exampledata`.
"""

import argparse

import numpy as np
import pandas as pd
from injected_faults import LOGS, RIGS
from sensor_faults import GROUPS

import collectorlab as lab
from collectorlab.logs.derived import add_heat, add_irradiance, is_pump_on, is_suspect
from collectorlab.logs.quality_report import Report
from collectorlab.logs.validation.suspect_periods import flag_suspect_periods

DAY = pd.Timedelta(days=1)


def list_sensors(log):
    return ["mass_flow" if name == "flow" else name for name in log.rig.logs[0].columns]


def audit_table(log, table):
    """Return the suspect periods of a table, with its heat recomputed."""
    table, report = table.drop(columns=["heat", "suspect"], errors="ignore"), Report()
    add_heat(table, log.rig)
    flag_suspect_periods(table, log.rig, report, set(list_sensors(log)), np.zeros(len(table), bool))
    return report.suspect


def inject_fault(log, fault, start, end):
    table = log.table.copy()
    names = [name for name in list_sensors(log) if name != "shaded"]
    table.loc[start:end, names] = fault(table.loc[start:end, names], table.loc[:start, names])
    period = table.loc[start:end].drop(columns=list(log.report.derived))
    add_irradiance(period, log.rig)
    table.loc[start:end, list(log.report.derived)] = period
    return table


def sample_periods(log, generator, any_day):
    """Yield seeded periods that the log covers."""
    times = log.table.index
    on = pd.Series(is_pump_on(log.table, log.rig.collector.area), times)
    while True:
        start = times[generator.integers(12 * 1440, len(times) - 12 * 1440)]
        end = start + int(generator.integers(1, 11)) * DAY
        is_logged = len(on[start:end]) > 0.9 * (end - start) / pd.Timedelta(minutes=1)
        is_running = min(on[start : start + DAY].sum(), on[end - DAY : end].sum()) >= 60
        if is_logged and (is_running or any_day):
            yield start, end


def score_detection(detected, baseline, start, end):
    new = [period for period in detected if (period.start, period.end) not in baseline]
    near = [period for period in new if period.start <= end and period.end >= start]
    dated = bool(near) and max(abs(near[0].start - start), abs(near[-1].end - end)) <= DAY
    return {"found": bool(near), "dated": dated, "elsewhere": len(new) - len(near)}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("plant", choices=LOGS)
    parser.add_argument("--runs", type=int, default=10, help="of each kind")
    parser.add_argument("--seed", type=int, default=2024)
    parser.add_argument("--group", choices=GROUPS, default="gross")
    parser.add_argument("--any-day", action="store_true")
    parser.add_argument("--misses", action="store_true", help="show the periods detected instead")
    options = parser.parse_args()
    log = lab.read_log(RIGS / f"{options.plant}.yaml", LOGS[options.plant])
    print(f"Untouched, {is_suspect(log.table).mean():.2%} of the time is suspect:")
    print(*log.report.suspect, sep="\n")
    baseline = {(period.start, period.end) for period in log.report.suspect}
    draws, results = sample_periods(log, np.random.default_rng(options.seed), options.any_day), []
    for kind, fault in GROUPS[options.group].items():
        for _ in range(options.runs):
            start, end = next(draws)
            detected = audit_table(log, inject_fault(log, fault, start, end))
            results.append(
                {"kind": kind, "runs": 1} | score_detection(detected, baseline, start, end)
            )
            if options.misses and (not results[-1]["dated"] or results[-1]["elsewhere"]):
                new = [period for period in detected if (period.start, period.end) not in baseline]
                spans = [f"{e.kind} {e.start:%m-%d %H} to {e.end:%m-%d %H}" for e in new]
                print(f"{kind}, {start:%m-%d %H} to {end:%m-%d %H}:", *spans, sep="  ")
    counts = pd.DataFrame(results).groupby("kind", sort=False).sum()
    print(pd.concat([counts, counts.sum().rename("all").to_frame().T]).to_string())


if __name__ == "__main__":
    main()
