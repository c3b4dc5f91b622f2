"""Fit a collector model to a log, detect its kind, predict, and flag extrapolation."""

import logging
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from numbers import Real

import numpy as np
import pandas as pd

from collectorlab.errors import Diagnostic, InputError, NotEnoughData, get_messages
from collectorlab.logs.derived import (
    MIN_SOLAR_ELEVATION,
    has_valid_flow,
    is_flagged_shaded,
    is_operating,
)
from collectorlab.logs.log import Log
from collectorlab.logs.validity import nullify_invalid
from collectorlab.models.base import REQUIRED_INPUTS, Model, Options, Readings, Solution
from collectorlab.models.covariance import check_log_duration
from collectorlab.models.iso9806 import add_iam_columns, flag_warm_up, has_biaxial_iam
from collectorlab.models.parameters import (
    KIND_NAMES,
    TRANSVERSAL_IAM_ANGLES,
    check_defocusing,
    check_estimates,
    check_fit_rmse,
    check_input_range,
    check_omitted_terms,
)
from collectorlab.models.registry import MODELS, get_model, get_model_for_fit
from collectorlab.models.shading import check_residuals_for_shade
from collectorlab.physics.collector import compute_iam
from collectorlab.physics.common import Array, compute_rmse, cosd, sind
from collectorlab.schemas.collector import Kind
from collectorlab.schemas.fit import AngleTables, Estimate, Fit, TrainingRange

EXTRAPOLATION_CAUSES = {
    "shade": "in shade that the fit cannot model",
    "sun": "with the sun lower or elsewhere",
    "temperature": "at other temperatures",
    "flow": "at other flows",
}
_TAIL_FRACTION = 0.005  # Of the training rows, trimmed from each end of a range.
_SECTOR_WIDTH = 10  # Degrees of azimuth.
_SUN_MARGIN = 5.0  # Degrees. The sun's path takes about two weeks to move so far, or longer.
_EXCESS_MARGIN = 10.0  # K, about the day-to-day variation of the air within a season.
_FLOW_MARGIN = 1.25  # A factor, in both directions.

_MIN_WEATHER_COVERAGE = 0.8  # Of the running rows, for a weather column to be used by default.
_STRONG_RMSE_RATIO = 0.8  # The RMSE ratio below which a more flexible IAM is accepted.
_WEAK_RMSE_RATIO = 0.95  # Suffices if K_T is significantly above 1, unlike a flat plate's.
_MIN_TUBE_PEAK_IAM = 1.05
_MAX_GLAZED_LOSS = 8.0  # W/m²K: one cover over black paint.
_MAX_VACUUM_LOSS = 3.0  # W/m²K
_MAX_CONCENTRATOR_KD = 0.35  # About the inverse of the concentration ratio.
_MAX_FLAT_PLATE_KB = 0.98  # At 50°, where reflection from the glass alone gives less.
_NEGLIGIBLE_BEAM = 10.0  # W/m²

_MIN_ROW_COUNT = 8
_MIN_FLOW_FRACTION = 0.1  # Of the typical flow. Below it, the pump counts as off.


