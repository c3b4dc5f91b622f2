"""How often a drop in output, injected in a real plant's log, is dated and sized.

    python benchmarks/injected_faults.py fhw --runs 80
    python benchmarks/injected_faults.py fhw --runs 10 --refit
    python benchmarks/injected_faults.py fhw --runs 20 --sizes 0.03 0.03 --through outlet

A drop scales the flow's reading or the outlet's rise, for two weeks or to the log's end. It is a
`hit` if it is dated within 3 days and sized within 2 points. It is `covered` if its 95 % interval
holds the injected size. Without `--refit`, every run uses the fit of the unmodified log.
It needs `sunpeek-exampledata`.
"""

import argparse
from dataclasses import replace
from itertools import cycle, islice, product
from pathlib import Path

import numpy as np
import pandas as pd
import sunpeek_exampledata as data

import collectorlab as lab
from collectorlab.diagnostics.output_steps import detect_output_steps
from collectorlab.physics.collector import compute_useful_heat

RIGS = Path(__file__).parents[1] / "data/raw/rigs"
LOGS = {
    "fhw": data.DEMO_DATA_PATH_1YEAR,
    "condat": data.SINGLE_AXIS_TRACKED_DEMO_DATA_PATH_1YEAR,
}
TWO_WEEKS = pd.Timedelta(days=14)
DATE_TOLERANCE_DAYS, SIZE_TOLERANCE = 3, 0.02
DETECTION_WINDOW_DAYS = 14  # days
SUMMER = range(3, 11)  # March to October


def fit_odd_days(log):
    return lab.fit(log.select(log.days.day % 2 == 1), "dynamic", drift=True, shade=True)


def inject_drop(log, start, end, size, through):
    table = log.table.copy()
    factor = np.where((table.index >= start) & (table.index < end), 1 - size, 1)
    if through == "flow":
        table["mass_flow"] *= factor
    else:
        table["temp_out"] = table["temp_in"] + factor * (table["temp_out"] - table["temp_in"])
    loop = table["mass_flow"], table["temp_in"], table["temp_out"]
    table["heat"] = compute_useful_heat(*loop, log.rig.liquid, log.rig.collector.area)
    return replace(log, table=table)


def score_detection(changes, start, end, size):
    """Return the date and size errors of the detected drop."""
    drops = [change for change in changes if change.size < 0]
    drop = min(drops, key=lambda change: abs(change.start - start), default=None)
    if drop is None or abs((drop.start - start).days) > DETECTION_WINDOW_DAYS:
        return {"found": False, "hit": False}
    days_off, size_off = (drop.start - start).days, drop.size + size
    return {
        "found": True,
        "hit": abs(days_off) <= DATE_TOLERANCE_DAYS and abs(size_off) <= SIZE_TOLERANCE,
        "covered": float(drop.low <= -size <= drop.high),
        "ended": float(abs((drop.end - end).days) <= DATE_TOLERANCE_DAYS),
        "days_off": days_off,
        "size_off": size_off,
        "margin": (drop.high - drop.low) / 2,
    }


def run_trials(log, fitted, options):
    """Yield a result for each injected drop."""
    generator = np.random.default_rng(options.seed)
    first, last = log.table.index[[0, -1]]
    dates = pd.date_range(first.ceil("D") + TWO_WEEKS, last - TWO_WEEKS)
    baseline = lab.predict(log, fitted.changed(drift=[]))
    for through, lasting in islice(cycle(product(options.through, [False, True])), options.runs):
        start, size = dates[generator.integers(len(dates))], generator.uniform(*options.sizes)
        end = last if lasting else start + TWO_WEEKS
        faulty = inject_drop(log, start, end, size, through)
        if options.refit:
            steps = detect_output_steps(faulty, fit_odd_days(faulty))
        else:  # A prediction does not read the outlet.
            steps = detect_output_steps(faulty, fitted, baseline if through == "outlet" else None)
        yield {
            "season": "summer" if start.month in SUMMER else "winter",
            "start": start.date(),
            "size": size,
            "through": through,
            "lasting": lasting,
            "changes": len(steps.changes),
            **score_detection(steps.changes, start, end, size),
        }


def print_results(results):
    print(results.round(3).to_string())
    counts = results.assign(run_trials=1).filter(
        ["season", "runs", "found", "hit", "covered", "ended"]
    )
    print(counts.groupby("season").sum())
    if "margin" in results:
        print(f"Median half width of the intervals: {results['margin'].median():.3f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("plant", choices=LOGS)
    parser.add_argument("--runs", type=int, default=80)
    parser.add_argument("--seed", type=int, default=2024)
    parser.add_argument("--sizes", type=float, nargs=2, default=[0.05, 0.15])
    parser.add_argument("--through", nargs="+", choices=["flow", "outlet"])
    parser.add_argument("--refit", action="store_true")
    parser.set_defaults(through=["flow", "outlet"])
    options = parser.parse_args()
    log = lab.read_log(RIGS / f"{options.plant}.yaml", LOGS[options.plant])
    fitted = fit_odd_days(log)
    print("Untouched:", *detect_output_steps(log, fitted).changes, sep="\n")
    print_results(pd.DataFrame(run_trials(log, fitted, options)))


if __name__ == "__main__":
    main()
