"""ISO 9806 parameters: defaults, bounds, and plausibility checks of their estimates."""

from collections.abc import Collection, Container, Iterator
from typing import Literal, NamedTuple

from numpy import inf, ptp

from collectorlab.errors import Diagnostic, InputError, format_suggestion
from collectorlab.physics.collector import MAX_LOSS_COEFFICIENT
from collectorlab.physics.common import Array
from collectorlab.schemas.collector import Certificate, Kind
from collectorlab.schemas.fit import Estimate

# Transversal angles in degrees at which the IAM of tubes, K_T, is fitted.
TRANSVERSAL_IAM_ANGLES = {"kt20": 20, "kt35": 35, "kt50": 50, "kt60": 60, "kt70": 70, "kt80": 80}
DEFAULT_WIND_SPEED = 2.0  # m/s, included in a1 where no wind is logged.
# Overrides of the flat plate's values.
_OVERRIDES_BY_KIND: dict[Kind | None, dict[str, dict]] = {
    "tubes": {
        "a2": {"default": 0.006, "prior_width": 0.01},
        "b0": {"lower": 0},
        "kd": {"default": 1.05, "prior_width": 0.3, "typical": (0.7, 1.7)},
        "a5": {"default": 12_000, "prior_width": 12_000, "typical": (1500, 100_000)},
        "a1": {"default": 1.5, "prior_width": 1.2, "typical": (0.2, 4)},
    },
    "concentrating": {
        "a2": {"default": 0.0005, "prior_width": 0.003, "optional": True},
        "b0": {"default": 0.1},
        "kd": {"default": 0.02, "optional": True, "typical": (0, 0.7)},
        "a5": {"default": 3000, "prior_width": 3000, "lower": 200, "typical": (300, 40_000)},
        "a1": {"default": 0.3, "prior_width": 0.5, "lower": 0, "typical": (0, 2.5)},
    },
    "unglazed": {
        "a6": {"optional": True},
        "a3": {"default": 2.5, "prior_width": 2.5, "upper": 30, "optional": False},
        "a2": {"prior_width": 0.1, "upper": 0.5, "optional": True, "typical": (0, 0.25)},
        "b0": {"default": 0.05},
        "kd": {"default": 0.95},
        "a5": {"default": 15_000, "prior_width": 15_000, "typical": (1500, 100_000)},
        "a1": {"default": 15, "prior_width": 8, "typical": (5, 40)},
    },
}

_EFFICIENCY_NAMES = ("FR", "eta0b", "eta0hem")
_PHYSICAL_MAXIMA = dict.fromkeys(_EFFICIENCY_NAMES, 1) | {"UL": MAX_LOSS_COEFFICIENT}
KIND_NAMES: dict[Kind, str] = {
    "flat_plate": "a flat plate",
    "tubes": "evacuated tubes",
    "concentrating": "a concentrating collector",
    "unglazed": "an unglazed absorber",
}
_REMEDIES = {
    "kd": "the decomposition into beam and diffuse, and the pyranometer's tilt and shade",
    "a5": "that all sensors share one clock, and how much pipe lies between them",
}
_DEFOCUS_MIN_HEAT = 150.0  # W/m² of predicted heat, above which a deficit of 1/3 is detectable.
_DEFOCUS_MIN_FRACTION = 0.005  # Of the rows above that heat.


class ParameterSpec(NamedTuple):
    """A parameter's default, the half width of its prior, and its bounds.

    It is fixed at `default` unless the data gives a half width below `prior_width`. An `optional`
    one starts from `default`, and is fixed at 0 unless significant. An estimate outside the
    `typical` range gives a warning. A user's `constraint` overrides that selection.
    """

    default: float
    prior_width: float
    lower: float
    upper: float
    unit: str = ""
    optional: bool = False
    typical: tuple[float, float] = (-inf, inf)
    constraint: Literal["", "fixed", "free"] = ""