def fit(
    log: Log,
    model: str = "dynamic",
    *,
    irradiance: str = "poa_global",
    drift: bool = False,
    wind: bool = False,
    nodes: int = 20,
    kelvin: bool = False,
    where: Array | pd.Series | None = None,
    shade: bool = False,
    fixed: Mapping[str, float] | None = None,
    free: Iterable[str] | None = None,
) -> Fit:
    """Fit a collector model to the running rows of a log, by least squares.

    Those are the rows with a settled flow, a solar elevation of at least 10°, and no known shade.

    Parameters
    ----------
    log
        A log from `read_log`.
    model
        One of the regressions `hw1`, `hw2`, `av2` and `lm2`, one of the ISO 9806 models `steady`,
        `quasi-dynamic` and `dynamic`, or a registered name.
    irradiance
        The irradiance column of a regression: `poa_global` or `ghi`.
    drift
        Fit a slow, piecewise-linear drift of the dynamic model's optical efficiency.
    wind
        Fit the dynamic model's wind loss coefficient `a3`, from `wind_speed`.
    nodes
        The number of the dynamic model's mixed nodes along the flow.
    kelvin
        Take the logarithmic mean of `lm2` in kelvin instead of °C.
    where
        A boolean for each row of the log. Only true rows are fitted.
    shade
        Fit a shade map with the dynamic model, on every row with the pump on.
    fixed
        Values at which to hold parameters of an ISO 9806 model, such as `{"a6": 0}`.
    free
        Names of parameters to estimate even if they are insignificant, or not fitted by default.

    Returns
    -------
    Fit
        The parameters with their 95 % confidence intervals, and any warnings.
    """
    collector_model = get_model(model)
    options = Options(
        irradiance="poa_global" if irradiance == "poa" else irradiance,
        drift=drift,
        wind=wind,
        nodes=nodes,
        kelvin=kelvin,
        shade=shade,
    )
    _check_options(collector_model, options)
    options = apply_constraints(collector_model, options, fixed, free)
    log.require(
        f"Fitting {model}", "heat", "temp_out", *REQUIRED_INPUTS, *collector_model.inputs(options)
    )
    table = nullify_invalid(log.table)
    readings = Readings.from_table(table, log.rig)
    row_filter = has_valid_flow if shade else is_operating
    running = row_filter(table, log.rig.collector.area)
    fit_as = partial(_fit_with_options, collector_model, readings, running, where)
    if not collector_model.has_kinds:
        return fit_as(options)
    return _fit_with_kind_detection(fit_as, collector_model, readings, running, options)


def predict(log: Log, fitted: Fit) -> pd.DataFrame:
    """Predict the outlet temperature and the heat from inlet, flow and weather alone.

    Rows with a missing or invalid input are NaN. With the pump off, only the dynamic model has an
    outlet.

    Parameters
    ----------
    log
        A log from `read_log`. It needs no outlet temperature.
    fitted
        A fit from `fit` or `load_fit`.

    Returns
    -------
    DataFrame
        A row for each of the log's, with `temp_out` (°C), `heat` (W/m²), and `warm_up`, which is
        true while the model settles after a gap. `outside` flags the daytime rows, with the pump
        on, that lie outside the fit's training range; `outside_shade`, `outside_sun`,
        `outside_temperature` and `outside_flow` give the cause. If the fit's `seen` is None, only
        shade and a solar elevation below 10° are flagged.
    """
    model = get_model_for_fit(fitted)
    log.require(
        f"Predicting with {model.name}", *REQUIRED_INPUTS, *model.inputs(Options.from_fit(fitted))
    )
    readings = Readings.from_table(nullify_invalid(log.table), log.rig)
    columns = _predict_columns(model, readings, fitted)
    flags = _flag_extrapolation(model, readings, fitted, is_flagged_shaded(log.table))
    return pd.DataFrame(columns | flags, log.table.index)


def _check_options(model: Model, options: Options) -> None:
    def list_models(option: str) -> str:
        return ", ".join(name for name, candidate in MODELS.items() if option in candidate.takes)

    if options.irradiance not in ("poa_global", "ghi"):
        raise InputError(
            f"The irradiance {options.irradiance!r} is unknown. Use poa_global or ghi."
        )
    if options.irradiance == "ghi" and "ghi" not in model.takes:
        raise InputError(
            f"The {model.name} model is defined on in-plane irradiance, which is derived from ghi "
            f"if the rig does not log it. Only {list_models('ghi')} take ghi itself."
        )
    for option in ("drift", "wind", "shade"):
        if getattr(options, option) and option not in model.takes:
            raise InputError(
                f"The {model.name} model has no term for {option}. Fit {list_models(option)}."
            )
    if not 1 <= options.nodes <= 200:
        raise InputError(f"`nodes` is {options.nodes}, and must lie between 1 and 200.")


