"""Data requirements of the analyses and findings in a plant report.

A requirement takes an `Assessment`, and returns None if it is met or else an `UnmetRequirement`.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from collectorlab.diagnostics.assessment import Assessment
from collectorlab.logs.log import Log
from collectorlab.logs.quality_report import DEAD_METER

_MIN_SUDDEN_DROP = 0.1  # Of the output. One dust event seldom costs more.


@dataclass(frozen=True)
class UnmetRequirement:
    """A `reason` that can follow "because", and a `remedy` if the owner can supply the data."""

    reason: str
    remedy: str = ""


Requirement = Callable[[Assessment], UnmetRequirement | None]


def find_unmet_requirement(
    assessment: Assessment, requirements: Iterable[Requirement]
) -> UnmetRequirement | None:
    """Return the first unmet requirement. Later ones depend on it, and are not evaluated."""
    return next(filter(None, (requirement(assessment) for requirement in requirements)), None)


def explain_unmet_requirement(subject: str, unmet: UnmetRequirement) -> str:
    return f"This log cannot show {subject}, because {unmet.reason}."


def is_logged(log: Log, *names: str) -> bool:
    """Return whether any of `names` comes from a log column rather than a rig constant."""
    columns = [item for source in log.rig.logs for item in source.columns.items()]
    return any(name in names and spec.column is not None for name, spec in columns)


def check_heat_measured(assessment: Assessment) -> UnmetRequirement | None:
    if assessment.log.has("heat"):
        return None
    arrays = assessment.arrays.results.values() if assessment.arrays else ()
    if any(result.heat is not None for result in arrays):
        return UnmetRequirement("only its arrays have meters, and the plant as a whole has none")
    return UnmetRequirement(
        "nothing in it measures the heat",
        "To learn the heat, log a heat meter, or the flow with the inlet and outlet temperatures.",
    )


def check_heat_meter(assessment: Assessment) -> UnmetRequirement | None:
    log = assessment.log
    is_dead = any(period.kind == DEAD_METER for period in log.report.suspect)
    if not is_dead or (log.has("heat") and log.table["heat"].abs().max() > 0):
        return None
    return UnmetRequirement("the heat meter is dead")


def check_flow_measured(assessment: Assessment) -> UnmetRequirement | None:
    """Require a logged flow, or a heat meter, which measures the flow internally."""
    log = assessment.log
    names = {name for source in log.rig.logs for name in source.columns}
    flow_names = names & {"flow", "mass_flow"}
    if not flow_names or is_logged(log, *flow_names, "heat"):
        return None
    return UnmetRequirement(
        "the flow is a stated constant, and is not measured",
        "Log the flow or a heat meter, so that the heat is measured.",
    )


def is_flow_from_pump_signal(log: Log) -> bool:
    """Return whether the flow is a pump signal that the rig scales to a nominal flow."""
    columns = {name: spec for source in log.rig.logs for name, spec in source.columns.items()}
    name = "flow" if "flow" in columns else "mass_flow"
    spec = columns.get(name)
    if "heat" in columns or not (spec and spec.calibration and spec.calibration.linear):
        return False
    if "pump" in columns and columns["pump"].column == spec.column:
        return True
    flow = log.table["mass_flow"]
    if spec.resolve_unit(name).kind == "volume flow":
        temperature_column = "temp_in" if spec.at == "inlet" else "temp_out"
        flow = flow / log.rig.liquid.density(log.table.get(temperature_column, 20.0))
    # A real flow meter does not read its maximum for half of the running time.
    return bool(flow[flow > 0].median() > (1 - 1e-6) * flow.max())


def check_irradiance(assessment: Assessment) -> UnmetRequirement | None:
    if assessment.log.has("poa_direct"):
        return None
    return UnmetRequirement(
        "it has no readings of the sunlight", "Log the sunlight on the collector's plane."
    )


def check_temperatures(assessment: Assessment) -> UnmetRequirement | None:
    labels = {"temp_in": "inlet", "temp_out": "outlet", "temp_air": "air"}
    if not (missing := [label for name, label in labels.items() if not assessment.log.has(name)]):
        return None
    return UnmetRequirement(
        f"it has no {' or '.join(missing)} temperature",
        "Log the temperatures of the inlet, the outlet and the air.",
    )


def check_certificate(assessment: Assessment) -> UnmetRequirement | None:
    if assessment.log.rig.collector.certificate:
        return None
    return UnmetRequirement(
        "the collector's certificate is not stated",
        "Copy the collector's data sheet into the rig file, so that its power can be checked.",
    )


def check_fit(assessment: Assessment) -> UnmetRequirement | None:
    if assessment.fitted:
        return None
    if not assessment.log.has("mass_flow"):
        return UnmetRequirement(
            "a model of the collector needs the flow, which is not logged",
            "Log the flow, so that the losses can be told apart.",
        )
    if assessment.is_fit_unconverged:
        return UnmetRequirement("the fit of the collector's model did not converge")
    return UnmetRequirement(
        "it has too few valid readings with the pump on to fit a model of the collector"
    )


def check_fit_quality(assessment: Assessment) -> UnmetRequirement | None:
    if assessment.misfit is None:
        return None
    is_nonphysical = assessment.misfit.kind == "impossible"
    return UnmetRequirement(f"the fit is {'impossible' if is_nonphysical else 'poor'}")


def check_reference_model(assessment: Assessment) -> UnmetRequirement | None:
    """Require a fit or a certificate, from which to compute the expected heat."""
    return None if assessment.fitted else check_certificate(assessment)


def check_reference_quality(assessment: Assessment) -> UnmetRequirement | None:
    return check_certificate(assessment) and find_unmet_requirement(
        assessment, (check_reference_model, check_fit_quality)
    )


def check_shading_model(assessment: Assessment) -> UnmetRequirement | None:
    """Require shading from the rig's rows and horizon, or a fitted shade map."""
    if assessment.log.has("lit_share") or (assessment.fitted and assessment.fitted.shade):
        return None
    return check_fit(assessment) or _LOG_TOO_SHORT


