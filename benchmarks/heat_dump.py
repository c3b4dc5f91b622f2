"""Whether the report blames dirt or shade for heat that is lost between a plant's sensors.

    python benchmarks/heat_dump.py fhw --runs 12

On 10 to 50 % of the days, drawn at random, the outlet's rise is cut by a fraction that differs from
day to day, for the whole day or for two to five hours. The log is then audited and assessed
anew. A run is `blamed` if shade and soiling have grown, against the unmodified log, by over a fifth
of the dumped heat. It needs `sunpeek-exampledata`.
"""

import argparse
from dataclasses import replace
from itertools import cycle, islice, product

import numpy as np
import pandas as pd
from injected_faults import LOGS, RIGS
from injected_sensor_faults import list_sensors

import collectorlab as lab
from collectorlab.diagnostics.metrics import compute_net_heat
from collectorlab.logs.quality_report import Report
from collectorlab.logs.validation.suspect_periods import flag_suspect_periods
from collectorlab.physics.collector import compute_useful_heat
from collectorlab.physics.solar_position import compute_solar_hour
from collectorlab.reports.plant import assess_plant

DAY_FRACTIONS = (0.1, 0.3, 0.5)
MAX_REDUCTIONS = (0.9, 0.4)
MAX_MISATTRIBUTED_FRACTION = 0.2  # Of the dumped heat.


def inject_heat_dump(log, generator, day_fraction, max_reduction, whole_days):
    day, days = pd.factorize(log.days)
    cut = generator.uniform(0.1, max_reduction, len(days)) * (
        generator.random(len(days)) < day_fraction
    )
    cut = cut[day]
    if not whole_days:
        hour = compute_solar_hour(log.seconds, log.rig.site.longitude)
        start, hours = generator.uniform(-2, 2, len(days)), generator.uniform(2, 5, len(days))
        cut = cut * ((hour >= start[day]) & (hour < (start + hours)[day]))
    table, report = log.table.drop(columns="suspect", errors="ignore"), Report()
    table["temp_out"] -= cut * (table["temp_out"] - table["temp_in"]).clip(lower=0)
    loop = table["mass_flow"], table["temp_in"], table["temp_out"]
    table["heat"] = compute_useful_heat(*loop, log.rig.liquid, log.rig.collector.area)
    flag_suspect_periods(table, log.rig, report, set(list_sensors(log)), np.zeros(len(table), bool))
    report = replace(log.report, suspect=report.suspect, diagnostics=report.diagnostics)
    return replace(log, table=table, report=report)


def run_trials(log, count, seed):
    """Yield a result for each injected dump, in per cent of the unmodified log's heat."""
    generator, heat, before = (
        np.random.default_rng(seed),
        compute_net_heat(log),
        assess_plant(log).account.losses,
    )
    designs = product(MAX_REDUCTIONS, DAY_FRACTIONS, [True, False])
    for max_reduction, day_fraction, whole_days in islice(cycle(designs), count):
        assessment = assess_plant(
            inject_heat_dump(log, generator, day_fraction, max_reduction, whole_days)
        )
        dumped = heat - assessment.heat
        loss_increase = {name: assessment.account.losses[name] - before[name] for name in before}
        yield {
            "days": day_fraction,
            "deepest": max_reduction,
            "whole_days": whole_days,
            "dumped": 100 * dumped / heat,
            **{
                name: 100 * loss_increase[name] / heat
                for name in ("shade", "soiling", "unexplained")
            },
            "withheld": "soiling" in assessment.missing,
            "blamed": max(loss_increase["shade"], 0) + max(loss_increase["soiling"], 0)
            > MAX_MISATTRIBUTED_FRACTION * dumped,
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("plant", choices=LOGS)
    parser.add_argument("--runs", type=int, default=12)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    log = lab.read_log(RIGS / f"{options.plant}.yaml", LOGS[options.plant])
    results = pd.DataFrame(run_trials(log, options.runs, options.seed))
    print(results.round(1).to_string(index=False))
    print(f"Dirt or shade is blamed in {results['blamed'].sum()} of {len(results)} runs.")


if __name__ == "__main__":
    main()
