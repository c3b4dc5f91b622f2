"""ISO 9806 collector models: the shared terms, and the steady and quasi-dynamic fits."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator

from collectorlab.errors import Diagnostic, InputError, NotEnoughData
from collectorlab.logs.derived import COARSE_STEP
from collectorlab.logs.time_axis import compute_median_step, is_after_gap
from collectorlab.models.base import Model, Options, Readings, Solution
from collectorlab.models.blocks import (
    add_temperature_columns,
    compute_period_starts,
    find_rejections,
)
from collectorlab.models.optimization import LeastSquaresProblem, fit_by_backward_elimination
from collectorlab.models.parameters import (
    TRANSVERSAL_IAM_ANGLES,
    ParameterSpec,
    check_parameter_names,
    constrain_specs,
    get_parameter_specs,
)
from collectorlab.models.sensor_bias import list_sensor_biases
from collectorlab.models.shading import apply_shade_map
from collectorlab.physics.collector import (
    compute_heat_loss,
    compute_iam,
    compute_net_longwave,
    compute_optical_gain,
    compute_temp_excess,
    compute_unshaded_fraction,
    solve_outlet_temperature,
)
from collectorlab.physics.common import Array, Values
from collectorlab.physics.solar_position import compute_projected_zenith
from collectorlab.schemas.collector import Certificate
from collectorlab.schemas.fit import AngleTables, Fit

_LOOKUP_ANGLES = np.arange(91.0)
_IAM_TABLE_ANGLES = np.arange(0.0, 91, 5)

_PIPE_TIME_CONSTANT = 4 * 3600.0  # s, for the cooling of a full, insulated pipe.
_OUTLET_ITERATIONS = 3  # The fluid's cp depends weakly on the outlet temperature.
_MIN_TEMP, _MAX_TEMP = -60, 600  # °C, for evaluating cp.

COARSE_SAMPLING = Diagnostic(
    "sampling_coarse",
    "The rows are too far apart to identify the heat capacity a5. Log every minute.",
    "The readings are too far apart to show how fast the collector warms up.",
)
_DEFAULT_CAPACITY = get_parameter_specs(["a5"], None)["a5"].default
_DEFAULT_LOSS_COEFFICIENT = 3.0  # W/m²K
_MIN_WARM_UP = 900.0  # s
_WARM_UP_TURNOVER = 20_000.0  # J/m²K: two to three times a typical collector's heat capacity.

_MIN_PERIOD_COUNT = 2
# K. Over a smaller range, the outlet's noise enters both ΔT and the heat, and mimics a slope.
_MIN_EXCESS_SPAN = 2.0

# Maps columns and parameters, by name, to the heat with shape (rows, parameter sets).
HeatEquation = Callable[[dict[str, Array], dict[str, Array]], Array]


@dataclass(frozen=True)
class AveragingBlocks:
    """Readings in test periods, with ΔT as the column `excess` and dT_m/dt as `warming`."""

    readings: Readings
    starts: Array
    log_unix_time: Array

    @property
    def sizes(self) -> Array:
        return np.diff(self.starts, append=len(self.readings))

    def compute_means(self, name: str) -> Array:
        """Return a column's mean in each block."""
        return np.add.reduceat(self.readings[name], self.starts) / self.sizes

    def fit_equation(self, equation: HeatEquation, specs: dict[str, ParameterSpec]) -> Solution:
        """Fit the parameters in `specs` to the block means of `equation`."""
        problem = self._build_problem(equation, specs)
        biased_problems = (
            (
                sensor,
                replace(self, readings=bias.apply_to(self.readings))._build_problem(
                    equation, specs
                ),
            )
            for sensor, bias in list_sensor_biases(self.readings.rig, list(specs)).items()
        )
        estimates, _, uncertainty = fit_by_backward_elimination(problem, biased_problems)
        diagnostics = [COARSE_SAMPLING] if "a5" in specs and "a5" in problem.undersampled else []
        return Solution(estimates, self.readings, diagnostics=diagnostics, uncertainty=uncertainty)

    def _build_problem(
        self, equation: HeatEquation, specs: dict[str, ParameterSpec]
    ) -> LeastSquaresProblem:
        columns = {name: values[:, None] for name, values in self.readings.columns.items()}

        def predict_heat(parameters: dict[str, Array], _: Array) -> Array:
            return np.add.reduceat(equation(columns, parameters), self.starts) / self.sizes[:, None]

        rig = self.readings.rig
        is_one_point = np.ptp(self.compute_means("excess")) < _MIN_EXCESS_SPAN
        loss_names = ("a1", "a2", "a8") if is_one_point else ()
        return LeastSquaresProblem(
            model=predict_heat,
            specs=specs,
            heat=self.compute_means("heat"),
            unix_time=np.add.reduceat(self.readings.seconds, self.starts) / self.sizes,
            longitude=rig.site.longitude,
            drift_basis=np.empty((len(self.starts), 0)),
            undersampled=(
                *loss_names,
                *list_undersampled_parameters(
                    self.log_unix_time, self.readings.rate(self.readings["temp_out"])
                ),
            ),
        )