def check_drift_model(assessment: Assessment) -> UnmetRequirement | None:
    if assessment.fitted and assessment.fitted.drift:
        return None
    return check_fit(assessment) or _LOG_TOO_SHORT


def check_no_sudden_drop(assessment: Assessment) -> UnmetRequirement | None:
    """Exclude steps: the drift term would absorb one, and report a sensor fault as soiling."""
    steps = [change for change in assessment.changes if change.kind == "output"]
    if any(step.size <= -_MIN_SUDDEN_DROP for step in steps):
        return UnmetRequirement("a sudden drop in output hides any slow one")
    if assessment.arrays and assessment.arrays.failures:
        return UnmetRequirement("a sudden change in one array hides any slow one")
    return None


def check_defocus_model(assessment: Assessment) -> UnmetRequirement | None:
    """Require a reliable fit if `focus` is logged. Without it there is no defocus loss."""
    return check_fit_quality(assessment) if assessment.log.has("focus") else None


def check_valid_hours(assessment: Assessment) -> UnmetRequirement | None:
    if assessment.check and assessment.check.verdict != "no verdict":
        return None
    return UnmetRequirement("it has too few bright, steady hours with valid readings")


def require_analysis(name: str, unmet: UnmetRequirement | None = None) -> Requirement:
    """Return the requirement that the analysis `name` succeeded."""
    failure = unmet or UnmetRequirement("it has too few valid readings")
    return lambda assessment: failure if name in assessment.missing else None


_LOG_TOO_SHORT = UnmetRequirement(
    "it has too few days of operation",
    "Log four weeks of operation or more, so that losses can be told apart and changes dated.",
)
HEAT_REQUIREMENTS = (check_heat_measured, check_heat_meter)
SIGNAL_REQUIREMENTS = (
    *HEAT_REQUIREMENTS,
    check_irradiance,
    check_temperatures,
    check_flow_measured,
)
FIT_REQUIREMENTS = (*SIGNAL_REQUIREMENTS, check_fit, check_fit_quality)
POWER_REQUIREMENTS = (*SIGNAL_REQUIREMENTS, check_certificate)
OUTAGE_REQUIREMENTS = (*SIGNAL_REQUIREMENTS, check_reference_model, require_analysis("stops"))
STEP_REQUIREMENTS = (*SIGNAL_REQUIREMENTS, check_fit, require_analysis("steps", _LOG_TOO_SHORT))
LOSS_REQUIREMENTS = (
    *SIGNAL_REQUIREMENTS,
    check_reference_quality,
    require_analysis("losses"),
)
# For each loss cause: its name in a sentence, and its requirements.
LOSS_CAUSE_REQUIREMENTS: dict[str, tuple[str, tuple[Requirement, ...]]] = {
    "shade": ("the loss to shade", (*SIGNAL_REQUIREMENTS, check_fit_quality, check_shading_model)),
    "stops": ("stops", OUTAGE_REQUIREMENTS),
    "defocus": ("the loss out of focus", (check_defocus_model,)),
    "soiling": (
        "the loss to soiling",
        (*FIT_REQUIREMENTS, check_drift_model, check_no_sudden_drop),
    ),
    "shortfall": ("a steady shortfall", (*FIT_REQUIREMENTS, check_certificate)),
}
