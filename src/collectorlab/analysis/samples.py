"""Selection of the samples and days that the steady-state methods analyse."""

from collections.abc import Callable, Sequence
from datetime import date

import numpy as np
import pandas as pd

from collectorlab.errors import InputError, NotEnoughData
from collectorlab.logs.derived import is_operating
from collectorlab.logs.log import Log
from collectorlab.logs.time_axis import compute_median_step, to_unix_time
from collectorlab.physics.collector import compute_temp_excess
from collectorlab.physics.common import HOUR
from collectorlab.physics.solar_position import compute_solar_date, compute_solar_hour

__all__ = ["rank_days", "select_days", "select_midday_samples"]

type SteadinessTest = Callable[[pd.DataFrame], pd.Series | pd.DataFrame]

EXCESS_COLUMNS = {"hw": "temp_excess", "av": "excess_av", "lm": "excess_lm"}
MIN_SAMPLE_COUNT = 8
_MIN_ABSORBED = 200.0  # W/m². A dark sky is steady too, but determines no constant.
_MIN_UNAVERAGED_STEP = 45  # s
_REQUIRED_COLUMNS = ["heat", "temp_in", "temp_out", "temp_air", "mass_flow"]


def select_midday_samples(
    log: Log, hours_from_noon: float | None, irradiance: str = "ghi", kelvin: bool = False
) -> pd.DataFrame:
    """Select the samples around solar noon in which the collector operates unshaded.

    Samples less than 45 s apart are averaged to a minute. Samples that lack a required reading or
    a logarithmic mean temperature are dropped, so that all models use the same samples.

    Parameters
    ----------
    log
        A log from `read_log`.
    hours_from_noon
        Half the length of each day's test period, in hours. None selects all operating hours.
    irradiance
        The column from which the absorbed radiation is computed, `ghi` or `poa_global`. A log
        without `ghi` uses `poa_global`.
    kelvin
        Whether to take the logarithmic mean temperature in kelvin instead of °C.

    Returns
    -------
    DataFrame
        The log's numeric columns, with `day`, `hour` from solar noon, `absorbed` (τα·G, in W/m²),
        and the fluid's temperature above the air's in K: `temp_excess` at the inlet, `excess_av`
        for the arithmetic mean and `excess_lm` for the logarithmic mean. `attrs["irradiance"]`
        names the column used.
    """
    if irradiance not in ("ghi", "poa_global"):
        raise InputError(f"`irradiance` must be ghi or poa_global, not {irradiance!r}.")
    if hours_from_noon is not None and not hours_from_noon > 0:
        raise InputError(f"`hours_from_noon` must be positive, not {hours_from_noon}.")
    irradiance = irradiance if log.has(irradiance) else "poa_global"
    log.require("The steady-state analysis", *_REQUIRED_COLUMNS, irradiance)
    complete = log.flag_valid(*_REQUIRED_COLUMNS, irradiance, "poa_global")
    valid = complete & is_operating(log.table, log.rig.collector.area)
    samples, step = log.table[valid].select_dtypes("number"), compute_median_step(log.seconds)
    if step < _MIN_UNAVERAGED_STEP:
        samples, step = samples.groupby(pd.DatetimeIndex(samples.index).round("min")).mean(), 60
    seconds, longitude = to_unix_time(samples.index), log.rig.site.longitude
    temp_in, temp_out, temp_air = samples[["temp_in", "temp_out", "temp_air"]].to_numpy().T
    samples = samples.assign(
        day=pd.DatetimeIndex(compute_solar_date(seconds, longitude)),
        hour=compute_solar_hour(seconds, longitude),
        absorbed=log.rig.collector.tau_alpha * samples[irradiance],
        **{
            column: compute_temp_excess(model, temp_in, temp_out, temp_air, kelvin=kelvin)
            for model, column in EXCESS_COLUMNS.items()
        },
    )
    if hours_from_noon is not None:
        samples = samples[samples["hour"].abs() <= hours_from_noon + step / HOUR / 2]
    if len(samples) and samples["excess_lm"].isna().all():
        raise NotEnoughData("The fluid has no logarithmic mean at or below 0 °C. Set `kelvin`.")
    samples = samples.dropna(subset="excess_lm")
    samples.attrs = {"irradiance": irradiance}
    return samples