class Steady(Model):
    """ISO 9806's steady-state model, q = η0·G − a1·ΔT − a2·ΔT², fitted on steady blocks."""

    name = "steady"
    constants = ("eta0hem", "a1", "a2")
    has_kinds = True

    def select_parameters(self, readings: Readings, options: Options) -> dict[str, ParameterSpec]:
        """Return the specs of the parameters to fit under `options`, with η0 last."""
        if options.kind == "concentrating":
            raise InputError(
                "The steady model takes the global irradiance, and a concentrating collector "
                "uses the beam alone. Fit the `dynamic` or the `quasi-dynamic` model."
            )
        specs = get_parameter_specs(
            list(self.constants), readings.rig.collector.certificate, options.kind
        )
        return constrain_specs(specs, options.fixed, options.free)

    def fit(self, readings: Readings, rows: Array, options: Options) -> Solution:
        specs = self.select_parameters(readings, options)
        blocks = _build_blocks(readings, rows, self.name, len(specs))
        return blocks.fit_equation(compute_steady_heat, specs)

    def outlet(self, drivers: Readings, fitted: Fit) -> Array:
        def compute_heat(temp_out: Array) -> Array:
            excess = compute_temp_excess("av", drivers["temp_in"], temp_out, drivers["temp_air"])
            return compute_steady_heat(drivers.columns | {"excess": excess}, fitted.values)

        return solve_outlet_temperature(compute_heat, drivers.rate, drivers["temp_in"])

    def rating(self, fitted: Fit) -> dict[str, float]:
        values = fitted.values
        return {"eta0b": values["eta0hem"], "a1": values["a1"], "a2": values["a2"]}


class Iso9806Model(Model):
    """Base of the models with beam and diffuse irradiance, an IAM and a heat capacity."""

    constants = ("eta0b", "kd", "b0", "a1", "a2", "a5")
    has_kinds = True
    has_memory = True
    models_shade = True

    def inputs(self, options: Options) -> list[str]:
        names = ["poa_direct", "poa_diffuse"]
        if options.wind:
            names.append("wind_speed")
        if options.longwave:
            names.append("longwave")
        return names

    def select_parameters(self, readings: Readings, options: Options) -> dict[str, ParameterSpec]:
        """Return the specs of the parameters to fit under `options`, with η0 last."""
        collector = readings.rig.collector
        names = [*self.constants, *_list_kind_parameters(options)]
        if options.wind:
            names.append("a3")
        if self.follows_fluid and options.nodes > 1:
            names += ["lag", "pipes"] if options.kind == "tubes" else ["b1", "lag", "pipes"]
        if options.shade:  # Identifiable only from pump starts, which other fits exclude.
            names.append("casing")
        if self.follows_fluid and collector.tracking and not (collector.rows or options.shade):
            names.append("gcr")
        if options.angle_tables:
            names = [name for name in names if name not in ("b0", "b1", *TRANSVERSAL_IAM_ANGLES)]
        extra_names = ["a3", "a4", "a6", "a8"] + ["b1"] * (options.kind != "tubes")
        check_parameter_names([*options.fixed, *options.free], dict.fromkeys(names + extra_names))
        # An extra term that is fixed at 0 is omitted, so that its input is not required.
        fixed = {name: value for name, value in options.fixed.items() if value or name in names}
        specs = get_parameter_specs(
            [*names, *fixed, *options.free], collector.certificate, options.kind
        )
        return constrain_specs(specs, fixed, options.free)

    def rating(self, fitted: Fit) -> dict[str, Any]:
        rating: dict[str, Any] = {
            name: value for name, value in fitted.values.items() if name in Certificate.model_fields
        }
        if fitted.kind != "unglazed":
            # Wind has little effect under glazing, so a3 is folded into a1 at the mean wind speed.
            rating["a1"] += rating.pop("a3", 0) * fitted.conditions.get("wind_speed", 0)
        rating["a5"] += fitted.values.get("casing", 0)
        if tables := _tabulate_iam(fitted):
            rating.pop("b0", None)
            rating |= tables.model_dump(exclude_none=True)
        return rating

    def check(self, fitted: Fit) -> None:
        required = set(self.constants)
        if fitted.angle_tables:
            required.remove("b0")
        elif fitted.kind == "tubes":
            required |= TRANSVERSAL_IAM_ANGLES.keys()
        if missing := sorted(required - fitted.parameters.keys()):
            raise InputError(f"a {self.name} fit needs {', '.join(missing)} in its `parameters`.")
        if has_biaxial_iam(fitted.values) and (fitted.kind != "tubes" or fitted.angle_tables):
            raise InputError("a fitted K_T needs the `kind` tubes, and no `angle_tables`.")
        if fitted.values["a5"] <= 0 or fitted.values.get("pipes", 0) >= 1:
            raise InputError("a5 must be above 0, and `pipes` below 1.")


