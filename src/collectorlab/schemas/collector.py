"""Collector schemas shared by rigs, systems and fits: mount and ISO 9806 certificate."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Annotated, Any, Literal, Self, get_args

import numpy as np
from pydantic import BeforeValidator, Field, ValidationInfo, field_validator, model_validator

from collectorlab.errors import Diagnostic, InputError, format_suggestion
from collectorlab.io.yaml import (
    Azimuth,
    Count,
    NonNegative,
    Positive,
    PositiveFraction,
    Schema,
    Tilt,
)
from collectorlab.physics.collector import (
    TEST_WIND,
    compute_heat_loss,
    compute_iam,
    compute_optical_gain,
    integrate_diffuse_iam,
    interpolate_iam,
    is_sparse_iam_table,
)
from collectorlab.physics.common import Array, Values, cosd
from collectorlab.physics.irradiance import compute_field_unshaded_fraction, is_above_horizon
from collectorlab.physics.solar_position import (
    compute_projected_zenith,
    compute_tracker_tube_angles,
    compute_tube_angles,
)
from collectorlab.schemas.inlet_rating import INLET_KEYS, IP_LOSS_UNIT, InletRating

_ISO_2013_ALIASES = {f"c{number}": f"a{number}" for number in range(1, 7)}
_IP_FACTORS = {"a1": IP_LOSS_UNIT, "a2": IP_LOSS_UNIT * 1.8, "a8": IP_LOSS_UNIT * 1.8**3}
_AREA_SPECIFIC_KEYS = {"eta0b", *(f"a{number}" for number in range(1, 9))}
_MEAN_RATING_KEYS = (_AREA_SPECIFIC_KEYS | _ISO_2013_ALIASES.keys()) - {"a5", "c5"}
_TEST_DIFFUSE_FRACTION = 0.15  # Of the irradiance to which a hemispherical η0 refers.
_INLET_HINT = "a rating on the inlet temperature has the keys `frta`, `frul` and `test_flow`."
_HEMISPHERICAL_HINT = (
    "a steady-state test's η0 is for beam and diffuse light together, and `eta0b` is for the beam. "
    "Give eta0b = η0 / (0.85 + 0.15·kd); or, if the sheet has no Kd, eta0b = η0 with `kd: 1`."
)
_UNGLAZED_HINT = (
    "these are an unglazed collector's steady-state constants. Give its b1 as `a1`, its b2 as "
    "`a3`, η0·bu as `a6`, η0·ε/α as `a4`, and `wind_reference: 0`."
)
# These resemble valid keys, but suggesting the valid key would invite a wrong value.
_AMBIGUOUS_KEYS = {
    "eta0": _HEMISPHERICAL_HINT,
    "eta0hem": _HEMISPHERICAL_HINT,
    "b2": _UNGLAZED_HINT,
    "bu": _UNGLAZED_HINT,
    **dict.fromkeys(["frta", "frul", "testflow", "intercept", "yintercept", "slope"], _INLET_HINT),
}


def _normalize_certificate_keys(raw: dict[Any, Any]) -> dict[Any, Any]:
    """Rename c1 to c6 of ISO 9806:2013 to a1 to a6, and reject ambiguous keys."""
    for key in raw:
        if key not in INLET_KEYS and (
            remedy := _AMBIGUOUS_KEYS.get(str(key).casefold().replace("_", ""))
        ):
            raise ValueError(f"the key {key!r} is unknown: {remedy}")
        if _ISO_2013_ALIASES.get(key) in raw:
            raise ValueError(
                f"`{key}` and `{_ISO_2013_ALIASES[key]}` are one constant. Give either."
            )
    raw = _convert_inlet_rating(raw)
    renamed = {_ISO_2013_ALIASES.get(key, key): value for key, value in raw.items()}
    if raw.keys() & _ISO_2013_ALIASES.keys():
        if not raw.get("a7"):
            renamed.setdefault("wind_reference", 0)
    elif "a7" in raw:  # Only the 2017 edition has this term.
        renamed.setdefault("wind_reference", 3)
    return _convert_ip_units(renamed) if raw.get("units") == "ip" else renamed


def _convert_inlet_rating(raw: dict[Any, Any], kind: Kind | None = None) -> dict[Any, Any]:
    """Replace `INLET_KEYS` with ISO 9806 keys in SI, so that a copy is not converted again."""
    if not raw.keys() & INLET_KEYS:
        return raw
    if mixed := sorted(raw.keys() & _MEAN_RATING_KEYS):
        raise ValueError(
            f"`{mixed[0]}` refers to the mean temperature, and `frta`, `frul` and `test_flow` to "
            "the inlet temperature. Give one of the two ratings."
        )
    others = {key: value for key, value in raw.items() if key not in INLET_KEYS}
    optics = Certificate.model_validate(others | {"eta0b": 1, "a1": 0})
    inlet = InletRating.model_validate({key: raw.get(key) for key in InletRating.model_fields})
    max_ip_loss = _IP_LOSS_RANGES["unglazed" if kind == "unglazed" else "flat_plate"][1]
    if not inlet.units and abs(inlet.frul) < max_ip_loss:
        raise ValueError(f"`frul` is {inlet.frul:g}, {_IP_LOSS_HINT}")
    if optics.b1:
        raise ValueError(
            "`b1` multiplies (θ/60°)², but the SRCC's second coefficient multiplies "
            "(1/cos θ − 1)². Give its linear fit as `b0`, or the table `iam`."
        )
    if optics.b0 < 0:  # ASHRAE 93 writes K = 1 + b0·(1/cos θ − 1).
        if kind not in ("flat_plate", "unglazed"):
            raise ValueError(
                f"`b0` is {optics.b0:g}, and its sign is ambiguous. If the modifier falls with the "
                f"angle, give `b0: {-optics.b0:g}` or `kind: flat_plate`. If it rises, give `iam`."
            )
        optics = optics.changed(b0=-optics.b0)
    default_kd = 0 if kind == "concentrating" else integrate_diffuse_iam(optics.compute_beam_iam)
    kd = optics.kd if optics.has_kd else default_kd
    eta0, a1 = inlet.convert_to_mean()
    # A concentrator's efficiency already refers to the beam irradiance.
    is_concentrator = kd == 0 or kind == "concentrating"
    eta0b = eta0 if is_concentrator else eta0 / (1 - _TEST_DIFFUSE_FRACTION * (1 - kd))
    if eta0b > 1:
        raise ValueError(
            f"`frta`, `frul` and `test_flow` give a peak efficiency of {eta0b:.3g} on the mean "
            "temperature, which is above 1. Check their values and units."
        )
    return optics.model_dump(exclude_unset=True) | {"eta0b": eta0b, "kd": kd, "a1": a1, "a2": 0}


def _convert_ip_units(raw: dict[Any, Any]) -> dict[Any, Any]:
    """Convert a1, a2 and a8 to SI. `units` becomes "si", so a copy is not converted again."""
    if any(raw.get(key) for key in ("a3", "a6", "a7")):
        raise ValueError("`units: ip` defines no unit for a3, a6 or a7. Give this rating in SI.")
    converted = raw | {"units": "si"}
    for key in _IP_FACTORS.keys() & raw.keys():
        with suppress(TypeError, ValueError):  # The field's validator reports a non-number.
            converted[key] = float(raw[key]) * _IP_FACTORS[key]
    return converted


def _reject_signed_angles(table: Any) -> Any:
    """Reject an incidence angle modifier table with negative angles."""
    angles = table if isinstance(table, dict) else ()
    if any(str(angle).startswith("-") for angle in angles):
        raise ValueError(
            "angles run from 0 to 90°, and hold for both sides of the normal. If the two sides "
            "are alike, give one. A collector whose sides differ cannot be described: the mean of "
            "the two suits whole days, but not single hours."
        )
    return table


AngleTable = Annotated[
    dict[Tilt, Annotated[float, Field(ge=0, le=3)]],
    BeforeValidator(_reject_signed_angles),
]
Kind = Literal["flat_plate", "tubes", "concentrating", "unglazed"]
Horizon = dict[Azimuth, Annotated[float, Field(ge=-10, le=90)]]  # Elevation by azimuth.
MULTIPLE_IAM_MESSAGE = "give one angle modifier: `b0`, `iam`, or the two tables of tubes."
_MIN_UNGLAZED_LOSS = 9.0  # W/m²K in the test's wind. The poorest glazed plates lose about 8.
# W/m²K. An a1 in this open interval is rare for the kind in SI, and usual in Btu/(h ft² °F).
_IP_LOSS_RANGES = {"flat_plate": (0, 1.6), "unglazed": (0, 5), None: (0.3, 1.15)}
_IP_LOSS_HINT = (
    "which looks like Btu/(h ft² °F). State `units: ip` if so, or `units: si` if it is in W/m²K, "
    "as for an evacuated collector."
)
_MIN_PLATE_ETA0B = 0.55  # With no `kind`, a lower eta0b indicates tubes.
_MIN_A5 = 100  # J/m²K. A smaller a5 is probably in kJ/m²K.
_MAX_A2 = 0.2  # W/m²K². Data sheets give a tenth of this.
_MAX_B0 = 0.5  # A flat plate's b0 is below 0.3, and its K(50°) above 0.8.
_TROPIC_LATITUDE, _NEGLIGIBLE_TILT = 23, 10  # Degrees. Below either, any azimuth is plausible.
_POLEWARD_COSINE = 0.7  # The cosine of 45°.


class Tracking(Schema):
    axis_tilt: Tilt = 0
    axis_azimuth: Azimuth = 180
    max_angle: float = Field(default=90, gt=0, le=180)


class Rows(Schema):
    """Equal rows, `pitch` m apart. `length` is measured up the slope, or is a tracker's width."""

    count: Count
    pitch: Positive
    length: Positive


