"""Regression formulas for a collector's heat gain, and diagnostics of their fits."""

from typing import Any

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from scipy import special

from collectorlab.errors import InputError, NotEnoughData, format_suggestion
from collectorlab.logs.time_axis import to_unix_time
from collectorlab.models.covariance import estimate_covariance
from collectorlab.physics.collector import compute_capacity_rate, compute_temp_excess
from collectorlab.physics.common import Array, Values
from collectorlab.schemas.rig import Rig

__all__ = [
    "compare_variances",
    "get_model_formula",
    "predict_without_outlet",
    "select_formula_samples",
    "tabulate_coefficients",
]

_FORMULAS = {
    "hw1": "heat ~ absorbed + temp_in + temp_air",
    "hw2": "heat ~ absorbed + temp_excess",
    "av2": "heat ~ absorbed + excess_av",
    "lm2": "heat ~ absorbed + excess_lm",
}
_MAX_ITERATIONS = 8
_HEAT_TOLERANCE = 0.01  # W/m²
_MIN_RESIDUAL_DOF = 3
_MIN_EFFECTIVE_SAMPLES = 3  # A smooth series would otherwise leave no degree of freedom.


def get_model_formula(name: str) -> str:
    """Return the formula of one of the Arizona study's regressions.

    Parameters
    ----------
    name
        `hw1`, `hw2`, `av2` or `lm2`.

    Returns
    -------
    str
        A formula over the columns of `select_midday_samples`.
    """
    if name not in _FORMULAS:
        raise InputError(f"`model` is {name!r}. {format_suggestion(name, _FORMULAS)}")
    return _FORMULAS[name]


def select_formula_samples(samples: pd.DataFrame, formula: str) -> pd.DataFrame:
    """Validate a formula, and select the samples in which all its terms are finite.

    Parameters
    ----------
    samples
        Samples from `select_midday_samples`.
    formula
        A statsmodels formula for `heat`. It may call functions that the caller has imported.

    Returns
    -------
    DataFrame
        The complete samples. An invalid formula raises an `InputError` that lists the columns.
    """
    if samples.empty:  # Not the formula's fault, and `rank_days` gives the reason.
        return samples
    columns = ", ".join(samples.select_dtypes("number").dropna(axis=1, how="all").columns)
    hint = f"Write it as 'heat ~ absorbed + temp_excess', with any of these columns: {columns}."
    try:
        with np.errstate(all="ignore"):
            model = smf.ols(formula, data=samples.reset_index(drop=True), eval_env=1)
    except Exception as error:  # A formula contains Python expressions, which can raise anything.
        cause = str(error).partition("\n")[0] if "~" in str(formula) else "it has no ~"
        cause = cause.removeprefix("Error evaluating factor: ").removeprefix("NameError: ")
        raise InputError(f"`formula` {formula!r} cannot be evaluated ({cause}). {hint}") from None
    if model.endog_names != "heat" or "heat" in model.exog_names:
        raise InputError(f"`formula` {formula!r} must have `heat` on its left side only. {hint}")
    return samples.iloc[model.data.row_labels[np.isfinite(model.exog).all(axis=1)]]


def predict_without_outlet(
    model: Any, samples: pd.DataFrame, rig: Rig, kelvin: bool = False
) -> Array:
    """Predict the heat gain without the measured outlet temperature.

    If the model depends on `temp_out`, `excess_av` or `excess_lm`, the outlet is solved so that the
    model's heat equals ṁ·cp·(T_out − T_in)/A.

    Parameters
    ----------
    model
        A fitted model with a method `predict(samples)`.
    samples
        Samples from `select_midday_samples`.
    rig
        The log's rig, for its fluid and area.
    kelvin
        Whether `excess_lm` takes the logarithmic mean in K.

    Returns
    -------
    ndarray
        The heat gain in W/m², or NaN where there is no solution.
    """
    temp_in, temp_air, mass_flow = samples[["temp_in", "temp_air", "mass_flow"]].to_numpy(float).T

    def compute_heat(temp_out: Array) -> Array:
        inputs = samples.assign(
            temp_out=temp_out,
            excess_av=compute_temp_excess("av", temp_in, temp_out, temp_air),
            excess_lm=compute_temp_excess("lm", temp_in, temp_out, temp_air, kelvin),
        )
        return np.asarray(model.predict(inputs), float)

    def compute_imbalance(temp_out: Array, heat: Array) -> Array:
        rate = compute_capacity_rate(mass_flow, temp_in, temp_out, rig.liquid, rig.collector.area)
        return np.asarray(rate * (temp_out - temp_in) - heat)

    previous, temp_out = temp_in, temp_in + 1
    inlet_heat, heat = compute_heat(previous), compute_heat(temp_out)
    if np.array_equal(inlet_heat, heat, equal_nan=True):
        return heat
    # A formula's `predict` is slow, and the secant method needs only one call for each iteration.
    previous_imbalance, imbalance = -inlet_heat, compute_imbalance(temp_out, heat)
    with np.errstate(all="ignore"):
        for _ in range(_MAX_ITERATIONS):
            is_unsolved = abs(imbalance) > _HEAT_TOLERANCE
            if not is_unsolved.any():
                break
            step = imbalance * (temp_out - previous) / (imbalance - previous_imbalance)
            previous, temp_out = temp_out, temp_out - np.where(is_unsolved, step, 0)
            heat = compute_heat(temp_out)
            previous_imbalance, imbalance = imbalance, compute_imbalance(temp_out, heat)
    return np.where(abs(imbalance) <= _HEAT_TOLERANCE, heat, np.nan)


