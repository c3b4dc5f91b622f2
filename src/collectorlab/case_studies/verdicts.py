"""The decision rule for a replicated claim: an effect's interval against the claimed range.

Examples
--------
A one-sided claim, with several noise draws for each ensemble member::

    effect = estimate_effect(runs.groupby("member")["rmse_gain"].mean())
    judge_claim(chapter, "az_afternoon", "Decrease of the RMSE", effect, above=0, unit="W/m²")

A claim of no effect, with its margin, from a calculation over the ranges of its assumed inputs::

    judge_claim(chapter, "oh_superheat", "Gain", bound_effect(gains), above=-0.1, below=0.1)

A claim that has several parts, here two exact values::

    effects = {"clear": bound_effect(2.1), "cloudy": bound_effect(0.7)}
    judge_claim(chapter, "oh_two_kw", "Mean power", effects, above=2, unit="kW")
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from collectorlab.study.chapter import Chapter
from collectorlab.study.data import read_published_table

_VERDICTS = {True: "supported", False: "refuted", None: "undetermined"}


class Effect(NamedTuple):
    """An estimate, the limits of its interval, and a label for the kind of interval."""

    value: float
    low: float
    high: float
    kind: str = "95 % interval"


def estimate_effect(values: ArrayLike) -> Effect:
    """Return the mean of independent replicates or days, with its 95 % t interval.

    Values that are not finite are dropped. Fewer than two values give an unbounded interval.
    """
    sample = np.ravel(np.asarray(values, float))
    sample = sample[np.isfinite(sample)]
    count, mean = len(sample), float(sample.mean()) if len(sample) else np.nan
    half_width = np.inf
    if count > 1:
        half_width = float(special.stdtrit(count - 1, 0.975) * sample.std(ddof=1) / count**0.5)
    return Effect(mean, mean - half_width, mean + half_width, f"n = {count}, 95 % interval")


def bound_effect(values: ArrayLike) -> Effect:
    """Return the median and range of a calculation over its assumed inputs. One value is exact."""
    sample = np.asarray(values, float)
    low, median, high = np.quantile(sample, [0, 0.5, 1]).tolist()
    return Effect(median, low, high, "range over the assumptions" if sample.size > 1 else "exact")


def decide_claim(effect: Effect, above: float = -np.inf, below: float = np.inf) -> bool | None:
    """Return True if the interval lies between `above` and `below`, False if outside, else None."""
    if not above < below or (np.isinf(above) and np.isinf(below)):
        raise ValueError(f"above={above} and below={below} must bound the claimed range.")
    if above < effect.low and effect.high < below:
        return True
    return False if effect.high <= above or effect.low >= below else None


def judge_claim(
    chapter: Chapter,
    claim_id: str,
    test: str,
    effect: Effect | Mapping[str, Effect],
    *,
    above: float = -np.inf,
    below: float = np.inf,
    unit: str = "",
) -> None:
    """Display a claim, then its test, then its verdict, and store the verdict.

    `test` names the estimated quantity, which the claim puts `above` a limit, `below` one, or
    within both. A mapping of effects is supported if all are, and refuted if any is.
    """
    effects = {"": effect} if isinstance(effect, Effect) else effect
    outcomes = {decide_claim(part, above, below) for part in effects.values()}
    outcome = False if False in outcomes else True if outcomes == {True} else None
    limits = {"above": above, "below": below}
    sides = " and ".join(
        f"{side} {limit:g}" for side, limit in limits.items() if np.isfinite(limit)
    )
    estimates = "; ".join(f"{name} {_format_effect(e)}".strip() for name, e in effects.items())
    evidence = f"{test.rstrip('.')}{f', in {unit}' if unit else ''}: {estimates}. Claimed: {sides}."
    claim = read_published_table("conclusions").fillna("").set_index("id").loc[claim_id]
    conditions = claim["conditions"] and f"Conditions: {claim['conditions']}"
    chapter.say(f"Claim ({claim['source']} {claim['where']}):", claim["claim"], conditions)
    chapter.say("Test:", evidence)
    chapter.say(f"Verdict: {_VERDICTS[outcome]}.")
    chapter.judge(claim_id, outcome, evidence)


def _format_effect(effect: Effect) -> str:
    value, low, high = (f"{float(f'{x:.3g}'):g}".replace("-", "−") for x in effect[:3])
    interval = "" if effect.kind == "exact" else f" {low} to {high}"
    return f"{value} ({effect.kind}{interval})"