def apply_constraints(
    model: Model, options: Options, fixed: Mapping[str, float] | None, free: Iterable[str] | None
) -> Options:
    """Return `options` with the validated `fixed` and `free`, and the weather inputs they need."""
    free = (free,) if isinstance(free, str) else tuple(free or ())
    if not isinstance(fixed := fixed or {}, Mapping):
        raise InputError(f"`fixed` is {fixed!r}, and must map names to values, as in {{'a6': 0}}.")
    if (fixed or free) and not model.has_kinds:
        raise InputError(
            f"The {model.name} model cannot fix or free a parameter. Fit steady, quasi-dynamic or "
            "dynamic."
        )
    for name, value in fixed.items():
        if name in free:
            raise InputError(f"{name} is both fixed and free. Remove it from one of them.")
        if isinstance(value, bool) or not isinstance(value, Real):
            raise InputError(f"{name} is fixed at {value!r}, which is not a number.")
    active = {*free, *(name for name, value in fixed.items() if value)}
    return replace(
        options,
        fixed={name: float(value) for name, value in fixed.items()},
        free=free,
        wind=options.wind or bool(active & {"a3", "a6"}),
        longwave="a4" in active,
    )


def _fit_with_options(
    model: Model,
    readings: Readings,
    running: Array,
    where: Array | pd.Series | None,
    options: Options,
) -> Fit:
    """Fit `model` with fully resolved `options`, including the kind of collector."""
    readings = _prepare_optics_columns(readings, options)
    names = ["heat", "temp_out", *REQUIRED_INPUTS, *model.inputs(options)]
    if "focus" in readings:
        names.append("focus")
    rows = _select_training_rows(running & readings.is_complete(names), where)
    logging.getLogger(__name__).info("Fitting %s on %s rows", model.name, f"{rows.sum():,}")
    solution = model.fit(readings, rows, options)
    return _add_training_error(_build_fit(model, solution, options), readings, solution.used)


def _select_training_rows(rows: Array, where: Array | pd.Series | None) -> Array:
    if where is not None:
        if np.shape(where) != rows.shape or np.asarray(where).dtype != bool:
            raise InputError(f"`where` must be true or false for each of the {len(rows):,} rows.")
        rows = rows & np.asarray(where)
    if rows.sum() < _MIN_ROW_COUNT:
        raise NotEnoughData(
            f"The collector runs in only {rows.sum()} complete rows, and a fit needs "
            f"{_MIN_ROW_COUNT}. A row counts after 15 minutes of flow, unshaded, with the sun 10° "
            "high. Check the flow's unit, the time zone and the site."
        )
    return rows


def _build_fit(model: Model, solution: Solution, options: Options) -> Fit:
    """Build the `Fit` of a solution. `_add_training_error` sets its `rmse`."""
    used, rig = solution.used, solution.used.rig
    irradiance = used[options.irradiance][used.is_complete([options.irradiance])]
    if not len(irradiance):  # The column is all NaN, and the model used beam and diffuse.
        irradiance = used["poa_direct"] + used["poa_diffuse"]
    conditions = {"rate": used.rate(used["temp_out"]).mean(), "irradiance": irradiance.mean()}
    if options.wind and "wind_speed" in used:
        conditions["wind_speed"] = used["wind_speed"].mean()
    estimated = {
        name: item for name, item in solution.parameters.items() if name not in options.fixed
    }
    omitted = options.fixed.keys() - solution.parameters.keys()
    diagnostics = [
        *check_estimates(estimated, options.kind),
        *check_omitted_terms(solution.parameters, options.kind),
        *check_log_duration(used.seconds, rig.site.longitude),
        *check_input_range(used["temp_in"] - used["temp_air"], irradiance),
        *solution.diagnostics,
    ]
    return Fit(
        model=model.name,
        rows=len(used),
        rmse=0,
        parameters=solution.parameters
        | dict.fromkeys(sorted(omitted), Estimate(value=0, low=0, high=0, held=True)),
        warnings=get_messages(diagnostics) + solution.warnings,
        diagnostics=diagnostics,
        rig=rig.name,
        area=rig.collector.area,
        irradiance=options.irradiance,
        tau_alpha=rig.collector.tau_alpha,
        kelvin=options.kelvin,
        nodes=options.nodes,
        drift=solution.drift,
        shade=solution.shade,
        kind=options.kind,
        angle_tables=options.angle_tables,
        conditions=conditions,
        seen=_compute_training_range(used),
        fixed=list(options.fixed),
        **solution.uncertainty,
    )


