"""Quality of a fit: holdout error, defects, and extrapolation beyond the training range."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd

from collectorlab.diagnostics.metrics import score, tabulate_residuals
from collectorlab.errors import Diagnostic, NotEnoughData
from collectorlab.logs.derived import has_valid_flow
from collectorlab.logs.log import Log
from collectorlab.logs.time_axis import compute_sample_durations
from collectorlab.models.fitting import EXTRAPOLATION_CAUSES, fit, predict
from collectorlab.physics.common import HOUR, Array
from collectorlab.schemas.fit import Fit

_MAX_EXTRAPOLATED_FRACTION = 0.1  # Of the predicted heat. A 10 % error in it is 1 % of the total.

_MIN_PREDICTED_POWER = 150.0  # W/m². Below it, pump starts and pipes dominate the ratio.
_HALF_WINDOW_DAYS = 7  # Soiling and the sun's path are nearly constant within it.
_OUTLIER_FRACTION, _OUTLIER_POWER = 0.1, 30.0  # Relative, and W/m². An outlier exceeds both.
_MAX_NET_LOSS = 0.005  # Of the heat. It biases a typical soiling loss by 10 %.
_MIN_DAY_FRACTION = 0.03  # Fewer are isolated events, which barely bias a fit.
_MAX_GROSS_LOSS = 0.03  # Of the heat, regardless of its distribution and of gains.
_MIN_ERRATIC_DAYS = 3  # Fewer also bias a short log's fit, but indicate no cause.

_MIN_SHADE_DAYS = 10  # With the pump on. On fewer, a shade map would absorb daily faults.
_MIN_DRIFT_DAYS = 28  # First to last pump-on day: two knot intervals of the drift.
_MIN_DAYS_WITHOUT_REFIT = 60  # Half of them then suffice to estimate the parameters.
_MIN_SPLIT_FRACTION = 0.1  # Of the rows, on each side of a split.


def summarize_extrapolation(log: Log, prediction: pd.DataFrame) -> dict[str, float]:
    """Count the extrapolated rows, in total and by cause, and their fraction of the heat."""
    flagged = prediction["outside"].to_numpy()
    heat = np.nan_to_num(prediction["heat"].to_numpy()).clip(0) * compute_sample_durations(
        log.seconds
    )
    return {
        "rows": int(flagged.sum()),
        **{cause: int(prediction[f"outside_{cause}"].sum()) for cause in EXTRAPOLATION_CAUSES},
        "heat_share": float(heat[flagged].sum() / heat.sum()) if heat.any() else 0.0,
    }


def describe_extrapolation(summary: dict[str, float]) -> str:
    """Format the result of `summarize_extrapolation` as a sentence."""
    if not summary["rows"]:
        return "No row is flagged as outside the fit's training range."
    causes = [
        f"{summary[cause]:,} {label}"
        for cause, label in EXTRAPOLATION_CAUSES.items()
        if summary[cause]
    ]
    return f"{summary['rows']:,} rows lie outside the fit's training range: {', '.join(causes)}."


def check_extrapolation(summary: dict[str, float], fit_result: Fit) -> Iterator[Diagnostic]:
    """Yield the warnings for a result of `summarize_extrapolation`."""
    if fit_result.seen is None:
        yield Diagnostic(
            "training_range_missing",
            "This fit does not record its training range, so only shade and a sun below 10° are "
            "flagged. Fit again to have seasons, temperatures and flows flagged too.",
        )
    if summary["heat_share"] > _MAX_EXTRAPOLATED_FRACTION:
        remedy = "Fit on a log that covers those conditions"
        if summary["shade"]:
            remedy += "; for shade, give the rig its `rows` and `horizon`, or fit with --shade"
        yield Diagnostic(
            "extrapolation",
            f"{100 * summary['heat_share']:.0f} % of the predicted heat comes from rows outside "
            f"the fit's training range, where its error is unknown. {remedy}.",
        )


@dataclass(frozen=True)
class FitDefect:
    """The defect of a fit. For the kind `erratic`, `days` counts the days with a sudden loss."""

    kind: Literal["impossible", "erratic", "poor"]
    days: int = 0


def is_poor_fit(fit_result: Fit) -> bool:
    """Return whether the fit has warned of an excessive RMSE."""
    return any(diagnostic.code == "fit_poor" for diagnostic in fit_result.diagnostics)


def diagnose_fit(log: Log, fit_result: Fit, prediction: pd.DataFrame) -> FitDefect | None:
    """Return the defect that rules out a loss breakdown, if any. `prediction` may omit drift."""
    if any(diagnostic.code == "estimate_non_physical" for diagnostic in fit_result.diagnostics):
        return FitDefect("impossible")
    if (day_count := _count_erratic_days(log, prediction)) >= _MIN_ERRATIC_DAYS:
        return FitDefect("erratic", day_count)
    return FitDefect("poor") if day_count or is_poor_fit(fit_result) else None


def _count_erratic_days(log: Log, prediction: pd.DataFrame) -> int:
    """Count the days with a sudden loss, or return 0 if their total cannot bias a fit.

    Soiling is slow, and shade recurs at the same hour. The model has no other loss terms, so it
    would attribute intermittent losses to those two.
    """
    hours = _select_high_output_hours(log, prediction)
    if hours.empty:
        return 0
    ratios = (hours["measured"] / hours["predicted"]).unstack().asfreq("D")
    rolling_median = ratios.rolling(2 * _HALF_WINDOW_DAYS + 1, min_periods=3, center=True).median()
    expected = hours["predicted"] * rolling_median.stack().reindex(hours.index)
    deficit = expected - hours["measured"]
    outliers = deficit[
        abs(deficit) > np.maximum(_OUTLIER_FRACTION * expected, _OUTLIER_POWER * hours["duration"])
    ]
    losses, heat = outliers[outliers > 0], hours["predicted"].sum()
    loss_day_count, day_count = (
        table.index.get_level_values("day").nunique() for table in (losses, hours)
    )
    # Random errors, as from clouds over a distant pyranometer, have zero mean.
    is_recurrent = (
        outliers.sum() > _MAX_NET_LOSS * heat and loss_day_count >= _MIN_DAY_FRACTION * day_count
    )
    return loss_day_count if is_recurrent or losses.sum() > _MAX_GROSS_LOSS * heat else 0


def _select_high_output_hours(log: Log, prediction: pd.DataFrame) -> pd.DataFrame:
    """Return `measured` and `predicted` in J/m² for solar hours of high, sustained output."""
    rows = tabulate_residuals(log, prediction, rows="pump_on")
    joules = rows[["measured", "predicted"]].mul(rows["duration"], axis=0)
    hours = joules.assign(duration=rows["duration"]).groupby([rows["day"], rows["hour"] // 1]).sum()
    is_high_output = hours["predicted"] > _MIN_PREDICTED_POWER * hours["duration"]
    return hours[is_high_output & (hours["duration"] > 0.75 * HOUR)]


@dataclass(frozen=True)
class HoldoutScore:
    """The metrics of `score` on the test set that `which` describes."""

    which: str
    rows: int
    rmse: float
    bias: float
    daily_error: float
    minutes_share: float
    heat_share: float


def _split_train_test(log: Log, pump_on: Array) -> tuple[Array, str]:
    """Return the mask of the training rows and a description of the test rows."""
    is_odd_day = np.asarray(log.days.day_of_year % 2 == 1)
    if _MIN_SPLIT_FRACTION <= is_odd_day[pump_on].mean() <= 1 - _MIN_SPLIT_FRACTION:
        return is_odd_day, "the even days of the year, from a fit on the odd ones"
    is_first_half = log.seconds <= np.median(log.seconds[pump_on])
    return is_first_half, "the second half of the log, from a fit on the first"


def fit_and_score(log: Log) -> tuple[Fit, HoldoutScore | str]:
    """Return a dynamic fit, and its holdout score or the reason why there is none.

    A long log's fit is the scored one, trained on odd days. A short log is refitted on all rows.
    """
    log.require("A fit", "heat", "mass_flow")
    pump_on = has_valid_flow(log.table, log.rig.collector.area)
    days = log.days[pump_on].unique()
    if days.empty:
        raise NotEnoughData("The pump never runs in this log. Check the flow's column and unit.")
    shade, drift = len(days) >= _MIN_SHADE_DAYS, (days[-1] - days[0]).days >= _MIN_DRIFT_DAYS
    fit_model = partial(fit, log, shade=shade, drift=drift)
    is_training, test_description = _split_train_test(log, pump_on)
    try:
        fit_result = fit_model(where=is_training)
        scores = score(
            log, predict(log, fit_result), ~is_training, rows="pump_on" if shade else "running"
        )
    except NotEnoughData:
        return fit_model(), "The log is too short to hold out a test set. Log a second day."
    row_description = "every row with the pump on" if shade else "the settled, unshaded rows"
    holdout_score = HoldoutScore(which=f"{row_description} in {test_description}", **scores)  # type: ignore[arg-type]
    return (fit_result if len(days) >= _MIN_DAYS_WITHOUT_REFIT else fit_model()), holdout_score