class Certificate(Schema):
    """ISO 9806 parameters, referred to the mean fluid temperature.

    The beam incidence angle modifier (IAM) is biaxial (two tables), the table `iam`, or the
    coefficients `b0` and `b1`. `iam` takes precedence over the coefficients. The attributes are in
    SI units: `units: ip` is converted on loading, and so are the keys of an `InletRating`.
    """

    eta0b: PositiveFraction
    kd: float = Field(default=1, ge=0, le=2)
    a1: NonNegative
    a2: NonNegative = 0
    a3: float = Field(default=0, ge=-10, le=30)
    a4: float = Field(default=0, ge=-1, le=2)
    a5: NonNegative = 0
    a6: float = Field(default=0, ge=-0.2, le=0.5)
    a7: float = Field(default=0, ge=-0.5, le=0.5)
    a8: float = Field(default=0, ge=0, le=1e-4)
    # The wind from which a3, a6 and a7 count: 0 m/s in ISO 9806:2013, and 3 in the 2017 edition.
    wind_reference: float = Field(default=0, ge=0, le=10)
    iam: AngleTable | None = None
    b0: float = Field(default=0, ge=-1, le=2)
    b1: float = Field(default=0, ge=-3, le=3)
    iam_transversal: AngleTable | None = None
    iam_longitudinal: AngleTable | None = None
    reference_area: Literal["aperture", "gross"] | None = None
    units: Literal["si", "ip"] | None = None

    @model_validator(mode="before")
    @classmethod
    def _normalize_keys(cls, raw: Any) -> Any:
        return _normalize_certificate_keys(raw) if isinstance(raw, dict) else raw

    @model_validator(mode="after")
    def _check_biaxial_iam(self) -> Self:
        if bool(self.iam_transversal) != bool(self.iam_longitudinal):
            raise ValueError("give both `iam_transversal` and `iam_longitudinal`, or neither.")
        if self.iam_transversal and (self.iam or self.b0 or self.b1):
            raise ValueError(MULTIPLE_IAM_MESSAGE)
        return self

    @property
    def has_kd(self) -> bool:
        """Whether `kd` is set. If not, a simulation integrates it from the beam IAM."""
        return "kd" in self.model_fields_set

    @property
    def inferred_kind(self) -> Kind | None:
        """The collector kind, if the parameters determine it."""
        if self.kd == 0:
            return "concentrating"
        # The data sheet of a flat plate prints both tables too, and they are alike.
        if self.iam_transversal and self.iam_transversal != self.iam_longitudinal:
            return "tubes"
        if self.a1 + self.a3 * (TEST_WIND - self.wind_reference) >= _MIN_UNGLAZED_LOSS:
            return "unglazed"
        return None

    @property
    def has_wind_terms(self) -> bool:
        return bool(self.a3 or self.a6 or self.a7)

    @property
    def has_longwave_terms(self) -> bool:
        return bool(self.a4 or self.a7)

    def describe_ambiguities(self, kind: Kind | None) -> str:
        """Return why a calculation cannot use the parameters of a `kind` of collector, or ""."""
        return " ".join(_iter_ambiguities(self, kind or self.inferred_kind))

    def require_unambiguous(self, kind: Kind | None) -> None:
        """Raise `InputError` if a parameter's unit or convention is undetermined."""
        if ambiguities := self.describe_ambiguities(kind):
            raise InputError(f"The collector's rating is ambiguous. {ambiguities}")

    def compute_gain(
        self,
        kb: Values,
        direct: Values,
        diffuse: Values,
        *,
        wind: Values = TEST_WIND,
        net_longwave: Values = 0.0,
    ) -> Values:
        """Return the ISO 9806 terms that are independent of the fluid temperature, in W/m².

        They are η0b·(K_b·G_b + K_d·G_d) − a6·u′·G + (a4 − a7·u′)·(E_L − σ·T_a⁴), with u′ the wind
        above `wind_reference`. The steady-state heat is `compute_gain` minus `compute_loss`.
        """
        gain = compute_optical_gain(self.eta0b, kb, self.kd, direct, diffuse)
        # NaN in an input whose coefficients are 0 must not propagate.
        reduced_wind = wind - self.wind_reference if self.has_wind_terms else 0.0
        longwave = net_longwave if self.has_longwave_terms else 0.0
        gain = gain - self.a6 * reduced_wind * (direct + diffuse)
        return gain + (self.a4 - self.a7 * reduced_wind) * longwave

    def compute_loss(self, temp_excess: Values, *, wind: Values = TEST_WIND) -> Values:
        """Return (a1 + a3·u′)·ΔT + a2·ΔT² + a8·ΔT⁴ in W/m², with ΔT = `temp_excess` in K."""
        linear = self.a1 + self.a3 * (wind - self.wind_reference) if self.a3 else self.a1
        radiative = self.a8 * temp_excess * abs(temp_excess) ** 3
        return compute_heat_loss(linear, self.a2, temp_excess) + radiative

    def compute_beam_iam(
        self, aoi: Values, transversal: Values = None, longitudinal: Values = None
    ) -> Values:
        """Return K_b. A biaxial IAM needs the two projected incidence angles, in degrees."""
        if self.iam_transversal and self.iam_longitudinal:
            if transversal is None or longitudinal is None:
                raise InputError(
                    "The certificate's `iam_transversal` and `iam_longitudinal` need the sun's "
                    "angles across and along the tubes, which are not known here. Give `iam`."
                )
            transversal_iam = interpolate_iam(transversal, self.iam_transversal)
            return transversal_iam * interpolate_iam(longitudinal, self.iam_longitudinal)
        if self.iam:
            return interpolate_iam(aoi, self.iam)
        return compute_iam(aoi, self.b0, self.b1)