def _add_training_error(fitted: Fit, readings: Readings, used: Readings) -> Fit:
    """Return `fitted` with its RMSE on the training rows `used`, and the residual warnings."""
    model = get_model_for_fit(fitted)
    residuals = _predict_columns(model, readings, fitted)["heat"][used.places] - used["heat"]
    if np.isnan(residuals).all():
        raise NotEnoughData(f"The fitted {model.name} model gives no outlet temperature.")
    rmse, heat = compute_rmse(residuals), used["heat"]
    diagnostics = list(check_fit_rmse(rmse, heat.mean())) if model.follows_fluid else []
    if fitted.kind == "concentrating" and "focus" not in readings:
        diagnostics += check_defocusing(predicted=heat + residuals, measured=heat)
    if model.models_shade and fitted.shade is None:
        diagnostics += check_residuals_for_shade(used, residuals)
    return fitted.changed(rmse=rmse, diagnostics=diagnostics + fitted.diagnostics)


def _predict_columns(model: Model, readings: Readings, fitted: Fit) -> dict[str, Array]:
    """Return `temp_out`, `heat` and `warm_up`, for every row of `readings`."""
    names = model.inputs(Options.from_fit(fitted))
    drivers = _prepare_optics_columns(readings, Options.from_fit(fitted)).select_inputs(names)
    if not len(drivers):
        raise NotEnoughData(
            f"No row of the log has all of {', '.join([*REQUIRED_INPUTS, *names])}."
        )
    has_outlet = _is_pump_on(drivers) | model.follows_fluid
    temp_out = np.full(len(drivers), np.nan)
    if model.has_memory:
        temp_out[has_outlet] = model.outlet(drivers, fitted)[has_outlet]
    else:
        temp_out[has_outlet] = model.outlet(drivers.rows(has_outlet), fitted)
    heat = np.where(has_outlet, drivers.rate(temp_out) * (temp_out - drivers["temp_in"]), 0.0)
    columns = {
        "temp_out": np.full(len(readings), np.nan),
        "heat": np.full(len(readings), np.nan),
        "warm_up": np.zeros(len(readings), bool),
    }
    columns["temp_out"][drivers.places] = temp_out
    columns["heat"][drivers.places] = heat
    if model.has_memory:
        capacity_rate = drivers.rate(drivers["temp_in"])
        columns["warm_up"][drivers.places] = flag_warm_up(drivers.seconds, capacity_rate)
    return columns


def _is_pump_on(drivers: Readings) -> Array:
    flow = pd.DataFrame({"mass_flow": drivers["mass_flow"]})
    return has_valid_flow(flow, drivers.rig.collector.area, min_fraction=_MIN_FLOW_FRACTION)


def _prepare_optics_columns(readings: Readings, options: Options) -> Readings:
    """Add the IAM's input columns, and fill missing `focus` with 1 where there is no beam."""
    if "focus" in readings and "poa_direct" in readings:
        is_dark = np.isnan(readings["focus"]) & (readings["poa_direct"] < _NEGLIGIBLE_BEAM)
        readings = readings.with_columns(focus=np.where(is_dark, 1.0, readings["focus"]))
    return add_iam_columns(readings, options)


