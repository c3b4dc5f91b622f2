"""The ensemble over the inputs that the Cal Poly study did not measure."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.stats import qmc

from collectorlab.case_studies.verdicts import Effect
from collectorlab.errors import InputError

_MIN_MEMBER_COUNT = 40  # With fewer, no member lies beyond a 2.5th percentile.


def sample_ranges(
    ranges: Mapping[str, Sequence[float]], member_count: int, rng: np.random.Generator
) -> pd.DataFrame:
    """Return a Latin hypercube sample, with a column for each `[low, high]` in `ranges`."""
    if not isinstance(member_count, int) or member_count < _MIN_MEMBER_COUNT:
        raise InputError(
            f"`member_count` is {member_count!r}, and must be an integer of at least "
            f"{_MIN_MEMBER_COUNT}."
        )
    for name, bounds in ranges.items():
        match bounds:
            case [int() | float() as low, int() | float() as high] if low <= high:
                continue
        raise InputError(f"The range of `{name}` is {bounds!r}, and must be [low, high].")
    lows, highs = np.transpose(list(ranges.values()))
    fractions = qmc.LatinHypercube(len(ranges), rng=rng).random(member_count)
    return pd.DataFrame(lows + fractions * (highs - lows), columns=list(ranges))


def summarize_ensemble(values: pd.Series) -> Effect:
    """Return the members' median, with the interval that holds the central 95 % of them.

    The members sample unknown inputs of one experiment, so the interval of their mean, which
    shrinks with their count, would overstate the evidence.
    """
    median, low, high = values.quantile([0.5, 0.025, 0.975])
    return Effect(median, low, high)