class Mount(Schema):
    """A field's collector kind, orientation and row geometry."""

    kind: Kind | None = None
    tilt: Tilt | None = None
    azimuth: Azimuth | None = None
    tracking: Tracking | None = None
    rows: Rows | None = None
    tubes_run: Literal["up", "across"] = "up"

    @field_validator("kind", mode="before")
    @classmethod
    def _check_kind(cls, raw: Any) -> Any:
        if raw is not None and raw not in get_args(Kind):
            raise ValueError(
                f"the kind {raw!r} is unknown. {format_suggestion(raw, get_args(Kind))}"
            )
        return raw

    @field_validator("certificate", "rating", mode="before", check_fields=False)
    @classmethod
    def _convert_inlet_keys(cls, raw: Any, info: ValidationInfo) -> Any:
        """Convert a subclass's inlet rating here, where the `kind` and the areas are known."""
        if not (isinstance(raw, dict) and raw.keys() & INLET_KEYS):
            return raw
        converted = _convert_inlet_rating(raw, info.data.get("kind"))
        has_two_areas = info.data.get("gross_area") not in (None, info.data.get("area"))
        if has_two_areas and not raw.get("reference_area"):
            raise ValueError(
                "`frta` and `frul` can refer to `area` or to `gross_area`. State `reference_area`: "
                "`gross`, as for an SRCC rating, or `aperture`."
            )
        return converted

    @model_validator(mode="after")
    def _check_orientation(self) -> Self:
        configured = {
            key for key in ("tilt", "azimuth", "tracking") if getattr(self, key) is not None
        }
        if not configured and self.effective_kind == "concentrating":
            if self.rows:
                raise ValueError("`rows` need the axis along which they lie. Give `tracking`.")
        elif configured not in ({"tilt", "azimuth"}, {"tracking"}):
            raise ValueError("give either `tilt` and `azimuth`, or `tracking`.")
        return self

    @property
    def effective_kind(self) -> Kind | None:
        """The configured kind, or else the one inferred from a certificate."""
        return self.kind

    @property
    def is_dual_axis(self) -> bool:
        """Whether no mount is configured, which implies a two-axis tracking concentrator."""
        return self.tracking is None and self.tilt is None

    @model_validator(mode="after")
    def _check_row_pitch(self) -> Self:
        if self.rows and self.rows.count > 1:
            footprint = self.rows.length * cosd(self.tilt or 0)
            if self.rows.pitch < footprint - 1e-9:
                raise ValueError(
                    f"the rows overlap: each covers {footprint:.3g} m of ground, and their `pitch` "
                    f"is {self.rows.pitch:g} m. The pitch runs from one row's front to the next "
                    "one's, and `length` is measured up the slope, or across a tracker."
                )
        return self

    def compute_unshaded_fraction(
        self, horizon: Horizon | None, zenith: Array, solar_azimuth: Array, rotation: Values = None
    ) -> Array:
        """Return the fraction of the field that is not shaded by its rows or the `horizon`.

        `rotation` is a tracker's angle, right-handed about its axis as in pvlib.
        """
        unshaded = np.ones(np.shape(zenith))
        if self.rows:
            projected_zenith, tilt = self._project_across_rows(zenith, solar_azimuth, rotation)
            gcr = self.rows.length / self.rows.pitch
            by_rows = compute_field_unshaded_fraction(self.rows.count, gcr, projected_zenith, tilt)
            unshaded = np.where(zenith < 90, by_rows, 1.0)
        if horizon:
            return unshaded * (is_above_horizon(horizon, zenith, solar_azimuth) | (zenith >= 90))
        return unshaded

    def _project_across_rows(
        self, zenith: Array, solar_azimuth: Array, rotation: Values
    ) -> tuple[Array, Values]:
        """Return the solar zenith and the row tilt, projected on the plane normal to the rows."""
        if axis := self.tracking:
            projected = compute_projected_zenith(
                zenith, solar_azimuth, axis.axis_tilt, axis.axis_azimuth
            )
            return projected, rotation
        row_azimuth = (self.azimuth or 0) - 90
        return compute_projected_zenith(zenith, solar_azimuth, 0, row_azimuth), self.tilt

    def compute_tube_angles(
        self, zenith: Array, solar_azimuth: Array, rotation: Values = None
    ) -> tuple[Array, Array]:
        """Return the transversal and longitudinal incidence angles, in degrees.

        On a tracker, tubes and troughs are parallel to its axis.
        """
        if self.is_dual_axis:
            return np.zeros_like(zenith), np.zeros_like(zenith)
        if axis := self.tracking:
            return compute_tracker_tube_angles(
                axis.axis_tilt, axis.axis_azimuth, rotation, zenith, solar_azimuth
            )
        horizontal, up_slope = compute_tube_angles(self.tilt, self.azimuth, zenith, solar_azimuth)
        return (horizontal, up_slope) if self.tubes_run == "up" else (up_slope, horizontal)


