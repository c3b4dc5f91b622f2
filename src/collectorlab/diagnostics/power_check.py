"""The ISO 24194 power check: a field's hourly output against its collector's certificate."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from collectorlab.diagnostics.valid_hours import (
    FORMULAS,
    MAX_UNKNOWN_FRACTION,
    MIN_SAMPLES_PER_HOUR,
    HourSelection,
    check_outage_hours,
    compute_hourly_means,
    evaluate_conditions,
    find_undersampled_columns,
    has_interval_means,
    list_formula_assumptions,
    mask_sunny_hours,
    replace_stagnation_temperatures,
    select_formula,
    select_valid_hours,
)
from collectorlab.errors import Diagnostic, InputError, NotEnoughData, get_messages
from collectorlab.logs.log import Log
from collectorlab.schemas.collector import Certificate
from collectorlab.schemas.html_table import render_html_table

_MIN_VALID_HOURS = 20  # ISO 24194 asks for this many.
_BEAM_FRACTION, _DIFFUSE_FRACTION = 0.85, 0.15  # The clear sky that formula 1 assumes.
_MAX_PLAUSIBLE_RATIO = 1.1  # A clean new field stays below it, including sensor errors.


@dataclass(frozen=True)
class PowerCheck:
    """The result of an ISO 24194 power check.

    Attributes
    ----------
    formula, safety_factor
        The values used.
    hours
        The count of valid hours.
    measured, estimated
        The mean powers over those hours, in W/m² and before the safety factor.
    ratio
        `measured` over `estimated`.
    verdict, passed
        `"passes"`, `"fails"` or `"no verdict"`. Only the first has `passed` true.
    warnings, diagnostics
        The assumptions made and the limits of the verdict, as messages and as records with a code.
    table
        `measured` and `estimated` for each valid hour.
    area, reference_area
        The area in m² to which the powers refer, and its kind if the certificate states it.
    """

    formula: int
    safety_factor: float
    hours: int
    measured: float
    estimated: float
    ratio: float
    passed: bool
    diagnostics: list[Diagnostic]
    table: pd.DataFrame
    verdict: str = ""
    area: float | None = None
    reference_area: str | None = None

    def __repr__(self) -> str:
        return f"<PowerCheck: ratio {self.ratio:.3f} in {self.hours:,} hours, {self.verdict_label}>"

    def _repr_html_(self) -> str:
        rows = [
            ["Valid hours", self.hours, ""],
            ["Measured", self.measured, "W/m²"],
            ["Estimated", self.estimated, "W/m², before the safety factor"],
            ["Ratio", self.ratio, self.verdict_label],
        ]
        return render_html_table(f"ISO 24194 formula {self.formula}", rows, warnings=self.warnings)

    def as_dict(self) -> dict[str, Any]:
        """Return the result as `check --json` prints it."""
        fields = {name: value for name, value in vars(self).items() if name != "table"}
        diagnostics = [diagnostic.as_dict() for diagnostic in self.diagnostics]
        return fields | {"warnings": self.warnings, "diagnostics": diagnostics}

    @property
    def warnings(self) -> list[str]:
        """The messages of `diagnostics`."""
        return get_messages(self.diagnostics)

    @property
    def verdict_label(self) -> str:
        """The verdict, with the safety factor where that decided it."""
        if self.verdict == "no verdict":
            return self.verdict
        return f"{'passes' if self.passed else 'fails'} at {self.safety_factor:g}"


def power_check(log: Log, formula: int | None = None, safety_factor: float = 0.9) -> PowerCheck:
    """Run the ISO 24194 power check: measured against certified power in valid hours.

    Parameters
    ----------
    log
        A log whose rig has a `collector.certificate`.
    formula
        1 uses the global plane-of-array irradiance, 2 its beam and diffuse components, and 3 the
        beam alone. The default is 3 for a concentrator, and otherwise 2.
    safety_factor
        The minimum ratio of measured to certified power that passes, at most 1.

    Returns
    -------
    PowerCheck
        The ratio, the verdict, and each valid hour.
    """
    certificate = log.rig.collector.certificate
    if formula not in (None, *FORMULAS) or not 0 < safety_factor <= 1:
        raise InputError(
            "The formula must be 1, 2 or 3, and the safety factor between 0 and 1. "
            f"Got formula={formula!r} and safety_factor={safety_factor!r}."
        )
    if certificate is None:
        raise NotEnoughData(
            f"The power check needs `collector.certificate`, and the rig {log.rig.name!r} has "
            "none. Copy eta0b, kd, a1, a2, a5 and iam from the collector's ISO 9806 data sheet."
        )
    certificate.require_unambiguous(log.rig.collector.kind)
    formula = select_formula(log, certificate, formula)
    irradiance_columns = FORMULAS[formula].irradiance_columns
    log.require("The power check", "heat", "temp_in", "temp_out", "temp_air", *irradiance_columns)
    all_hours = compute_hourly_means(log, certificate, formula)
    hours, selection = _require_valid_hours(log, all_hours, formula)
    hours, selection, sampling_warnings = _drop_undersampled_hours(log, hours, selection, formula)
    estimate = _compute_certified_power(hours, certificate, formula)
    table = pd.DataFrame({"measured": hours["heat"], "estimated": estimate})
    measured, estimated = map(float, table.mean())
    if estimated <= 0:
        raise InputError(
            f"The certificate of {log.rig.name!r} gives no positive power in the valid hours "
            f"({estimated:.0f} W/m²). Check its loss coefficients, and the temperatures' units."
        )
    ratio = measured / estimated
    objections = _check_suspect_hours(log, all_hours, certificate, formula, safety_factor)
    verdict, suspect_warnings = _determine_verdict(
        hours, selection, ratio >= safety_factor, objections
    )
    return PowerCheck(
        formula=formula,
        safety_factor=safety_factor,
        hours=len(table),
        measured=measured,
        estimated=estimated,
        ratio=ratio,
        passed=verdict == "passes",
        verdict=verdict,
        area=log.rig.collector.area,
        reference_area=certificate.reference_area,
        diagnostics=[
            *suspect_warnings,
            *sampling_warnings,
            *_check_ratio_reliability(log, formula, selection, ratio, safety_factor),
            *check_outage_hours(selection),
            *list_formula_assumptions(log, certificate, formula),
        ],
        table=table,
    )


def _require_valid_hours(
    log: Log, hours: pd.DataFrame, formula: int
) -> tuple[pd.DataFrame, HourSelection]:
    conditions = evaluate_conditions(hours, formula)
    selection = select_valid_hours(hours, conditions, log.rig.site.longitude)
    if not selection.valid.any():
        remaining_counts = conditions.cummin(axis=1).sum()
        breakdown = "; ".join(f"{count} have {name}" for name, count in remaining_counts.items())
        summary = f"No hour is valid for ISO 24194. Of {len(hours)}, in turn: {breakdown}."
        raise NotEnoughData(" ".join([summary, *get_messages(check_outage_hours(selection))]))
    return replace_stagnation_temperatures(hours, conditions, selection), selection


def _drop_undersampled_hours(
    log: Log, hours: pd.DataFrame, selection: HourSelection, formula: int
) -> tuple[pd.DataFrame, HourSelection, list[Diagnostic]]:
    """Drop the undersampled valid hours, with a warning.

    If too few would remain, all are kept, and the approximate ratio has no verdict.
    """
    resolved = hours["resolved"]
    if resolved.all():
        return hours, selection, []
    count_text = f"{(~resolved).sum():,} of {len(hours):,} otherwise valid hours"
    if intervals := find_undersampled_columns(log, formula):
        interval_text = " and ".join(
            f"{name} every {step / 60:.0f} minutes" for name, step in intervals.items()
        )
        cause = f"The rows are interpolated from readings of {interval_text}."
        remedy = (
            "Log every 5 minutes or faster. If these are means of an hour or less, say so with "
            "`stamp: end` or `stamp: start` for their log."
        )
    elif has_interval_means(log):
        cause = f"In {count_text}, the log's means span more than the hour."
        remedy = "Export means of an hour or less."
    else:
        cause = f"The log has fewer than {MIN_SAMPLES_PER_HOUR} samples in {count_text}."
        remedy = (
            "Log every 5 minutes or faster. If the rows are means, say so with `stamp: end` or "
            "`stamp: start` in the rig."
        )
    if resolved.sum() < _MIN_VALID_HOURS:
        message = f"{cause} The hourly means are approximate, so there is no verdict. {remedy}"
        summary = "The readings are too far apart for hourly means, so there is no verdict."
        return hours, selection, [Diagnostic("undersampled", message, summary)]
    valid = resolved.reindex(selection.valid.index, fill_value=False)
    # The dropped hours count as unknown, like hours with missing readings.
    reduced_selection = replace(selection, valid=valid, undersampled_count=int((~resolved).sum()))
    message = f"{cause} They are left out. {remedy}"
    summary = f"The readings are too far apart in {count_text}, which are left out."
    return hours[resolved], reduced_selection, [Diagnostic("hours_dropped", message, summary)]


def _check_suspect_hours(
    log: Log, hours: pd.DataFrame, certificate: Certificate, formula: int, safety_factor: float
) -> Iterator[Diagnostic]:
    """Yield a warning if a pass may depend on the exclusion of suspect hours."""
    if not hours["suspect"].any():
        return
    sunny = mask_sunny_hours(hours, evaluate_conditions(hours.assign(suspect=0), formula))
    if (fraction := (hours["suspect"][sunny] > 0).mean()) > MAX_UNKNOWN_FRACTION:
        message = (
            f"Readings are suspect in {fraction:.0%} of the sunny hours, so there is no verdict."
        )
        yield Diagnostic("too_many_suspect_hours", message, message)
    elif hours["maybe_real"].any():
        with_plant_faults = hours.assign(suspect=hours["suspect"] - hours["maybe_real"])
        valid = _require_valid_hours(log, with_plant_faults, formula)[0]
        ratio = valid["heat"].mean() / _compute_certified_power(valid, certificate, formula).mean()
        if ratio < safety_factor:
            summary = (
                "The field passes only without the suspect hours of low heat, so there is no "
                "verdict."
            )
            message = (
                f"{summary} If their readings are true, the ratio is {ratio:.2f}. If a sensor was "
                "at fault, list them under `exclude` in the rig."
            )
            yield Diagnostic("pass_depends_on_suspect_hours", message, summary)


def _determine_verdict(
    hours: pd.DataFrame,
    selection: HourSelection,
    meets_safety_factor: bool,
    objections: Iterator[Diagnostic],
) -> tuple[str, list[Diagnostic]]:
    """Return the verdict, and the `objections` to a pass if they decided it."""
    if selection.valid.sum() < _MIN_VALID_HOURS or not hours["resolved"].all():
        return "no verdict", []
    if not meets_safety_factor:
        return "fails", []
    if selection.has_too_many_unknown:
        return "no verdict", []
    reasons = list(objections)
    return "no verdict" if reasons else "passes", reasons


def _compute_certified_power(
    hours: pd.DataFrame, certificate: Certificate, formula: int
) -> pd.Series:
    """Return the certified power of each hour, in W/m²."""
    if formula == 1:
        beam = _BEAM_FRACTION * hours["poa_global"]
        diffuse = _DIFFUSE_FRACTION * hours["poa_global"]
    else:
        beam, diffuse = hours["poa_direct"], hours.get("poa_diffuse", 0.0)
    wind, longwave = hours["wind_speed"], hours.get("net_longwave", 0.0)
    gain = certificate.compute_gain(hours["kb"], beam, diffuse, wind=wind, net_longwave=longwave)
    loss = certificate.compute_loss(hours["temp_mean"] - hours["temp_air"], wind=wind)
    return gain - loss - certificate.a5 * hours["warming"]


def _check_ratio_reliability(
    log: Log, formula: int, selection: HourSelection, ratio: float, safety_factor: float
) -> Iterator[Diagnostic]:
    if (hour_count := selection.valid.sum()) < _MIN_VALID_HOURS:
        message = (
            f"ISO 24194 asks for {_MIN_VALID_HOURS} valid hours, and the log has {hour_count}, "
            "so there is no verdict."
        )
        yield Diagnostic("too_few_valid_hours", message, message)
    elif ratio >= safety_factor and selection.has_too_many_unknown:
        message = "Over a quarter of the sunny hours lack readings, so there is no verdict."
        yield Diagnostic("too_many_unknown_hours", message, message)
    if ratio > _MAX_PLAUSIBLE_RATIO:
        summary = f"The ratio of {ratio:.2f} is implausibly far above 1."
        message = (
            f"{summary} Check that `area` is the one that the certificate refers to (gross or "
            "aperture), the flow's unit, the fluid, the azimuth (south is 180), and that the "
            "pyranometer is clean."
        )
        yield Diagnostic("ratio_implausible", message, summary)
    if formula == 3 and ratio < safety_factor and not log.has("focus"):
        message = "The log has no focus signal, so defocused hours count as shortfall."
        yield Diagnostic("focus_not_logged", message, message, columns=("focus",))