def _flag_extrapolation(
    model: Model, readings: Readings, fitted: Fit, logged_shade: Array
) -> dict[str, Array]:
    """Return the `outside` columns of a prediction, for every row of `readings`."""
    drivers = readings.select_inputs(model.inputs(Options.from_fit(fitted)))
    daytime = drivers.rows(_is_pump_on(drivers) & (drivers["solar_zenith"] < 90))
    shade, geometric_shade = logged_shade[daytime.places], daytime.columns.get("lit_share", 1) < 1
    if model.models_shade:
        shade = shade & np.logical_not(geometric_shade) & (fitted.shade is None)
    else:
        shade = shade | geometric_shade
    elevation = 90 - daytime["solar_zenith"]
    masks = {"shade": shade, "sun": elevation < MIN_SOLAR_ELEVATION}
    if trained := fitted.seen:
        excess = daytime["temp_in"] - daytime["temp_air"]
        flow = daytime["mass_flow"] / readings.rig.collector.area
        (low, high), (min_flow, max_flow) = trained.temp_excess, trained.flow
        masks["sun"] = _flag_sun_extrapolation(trained, elevation, daytime["solar_azimuth"])
        masks["temperature"] = (excess < low - _EXCESS_MARGIN) | (excess > high + _EXCESS_MARGIN)
        masks["flow"] = (flow < min_flow / _FLOW_MARGIN) | (flow > max_flow * _FLOW_MARGIN)
    flags = {f"outside_{cause}": np.zeros(len(readings), bool) for cause in EXTRAPOLATION_CAUSES}
    for cause, mask in masks.items():
        flags[f"outside_{cause}"][daytime.places] = mask
    return {"outside": np.any(list(flags.values()), axis=0)} | flags


def _compute_trimmed_range(values: Array) -> tuple[float, float]:
    low, high = np.nanquantile(values, [_TAIL_FRACTION, 1 - _TAIL_FRACTION])
    return float(f"{low:.4g}"), float(f"{high:.4g}")


