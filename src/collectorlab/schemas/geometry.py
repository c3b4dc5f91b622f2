"""Trough and plate files: collector geometry and materials, with lengths in m."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from collectorlab.io.yaml import (
    Count,
    Document,
    NonNegative,
    Positive,
    PositiveFraction,
    Schema,
    Tilt,
    load_document,
)


def _normalize_annulus(raw: Any) -> str:
    name = str(raw).strip().lower()
    return "none" if name == "bare" else name


Annulus = Annotated[Literal["vacuum", "air", "none"], BeforeValidator(_normalize_annulus)]
Milliradians = Annotated[float, Field(ge=0, le=300)]


class Mirror(Schema):
    width: Positive
    length: Positive
    focal_length: Positive
    reflectance: PositiveFraction
    slope_error: Milliradians = 0
    aiming_error: Milliradians = 0
    optical_factor: PositiveFraction = (
        1  # Dirt, shadows and all else that the other keys leave out.
    )


class Glass(Schema):
    diameter: Positive
    thickness: NonNegative = 0.003
    transmittance: PositiveFraction = 0.95
    absorptance: Annotated[float, Field(ge=0, lt=1)] = 0.02
    emittance: PositiveFraction = 0.86

    @model_validator(mode="after")
    def _check_optical_sum(self) -> Self:
        if self.transmittance + self.absorptance > 1 + 1e-9:
            raise ValueError("`transmittance` and `absorptance` must not add up to more than 1.")
        return self


class Receiver(Schema):
    outer_diameter: Positive
    inner_diameter: Positive
    plug_diameter: NonNegative = 0
    conductivity: Positive = 20  # W/m K; stainless steel
    absorptance: PositiveFraction
    emittance: Annotated[dict[float, PositiveFraction], Field(min_length=1)]
    annulus: Annulus = "none"
    glass: Glass | None = None
    support_loss: NonNegative = 0  # W/K for each metre
    # Insulated fraction of the circumference, on the side away from the mirror.
    insulated: Annotated[float, Field(ge=0, le=0.5)] = 0

    @field_validator("emittance", mode="before")
    @classmethod
    def _convert_constant_to_table(cls, raw: Any) -> Any:
        return {20: raw} if isinstance(raw, int | float) else raw

    @model_validator(mode="after")
    def _check_diameters(self) -> Self:
        if not self.plug_diameter < self.inner_diameter < self.outer_diameter:
            raise ValueError("the diameters must grow from plug to inner to outer.")
        if self.annulus != "none" and self.glass is None:
            raise ValueError(f"an annulus of {self.annulus} needs `glass`.")
        if self.glass and self.glass.diameter - 2 * self.glass.thickness <= self.outer_diameter:
            raise ValueError("the glass must be wider inside than `outer_diameter`.")
        return self


class Trough(Document):
    """A parabolic trough's geometry and materials. Its attributes are a trough file's keys."""

    name: str = "unnamed trough"
    fluid: str
    pressure: Positive | None = None  # bar, absolute; by default atmospheric
    mirror: Mirror
    receiver: Receiver

    @model_validator(mode="after")
    def _check_receiver_size(self) -> Self:
        diameter = (
            self.receiver.glass.diameter if self.receiver.glass else self.receiver.outer_diameter
        )
        if diameter >= min(self.mirror.width, 2 * self.mirror.focal_length):
            raise ValueError("the receiver does not fit in the mirror. All lengths are in m.")
        return self


def load_trough(path: str | Path) -> Trough:
    """Read and check a trough file.

    Parameters
    ----------
    path
        The YAML file.

    Returns
    -------
    Trough
        The checked description, for `predict_trough`.
    """
    return load_document(Trough, path)


class Cover(Schema):
    count: Annotated[int, Field(ge=1, le=3)] = 1
    transmittance: Annotated[float, Field(gt=0, le=0.97)]
    emittance: PositiveFraction = 0.88


class Absorber(Schema):
    absorptance: PositiveFraction
    emittance: Annotated[float, Field(ge=0.02, le=0.95)]
    thickness: Annotated[float, Field(gt=0, le=0.02)]
    conductivity: Positive


class Risers(Schema):
    count: Count
    spacing: Positive
    outer_diameter: Positive
    inner_diameter: Positive
    bond_conductance: Positive = 1000  # W/m K

    @model_validator(mode="after")
    def _check_diameters(self) -> Self:
        if not self.inner_diameter < self.outer_diameter <= self.spacing:
            raise ValueError("the sizes must grow from inner to outer diameter to spacing.")
        return self


class Casing(Schema):
    back_resistance: Positive  # m²K/W
    edge_resistance: Positive
    edge_area: NonNegative


class Plate(Document):
    """A flat plate's geometry and materials. Its attributes are a plate file's keys."""

    name: str = "unnamed plate"
    gross_area: Positive
    aperture_area: Positive
    tilt: Tilt
    fluid: str = "water"
    pressure: Positive | None = None  # bar, absolute; by default 6
    mass_flow: Positive
    cover: Cover
    absorber: Absorber
    risers: Risers
    casing: Casing

    @model_validator(mode="after")
    def _check_areas(self) -> Self:
        if self.aperture_area > self.gross_area:
            raise ValueError("`aperture_area` cannot exceed `gross_area`.")
        return self


def load_plate(path: str | Path) -> Plate:
    """Read and check a flat-plate file.

    Parameters
    ----------
    path
        The YAML file.

    Returns
    -------
    Plate
        The checked description, for `predict_plate`.
    """
    return load_document(Plate, path)
