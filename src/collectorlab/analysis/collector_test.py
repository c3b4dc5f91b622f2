"""The evaluation of a collector test, from its measurements to a data sheet's contents."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from collectorlab.analysis.rated_performance import (
    build_inlet_rating,
    build_rating,
    compute_power,
    format_rating,
    get_assumed_optics,
    get_reference_irradiance,
    prepare_yield_site,
    tabulate_iam,
)
from collectorlab.analysis.uncertainty_budget import (
    UncertaintyBudget,
    add_sensor_bias,
    rank_sources,
)
from collectorlab.diagnostics.coverage import (
    CoverageCheck,
    Recommendation,
    check_coverage,
    recommend_test_day,
)
from collectorlab.errors import Diagnostic, InputError, format_suggestion, get_messages
from collectorlab.io.yaml import validate_document
from collectorlab.logs.derived import COARSE_STEP
from collectorlab.logs.log import Log
from collectorlab.logs.points import read_points
from collectorlab.logs.time_axis import compute_median_step
from collectorlab.models.fitting import fit, predict
from collectorlab.models.iso9806 import compute_steady_heat
from collectorlab.models.periods import CriteriaInput, fit_points, select_periods, select_points
from collectorlab.physics.collector import SKIES, TEST_WIND
from collectorlab.physics.common import Array
from collectorlab.schemas.accuracy import Accuracy
from collectorlab.schemas.collector import Certificate, Kind, Mount
from collectorlab.schemas.criteria import TEST_MODELS, PeriodCriteria
from collectorlab.schemas.fit import Estimate, Fit, tabulate_estimates
from collectorlab.schemas.html_table import render_html_table
from collectorlab.simulation.collector_field import MEAN_TEMPERATURES, integrate_yields
from collectorlab.weather.year import Weather, read_weather

_POWER_STEP, _MAX_EXTRAPOLATION = 10, 30  # K
# The budget's ΔT in K for the power and its °C for the yield, by whether it is unglazed.
_BUDGET_CONDITIONS = {False: (50, 50), True: (10, 25)}
_CURVE_POINT_COUNT = 61
_COMPONENT_COLUMNS = ("poa_direct", "poa_diffuse", "dni", "dhi")
# It replaces the fit's message, which says that sensor bias is excluded.
_SHORT_TEST_MESSAGE = "The intervals exclude what changes over weeks, such as soiling."


@dataclass(frozen=True, eq=False)
class CollectorTest:
    """An evaluated collector test. Each `low` and `high` bounds a 95 % interval with sensor bias.

    Attributes
    ----------
    name, simulated, area, kind
        The rig's or the file's name, whether its data is simulated, the reference area in m², and
        the kind of collector.
    accuracy
        The sensor accuracies of the budget.
    fit
        The fit, whose own intervals exclude sensor bias.
    parameters
        An `Estimate` for each parameter, by name.
    periods
        A row for each candidate period, with its mean conditions, `accepted`, and the `reason` for
        a rejection. `predicted` is the fit's heat and `residual` is `heat` minus that, in W/m².
    preset, criteria
        The name of the criteria that selected the periods, and their thresholds.
    coverage, recommendation
        The coverage checks, failed ones first, and the further test day that helps most.
    conditions
        The efficiency curve's `poa_direct`, `poa_diffuse` and reference `irradiance` in W/m², and
        its `wind_speed` in m/s. A concentrator's reference is the beam. Without wind terms, the
        results apply at the test's mean wind speed, if it is logged.
    efficiency
        The steady-state curve at normal incidence: `temp_excess` (K), `value`, `low`, `high`.
    efficiency_points
        The accepted periods, reduced to the curve's conditions: `temp_excess` and `value`.
    iam
        The beam incidence angle modifier: `plane`, `angle`, `value`, `low`, `high`. The plane is
        `transversal` or `longitudinal` for tubes, and else `all`. Empty for the steady model.
    power
        The power table in W/m²: `sky`, `temp_excess`, `value`, `low`, `high`.
    yields
        The annual yields in kWh/m²: `site`, mean fluid `temperature`, `value`, `low`, `high`.
    budget
        For each `quantity`, its sources of uncertainty, largest first: `source`, the 95 %
        `half_width` in `unit`, that half width `relative` to the quantity, and the source's
        `variance_fraction`.
    rating, inlet_rating
        The keys of a rig's `certificate` or a system's `rating`, on the mean fluid temperature and
        on the inlet temperature.
    warnings, diagnostics
        The assumptions and doubts, as messages and with their codes.
    """

    name: str
    simulated: bool
    area: float
    kind: Kind
    accuracy: Accuracy
    fit: Fit
    parameters: dict[str, Estimate]
    periods: pd.DataFrame
    preset: str
    criteria: PeriodCriteria
    coverage: list[CoverageCheck]
    conditions: dict[str, float]
    efficiency: pd.DataFrame
    efficiency_points: pd.DataFrame
    iam: pd.DataFrame
    power: pd.DataFrame
    yields: pd.DataFrame
    budget: pd.DataFrame
    rating: dict[str, Any]
    inlet_rating: dict[str, Any]
    diagnostics: list[Diagnostic]

    @property
    def warnings(self) -> list[str]:
        return get_messages(self.diagnostics)

    @cached_property
    def recommendation(self) -> Recommendation:
        return recommend_test_day(self.periods, self.fit)

    def describe_selection(self) -> str:
        """Return one line on the model, the accepted periods and the criteria."""
        return (
            f"{self.name}: {self.fit.model} on {self.periods['accepted'].sum():,} of "
            f"{len(self.periods):,} periods, by the {self.preset} criteria"
        )

    def as_dict(self) -> dict[str, Any]:
        """Return the results as JSON values, with the periods as counts."""
        rejected = self.periods.loc[~self.periods["accepted"], "reason"]
        plain = ("name", "simulated", "area", "kind", "conditions", "rating", "inlet_rating")
        tables = ("efficiency", "iam", "power", "yields", "budget")
        return {
            **{name: getattr(self, name) for name in plain},
            "model": self.fit.model,
            "rmse": self.fit.rmse,
            "accuracy": self.accuracy.model_dump(),
            "parameters": {name: item.model_dump() for name, item in self.parameters.items()},
            "periods": {
                "accepted": len(self.periods) - len(rejected),
                "rejected": rejected.value_counts().to_dict(),
                "criteria": self.criteria.model_dump(exclude_none=True),
            },
            "coverage": [asdict(check) for check in self.coverage],
            "recommendation": asdict(self.recommendation),
            **{name: getattr(self, name).to_dict("records") for name in tables},
            "warnings": self.warnings,
        }

    def __repr__(self) -> str:
        return f"<CollectorTest of {self.describe_selection()}>"

    def _repr_html_(self) -> str:
        header, *rows = tabulate_estimates(self.parameters)
        return render_html_table(self.describe_selection(), rows, header, self.warnings)


def characterize_collector(
    source: Log | str | Path | pd.DataFrame,
    model: str | None = None,
    *,
    weather: Sequence[Weather | str | Path] | Weather | str | Path | None = (),
    criteria: CriteriaInput = None,
    accuracy: Accuracy | Mapping[str, float] | None = None,
    fixed: Mapping[str, float] | None = None,
    free: Sequence[str] | None = None,
    area: float | None = None,
    kind: str | None = None,
    fluid: str | None = None,
) -> CollectorTest:
    """Evaluate a collector test: select its periods, fit them, and propagate the uncertainties.

    Parameters
    ----------
    source
        A log from `read_log`, or steady-state points as a file or a DataFrame.
    model
        `steady`, `quasi-dynamic` or `dynamic`. Points take `steady`. A log's default is
        `quasi-dynamic` if it measures the beam or the diffuse irradiance, or if its time step
        exceeds 5 minutes, and else `dynamic`.
    weather
        The weather years of the yields, or their paths. The default is Greensboro's.
    criteria, accuracy
        Keys that override those of the rig's `test_criteria` and `accuracy`.
    fixed, free
        The terms to fix, with their values, and those to estimate, as in `fit`.
    area, kind, fluid
        For points only: the reference area in m², and `kind` and `fluid` as in a rig file.

    Returns
    -------
    CollectorTest
        The contents of a data sheet.
    """
    if model not in (None, *TEST_MODELS):
        hint = format_suggestion(model, TEST_MODELS)
        raise InputError(f"The model {model!r} cannot evaluate a collector test. {hint}")
    if isinstance(weather, Weather | str | Path):
        weather = [weather]
    years = [item if isinstance(item, Weather) else read_weather(item) for item in weather or ()]
    years = years or [read_weather()]
    if isinstance(source, Log):
        if (area, kind, fluid) != (None, None, None):
            raise InputError("`area`, `kind` and `fluid` are for points. A log takes the rig's.")
        sensors = source.rig.accuracy.changed(**dict(accuracy or {}))
        rig = source.rig.model_copy(update={"accuracy": sensors})
        mount = rig.collector
        model = model or _select_model(source)
        selection = select_periods(replace(source, rig=rig), model, criteria)
        fitted = fit(selection.log or source, model, where=selection.rows, fixed=fixed, free=free)
        fitted = fitted.changed(diagnostics=source.report.diagnostics + fitted.diagnostics)
    else:
        if area is None:
            raise InputError("A table of points needs its reference `area` in m² (--area).")
        if model not in (None, "steady"):
            raise InputError(f"Points have no timestamps, so `model` must be steady, not {model}.")
        points = read_points(source, area, fluid=fluid, accuracy=accuracy, kind=kind)
        rig, mount = points.rig, None
        selection = select_points(points, criteria)
        fitted = fit_points(points, criteria, fixed=fixed, free=free)
    periods = _add_residuals(selection.table, fitted, selection.log)
    assumed = get_assumed_optics(fitted, rig.collector.unambiguous_certificate)
    budget = UncertaintyBudget.from_fit(fitted, assumed)
    sites = [prepare_yield_site(year, mount, rig.site.latitude, fitted) for year in years]
    results = _propagate_results(fitted, budget, periods[periods["accepted"]], sites)
    test_kind = fitted.kind or "flat_plate"
    coverage = check_coverage(periods, fitted.model, test_kind)
    results["diagnostics"] = [
        *(
            Diagnostic("coverage_insufficient", check.advice)
            for check in coverage
            if not check.satisfied
        ),
        *(
            replace(item, message=f"{item.summary} {_SHORT_TEST_MESSAGE}")
            if item.code == "log_short"
            else item
            for item in fitted.diagnostics
        ),
        *_describe_assumptions(assumed, sites),
        *results["diagnostics"],
    ]
    return CollectorTest(
        name=rig.name,
        simulated=rig.simulated,
        area=rig.collector.area,
        kind=test_kind,
        accuracy=rig.accuracy,
        fit=fitted,
        parameters=add_sensor_bias(fitted),
        periods=periods,
        preset=selection.preset,
        criteria=selection.criteria,
        coverage=coverage,
        **results,
    )


def _select_model(log: Log) -> str:
    has_split = any(log.has(name) and name not in log.report.derived for name in _COMPONENT_COLUMNS)
    is_coarse = compute_median_step(log.seconds) > COARSE_STEP
    return "quasi-dynamic" if has_split or is_coarse else "dynamic"


def _add_residuals(periods: pd.DataFrame, fitted: Fit, log: Log | None) -> pd.DataFrame:
    """Add each period's `predicted` heat and its `residual`."""
    if log is None or fitted.model == "steady":
        means = {
            "poa_global": periods["irradiance"].to_numpy(),
            "excess": periods["temp_excess"].to_numpy(),
        }
        residuals = periods["heat"].to_numpy() - compute_steady_heat(means, fitted.values)
    else:
        prediction = predict(log, fitted)
        errors = (log.table["heat"] - prediction["heat"]).where(log.flag_valid("heat"))
        intervals = pd.IntervalIndex.from_arrays(periods["start"], periods["end"], closed="left")
        indices = intervals.get_indexer(errors.index.as_unit(intervals.left.unit))
        residuals = errors.groupby(indices).mean().reindex(range(len(periods))).to_numpy()
    return periods.assign(predicted=periods["heat"] - residuals, residual=residuals)