def _compute_training_range(readings: Readings) -> TrainingRange:
    """Return the range of ΔT, flow and solar position in the training rows."""
    elevation = 90 - readings["solar_zenith"]
    sectors = (readings["solar_azimuth"] % 360 // _SECTOR_WIDTH * _SECTOR_WIDTH).astype(int)
    return TrainingRange(
        temp_excess=_compute_trimmed_range(readings["temp_in"] - readings["temp_air"]),
        flow=_compute_trimmed_range(readings["mass_flow"] / readings.rig.collector.area),
        sun={
            int(start): _compute_trimmed_range(elevation[sectors == start])
            for start in np.unique(sectors)
        },
    )


def _flag_sun_extrapolation(trained: TrainingRange, elevation: Array, azimuth: Array) -> Array:
    """Mask the solar positions beyond `_SUN_MARGIN` from every sector's elevation range."""
    # A year of minutes has only a few thousand positions, in whole degrees.
    keys, inverse = np.unique(np.round(elevation) * 360 + azimuth // 1 % 360, return_inverse=True)
    elevation, azimuth = keys[:, None] // 360, keys[:, None] % 360 + 0.5
    centers = np.array(list(trained.sun)) + _SECTOR_WIDTH / 2
    lower, upper = np.reshape(list(trained.sun.values()), (-1, 2)).T
    nearest = np.clip(elevation, lower, upper)
    offset = np.maximum(abs((azimuth - centers + 180) % 360 - 180) - _SECTOR_WIDTH / 2, 0)
    cos_distance = sind(elevation) * sind(nearest) + cosd(elevation) * cosd(nearest) * cosd(offset)
    return ~(cos_distance >= cosd(_SUN_MARGIN)).any(axis=1)[inverse]


def _fit_with_kind_detection(
    fit_as: Callable[[Options], Fit],
    model: Model,
    readings: Readings,
    running: Array,
    base: Options,
) -> Fit:
    """Fit as the rig's kind of collector, and refit if the estimates indicate another kind."""
    collector = readings.rig.collector
    options = _resolve_kind_options(collector.effective_kind, model, readings, running, base)
    fitted = fit_as(options)
    if options.angle_tables:
        fitted = _choose_iam_source(fitted, fit_as(replace(options, angle_tables=None)))
    kind = _infer_collector_kind(fitted, is_tracking=collector.tracking is not None)
    has_user_b1 = "b1" in (*base.fixed, *base.free)  # Tubes have no b1.
    if kind is None or kind == options.kind or (kind == "tubes" and has_user_b1):
        return fitted
    if kind == "tubes" or not collector.kind:
        refitted = fit_as(_resolve_kind_options(kind, model, readings, running, base))
        if kind == "tubes" and not _is_tube_fit_better(refitted, fitted):
            return fitted
        if not collector.kind:
            inferred = Diagnostic(
                "kind_inferred",
                f"The data indicates {KIND_NAMES[kind]}, and is fitted so. If that is right, state "
                f"`kind: {kind}` in the rig's `collector`.",
                f"The collector is taken to be {KIND_NAMES[kind]}, as its data indicates.",
            )
            return refitted.changed(diagnostics=[*refitted.diagnostics, inferred])
    mismatch = Diagnostic(
        "kind_mismatch",
        f"The rig states `kind: {collector.kind}`, but the data indicates {KIND_NAMES[kind]}. "
        f"Check the area and the sensors, or state `kind: {kind}`.",
        f"The data indicates {KIND_NAMES[kind]}, which is not how the plant is described.",
    )
    return fitted.changed(diagnostics=[*fitted.diagnostics, mismatch])


def _resolve_kind_options(
    kind: Kind | None, model: Model, readings: Readings, running: Array, options: Options
) -> Options:
    """Return `options` with the weather terms or the certificate's IAM tables that `kind` needs."""

    def is_logged(name: str) -> bool:
        coverage = readings.is_complete([name])[running].mean() if name in readings else 0
        return bool(coverage >= _MIN_WEATHER_COVERAGE)

    options, certificate = replace(options, kind=kind), readings.rig.collector.certificate
    if "b0" not in model.constants or not running.any():
        return options
    if kind == "unglazed":
        wind = options.wind or is_logged("wind_speed")
        return replace(options, wind=wind, longwave=options.longwave or is_logged("longwave"))
    if {*options.fixed, *options.free} & {"b0", "b1", *TRANSVERSAL_IAM_ANGLES}:
        return options
    if certificate and kind == "tubes" and certificate.iam_transversal:
        tables = certificate.model_dump(include={"iam_transversal", "iam_longitudinal"})
        return replace(options, angle_tables=AngleTables(**tables))
    if certificate and kind == "concentrating" and certificate.iam:
        return replace(options, angle_tables=AngleTables(iam=certificate.iam))
    return options


def _choose_iam_source(table_fit: Fit, free_fit: Fit) -> Fit:
    if free_fit.rmse >= _STRONG_RMSE_RATIO * table_fit.rmse:
        return table_fit
    rejected = Diagnostic(
        "iam_tables_rejected",
        "The data rejects the certificate's angle tables, so the modifier is fitted: the RMSE is "
        f"{free_fit.rmse:.1f} W/m², and {table_fit.rmse:.1f} with the tables. Check them, the "
        "direction of the tubes or the axis, and the shade.",
        "The collector responds to the sun's angle differently from its certificate.",
    )
    return free_fit.changed(diagnostics=[*free_fit.diagnostics, rejected])


def _infer_collector_kind(fitted: Fit, is_tracking: bool) -> Kind | None:
    """Return the kind of collector that the estimates indicate, or None if inconclusive."""
    free = {name: estimate for name, estimate in fitted.parameters.items() if not estimate.held}
    a1, kd = fitted.parameters["a1"], free.get("kd")
    if "a1" in free and a1.value > _MAX_GLAZED_LOSS and a1.low > _MAX_GLAZED_LOSS / 2:
        return "unglazed"
    if a1.low > _MAX_VACUUM_LOSS:
        return None
    if kd and kd.high < _MAX_CONCENTRATOR_KD:
        return "concentrating"
    if "b0" in free and not is_tracking and not has_biaxial_iam(fitted.values):
        iam_at_50 = compute_iam(50, fitted.values["b0"], fitted.values.get("b1", 0))
        return "tubes" if iam_at_50 > _MAX_FLAT_PLATE_KB else None
    return None


def _is_tube_fit_better(tube_fit: Fit, flat_fit: Fit) -> bool:
    exceeds_unity = any(
        name in TRANSVERSAL_IAM_ANGLES and not estimate.held and estimate.low > _MIN_TUBE_PEAK_IAM
        for name, estimate in tube_fit.parameters.items()
    )
    max_ratio = _WEAK_RMSE_RATIO if exceeds_unity else _STRONG_RMSE_RATIO
    return tube_fit.rmse < max_ratio * flat_fit.rmse and tube_fit.values["a1"] < _MAX_VACUUM_LOSS