_EFFICIENCY_SPEC = ParameterSpec(0.75, 0.3, 0, 20, typical=(0.3, inf))
# Default, prior half width, lower and upper bound, in order of elimination.
# The defaults are those of a glazed flat plate.
_PARAMETER_SPECS = {
    "gcr": ParameterSpec(0.5, 0.3, 0, 1, optional=True),
    "b1": ParameterSpec(0, 0.3, -3, 3, optional=True),
    "casing": ParameterSpec(1000, 4000, 0, 1e5, unit="J/m²K", optional=True),
    "pipes": ParameterSpec(0.05, 0.3, 0, 0.9, optional=True),
    "lag": ParameterSpec(15, 120, 0, 1200, unit="s", optional=True),
    "a6": ParameterSpec(0.03, 0.05, 0, 0.5, unit="s/m"),
    "a4": ParameterSpec(0.5, 0.4, 0, 2),
    "a3": ParameterSpec(0.05, 0.5, 0, 10, unit="J/m³K", optional=True),
    "a2": ParameterSpec(0.01, 0.015, 0, 0.1, unit="W/m²K²", typical=(0, 0.05)),
    "a8": ParameterSpec(2e-9, 5e-9, 0, 1e-6, unit="W/m²K⁴"),
    # Midway between tubes with round absorbers, and those with flat fins or reflectors.
    "kt80": ParameterSpec(0.8, 0.6, 0, 3),
    "kt70": ParameterSpec(1.2, 0.45, 0, 3),
    "kt60": ParameterSpec(1.25, 0.35, 0, 3),
    "kt50": ParameterSpec(1.2, 0.25, 0, 3),
    "kt35": ParameterSpec(1.1, 0.18, 0, 3),
    "kt20": ParameterSpec(1.03, 0.08, 0, 3),
    "b0": ParameterSpec(0.15, 0.15, -1, 2, typical=(0, 1)),
    "kd": ParameterSpec(0.9, 0.15, 0, 3, typical=(0.6, 1.1)),
    "a5": ParameterSpec(8000, 7000, 500, 200_000, unit="J/m²K", typical=(1500, 40_000)),
    "a1": ParameterSpec(3.5, 3, 0.01, 60, unit="W/m²K", typical=(0.4, 9)),
    "eta0hem": _EFFICIENCY_SPEC,
    "eta0b": _EFFICIENCY_SPEC,
}


def get_parameter_specs(
    names: list[str], certificate: Certificate | None, kind: Kind | None = None
) -> dict[str, ParameterSpec]:
    """Return the specs of `names` for `kind`, with defaults from `certificate` where stated."""
    certified = {}
    if certificate and not certificate.describe_ambiguities(kind):
        certified = _get_certified_values(certificate, kind, names)
    specs = {}
    for name in filter(names.__contains__, _PARAMETER_SPECS):
        overrides = _OVERRIDES_BY_KIND.get(kind, {}).get(name, {})
        spec = _PARAMETER_SPECS[name]._replace(**overrides)
        if certified.get(name) and "optional" in overrides:
            spec = spec._replace(optional=False)
        default = min(max(certified.get(name, spec.default), spec.lower), spec.upper)
        specs[name] = spec._replace(default=default)
    return specs


def constrain_specs(
    specs: dict[str, ParameterSpec], fixed: dict[str, float], free: Collection[str]
) -> dict[str, ParameterSpec]:
    """Return `specs` with the user's `fixed` values and `free` names, which it must contain."""
    check_parameter_names([*fixed, *free], specs)
    if specs.keys() <= fixed.keys():
        raise InputError("Every parameter is fixed. Leave at least one to be fitted.")
    constrained = specs | {name: specs[name]._replace(constraint="free") for name in free}
    for name, value in fixed.items():
        spec = specs[name]
        upper = min(spec.upper, _PHYSICAL_MAXIMA.get(name, inf))
        if not spec.lower <= value <= upper:
            bounds = f"{spec.lower:g} and {upper:g} {spec.unit}".strip()
            raise InputError(f"{name} is fixed at {value:g}, and must lie between {bounds}.")
        constrained[name] = spec._replace(default=value, optional=False, constraint="fixed")
    return constrained


def check_parameter_names(names: Collection[str], available: Collection[str]) -> None:
    """Raise `InputError` if one of `names` is not among the model's `available` parameters."""
    for name in names:
        if name not in available:
            hint = format_suggestion(name, available)
            if name in _PARAMETER_SPECS:
                hint = f"It has {', '.join(available)}. Check `model` and the collector's `kind`."
            raise InputError(f"This model has no parameter {name!r} to fix or free. {hint}")