class Collector(Mount):
    area: Positive
    gross_area: Positive | None = None
    tau_alpha: PositiveFraction = 0.8645
    certificate: Certificate | None = None

    @field_validator("certificate")
    @classmethod
    def _set_concentrator_kd(
        cls, certificate: Certificate | None, info: ValidationInfo
    ) -> Certificate | None:
        if certificate and not certificate.has_kd and info.data.get("kind") == "concentrating":
            return certificate.changed(kd=0)
        return certificate

    @field_validator("certificate")
    @classmethod
    def _convert_to_aperture(
        cls, certificate: Certificate | None, info: ValidationInfo
    ) -> Certificate | None:
        """Refer a certificate on `gross_area` to `area`, by which a log's heat is divided."""
        area, gross_area = info.data.get("area"), info.data.get("gross_area")
        is_gross = certificate and certificate.reference_area == "gross"
        if not (certificate and is_gross and area and gross_area) or area == gross_area:
            return certificate
        keys = _AREA_SPECIFIC_KEYS & certificate.model_fields_set
        scaled = {key: getattr(certificate, key) * gross_area / area for key in keys}
        return certificate.changed(**scaled, reference_area="aperture")

    @property
    def unambiguous_certificate(self) -> Certificate | None:
        """The certificate if a calculation can use it, for those in which it is optional."""
        if self.certificate and not self.certificate.describe_ambiguities(self.kind):
            return self.certificate
        return None

    @property
    def effective_kind(self) -> Kind | None:
        return self.kind or (self.certificate.inferred_kind if self.certificate else None)


