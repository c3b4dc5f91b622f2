"""Steadiness of a test period, and its runs of matching values (Arizona 3.1.1, Appendix B)."""

import numpy as np
import pandas as pd

from collectorlab.analysis.samples import SteadinessTest, apply_steadiness_test, count_period_steps
from collectorlab.errors import InputError, NotEnoughData
from collectorlab.physics.common import Array

__all__ = ["average_blocks", "find_runs", "match_values", "summarize_steadiness"]

_BLOCK_COLUMNS = ["absorbed", "temp_air", "temp_in", "temp_out"]


def summarize_steadiness(samples: pd.DataFrame, is_steady: SteadinessTest) -> pd.DataFrame:
    """Summarize a steadiness test for each day. A missing sample counts as unsteady.

    Parameters
    ----------
    samples
        A result of `select_midday_samples`.
    is_steady
        A function from one day's samples to the mask of the steady ones, or to a mask for each
        variable.

    Returns
    -------
    DataFrame
        For each `day`, the steady percentage of the test period by each mask and by `all` at once,
        and `longest`, the largest count of consecutive steady samples.
    """
    masks, days = apply_steadiness_test(samples, is_steady), samples["day"]
    steady = masks.all(axis="columns")
    counts = masks.assign(all=steady).groupby(days).sum()
    steps = samples.groupby("day")["hour"].diff()
    segment = (~steady | (steps > 1.5 * steps.median())).cumsum()
    longest = steady.groupby([days, segment]).sum().groupby("day").max()
    return (100 * counts / (count_period_steps(samples) + 1)).assign(longest=longest)


def average_blocks(samples: pd.DataFrame, minutes: float, tolerance: float) -> pd.DataFrame:
    """Divide each day into blocks of time, and test each block against its middle sample.

    Parameters
    ----------
    samples
        A result of `select_midday_samples`.
    minutes
        The length of a block.
    tolerance
        The largest relative deviation from the middle sample in a stable block. It applies to
        `absorbed`, `temp_air`, `temp_in` and `temp_out`.

    Returns
    -------
    DataFrame
        For each block: `day`, the count of `samples`, the mean of `absorbed` in W/m², and `stable`.
        A block of one sample cannot be tested, and is left out.
    """
    if not (minutes > 0 and 0 < tolerance < 1):
        raise InputError(
            "A block needs a positive length and a tolerance between 0 and 1, "
            f"not {minutes} min and {tolerance}."
        )
    times = samples.index.to_series()
    elapsed = times - times.groupby(samples["day"]).transform("first")
    blocks = samples.groupby(["day", elapsed // pd.Timedelta(minutes=minutes)])
    sizes, values = blocks.size().to_numpy(), samples[_BLOCK_COLUMNS].to_numpy()
    if not (sizes > 1).any():
        raise NotEnoughData(f"No block of {minutes:g} min has two samples. Raise `block_minutes`.")
    starts = sizes.cumsum() - sizes
    middle = values[np.repeat(starts + sizes // 2, sizes)]
    within = (abs(values - middle) <= tolerance * abs(middle)).all(axis=1)
    stable = np.logical_and.reduceat(within, starts)
    means = blocks[["absorbed"]].mean().droplevel(1).reset_index()
    return means.assign(samples=sizes, stable=stable)[sizes > 1]


def match_values(values: pd.Series, tolerance: float) -> Array:
    """Compare each value with all others.

    Parameters
    ----------
    values
        One variable of one day.
    tolerance
        The largest relative difference between matching values.

    Returns
    -------
    ndarray
        A Boolean matrix, whose element [i, j] is true if value j is within `tolerance` of value i.
    """
    column = values.to_numpy()[:, None]
    return abs(column - column.T) <= tolerance * abs(column)


def find_runs(day: pd.DataFrame, column: str, tolerance: float, rule: str) -> pd.DataFrame:
    """Find each sample's run: a segment of samples whose values match its own.

    Parameters
    ----------
    day
        One day of `select_midday_samples`.
    column
        The variable to match.
    tolerance
        The largest relative difference between matching values.
    rule
        `contiguous` takes the segment that contains the sample. `longest` takes the longest
        segment: of equal ones the nearest, then the earlier. `appendix_b` starts at the first match
        and is as long as the count of matches, even across gaps; it searches only the sample's side
        of solar noon, unless the noon value matches.

    Returns
    -------
    DataFrame
        For each sample, the position of its run's `start`, and its `length` in samples.
    """
    if rule not in ("appendix_b", "contiguous", "longest"):
        raise InputError(f"`rule` must be appendix_b, contiguous or longest, not {rule!r}.")
    matches = match_values(day[column], tolerance)
    if rule == "appendix_b":
        index, noon = np.arange(len(day)), day["hour"].abs().argmin()
        same_side = np.where(index[:, None] < noon, index <= noon, index >= noon)
        counted = matches & (same_side | matches[:, [noon]])
        return pd.DataFrame(
            {"start": counted.argmax(axis=1), "length": counted.sum(axis=1)}, day.index
        )
    rows, edges = np.nonzero(np.diff(matches, axis=1, prepend=False, append=False))
    rows, starts, stops = rows[::2], edges[::2], edges[1::2]
    distance = np.maximum(np.maximum(starts - rows, rows - stops + 1), 0)
    priority = starts - stops if rule == "longest" else distance
    order = np.lexsort((starts, distance, priority, rows))
    best = order[np.unique(rows[order], return_index=True)[1]]
    return pd.DataFrame({"start": starts[best], "length": (stops - starts)[best]}, day.index)