def _get_certified_values(
    certificate: Certificate, kind: Kind | None, names: list[str]
) -> dict[str, float]:
    """Return the stated values, with a1 in still air, or at the default wind without a3."""
    values = certificate.model_dump(exclude_unset=True)
    wind_speed = DEFAULT_WIND_SPEED if kind == "unglazed" and "a3" not in names else 0
    values["a1"] += certificate.a3 * (wind_speed - certificate.wind_reference)
    return values


def list_physical_violations(values: dict[str, float]) -> list[str]:
    """List the parameters whose values are non-physical, such as "FR above 1"."""
    limits = _PHYSICAL_MAXIMA.items()
    violations = [f"{name} above {limit}" for name, limit in limits if values.get(name, 0) > limit]
    return violations + [f"{name} below 0" for name, _ in limits if values.get(name, 0) < 0]


def check_estimates(estimates: dict[str, Estimate], kind: Kind | None) -> Iterator[Diagnostic]:
    """Warn of estimates that are non-physical, at a bound, atypical, fixed or imprecise."""
    values = {name: estimate.value for name, estimate in estimates.items()}
    for violation in list_physical_violations(values):
        yield Diagnostic(
            "estimate_non_physical",
            f"Non-physical estimate: {violation} ({values[violation.split()[0]]:.3g}). Check the "
            "area, the units and the irradiance; a short or narrow log can also cause this.",
            "The fitted model has a physically impossible value.",
        )
    # Per m² of aperture, a concentrator's a1 can be near 0.
    if values.get("a1", 1) < 0.02 and kind != "concentrating":
        yield Diagnostic(
            "estimate_non_physical",
            "a1 is at its lower bound: the data shows no heat loss, which is impossible.",
            "The fitted collector loses no heat, which is impossible.",
        )
    if values.get("a5", 1e4) < get_parameter_specs(["a5"], None, kind)["a5"].lower + 1:
        yield Diagnostic(
            "capacity_at_bound",
            "a5 is at its lower bound. Check that all sensors share one clock.",
            "The collector responds implausibly fast, so the sensors' clocks may differ.",
        )
    yield from _check_typical_ranges(estimates, kind)
    yield from _check_precision(estimates)


def _check_typical_ranges(
    estimates: dict[str, Estimate], kind: Kind | None
) -> Iterator[Diagnostic]:
    names = [name for name in estimates if name != "b0"]  # b0 is collinear with b1.
    kind_name = KIND_NAMES[kind or "flat_plate"]
    for name, spec in get_parameter_specs(names, None, kind).items():
        estimate, (low, high) = estimates[name], spec.typical
        value = _get_unconstrained_estimate(estimate, spec) if estimate.held else estimate.value
        at_bound = name in ("a1", "a5") and estimate.value < 2 * spec.lower  # Warned of above.
        if value is None or low <= value <= high or at_bound:
            continue
        limit = f"below {low:g}" if value < low else f"above {high:g}"
        remedy = _REMEDIES.get(name, "the area, the flow's unit and the sensors")
        subject = f"{name} = {round(value, 4):.3g}"
        if estimate.held:
            subject = f"{name} is held, but its imprecise estimate of {round(value, 4):.3g}"
        yield Diagnostic(
            "estimate_atypical",
            f"{subject} is unusual for {kind_name}, where it seldom lies {limit}. Check {remedy}, "
            "and the rig's `kind`.",
            f"The fitted model has a value that is unusual for {kind_name}.",
        )


def _get_unconstrained_estimate(estimate: Estimate, spec: ParameterSpec) -> float | None:
    """Return a fixed parameter's unconstrained estimate, if its interval was extended to it."""
    farthest = max(estimate.low, estimate.high, key=lambda limit: abs(limit - estimate.value))
    return farthest if abs(farthest - estimate.value) > 1.001 * spec.prior_width else None