class QuasiDynamic(Iso9806Model):
    """ISO 9806's quasi-dynamic model: one node at the mean temperature, fitted on blocks."""

    name = "quasi-dynamic"

    def fit(self, readings: Readings, rows: Array, options: Options) -> Solution:
        specs = self.select_parameters(readings, options)
        blocks = _build_blocks(readings, rows, self.name, len(specs))
        return blocks.fit_equation(compute_quasi_dynamic_heat, specs)

    def outlet(self, drivers: Readings, fitted: Fit) -> Array:
        shaded_inputs = apply_shade_map(drivers, fitted.shade)

        def compute_outlet(capacity_rate: Array) -> Array:
            # The node is at the mean of inlet and outlet, which doubles the capacity rate.
            temp_mean = simulate_outlet(shaded_inputs, 2 * capacity_rate, fitted.values)[:, 0]
            return 2 * temp_mean - drivers["temp_in"]

        return iterate_outlet(drivers, compute_outlet)


def add_iam_columns(readings: Readings, options: Options) -> Readings:
    """Add the inputs of the incidence angle modifier: tube angles, or the tabulated K_b."""
    angles: dict[str, Array] = {}
    if options.kind == "tubes":
        transversal, longitudinal = readings.rig.collector.compute_tube_angles(
            readings["solar_zenith"],
            readings["solar_azimuth"],
            readings.columns.get("tracker_angle"),
        )
        angles = {"across": transversal, "along": longitudinal}
    if options.angle_tables:
        certificate = Certificate(eta0b=1, a1=0, **options.angle_tables.model_dump())
        kb = certificate.compute_beam_iam(readings["aoi"], *angles.values())
        return readings.with_columns(tabled_kb=kb)
    return readings.with_columns(**angles)


def compute_beam_iam(columns: dict[str, Array], parameters: dict) -> Array:
    """Return the beam incidence angle modifier K_b, with shape (rows, parameter sets)."""
    if "b0" not in parameters:
        return columns["tabled_kb"]
    if has_biaxial_iam(parameters):
        longitudinal = compute_iam(columns["along"], parameters["b0"])
        return _interpolate_transversal_iam(columns["across"][:, 0], parameters) * longitudinal
    return compute_iam(columns["aoi"], parameters["b0"], parameters.get("b1", 0))


def has_biaxial_iam(parameters: dict) -> bool:
    """Return whether `parameters` includes a fitted transversal IAM, K_T."""
    return TRANSVERSAL_IAM_ANGLES.keys() <= parameters.keys()


def _interpolate_transversal_iam(transversal: Array, parameters: dict) -> Array:
    """Interpolate K_T by PCHIP through the fitted values, 1 with zero slope at 0°, and 0 at 90°."""
    angles = [0, *TRANSVERSAL_IAM_ANGLES.values(), 90]
    values = np.broadcast_arrays(
        np.ones(1), *(parameters[name] for name in TRANSVERSAL_IAM_ANGLES), 0.0
    )
    interpolator = PchipInterpolator([-angles[1], *angles], [values[1], *values])
    # A lookup table at whole degrees is much faster than evaluating the cubic at each row.
    curves = interpolator(_LOOKUP_ANGLES).T.clip(0)
    return np.column_stack([np.interp(transversal, _LOOKUP_ANGLES, curve) for curve in curves])


