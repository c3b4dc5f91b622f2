"""Inject a drop in one of FHW's rows, and see whether the comparison dates it and names the row.

python benchmarks/injected_arrays.py --seed 1 --runs 100
"""

import argparse
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from collectorlab import read_log
from collectorlab.diagnostics.arrays import ArrayResult, compare_readings, read_array

RIG = Path(__file__).resolve().parents[1] / "data/raw/rigs/fhw.yaml"
DATES = pd.date_range("2017-04-01", "2017-09-30", tz="UTC")
DATE_TOLERANCE = pd.Timedelta(days=3)


def compare_rows(log, readings):
    results = {name: ArrayResult(name, None) for name in readings}
    return compare_readings(log, readings, results, dict.fromkeys(readings, 1.0))


def inject_drop(readings, name, start, size):
    """Scale one row's temperature rise from `start` to the end of the log."""
    samples = readings[name].samples
    rise = samples["rise"].where(samples.index < start, samples["rise"] * (1 - size))
    return readings | {name: replace(readings[name], samples=samples.assign(rise=rise))}


def is_near(change, name, start):
    return change.array == name and change.size < 0 and abs(change.start - start) <= DATE_TOLERANCE


def run_trials(log, readings, seed, runs, size):
    baseline = compare_rows(log, readings)
    evaluated_days = baseline.results["Row 1"].daily.index.tz_localize("UTC")
    generator = np.random.default_rng(seed)
    for _ in range(runs):
        name, start = str(generator.choice(list(readings))), DATES[generator.integers(len(DATES))]
        changes = compare_rows(log, inject_drop(readings, name, start, size)).changes
        new = [
            c for c in changes if not any(is_near(c, r.array, r.start) for r in baseline.changes)
        ]
        hits = [change for change in new if is_near(change, name, start)]
        yield {
            "row": name,
            "start": f"{start:%m-%d}",
            # No method can date a drop within 3 days in the middle of a longer gap.
            "in_gap": evaluated_days[evaluated_days >= start][0]
            - evaluated_days[evaluated_days < start][-1]
            > 2 * DATE_TOLERANCE,
            "hit": bool(hits),
            "size": hits[0].size if hits else np.nan,
            "wrong_row": any(change.array != name for change in new),
            "found": [(c.array, f"{c.start:%m-%d}", round(c.size, 3)) for c in new],
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--size", type=float, default=0.03)
    options = parser.parse_args()
    log = read_log(RIG)
    readings = {array.name: read_array(log, array, []) for array in log.rig.arrays}
    for change in compare_rows(log, readings).changes:
        print(f"Untouched: {change.array}, {change.start:%Y-%m-%d}, {change.size:+.1%}")
    runs = pd.DataFrame(run_trials(log, readings, options.seed, options.runs, options.size))
    print(runs[~runs["hit"] | runs["wrong_row"]].sort_values("start").to_string())
    logged = runs[~runs["in_gap"]]
    summary = {
        "hits": f"{runs['hit'].sum()} of {len(runs)}",
        "hits_outside_gaps": f"{logged['hit'].sum()} of {len(logged)}",
        "runs_with_a_wrong_row": int(runs["wrong_row"].sum()),
        "median_size": runs["size"].median(),
    }
    print(json.dumps(summary, indent=2))


if __name__ == "__main__":
    main()
