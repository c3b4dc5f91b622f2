"""The decision rule for replicated claims."""

from unittest.mock import Mock

import numpy as np
import pytest
from pytest import approx
from scipy import stats

from collectorlab.case_studies.verdicts import (
    Effect,
    bound_effect,
    decide_claim,
    estimate_effect,
    judge_claim,
)


def test_estimate_effect_matches_scipy_and_drops_missing_values():
    values = [1.0, 2.5, 4.0, 3.5]
    expected = stats.ttest_1samp(values, 0).confidence_interval()
    assert estimate_effect([*values, np.nan])[:3] == approx((2.75, *expected))


@pytest.mark.parametrize("values", [[], [3.0]])
def test_fewer_than_two_replicates_are_undetermined(values):
    assert decide_claim(estimate_effect(values), above=0) is None


def test_bound_effect_spans_its_values():
    assert bound_effect([4, 1, 2])[:3] == (2, 1, 4)
    assert bound_effect(2) == (2, 2, 2, "exact")


@pytest.mark.parametrize(
    ("limits", "expected"),
    [
        ({"above": 0}, True),
        ({"above": 2}, None),
        ({"below": 0}, False),
        ({"above": -4, "below": 4}, True),
        ({"above": -2, "below": 2}, None),
        ({"above": -0.5, "below": 0.5}, False),
    ],
)
def test_decide_claim_compares_interval_with_claimed_range(limits, expected):
    assert decide_claim(Effect(2, 1, 3), **limits) is expected


def test_decide_claim_requires_a_limit():
    with pytest.raises(ValueError, match="claimed range"):
        decide_claim(Effect(2, 1, 3))


@pytest.mark.parametrize(
    ("low", "high", "outcome", "verdict"),
    [(1, 2, True, "supported"), (-1, 2, None, "undetermined"), (-2, -1, False, "refuted")],
)
def test_judge_claim_displays_claim_then_test_then_verdict(low, high, outcome, verdict):
    chapter = Mock()
    effects = {"HW": Effect(2, 1, 3), "AV": Effect((low + high) / 2, low, high)}
    judge_claim(chapter, "az_afternoon", "Gain", effects, above=0, unit="W/m²")
    claim, test, last = (" ".join(call.args) for call in chapter.say.call_args_list)
    assert claim.startswith("Claim (Arizona") and "afternoon" in claim
    assert test.startswith("Test: Gain, in W/m²: HW 2 (95 % interval 1 to 3); AV")
    assert last == f"Verdict: {verdict}."
    chapter.judge.assert_called_once_with("az_afternoon", outcome, test.removeprefix("Test: "))