def _tabulate_iam(fitted: Fit) -> AngleTables | None:
    """Return a fit's IAM as certificate tables, or None if b0 and b1 describe it."""
    if not has_biaxial_iam(fitted.values):
        return fitted.angle_tables

    def to_table(values: Array) -> dict[float, float]:
        return dict(zip(_IAM_TABLE_ANGLES.tolist(), values.tolist(), strict=True))

    return AngleTables(
        iam_transversal=to_table(
            _interpolate_transversal_iam(_IAM_TABLE_ANGLES, fitted.values)[:, 0]
        ),
        iam_longitudinal=to_table(compute_iam(_IAM_TABLE_ANGLES, fitted.values["b0"])),
    )


def _list_kind_parameters(options: Options) -> list[str]:
    if options.kind == "tubes":
        return list(TRANSVERSAL_IAM_ANGLES)
    if options.kind == "concentrating":
        return ["a8", "b1"]
    weather_terms = {"a6": options.kind == "unglazed" and options.wind, "a4": options.longwave}
    return [name for name, is_logged in weather_terms.items() if is_logged]


def simulate_outlet(
    drivers: Readings,
    capacity_rate: Array,
    parameters: dict,
    drift: Values = 1.0,
    node_count: int = 1,
) -> Array:
    """Simulate the outlet in °C of mixed nodes in series, with shape (rows, parameter sets)."""
    # Numba is slow to import.
    from collectorlab.physics.transient import CollectorInputs, simulate_outlet_temperature

    columns = {name: values[:, None] for name, values in drivers.columns.items()}
    node_inputs = CollectorInputs(
        seconds=drivers.seconds,
        is_restart=is_after_gap(drivers.seconds),
        temp_in=drivers["temp_in"],
        temp_air=drivers["temp_air"],
        capacity_rate=capacity_rate,
    )
    unshaded = compute_tracker_unshaded_fraction(drivers, parameters)
    columns["poa_direct"] = columns["poa_direct"] * unshaded
    return simulate_outlet_temperature(
        node_inputs,
        gain=compute_zero_loss_gain(columns, parameters, drift),
        a1=compute_linear_loss_coefficient(columns, parameters),
        a2=parameters["a2"],
        a5=parameters["a5"],
        a8=parameters.get("a8", 0),
        lag=parameters.get("lag", 0),
        pipes=parameters.get("pipes", 0),
        casing=parameters.get("casing", 0),
        # Modelling pump starts requires the pipes to cool overnight.
        pipe_cooling=1 / _PIPE_TIME_CONSTANT if "casing" in parameters else 0,
        nodes=node_count,
    )


def compute_zero_loss_gain(
    columns: dict[str, Array], parameters: dict, drift: Values = 1.0
) -> Array:
    """Return the heat in W/m² at ΔT = 0. Each array in `columns` has shape (rows, 1)."""
    eta0b = parameters["eta0b"] * (drift[:, None] if np.ndim(drift) == 1 else drift)
    direct, diffuse = columns["poa_direct"], columns["poa_diffuse"]
    kb = compute_beam_iam(columns, parameters)
    heat = compute_optical_gain(eta0b, kb, parameters["kd"], direct, diffuse)
    if "a6" in parameters and "wind_speed" in columns:
        heat = heat - parameters["a6"] * columns["wind_speed"] * (direct + diffuse)
    if "focus" in columns:
        heat = heat * columns["focus"]
    if "a4" in parameters and "longwave" in columns:
        net_longwave = compute_net_longwave(columns["longwave"], columns["temp_air"])
        heat = heat + parameters["a4"] * net_longwave
    return heat


def compute_linear_loss_coefficient(columns: dict[str, Array], parameters: dict) -> Values:
    """Return a1 + a3·u in W/m²K."""
    if "a3" in parameters and "wind_speed" in columns:
        return parameters["a1"] + parameters["a3"] * columns["wind_speed"]
    return parameters["a1"]


def compute_tracker_unshaded_fraction(drivers: Readings, parameters: dict) -> Values:
    """Return the unshaded fraction of trackers for a fitted `gcr`, or 1 if the rig has `rows`."""
    collector = drivers.rig.collector
    if "gcr" not in parameters or not (axis := collector.tracking) or collector.rows:
        return 1.0
    projected_angle = compute_projected_zenith(
        drivers["solar_zenith"], drivers["solar_azimuth"], axis.axis_tilt, axis.axis_azimuth
    )
    return compute_unshaded_fraction(
        parameters["gcr"], projected_angle[:, None], drivers["tracker_angle"][:, None]
    )