def check_certificate(
    certificate: Certificate, kind: Kind | None, *, kd: str, a5: str, is_dual_axis: bool = False
) -> list[Diagnostic]:
    """Warn of sparse tables and missing parameters. `kd` and `a5` describe the defaults."""
    summary = "An angle table of the certificate has too few angles to show its shape."
    diagnostics = [
        Diagnostic("certificate_implausible", message, summary)
        for message in _iter_sparse_tables(certificate)
    ]
    if missing := list(_iter_missing_parameters(certificate, kind, kd, a5, is_dual_axis)):
        message = (
            f"The certificate gives {'; '.join(missing)}. Copy each from the data sheet, or state "
            "the assumed value to confirm it."
        )
        summary = "The certificate omits some parameters, so default values are assumed."
        diagnostics.append(Diagnostic("certificate_incomplete", message, summary, "info"))
    return diagnostics


def check_azimuth(mount: Mount, latitude: float) -> list[Diagnostic]:
    """Warn if a tilted collector faces the pole, as when azimuth is measured from south."""
    is_exempt = abs(latitude) <= _TROPIC_LATITUDE or (mount.tilt or 0) <= _NEGLIGIBLE_TILT
    if is_exempt or mount.azimuth is None:
        return []
    if latitude * cosd(mount.azimuth) <= _POLEWARD_COSINE * abs(latitude):
        return []
    summary = f"With an azimuth of {mount.azimuth:g}° the collector faces away from the sun."
    return [Diagnostic("azimuth_poleward", f"{summary} North is 0, and south is 180.", summary)]