def tabulate_coefficients(model: Any) -> pd.DataFrame:
    """Tabulate a regression's coefficients, with intervals that allow for autocorrelation.

    The intervals model the residuals as white plus AR(1) noise, like those of `fit`.

    Parameters
    ----------
    model
        A result of `smf.ols(formula, samples).fit()`, where `samples` has a time index.

    Returns
    -------
    DataFrame
        For each `term`: the `estimate`, the `low` and `high` limits of its 95 % interval, and the
        variance inflation factor `vif`, which is NaN for a constant term.
    """
    design = model.model.exog
    if len(design) < design.shape[1] + _MIN_RESIDUAL_DOF:
        raise NotEnoughData(
            f"{len(design)} samples are too few for {design.shape[1]} coefficients."
        )
    # The longitude only assigns samples to days, which matters from ten days on.
    sandwich = estimate_covariance(
        design, model.resid.to_numpy(), to_unix_time(model.resid.index), longitude=0
    )
    half_width = sandwich.compute_half_widths(sandwich.compute_covariance())
    table = model.params.rename_axis("term").to_frame("estimate")
    table = table.assign(low=model.params - half_width, high=model.params + half_width, vif=np.nan)
    for index in np.flatnonzero(np.ptp(design, axis=0)):
        term = design[:, index]
        others = np.column_stack([np.ones(len(term)), np.delete(design, index, axis=1)])
        unexplained = np.var(term - others @ np.linalg.lstsq(others, term)[0]) / np.var(term)
        table.loc[table.index[index], "vif"] = 1 / unexplained if unexplained > 1e-12 else np.inf
    return table


def compare_variances(first: Values, second: Values, significance: float = 0.05) -> pd.Series:
    """Apply the two-tailed F test of equal variances to two series.

    Parameters
    ----------
    first, second
        The two series, each in time order. NaN is ignored.
    significance
        The significance level, between 0 and 1.

    Returns
    -------
    Series
        `f_ratio`, the larger variance over the smaller; `numerator_dof` and `denominator_dof`;
        `f_critical` for independent samples; and `f_critical_autocorrelated`, for the effective
        sample sizes n·(1 − r²)/(1 + r²) of Bartlett, at least 3, with r the lag-1 autocorrelation.
    """
    if not 0 < significance < 1:
        raise InputError(f"`significance` must lie between 0 and 1, and is {significance}.")
    pair = [pd.Series(np.asarray(values, float)).dropna() for values in (first, second)]
    if min(map(len, pair)) < _MIN_EFFECTIVE_SAMPLES:
        raise NotEnoughData(f"The F test needs {_MIN_EFFECTIVE_SAMPLES} samples in each series.")
    pair.sort(key=pd.Series.var, reverse=True)
    counts = np.array([len(series) for series in pair])
    with np.errstate(divide="ignore", invalid="ignore"):
        r_squared = np.nan_to_num([series.autocorr() for series in pair]) ** 2
        f_ratio = np.divide(pair[0].var(), pair[1].var())
    effective = np.maximum(counts * (1 - r_squared) / (1 + r_squared), _MIN_EFFECTIVE_SAMPLES)
    quantile = 1 - significance / 2
    return pd.Series(
        {
            "f_ratio": f_ratio,
            "numerator_dof": counts[0] - 1,
            "denominator_dof": counts[1] - 1,
            "f_critical": special.fdtri(*(counts - 1), quantile),
            "f_critical_autocorrelated": special.fdtri(*(effective - 1), quantile),
        }
    )