def iterate_outlet(drivers: Readings, outlet_function: Callable[[Array], Array]) -> Array:
    """Solve `temp_out = outlet_function(ṁ·cp(temp_out)/A)` by fixed-point iteration."""
    temp_out = drivers["temp_in"]
    for _ in range(_OUTLET_ITERATIONS):
        temp_out = outlet_function(drivers.rate(np.clip(temp_out, _MIN_TEMP, _MAX_TEMP)))
    return temp_out


def list_undersampled_parameters(unix_time: Array, capacity_rate: Array) -> tuple[str, ...]:
    """List the parameters that a time step far above the transit time cannot identify."""
    transit_time = _DEFAULT_CAPACITY / max(float(np.median(capacity_rate)), 1e-9)
    is_coarse = compute_median_step(unix_time) > max(COARSE_STEP, 2 * transit_time)
    return ("a5", "lag", "pipes", "casing") if is_coarse else ()


def flag_warm_up(unix_time: Array, capacity_rate: Array) -> Array:
    """Mask the rows after each gap that still depend on the assumed initial state.

    The warm-up lasts 15 minutes, and until ∫(ṁ·cp/A + U)·dt reaches `_WARM_UP_TURNOVER`.
    """
    start = np.maximum.accumulate(np.where(is_after_gap(unix_time), np.arange(len(unix_time)), 0))
    turnover = np.cumsum(
        (capacity_rate + _DEFAULT_LOSS_COEFFICIENT) * np.diff(unix_time, prepend=unix_time[:1])
    )
    is_early = unix_time - unix_time[start] < _MIN_WARM_UP
    return is_early | (turnover - turnover[start] < _WARM_UP_TURNOVER)


def _build_blocks(
    readings: Readings, rows: Array, model: str, parameter_count: int
) -> AveragingBlocks:
    """Return the periods of `rows` that meet the rig's `test_criteria`, or else the relaxed set."""
    criteria = readings.rig.test_criteria.resolve_thresholds(model)
    readings = add_temperature_columns(readings)
    rows = rows & readings.is_complete(["warming"])
    reasons = find_rejections(readings, rows, criteria)
    accepted, period_starts = (
        reasons.index[reasons == ""],
        compute_period_starts(readings, criteria),
    )
    rows = rows & np.isin(period_starts, accepted)
    if len(accepted) < _MIN_PERIOD_COUNT or rows.sum() <= parameter_count:
        counts = reasons[reasons != ""].value_counts().items()
        rejected = ", ".join(
            f"{n} by `{name}: {getattr(criteria, str(name)):g}`" for name, n in counts
        )
        raise NotEnoughData(
            f"The {model} model needs {_MIN_PERIOD_COUNT} periods of {criteria.period_minutes:g} "
            f"minutes with over {parameter_count} rows in all, and the log has {len(accepted)}. "
            f"Rejected: {rejected or 'none'}. Log for longer, change the rig's `test_criteria`, or "
            "fit the `dynamic` model, which uses every row."
        )
    starts = np.unique(period_starts[rows], return_index=True)[1]
    if len(starts) <= parameter_count:  # Split the periods, or no residual estimates the noise.
        splits = np.linspace(0, rows.sum(), 2 * parameter_count, endpoint=False)
        starts = np.unique(splits.astype(int))
    return AveragingBlocks(readings.rows(rows), starts, readings.seconds)


def compute_steady_heat(columns: dict[str, Array], parameters: dict) -> Array:
    loss = compute_heat_loss(parameters["a1"], parameters["a2"], columns["excess"])
    return parameters["eta0hem"] * columns["poa_global"] - loss


def compute_quasi_dynamic_heat(columns: dict[str, Array], parameters: dict[str, Array]) -> Array:
    excess = columns["excess"]
    loss = compute_heat_loss(
        compute_linear_loss_coefficient(columns, parameters), parameters["a2"], excess
    )
    radiative_loss = parameters.get("a8", 0) * excess * abs(excess) ** 3
    stored = parameters["a5"] * columns["warming"]
    return compute_zero_loss_gain(columns, parameters) - loss - radiative_loss - stored
