"""The saved fit: a fitted collector model, stored as JSON."""

from math import nan
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self

from pydantic import AwareDatetime, Field, ValidationInfo, field_validator, model_validator

from collectorlab.errors import Diagnostic, InputError, get_messages
from collectorlab.io.files import (
    convert_to_utf8,
    read_file_bytes,
    register_inputs,
    serialize_json,
    unregister_inputs,
    write_text_atomically,
)
from collectorlab.io.yaml import (
    MAX_DOCUMENT_BYTES,
    Azimuth,
    Document,
    Fraction,
    Positive,
    PositiveFraction,
    Schema,
    Tilt,
    parse_json,
    validate_document,
)
from collectorlab.schemas.collector import AngleTable, Kind
from collectorlab.schemas.html_table import render_html_table

if TYPE_CHECKING:
    import pandas as pd

NORMAL_QUANTILE = 1.959964  # Standard deviations in the half width of a 95 % interval.


class Estimate(Schema):
    """A parameter estimate with its 95 % confidence interval.

    Attributes
    ----------
    value, low, high
        The estimate and the bounds of its interval, in `unit`.
    held
        The parameter was fixed: by the user, or at an assumed value in that range because the data
        did not identify it.
    """

    value: float
    low: float
    high: float
    unit: str = ""
    held: bool = False

    @property
    def t_ratio(self) -> float:
        """The value over the standard error that its interval implies, or NaN if it is held."""
        half_width = max(
            self.high - self.value, self.value - self.low
        )  # A bound may clip one side.
        return nan if self.held or not half_width else NORMAL_QUANTILE * self.value / half_width


class DriftPoint(Schema):
    time: AwareDatetime
    factor: float


class TrainingRange(Schema):
    """Minimum and maximum operating conditions of the training rows."""

    temp_excess: tuple[float, float]  # K of the inlet above the air
    flow: tuple[float, float]  # kg/s m²
    sun: dict[int, tuple[float, float]]  # Elevation, in the 10° of azimuth from each key on.


class AngleTables(Schema):
    """A certificate's incidence angle modifier tables, held fixed in a fit."""

    iam: AngleTable | None = None
    iam_transversal: AngleTable | None = None
    iam_longitudinal: AngleTable | None = None


class ShadeMap(Schema):
    """Beam transmittance at the `knots` (azimuth, elevation, fraction) of a grid.

    It is 1 at every other knot, and bilinear between them.
    """

    azimuth_step: float = Field(ge=1, le=90)
    elevation_step: float = Field(ge=1, le=45)
    knots: list[tuple[Azimuth, Tilt, Fraction]] = []

    @model_validator(mode="after")
    def _check_steps(self) -> Self:
        if 360 % self.azimuth_step or 90 % self.elevation_step:
            raise ValueError("the steps must divide 360° of azimuth and 90° of elevation.")
        return self


class DiagnosedDocument(Document):
    """A stored result whose subclass has the fields `warnings` and then `diagnostics`."""

    @field_validator("diagnostics", check_fields=False)
    @classmethod
    def _match_warnings(
        cls, diagnostics: list[Diagnostic], info: ValidationInfo
    ) -> list[Diagnostic]:
        """Return one diagnostic for each of `warnings`, which a file or a user may give alone."""
        by_message = {diagnostic.message: diagnostic for diagnostic in diagnostics}
        messages = info.data.get("warnings", [])
        return [by_message.get(text) or Diagnostic("unclassified", text) for text in messages]

    def changed(self, **changes: Any) -> Self:
        """Return a validated copy with `changes` applied. New `diagnostics` set `warnings`."""
        if "diagnostics" in changes:
            changes["warnings"] = get_messages(changes["diagnostics"])
        return super().changed(**changes)