def count_period_steps(samples: pd.DataFrame) -> int:
    """Return the number of time steps in the longest test period of any day."""
    hours = samples.groupby("day")["hour"]
    return round((hours.max() - hours.min()).max() / hours.diff().median())


def apply_steadiness_test(samples: pd.DataFrame, is_steady: SteadinessTest) -> pd.DataFrame:
    """Apply `is_steady` to each day, and return its masks as columns."""
    days = (day for _, day in samples.groupby("day"))
    return pd.concat(pd.DataFrame(is_steady(day), day.index) for day in days)


def rank_days(samples: pd.DataFrame, is_steady: SteadinessTest | None = None) -> pd.DataFrame:
    """Rank the days by the percentage of the test period that is sunny and steady.

    A sample is sunny if the collector gains heat and absorbs over 200 W/m². A missing sample counts
    as unsteady. A day needs eight samples, in which the absorbed radiation and the heat vary.

    Parameters
    ----------
    samples
        A result of `select_midday_samples`.
    is_steady
        A function from one day's samples to the mask of the steady ones, or to a mask for each
        variable. By default, `absorbed` and `temp_out` may change by 1 % a minute.

    Returns
    -------
    DataFrame
        For each `day`, the best first: the count of `samples`, `steady_percent`, `roughness_w_m2`
        (the mean absolute second difference of `absorbed`, which settles ties), and the means of
        `absorbed` and `heat` in W/m².
    """
    by_day = samples.groupby("day")
    varies = (by_day[["absorbed", "heat"]].std() > 0).all(axis="columns")
    usable = varies & (by_day.size() >= MIN_SAMPLE_COUNT) & (by_day["absorbed"].mean() > 0)
    if not usable.any():
        raise NotEnoughData(
            "The log has no day on which the collector operates unshaded, with varying irradiance "
            f"and heat, for {MIN_SAMPLE_COUNT} samples within `hours_from_noon`."
        )
    step = by_day["hour"].diff().median()
    if is_steady is None:
        changes = by_day[["absorbed", "temp_out"]].diff().abs()
        limits = 0.01 * max(round(step * 60, 2), 1) * samples[changes.columns].abs()
        steady = (changes <= limits).all(axis="columns")
    else:
        steady = apply_steadiness_test(samples, is_steady).all(axis="columns")
    flags = samples[["day", "absorbed", "heat"]].assign(
        steady=steady & (samples["absorbed"] > _MIN_ABSORBED) & (samples["heat"] > 0),
        roughness=by_day["absorbed"].diff().diff().abs(),
    )
    means = flags.groupby("day").mean()
    step_count = count_period_steps(samples)
    ranking = pd.DataFrame(
        {
            "samples": by_day.size(),
            "steady_percent": (100 * means["steady"] * by_day.size() / step_count).clip(upper=100),
            "roughness_w_m2": means["roughness"],
            "absorbed": means["absorbed"],
            "heat": means["heat"],
        }
    )[usable]
    return ranking.iloc[np.lexsort((ranking["roughness_w_m2"], -ranking["steady_percent"].round()))]


def select_days(
    ranking: pd.DataFrame, days: Sequence[date | int | str], count: int
) -> list[pd.Timestamp]:
    """Select the requested days, or else the best of a ranking.

    Parameters
    ----------
    ranking
        A table indexed by the usable days, the best first, such as a result of `rank_days`.
    days
        The requested days, as dates or as in 20170519. Each must be in `ranking`.
    count
        The number of days to select if `days` is empty.

    Returns
    -------
    list of Timestamp
        The distinct `days` in their order, or the first `count` days of `ranking`.
    """
    try:
        requested = list(dict.fromkeys(pd.Timestamp(str(day)) for day in days))
    except ValueError:
        raise InputError(f"`days` must hold dates such as 20170519, not {days}.") from None
    for day in requested:
        if day not in ranking.index:
            nearest = sorted(ranking.index[np.argsort(abs(ranking.index - day), kind="stable")[:3]])
            raise InputError(
                f"`days` names {day:%Y%m%d}, which has too few valid samples: they are missing, "
                "excluded or suspect, the pump is off, the collector is shaded, or the irradiance "
                "or the heat is constant. The nearest "
                f"usable days are {', '.join(f'{other:%Y%m%d}' for other in nearest)}; an empty "
                "list selects the best."
            )
    return requested or list(ranking.index[:count])
