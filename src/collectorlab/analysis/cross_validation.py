"""Cross-validation of a model that is fitted on one day, and intervals for its scores."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from collectorlab.errors import InputError, NotEnoughData

__all__ = ["bootstrap_by_day", "cross_validate_by_day", "select_steady_days", "select_test_scores"]

_MAX_DAYS = 400  # The number of pairs grows with the square of this.
_MIN_BOOTSTRAP_DAYS = 6


def select_steady_days(ranking: pd.DataFrame, least_steady: float) -> list[pd.Timestamp]:
    """Select the days that are steady in enough of their test period, at most the best 400.

    Parameters
    ----------
    ranking
        A result of `rank_days`.
    least_steady
        The minimum steady fraction of the test period, from 0 to 1.

    Returns
    -------
    list of Timestamp
        The days in date order. The list may be empty.
    """
    if not isinstance(least_steady, int | float) or not 0 <= least_steady <= 1:
        raise InputError(f"`least_steady` must lie between 0 and 1, and is {least_steady!r}.")
    return sorted(ranking.index[ranking["steady_percent"] >= 100 * least_steady][:_MAX_DAYS])


def cross_validate_by_day(
    samples: pd.DataFrame,
    fit_day: Callable[[pd.DataFrame], Any],
    predict: Callable[[Any, pd.DataFrame], Any] | None = None,
    training_days: Sequence[pd.Timestamp] | None = None,
) -> pd.DataFrame:
    """Fit a model on each day, and score its prediction of `heat` on every day.

    Parameters
    ----------
    samples
        Samples with `day`, `heat` in W/m² and the model's inputs.
    fit_day
        A function from one day's samples to a fitted model.
    predict
        A function from a model and samples to the heat in W/m². The default is
        `model.predict(samples)`. Samples with a NaN prediction are not scored.
    training_days
        The days to fit on. The default is all days.

    Returns
    -------
    DataFrame
        For each `training_day` and `test_day`: `split` (`training` if they are the same day, else
        `test`), `days_apart` and `sample_count`; in W/m², `rmse`, `bias` (predicted less measured),
        the prediction's `mean` and standard deviation `sd`, and `measured_sd`; the `slope` and
        `correlation` of predicted on measured heat; and `f_ratio`, the larger variance over the
        smaller.
    """
    if samples.empty:
        raise NotEnoughData("No day is selected for cross-validation. Lower `least_steady`.")
    day_index, days = pd.factorize(samples["day"], sort=True)
    measured = samples["heat"].to_numpy(float)
    tables = []
    for day in days if training_days is None else training_days:
        model = fit_day(samples[samples["day"] == day])
        predicted = np.asarray(
            predict(model, samples) if predict else model.predict(samples), float
        )
        pairs = {
            "training_day": day,
            "test_day": days,
            "split": np.where(days == day, "training", "test"),
            "days_apart": abs((days - day).days),
        }
        tables.append(pd.DataFrame(pairs | _score_days(predicted, measured, day_index)))
    return pd.concat(tables, ignore_index=True)


@np.errstate(divide="ignore", invalid="ignore")
def _score_days(predicted: Any, measured: Any, day_index: Any) -> dict[str, Any]:
    """Return each score as an array with one element for each day."""
    is_valid = np.isfinite(predicted - measured)
    sample_count = np.bincount(day_index, is_valid)

    def average(values: Any, ddof: int = 0) -> Any:
        total = np.bincount(day_index, np.where(is_valid, values, 0))
        return total / np.maximum(sample_count - ddof, 0)

    x, y = (values - average(values)[day_index] for values in (measured, predicted))
    measured_variance, variance, covariance = (
        average(x * x, 1),
        average(y * y, 1),
        average(x * y, 1),
    )
    return {
        "sample_count": sample_count.astype(int),
        "rmse": np.sqrt(average((predicted - measured) ** 2)),
        "bias": average(predicted - measured).round(6) + 0.0,  # Rounding error is stored as 0.
        "mean": average(predicted),
        "sd": np.sqrt(variance),
        "measured_sd": np.sqrt(measured_variance),
        "slope": covariance / measured_variance,
        "correlation": covariance / np.sqrt(variance * measured_variance),
        "f_ratio": np.maximum(variance / measured_variance, measured_variance / variance),
    }


def select_test_scores(scores: pd.DataFrame) -> pd.DataFrame:
    """Select the out-of-sample scores, and raise `NotEnoughData` if there are none.

    Parameters
    ----------
    scores
        A result of `cross_validate_by_day`.

    Returns
    -------
    DataFrame
        The rows whose test day differs from their training day.
    """
    test_scores = scores[scores["split"] == "test"]
    if test_scores.empty:
        raise NotEnoughData("An out-of-sample score needs two days, and only one is selected.")
    return test_scores


def bootstrap_by_day(
    scores: pd.DataFrame,
    statistic: Callable[[pd.DataFrame], pd.Series],
    resample_count: int = 300,
    seed: int = 0,
) -> pd.DataFrame:
    """Estimate statistics of the scores, with 95 % percentile bootstrap intervals.

    Pairs that share a day are dependent, so days are resampled. A pair occurs in a resample as
    often as the product of its two days' counts (Snijders and Borgatti's vertex bootstrap, without
    pairs of a day with its own copy). Days are assumed to be independent.

    Parameters
    ----------
    scores
        Rows from `cross_validate_by_day`, of six days or more.
    statistic
        A function from such rows to a Series of numbers.
    resample_count
        The number of resamples.
    seed
        The seed of the random generator.

    Returns
    -------
    DataFrame
        The `estimate` of each element of `statistic`, and the interval's `low` and `high` limits.
    """
    day_index, days = pd.factorize(
        pd.concat([scores["training_day"], scores["test_day"]]), sort=True
    )
    if len(days) < _MIN_BOOTSTRAP_DAYS:
        raise NotEnoughData(
            f"A bootstrap interval needs {_MIN_BOOTSTRAP_DAYS} days, and has {len(days)}."
        )
    training_index, test_index = np.split(day_index, 2)
    probabilities = np.full(len(days), 1 / len(days))
    estimates = []
    for counts in np.random.default_rng(seed).multinomial(len(days), probabilities, resample_count):
        repeats = counts[training_index] * np.where(
            training_index == test_index, 1, counts[test_index]
        )
        if repeats.any():
            estimates.append(statistic(scores.take(np.repeat(np.arange(len(scores)), repeats))))
    resampled, table = pd.concat(estimates, axis=1), statistic(scores).to_frame("estimate")
    return table.assign(
        low=resampled.quantile(0.025, axis=1), high=resampled.quantile(0.975, axis=1)
    )