class Fit(DiagnosedDocument):
    """A fitted model's parameters, and the settings that a prediction needs.

    Attributes
    ----------
    model
        The model's name.
    rows, rmse
        The number of training rows, and the RMSE on them in W/m².
    parameters
        An `Estimate` for each parameter, by name.
    warnings, diagnostics
        Unidentified parameters and implausible estimates, as messages and with their codes.
    kind
        The collector kind, if configured or inferred.
    drift
        The factor on the optical efficiency over time, if one was fitted.
    shade
        The fitted shading map, or None.
    seen
        The range of the training conditions, beyond which `predict` flags a row.
    fixed
        The names of the parameters that the user fixed.
    covariance
        By pair of names, for an ISO 9806 model. Like the intervals, it has the noise, the model
        error and the ranges of held parameters, but no sensor bias.
    sensor_shifts
        By sensor, the change of each free parameter if it reads too high by the rig's `accuracy`.
    fixed_shifts
        By parameter held by default, the change of each free one if it rises by its prior's half
        width.
    """

    model: str
    rows: int
    rmse: float
    parameters: dict[str, Estimate]
    warnings: list[str] = []
    diagnostics: list[Diagnostic] = Field(default=[], validate_default=True)
    rig: str = ""
    area: Positive | None = None
    irradiance: Literal["poa_global", "ghi"] = "poa_global"
    tau_alpha: PositiveFraction = 0.8645
    kelvin: bool = False
    nodes: int = Field(default=20, ge=1, le=200)
    drift: list[DriftPoint] = []
    kind: Kind | None = None
    angle_tables: AngleTables | None = None

    shade: ShadeMap | None = None
    # The fitted rows' means of `rate` (ṁ·cp/A), `irradiance` and `wind_speed`.
    conditions: dict[str, float] = {}
    seen: TrainingRange | None = None
    fixed: list[str] = []
    covariance: dict[str, dict[str, float]] = {}
    sensor_shifts: dict[str, dict[str, float]] = {}
    fixed_shifts: dict[str, dict[str, float]] = {}

    @property
    def values(self) -> dict[str, float]:
        """Each parameter's value by name."""
        return {name: estimate.value for name, estimate in self.parameters.items()}

    def compute_total_covariance(self) -> pd.DataFrame:
        """Return `covariance` plus the contribution of independent sensor biases."""
        import pandas as pd

        if not self.covariance:
            raise InputError(
                f"This {self.model} fit has no `covariance`. Fit the steady, quasi-dynamic or "
                "dynamic model again."
            )
        covariance = pd.DataFrame(self.covariance)
        shifts = pd.DataFrame(self.sensor_shifts, covariance.index, dtype=float).fillna(0)
        return covariance + shifts @ shifts.T / NORMAL_QUANTILE**2

    def __repr__(self) -> str:
        return f"<Fit: {self.model} on {self.rows:,} rows, RMSE {self.rmse:.1f} W/m²>"

    def _repr_html_(self) -> str:
        header, *rows = tabulate_fit(self)
        caption = f"{self.model} on {self.rows:,} rows of {self.rig}: RMSE {self.rmse:.1f} W/m²"
        return render_html_table(caption, rows, header, self.warnings)


def tabulate_estimates(estimates: dict[str, Estimate]) -> list[list[Any]]:
    """Return a header row, and a row for each estimate with its confidence interval."""
    rows = [
        [name, item.value, item.low, item.high, item.unit, "held" if item.held else ""]
        for name, item in estimates.items()
    ]
    return [["", "Value", "95 % from", "to", "Unit", ""], *rows]


def tabulate_fit(fitted: Fit) -> list[list[Any]]:
    """Return the rows of `tabulate_estimates` with t-ratios, and the user's `fixed` marked."""
    header, *rows = tabulate_estimates(fitted.parameters)
    for row, (name, estimate) in zip(rows, fitted.parameters.items(), strict=True):
        row[-1:] = round(estimate.t_ratio, 1), "fixed" if name in fitted.fixed else row[-1]
    return [[*header[:-1], "t-ratio", ""], *rows]


def load_json_document[S: Schema](schema: type[S], path: Path, noun: str, command: str) -> S:
    """Read and validate a JSON file. `noun` and `command` describe it in a syntax error."""
    text = convert_to_utf8(read_file_bytes(path, MAX_DOCUMENT_BYTES), path, None)
    try:
        content = parse_json(text)
    except ValueError as error:
        raise InputError(
            f"{path} is not a {noun}, which is JSON ({error}). `collectorlab {command}` writes one."
        ) from None
    document = validate_document(schema, content, str(path))
    register_inputs(path, kind=schema.__name__)
    return document


def read_fit_file(path: str | Path) -> Fit:
    """Read a saved fit without the model-specific validation of `collectorlab.load_fit`."""
    return load_json_document(Fit, Path(path), "saved fit", "fit -o")


def save_fit(fitted: Fit, path: str | Path) -> None:
    """Write a fit as JSON, for `load_fit`, `collectorlab predict` and system files.

    Parameters
    ----------
    fitted
        A fit from `fit` or `load_fit`.
    path
        The file to write. It is replaced whole or not at all.
    """
    unregister_inputs(path, kind="Fit")
    write_text_atomically(path, serialize_json(fitted.model_dump(mode="json")))