def _check_precision(estimates: dict[str, Estimate]) -> Iterator[Diagnostic]:
    fixed, insignificant, imprecise = [], [], []
    for name, estimate in estimates.items():
        width = estimate.high - estimate.low
        loss_limit = max(abs(estimate.value), 2) if name in ("UL", "a1") else inf
        if estimate.held and width:
            fixed.append(f"{name} = {estimate.value:.4g}")
        elif estimate.held:
            insignificant.append(name)
        elif width > (0.2 if name in _EFFICIENCY_NAMES else loss_limit):
            imprecise.append(f"{name} ({estimate.low:.3g} to {estimate.high:.3g})")
    if fixed:
        yield Diagnostic(
            "parameters_fixed",
            f"The data does not identify these parameters, so they are held: {', '.join(fixed)}. "
            "The other intervals allow for that. Log more kinds of weather and inlet temperature.",
            "The log is not varied enough to fit every value, so some are assumed.",
        )
    if insignificant:
        yield Diagnostic(
            "parameters_insignificant",
            f"These optional terms are not significant, and held at 0: {', '.join(insignificant)}.",
            "Some optional terms of the model are not needed for this log.",
            severity="info",
        )
    if imprecise:
        yield Diagnostic(
            "estimate_imprecise",
            f"The data gives only a wide interval for {' and '.join(imprecise)}. Log a wider range "
            "of irradiance and inlet temperature.",
            "The log is not varied enough to fit the collector precisely.",
        )


def check_omitted_terms(names: Container[str], kind: Kind | None) -> Iterator[Diagnostic]:
    """Warn if the fitted `names` omit a term that this `kind` of collector needs."""
    if kind == "tubes" and "eta0hem" in names:
        yield Diagnostic(
            "iam_omitted",
            "The steady model has no incidence angle modifier, which tubes need. Fit `dynamic`.",
            "The model ignores the sun's angle, which matters for tubes.",
        )
    weather_columns = {"a3": "wind_speed", "a4": "longwave"}
    columns = tuple(column for term, column in weather_columns.items() if term not in names)
    if kind == "unglazed" and columns:
        missing = " and ".join(f"`{column}`" for column in columns)
        remedy = "Fit `dynamic` with" if "eta0hem" in names else "Log"
        yield Diagnostic(
            "weather_terms_omitted",
            f"An unglazed absorber is sensitive to wind and sky. Without {missing}, η0 and a1 "
            f"include their mean effect, and apply only in similar weather. {remedy} {missing}.",
            "The fit of this unglazed absorber is valid only in weather like that of the log.",
            columns=columns,
        )


def check_defocusing(predicted: Array, measured: Array) -> Iterator[Diagnostic]:
    """Warn of heat deficits that suggest defocusing, for a log without a `focus` column."""
    high_output = predicted > _DEFOCUS_MIN_HEAT
    fraction = (measured < 2 / 3 * predicted)[high_output].sum() / max(int(high_output.sum()), 1)
    if fraction > _DEFOCUS_MIN_FRACTION:
        yield Diagnostic(
            "defocusing_suspected",
            f"In {fraction:.1%} of the sunny rows, a third or more of the heat is missing. The "
            "mirrors were probably out of focus, which biases the estimates. Give the rig a "
            "`focus` column, or `exclude` those periods.",
            "The mirrors were probably out of focus at times, which biases the fit.",
        )


def check_input_range(temp_excess: Array, irradiance: Array) -> Iterator[Diagnostic]:
    """Warn if the training range of `temp_excess` (K) or `irradiance` (W/m²) is narrow."""
    ranges = []
    if (span := ptp(temp_excess)) < 10:
        ranges.append(f"ΔT spans only {span:.1f} K")
    if (span := ptp(irradiance)) < 100:
        ranges.append(f"the irradiance spans only {span:.0f} W/m²")
    if ranges:
        yield Diagnostic(
            "training_range_narrow",
            f"The training range is narrow: {' and '.join(ranges)}, so the estimates may not be "
            "valid in other conditions.",
            "The log covers a narrow range of conditions, so the fit may not apply in others.",
        )


def check_fit_rmse(rmse: float, mean_heat: float) -> Iterator[Diagnostic]:
    """Warn if `rmse` exceeds both 15 % of `mean_heat` and 25 W/m²."""
    if rmse > max(0.15 * mean_heat, 25):
        yield Diagnostic(
            "fit_poor",
            f"The fit is poor: its RMSE is {rmse:.0f} W/m² on a mean heat of {mean_heat:.0f}. Do "
            "not trust the estimates. Look for bad readings, shade or a stopped pump in its plots.",
            "The model fits the log poorly, so its values are unreliable.",
        )
