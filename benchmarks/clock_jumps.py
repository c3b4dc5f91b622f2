"""Inject jumps of the clock in the two real years, and count how many are found.

Run as `python benchmarks/clock_jumps.py SEED RUNS`.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import sunpeek_exampledata as examples

import collectorlab as lab
from collectorlab.diagnostics.clock import detect_clock_jumps
from collectorlab.logs.derived import add_irradiance
from collectorlab.logs.log import Log

RIGS = Path(__file__).parents[1] / "data/raw/rigs"
YEARS = {
    "fhw": examples.DEMO_DATA_PATH_1YEAR,
    "condat": examples.SINGLE_AXIS_TRACKED_DEMO_DATA_PATH_1YEAR,
}
MARGIN = pd.Timedelta(days=7)  # From the log's ends.
DATE_TOLERANCE = pd.Timedelta(days=3)


def inject_jump(log: Log, jump_time: pd.Timestamp, minutes: float) -> Log:
    """Move the readings along the timestamps, so that no gap reveals the jump."""
    measured = log.table.drop(columns=list(log.report.derived), errors="ignore")
    later = measured.shift(freq=pd.Timedelta(minutes=minutes)).reindex(measured.index)
    table = pd.concat([measured[measured.index < jump_time], later[later.index >= jump_time]])
    add_irradiance(table, log.rig)
    return replace(log, table=table)


def run_trial(log: Log, minutes: float, generator: np.random.Generator) -> dict[str, float]:
    """Inject one jump, forward or back, at a row drawn at random."""
    times = log.table.index
    inner = times[(times > times[0] + MARGIN) & (times < times[-1] - MARGIN)]
    jump_time, size = inner[generator.integers(len(inner))], minutes * generator.choice([-1, 1])
    jumps = detect_clock_jumps(inject_jump(log, jump_time, size))
    matches = [
        jump
        for jump in jumps
        if abs(jump.start - jump_time) <= DATE_TOLERANCE and jump.size * size > 0
    ]
    return {
        "runs": 1,
        "found": len(jumps) > 0,
        "dated": len(matches) > 0,
        "sized": any(jump.size == size for jump in matches),
        "extra": max(len(jumps) - 1, 0),
    }


def main(seed: int, runs: int) -> None:
    for name, path in YEARS.items():
        log = lab.read_log(RIGS / f"{name}.yaml", path)
        print(name, "untouched:", detect_clock_jumps(log))
        for minutes in (30, 60, 120):
            generator = np.random.default_rng([seed, minutes])
            trials = pd.DataFrame([run_trial(log, minutes, generator) for _ in range(runs)])
            print(name, minutes, "minutes:", trials.sum().to_dict(), flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
