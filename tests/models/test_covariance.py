"""Confidence intervals: consistency between subsets of a log, and the model error estimate."""

from itertools import combinations

import numpy as np
import pytest
from paths import LOGGERS
from pytest import approx
from synthetic_logs import (
    build_log,
    generate_ar1_noise,
    generate_inputs,
    get_message,
    simulate_hottel_whillier,
)

import collectorlab as lab
from collectorlab.models.covariance import estimate_burst_fraction, estimate_covariance

MINUTES = 60.0 * np.arange(480)


def are_consistent(left, right):
    widths = [
        max(estimate.high - estimate.value, estimate.value - estimate.low)
        for estimate in (left, right)
    ]
    return abs(left.value - right.value) <= np.hypot(*widths)


@pytest.mark.parametrize("by", ["where", "select"])
def test_intervals_of_log_halves_overlap(by):
    log = lab.read_log(LOGGERS / "plain.yaml")
    first_half = np.arange(len(log.table)) < len(log.table) / 2
    halves = [
        lab.fit(log, where=half) if by == "where" else lab.fit(log.select(half))
        for half in (first_half, ~first_half)
    ]
    estimates = [fitted.parameters["a5"] for fitted in (*halves, lab.fit(log))]
    assert max(estimate.low for estimate in estimates) < min(
        estimate.high for estimate in estimates
    )


def test_capacity_intervals_agree_across_days(fhw):
    # Correct intervals agree in 95 % of pairs. One outlier day in ten would leave 80 %.
    summer = fhw.days[(fhw.days.month >= 5) & (fhw.days.month <= 8) & (fhw.table["heat"] > 300)]
    rows = summer.value_counts().sort_index()
    days = np.random.default_rng(0).choice(rows.index[rows >= 180], 10, replace=False)
    estimates = [lab.fit(fhw.select(fhw.days == day)).parameters["a5"] for day in days]
    assert not any(estimate.held for estimate in estimates)
    assert np.mean([are_consistent(*pair) for pair in combinations(estimates, 2)]) >= 0.8


def test_burst_fraction_has_low_false_positive_rate():
    noises = (generate_ar1_noise(np.random.default_rng(seed), 480, 8) for seed in range(200))
    assert np.mean([estimate_burst_fraction(noise, MINUTES) > 0 for noise in noises]) < 0.05


def test_burst_fraction_recovers_injected_bursts():
    # Bursts of 10 in one row of 100 have the variance of the noise, and so half of the whole.
    noise = np.random.default_rng(0).normal(size=100_000)
    noise[::100] += 10
    assert estimate_burst_fraction(noise, 60.0 * np.arange(len(noise))) == approx(0.5, abs=0.04)


def test_burst_fraction_ignores_gaps():
    noise = np.random.default_rng(0).normal(size=480)
    later = np.arange(480) >= 240
    assert estimate_burst_fraction(noise + 100 * later, MINUTES + 86_400 * later) == 0


def test_model_error_width_equals_rms_of_slow_error():
    # Analytic: an error moves a mean by at most its root mean square.
    slow_error = 5 * np.cos(np.linspace(0, np.pi, 480))
    estimator = estimate_covariance(np.ones((480, 1)), slow_error, MINUTES, longitude=0)
    assert estimator.compute_model_error(np.ones(1, bool))[0] ** 0.5 == approx(
        [5 / np.sqrt(2)], rel=0.02
    )


@pytest.mark.parametrize(("days", "expect_warning"), [(2, True), (12, False)])
def test_fit_warns_of_short_log(days, expect_warning):
    table = simulate_hottel_whillier(generate_inputs(days), "hw", 0.8, 4.5)
    message = get_message(lab.fit(build_log(table), "hw2"), "log_short")
    assert (f"{days} days" in message) == expect_warning
