"""Coverage of a collector test, and the further test day that narrows its result most."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from collectorlab.models.iso9806 import compute_quasi_dynamic_heat, compute_steady_heat
from collectorlab.models.parameters import DEFAULT_WIND_SPEED, get_parameter_specs
from collectorlab.physics.collector import SKIES
from collectorlab.physics.common import HOUR, Array, cosd
from collectorlab.schemas.collector import Kind
from collectorlab.schemas.fit import Fit

_MIN_LEVEL_PERIODS = 4
_AMBIENT_TOLERANCE = 3.0  # K
_AOI_RANGE = (20.0, 60.0)  # Degrees
_MIN_BEAM = 100.0  # W/m², below which a period says little about the incidence angle modifier.

# Beam and diffuse W/m² at normal incidence. A candidate day alternates between its skies.
_BLUE, _HAZY, _GREY = (SKIES[sky][:2] for sky in ("blue", "hazy", "grey"))
_DAY_SKIES = {"clear": [_BLUE], "partly cloudy": [_BLUE, _HAZY, _GREY], "overcast": [_GREY]}
_DAY_ANGLES = np.abs(np.arange(-67.5, 68, 3.75))  # Incidence at each quarter hour of nine hours.
_PERIOD_STD, _DAY_STD = 8.0, 4.0  # W/m²: a period's own error, and one common to its day.


@dataclass(frozen=True)
class CoverageCheck:
    """One requirement on the range of a test's conditions.

    Attributes
    ----------
    name, description
        The key, such as `temperature_levels`, and what is counted or measured.
    required, observed, unit
        The limit and the test's value. `observed` is None if the quantity is not logged.
    satisfied, advice
        Whether the test meets the limit, and if not, what to add.
    """

    name: str
    description: str
    required: float
    observed: float | None
    unit: str
    satisfied: bool
    advice: str


@dataclass(frozen=True)
class Recommendation:
    """The further test day that narrows the power table most.

    Attributes
    ----------
    temp_excess, temp_in
        The inlet temperature: in K above the air, and in °C at the test's mean air temperature.
    sky, wind_speed
        `clear`, `partly cloudy` or `overcast`, and the wind in m/s if the fit has a wind term.
    reduction
        The expected fraction by which the statistical uncertainty falls.
    text
        The same as a sentence.
    """

    temp_excess: float
    temp_in: float
    sky: str
    wind_speed: float | None
    reduction: float
    text: str


def check_coverage(periods: pd.DataFrame, model: str, kind: Kind | None) -> list[CoverageCheck]:
    """Check the accepted `periods` against what `model` needs. Failed checks come first."""
    table = periods[periods["accepted"]]
    checks = []

    def add_check(
        name: str,
        description: str,
        required: float,
        observed: float,
        unit: str,
        advice: str,
        is_upper_limit: bool = False,
    ) -> None:
        value = None if pd.isna(observed) else round(float(observed), 2)
        is_met = value is not None and (value <= required if is_upper_limit else value >= required)
        checks.append(
            CoverageCheck(
                name, description, required, value, unit, is_met, "" if is_met else advice
            )
        )

    level_count, spacing = (3, 5.0) if kind == "unglazed" else (4, 10.0)
    levels = _find_temperature_levels(table["temp_in"].to_numpy(), spacing)
    tested = ", ".join(f"{level:.0f} °C" for level in levels) or "none"
    add_check(
        "temperature_levels",
        f"Inlet levels {spacing:g} K apart, with {_MIN_LEVEL_PERIODS} periods each",
        level_count,
        len(levels),
        "",
        f"Add {level_count - len(levels)} of {level_count} inlet temperature levels, at least "
        f"{spacing:g} K from each other and from those tested ({tested}).",
    )
    if kind != "concentrating":
        offset = np.fmin(abs(table["temp_excess"]), abs(table["temp_in"] - table["temp_air"]))
        add_check(
            "ambient_level",
            f"Periods within {_AMBIENT_TOLERANCE:g} K of the air",
            1,
            (offset <= _AMBIENT_TOLERANCE).sum(),
            "",
            "Test with the inlet at the air temperature, which measures η0 without extrapolation.",
        )
    diffuse_fraction, wind = table["poa_diffuse"] / table["irradiance"], table["wind_speed"]
    if model == "steady" and diffuse_fraction.notna().any():
        advice = "Test under a clear sky, since η0 depends on the diffuse fraction."
        description = "Highest diffuse fraction"
        add_check(
            "diffuse_fraction",
            description,
            0.3,
            diffuse_fraction.max(),
            "",
            advice,
            is_upper_limit=True,
        )
    if model == "steady" and table["aoi"].notna().any():
        advice = "Turn the collector to the sun, or fit `dynamic`: oblique incidence biases η0."
        add_check(
            "incidence_angles",
            "Mean incidence angle",
            20,
            table["aoi"].mean(),
            "°",
            advice,
            is_upper_limit=True,
        )
    if model != "steady":
        aoi, (low, high) = table["aoi"][table["poa_direct"] >= _MIN_BEAM], _AOI_RANGE
        remedies = {
            f"below {low:g}°: at noon, with the collector tilted to the sun": aoi.min() <= low,
            f"above {high:g}°: early or late on a clear day": aoi.max() >= high,
        }
        add_check(
            "incidence_angles",
            f"Span of incidence angles between {low:g}° and {high:g}°",
            high - low,
            _compute_span(aoi.clip(low, high)),
            "°",
            f"Add angles {'; and '.join(text for text, is_met in remedies.items() if not is_met)}.",
        )
        if kind != "concentrating":
            sky = "clear" if diffuse_fraction.min() > 0.3 else "cloudy"
            advice = f"Add a {sky} day, which separates the diffuse modifier kd from η0b."
            span = _compute_span(diffuse_fraction.clip(0, 1))
            add_check("diffuse_fraction", "Span of the diffuse fraction", 0.4, span, "", advice)
        rate = min(table["warming_rate"].max(), -table["warming_rate"].min())
        advice = "Add a partly cloudy day, whose rising and falling temperatures identify a5."
        description = "Rate of both warming and cooling"
        add_check("transients", description, 5, np.maximum(rate, 0), "K/h", advice)
    if kind == "unglazed":
        advice = "Log `wind_speed` beside the collector, on both calm and windy days."
        add_check("wind", "Span of the wind speed", 2, _compute_span(wind), "m/s", advice)
    elif wind.notna().any():
        advice = "Test on calmer days, since strong wind raises a1."
        peak = wind.groupby(_label_days(table)).mean().max()
        add_check(
            "wind", "Highest daily mean wind speed", 4, peak, "m/s", advice, is_upper_limit=True
        )
    return sorted(checks, key=lambda check: check.satisfied)


def _compute_span(values: pd.Series) -> float:
    return values.max() - values.min()


def _label_days(table: pd.DataFrame) -> Array:
    """Number the test days. Points without timestamps count one day for each 10 K of inlet."""
    if table["start"].isna().all():
        return pd.factorize(table["temp_in"] // 10)[0]
    hours = (table["start"] - table["start"].min()) / pd.Timedelta(hours=1)
    return (hours.diff() > 8).cumsum().to_numpy()


def _find_temperature_levels(temp_in: Array, spacing: float) -> list[float]:
    """Return the medians of groups of inlet temperatures, each at most `spacing` / 2 wide."""
    values, levels, next_start = np.sort(temp_in), [], -np.inf
    for start in values:
        group = values[(values >= start) & (values <= start + spacing / 2)]
        # Without the tolerance, noise would merge set points that are exactly `spacing` apart.
        if start >= next_start and len(group) >= _MIN_LEVEL_PERIODS:
            levels.append(float(np.median(group)))
            next_start = start + 0.9 * spacing
    return levels


def recommend_test_day(periods: pd.DataFrame, fitted: Fit) -> Recommendation:
    """Return the candidate day whose information most reduces the power table's mean variance."""
    table = periods[periods["accepted"]].rename(columns={"irradiance": "poa_global"})
    is_steady, is_unglazed = "eta0hem" in fitted.parameters, fitted.kind == "unglazed"
    names = [name for name, item in fitted.parameters.items() if item.high > item.low]
    specs = get_parameter_specs(names, None, fitted.kind)
    steps = np.array([spec.prior_width for spec in specs.values()]) / 1.96

    def linearize_heat(conditions: pd.DataFrame) -> tuple[Array, Array]:
        """Return the heat, and its change for one prior standard deviation of each parameter."""
        columns = {name: conditions[[name]].to_numpy(float) for name in conditions}
        # The table has no tube angles, so the incidence is taken to be transversal.
        aoi = columns["aoi"]
        columns |= {"across": aoi, "along": 0 * aoi, "tabled_kb": np.ones_like(aoi)}
        parameters = {name: np.full(len(specs) + 1, value) for name, value in fitted.values.items()}
        for index, name in enumerate(specs):
            parameters[name][index + 1] += steps[index]
        heat = (compute_steady_heat if is_steady else compute_quasi_dynamic_heat)(
            columns, parameters
        )
        return heat[:, 0], np.nan_to_num(heat[:, 1:] - heat[:, :1])

    def compute_information(jacobian: Array) -> Array:
        """Return JᵀΣ⁻¹J of one day, whose periods share an error of `_DAY_STD`."""
        total = jacobian.sum(axis=0)
        shared = np.outer(total, total) / (len(jacobian) + (_PERIOD_STD / _DAY_STD) ** 2)
        return (jacobian.T @ jacobian - shared) / _PERIOD_STD**2

    measured = table.select_dtypes("number").dropna(axis=1, how="all")
    measured = measured.assign(
        excess=table["temp_excess"], warming=table["warming_rate"] / HOUR, aoi=table["aoi"]
    )
    jacobian, days = linearize_heat(measured)[1], _label_days(table)
    information = np.eye(len(specs)) + sum(
        compute_information(jacobian[days == day]) for day in np.unique(days)
    )
    # A concentrator's range follows its test. The others' is what water allows.
    max_excess = 20 if is_unglazed else 60
    levels = np.linspace(0, max(max_excess, round(table["temp_excess"].max(), -1)), 5)
    winds = [1.0, 4.0] if "a3" in specs else [DEFAULT_WIND_SPEED]
    skies = ["clear"] if is_steady else list(_DAY_SKIES)
    rated = product([_BLUE] if is_steady else [_BLUE, _HAZY, _GREY], levels, winds)
    angles = np.array([0.0] if is_steady else [0.0, 50.0])
    target = linearize_heat(pd.concat(_build_day([s], t, u, angles) for s, t, u in rated))[1]

    def compute_variance(matrix: Array) -> float:
        return float(np.trace(target @ np.linalg.solve(matrix, target.T)))

    variances = {}
    angles = np.extract(np.less(_DAY_ANGLES, 30 if is_steady else 90), _DAY_ANGLES)
    for sky, level, wind in product(skies, levels, winds):
        heat, jacobian = linearize_heat(_build_day(_DAY_SKIES[sky], level, wind, angles))
        added = compute_information(jacobian[heat > 0])  # A rig may have no heater.
        variances[sky, float(level), wind] = compute_variance(information + added)
    sky, level, wind = best = min(variances, key=variances.__getitem__)
    reduction = 1 - np.sqrt(variances[best] / compute_variance(information)) if specs else 0.0
    temp_in = round(table["temp_air"].mean() + level)
    wind_speed = wind if len(winds) > 1 else None
    text = (
        f"One more {sky} day with the inlet near {temp_in} °C "
        f"({f'{level:.0f} K above the air' if level else 'the air temperature'})"
        f"{f' and {wind:g} m/s of wind' if wind_speed else ''} would narrow the result most: by "
        f"about {100 * reduction:.0f} % of its statistical uncertainty, which excludes sensor bias."
    )
    return Recommendation(level, float(temp_in), sky, wind_speed, float(reduction), text)


def _build_day(
    skies: list[tuple[int, int]], excess: float, wind_speed: float, angles: Array
) -> pd.DataFrame:
    """Return a period at each incidence of `angles`, cycling through `skies`."""
    beam, diffuse = np.resize(skies, (len(angles), 2)).T
    direct = beam * cosd(angles)
    # At the usual test flow, the mean temperature rises by about 1 K for 250 W/m².
    warming = np.diff(direct + diffuse, prepend=direct[0] + diffuse[0]) / 250 / 900
    columns = {"poa_direct": direct, "poa_diffuse": diffuse, "poa_global": direct + diffuse}
    return pd.DataFrame(columns).assign(
        aoi=angles, excess=excess, warming=warming, wind_speed=wind_speed
    )