def _propagate_results(
    fitted: Fit,
    budget: UncertaintyBudget,
    accepted: pd.DataFrame,
    sites: list[tuple[Weather, Mount]],
) -> dict[str, Any]:
    """Return the fields of `CollectorTest` that follow from the rating."""
    keys = build_rating(fitted, budget.values, accepted)
    rating = validate_document(Certificate, keys, "The fitted rating (check the area and units)")

    @cache
    def get_rating(**values: float) -> Certificate:
        return Certificate.model_construct(**build_rating(fitted, values, accepted))

    def propagate(compute: Callable[[Certificate], Array], rows: pd.DataFrame) -> Any:
        intervals, half_widths = budget.propagate(lambda values: compute(get_rating(**values)))
        return rows.assign(**intervals), half_widths

    direct, diffuse, _ = SKIES["blue"]
    irradiance = get_reference_irradiance(fitted)
    # To the nearest kelvin, so that a test at a nominal 20 K reaches 50 K.
    hottest = max(round(accepted["temp_excess"].max()), 0)
    steps = np.arange(0, hottest + _MAX_EXTRAPOLATION + 1, _POWER_STEP)
    curve = np.linspace(min(accepted["temp_excess"].min(), 0), steps[-1], _CURVE_POINT_COUNT)
    efficiency, _ = propagate(
        lambda trial: compute_power(trial, "blue", curve) / irradiance,
        pd.DataFrame({"temp_excess": curve}),
    )
    power, power_widths = propagate(
        lambda trial: np.concatenate([compute_power(trial, sky, steps) for sky in SKIES]),
        _build_grid(sky=list(SKIES), temp_excess=steps),
    )
    yields, yield_widths = propagate(
        lambda trial: np.ravel(
            [list(integrate_yields(mount, trial, year)[0].values()) for year, mount in sites]
        ),
        _build_grid(site=[year.name for year, _ in sites], temperature=MEAN_TEMPERATURES),
    )
    iam, _ = propagate(lambda trial: tabulate_iam(trial)["value"].to_numpy(), tabulate_iam(rating))
    if fitted.kind != "tubes":  # Only the modifier of tubes exceeds 1, whatever the linearization.
        iam["high"] = iam["high"].clip(upper=iam["value"].clip(1))
    budget_excess, budget_temp = _BUDGET_CONDITIONS[fitted.kind == "unglazed"]
    excess_index = min(budget_excess // _POWER_STEP, len(steps) - 1)
    yield_index = MEAN_TEMPERATURES.index(budget_temp)
    quantities = [
        ("Power at 0 K", "W/m²", power, power_widths, 0),
        (f"Power at {steps[excess_index]} K", "W/m²", power, power_widths, excess_index),
        (f"Yield at {budget_temp} °C", "kWh/m²", yields, yield_widths, yield_index),
    ]
    rankings = [
        rank_sources(quantity, unit, table["value"][index], widths.iloc[index])
        for quantity, unit, table, widths, index in quantities
    ]
    reduced_heat = compute_power(rating, "blue", accepted["temp_excess"]) + accepted["residual"]
    conditions = {"poa_direct": direct, "poa_diffuse": diffuse, "irradiance": irradiance}
    wind_speed = accepted["wind_speed"].mean()
    if rating.has_wind_terms or np.isnan(wind_speed):
        wind_speed = TEST_WIND
    return {
        "conditions": conditions | {"wind_speed": round(float(wind_speed), 1)},
        "efficiency": efficiency,
        "efficiency_points": accepted[["temp_excess"]].assign(value=reduced_heat / irradiance),
        "iam": iam.assign(low=iam["low"].clip(0)).iloc[: 0 if fitted.model == "steady" else None],
        "power": power,
        "yields": yields.assign(low=yields["low"].clip(0)),
        "budget": pd.concat(rankings, ignore_index=True),
        "rating": format_rating(keys),
        "inlet_rating": build_inlet_rating(rating, fitted, hottest),
        "diagnostics": [
            item
            for year, mount in sites
            for item in (*year.diagnostics, *integrate_yields(mount, rating, year)[1])
        ],
    }


def _build_grid(**levels: Any) -> pd.DataFrame:
    return pd.MultiIndex.from_product(list(levels.values()), names=list(levels)).to_frame(False)


def _describe_assumptions(
    assumed: Mapping[str, Any], sites: list[tuple[Weather, Mount]]
) -> list[Diagnostic]:
    messages = [
        f"The yields at {year.name} are for a tilt of {mount.tilt:g}° and an azimuth of "
        f"{mount.azimuth:g}°, unshaded."
        for year, mount in sites
        if mount.tilt is not None
    ]
    if assumed:
        terms = ", ".join(f"{name} = {spec.default:g}" for name, spec in assumed.items())
        messages.append(
            f"The steady model has no incidence angle modifier, so the rating assumes {terms}. The "
            "intervals of the power and the yields allow for that."
        )
    return [Diagnostic("rating_assumption", message, severity="info") for message in messages]
