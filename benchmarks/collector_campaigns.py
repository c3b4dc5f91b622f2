"""Measure how often a data sheet's 95 % intervals cover the truth, on simulated test campaigns.

Usage: python benchmarks/collector_campaigns.py [SEED] [COUNT] [MODEL]
"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from synthetic_campaigns import COLLECTORS, run_campaigns

if __name__ == "__main__":
    seed, count, model = [*sys.argv[1:], *["1", "100", None][len(sys.argv) - 1 :]]
    for kind in COLLECTORS:
        results = run_campaigns(kind, int(count), int(seed), model)
        print(f"{kind}: {count} campaigns, seed {seed}")
        summary = results.groupby("quantity").agg(
            truth=("truth", "mean"),
            covered=("covered", "sum"),
            mean_error=("relative_error", "mean"),
            error_std=("relative_error", "std"),
            median_half_width=("relative_half_width", "median"),
        )
        print(summary.round(4).to_string())