def _iter_missing_parameters(
    certificate: Certificate, kind: Kind | None, kd: str, a5: str, is_dual_axis: bool
) -> Iterator[str]:
    configured = certificate.model_fields_set
    has_modifier = certificate.iam or certificate.iam_transversal or configured & {"b0", "b1"}
    if not has_modifier and not is_dual_axis:
        yield "no angle modifier (`iam` or `b0`), so it is taken as 1 at every angle (b0 = 0)"
    if "kd" not in configured and kind != "concentrating":
        yield f"no `kd`, so it is {kd}"
    if kind == "unglazed":
        if not configured & {"a3", "a6"}:
            yield "no wind term (`a3` or `a6`), so both are taken as 0"
    elif not configured & {"a2", "a8"}:
        yield "no `a2`, so it is taken as 0"
    if "a5" not in configured:
        yield f"no `a5`, so it is {a5}"


def _iter_ambiguities(certificate: Certificate, kind: Kind | None) -> Iterator[str]:
    if certificate.has_wind_terms and "wind_reference" not in certificate.model_fields_set:
        yield (
            "Its wind terms need `wind_reference`: 3 (m/s) for a data sheet to ISO 9806:2017, or 0 "
            "for one to ISO 9806:2013."
        )
    low, high = _IP_LOSS_RANGES.get(kind, (0, 0))
    is_identified = kind or certificate.eta0b >= _MIN_PLATE_ETA0B
    has_si_terms = certificate.units or certificate.has_wind_terms
    if low < certificate.a1 < high and is_identified and not has_si_terms:
        yield f"a1 is {certificate.a1:g}, {_IP_LOSS_HINT}"
    if 0 < certificate.a5 < _MIN_A5:
        yield f"a5 is {certificate.a5:g} J/m²K. If the data sheet gives kJ, multiply it by 1000."
    if certificate.a2 > _MAX_A2 and kind != "unglazed":
        yield f"a2 is {certificate.a2:g} W/m²K², far above any data sheet's. Is it `a1`?"
    if certificate.iam or certificate.b1:  # b0 is then unused, or collinear with b1.
        return
    if certificate.b0 > _MAX_B0 and kind != "concentrating":
        yield (
            f"b0 is {certificate.b0:g}, far above the usual 0.1 to 0.2. If it is the data sheet's "
            f"K(50°), write `iam: {{50: {certificate.b0:g}}}`."
        )
    if certificate.b0 < 0 and kind in ("flat_plate", None):
        yield (
            f"b0 is {certificate.b0:g}, so the modifier rises with the angle. It is "
            "1 − b0·(1/cos θ − 1): a data sheet that writes 1 + b0·(…) has the other sign. If "
            "it does rise, state `kind: tubes`, or give the table `iam`."
        )


def _iter_sparse_tables(certificate: Certificate) -> Iterator[str]:
    for name in ("iam", "iam_transversal", "iam_longitudinal"):
        table = getattr(certificate, name)
        if table and is_sparse_iam_table(table) and max(table.values()) > 1:
            yield (
                f"`{name}` rises above 1, where no usual curve applies, and has too few angles to "
                "show its shape. Straight lines join them. Give a value every 10°."
            )
