"""The sources' published values, recomputed from the inputs that they state."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special

from collectorlab.analysis.orc_sizing import solve_expander_efficiency
from collectorlab.analysis.trough_test import compute_siphon_velocity
from collectorlab.physics.collector import Rating, compute_thermistor_temperature
from collectorlab.physics.common import BTU, DAY, FOOT, GALLON, HOUR, INCH
from collectorlab.physics.fluids import interpolate_fluid_properties
from collectorlab.physics.rankine import solve_cycle
from collectorlab.physics.solar_position import compute_solar_hour
from collectorlab.physics.trough import (
    compute_arc_length,
    compute_concentration_ratio,
    compute_focal_length,
)

type TableReader = Callable[[str], pd.DataFrame]
# By id: the computed value (NaN if its inputs are unpublished), and the method or the cause.
type Checks = dict[str, tuple[float, str]]

_TUCSON_LONGITUDE, _TUCSON_OFFSET = -110.95, "-07:00"
# From the test report KTB 2007-07-ag-k2-en, on the aperture area and the mean temperature.
_SUNMAXX_30 = Rating(0.734, 1.529, 0.0166, area=2.791)
_SUNMAXX_10 = Rating(0.734, 1.529, 0.0166, area=0.936)
_CALPOLY_HEAT_CAPACITY = 4210.0  # J/kg K

_CONVERSION = "A conversion of units."
_RATED_CURVE = "From the rated curve."
_NO_LOG = "The test's log was not published."


def _compute_solar_noon(day: str) -> float:
    """Return Tucson's solar noon on `day`, in minutes after midnight on the local clock."""
    unix_time = np.array([pd.Timestamp(f"{day} 12:00{_TUCSON_OFFSET}").timestamp()])
    return float(720 - 60 * compute_solar_hour(unix_time, _TUCSON_LONGITUDE)[0])


def _infer_measured_std(f_tests: pd.DataFrame, day: int) -> float:
    """Return the standard deviation of the heat measured on `day`, from Arizona's Table 8.

    Each row's F allows two candidates, above and below its model's; the true one recurs.
    """
    rows = f_tests[f_tests["day_predicted"] == day]
    candidates = rows[["sd"]].to_numpy() * rows[["f"]].to_numpy() ** [0.5, -0.5]
    best = min(candidates.flat, key=lambda std: abs(candidates - std).min(axis=1).sum())
    nearest = abs(candidates - best).argmin(axis=1)
    return float(candidates[np.arange(len(rows)), nearest].mean())


def _compute_f_ratio(*stds: float) -> float:
    return (max(stds) / min(stds)) ** 2


def _check_arizona(read_table: TableReader) -> Checks:
    power = 0.1234 * 4178.4 * 40
    annual, local_fits = read_table("arizona_tracking").iloc[-1], read_table("arizona_local_fits")
    f_tests, bisected = read_table("arizona_f_tests"), read_table("arizona_bisected")
    october_8, october_13 = (_infer_measured_std(f_tests, day) for day in (20111008, 20111013))
    afternoon = bisected.loc[bisected["rows_fitted"] == "Afternoon", "sd"].iloc[0]
    training_days = pd.to_datetime(read_table("arizona_regressions")["day_fitted"].astype(str))
    noon_note = "Solar noon by NREL's algorithm, at 110.95° W."
    column_means = {
        f"az_{column}": (values.mean(), "The mean of a column of Appendix D.")
        for column, values in local_fits.filter(regex="^(slope|intercept)_").items()
    }
    return column_means | {
        "az_heating_power": (
            power / 1000,
            "The study multiplies by 313.15 K, which is 40 °C as a temperature and not as a rise.",
        ),
        "az_array_area": (
            power * DAY / (902 * BTU),
            "It inherits the heating power, which is 7.8 times too large.",
        ),
        "az_rated_power": (34_200 * BTU / DAY, _CONVERSION),
        "az_fixed_of_one_axis": (
            100 * annual["fixed"] / annual["one_axis"],
            "From Table 1's annual row.",
        ),
        "az_fixed_of_two_axis": (
            100 * annual["fixed"] / annual["two_axis"],
            "The text quotes the fraction of one-axis tracking; Table 1 itself has it right.",
        ),
        "az_noon_oct_8": (_compute_solar_noon("2011-10-08"), noon_note),
        "az_noon_oct_14": (_compute_solar_noon("2011-10-14"), noon_note),
        "az_noon_bisected": (
            _compute_solar_noon("2011-10-08"),
            "The study itself has 12:11 for this day elsewhere.",
        ),
        "az_absorbed_min": (
            local_fits["absorbed"].min(),
            "703 W/m² seems to be the irradiance G: times the study's (τα) of 0.8645, it gives "
            "Appendix D's lowest S.",
        ),
        "az_absorbed_mean": (local_fits["absorbed"].mean(), "The mean of a column of Appendix D."),
        "az_days_apart": (
            (training_days.max() - training_days.min()).days,
            "From 22 August to 8 October.",
        ),
        "az_f_critical": (
            special.fdtri(240, 240, 0.975),
            "The published value is the one-tailed one.",
        ),
        "az_f_between_days": (
            _compute_f_ratio(october_8, october_13),
            "The two rows of Table 8 that name 22 August fit the standard deviation of 2 August "
            "instead, and seem mislabelled.",
        ),
        "az_f_afternoon": (
            _compute_f_ratio(afternoon, october_8),
            "The published F fits the standard deviation of 22 August, so the half days seem to "
            "have been scored on that day.",
        ),
        "az_fr_oct_8": (
            np.nan,
            f"{_NO_LOG} A heat removal factor cannot exceed 1, but this coefficient refers to "
            "the horizontal irradiance, and the tilted plate received more.",
        ),
        "az_rating_slope": (5.162 * HOUR / BTU * FOOT**2 / 1.8, _CONVERSION),
    }


def _check_ohio_field(sky: str, irradiance: float) -> Checks:
    panel_power = _SUNMAXX_30.compute_power(irradiance, 40)
    panel_count = round(16_000 / panel_power)
    return {
        f"oh_panel_{sky}": (panel_power, _RATED_CURVE),
        f"oh_tubes_{sky}": (30 * panel_count, "The nearest whole number of panels for 16 kW."),
        f"oh_aperture_{sky}": (_SUNMAXX_30.area * panel_count, "At 2.791 m² a panel."),
        f"oh_gross_{sky}": (
            4.901 * panel_count,
            "At the test report's 4.901 m² a panel. The study's figure comes to about 5.5 m² a "
            "panel, and it does not say whether that includes space between them.",
        ),
    }


def _check_ohio() -> Checks:
    ideal_cycle = solve_cycle("Isobutane", 90, 15)
    expander = solve_expander_efficiency(
        lambda expander: solve_cycle("Isobutane", 90, 15, expander, 0.8).efficiency, 0.126
    )
    fields = _check_ohio_field("sunny", 1000) | _check_ohio_field("cloudy", 400)
    return fields | {
        "oh_home_power": (936 / 730, "Over a mean month of 730 hours."),
        "oh_october_irradiance": (3.5 / 8, "The day's irradiation over its hours."),
        "oh_pressure_high": (ideal_cycle.pressure_high, "By CoolProp."),
        "oh_pressure_low": (
            ideal_cycle.pressure_low,
            "By CoolProp. The published digit is truncated and not rounded.",
        ),
        "oh_cycle_efficiency": (
            np.nan,
            "It is quoted from a simulation whose inputs are not given. An isentropic expander "
            f"and pump give {100 * ideal_cycle.efficiency:.1f} %. With a pump of 0.8 and no "
            f"generator loss, it needs an expander of {expander:.2f}.",
        ),
        "oh_heat_needed": (2 / 0.126, "The power over the efficiency."),
        "oh_efficiency_nov_8": (np.nan, _NO_LOG),
        "oh_efficiency_nov_9": (np.nan, _NO_LOG),
        "oh_thermistor": (
            float(compute_thermistor_temperature(5000, 1.285e-3, 2.362e-4, 9.285e-8)),
            "By Steinhart–Hart, with the data sheet's constants.",
        ),
    }


def _check_test_report(read_table: TableReader) -> Checks:
    points, readings = read_table("fraunhofer_points"), read_table("fraunhofer_stagnation")
    refitted = Rating.from_points(
        points["poa_global"], points["temp_excess"], points["efficiency"], _SUNMAXX_10.area
    )
    refit_note = (
        "Unweighted least squares on the published points; the report does not state its weights. "
        "The two curves lie within about 0.01, inside the report's uncertainty of 0.02."
    )
    reduced_temp = (readings["temp_absorber"] - readings["temp_air"]) / readings["poa_global"]
    return {
        "ise_eta0": (refitted.eta0, refit_note),
        "ise_a1": (refitted.a1, refit_note),
        "ise_a2": (refitted.a2, refit_note),
        "ise_eta0_absorber": (_SUNMAXX_10.convert_area(0.808).eta0, "By the ratio of the areas."),
        "ise_power_30_high": (_SUNMAXX_30.compute_power(1000, 10), _RATED_CURVE),
        "ise_power_30_low": (_SUNMAXX_30.compute_power(400, 50), _RATED_CURVE),
        "ise_power_10_mid": (_SUNMAXX_10.compute_power(700, 30), _RATED_CURVE),
        "ise_eta_typical": (_SUNMAXX_10.compute_efficiency(800, 40), _RATED_CURVE),
        "ise_capacity": (14.6 / _SUNMAXX_10.area, "14.6 kJ/K over the aperture."),
        "ise_stagnation": (30 + 1000 * reduced_temp.mean(), "The mean of five scaled readings."),
    }


def _compute_calpoly_rise(flux: float, length: float, mass_flow: float) -> float:
    """Return the rise in K under a constant `flux` in W/m² on the pipe's inner surface."""
    return np.pi * 0.0127 * length * flux / (mass_flow * _CALPOLY_HEAT_CAPACITY)


def _check_calpoly(read_table: TableReader) -> Checks:
    focal_length, run = compute_focal_length(0.041667), read_table("calpoly_test_2")
    absorbed_power = 1046 * 24 * INCH * 40 * INCH * 0.8 * 0.7
    flux_note = "It follows from the study's flux, but that flux inherits the concentration ratio."
    mean_note = "The mean of all 800 samples, the hose's warm start included."
    return {
        "cp_focal_length": (focal_length, "From y = 0.041667·x²."),
        "cp_arc_length": (compute_arc_length(24, focal_length), "The parabola's arc over 24 in."),
        "cp_velocity": (
            compute_siphon_velocity(2.38, 0.0127, 5.4),
            "By the study's own equation, with K = 5.4 and Colebrook's friction factor. The "
            "siphon was never built: the tests took their water from a garden hose.",
        ),
        "cp_concentration": (
            compute_concentration_ratio(24, 5 / 8),
            "The study divides by the pipe's volume and not by its surface.",
        ),
        "cp_outlet_design": (22.22 + _compute_calpoly_rise(35_000, 1.066, 0.1344), flux_note),
        "cp_mass_flow": (
            3.86 / 128 * GALLON * interpolate_fluid_properties("water", 22).density,
            _CONVERSION,
        ),
        "cp_outlet_predicted": (22.13 + _compute_calpoly_rise(45_800, 1.016, 0.114), flux_note),
        "cp_rise": (
            absorbed_power / (0.114 * _CALPOLY_HEAT_CAPACITY),
            "The published rise inherits the concentration ratio, and needs nearly three times "
            "the solar power on the aperture.",
        ),
        "cp_inlet_measured": (run["temp_in"].mean(), mean_note),
        "cp_outlet_measured": (run["temp_out"].mean(), mean_note),
    }


def recompute_published_values(read_table: TableReader) -> pd.DataFrame:
    """Return the table `printed_values`, with each row's `computed` value and a `note`.

    `read_table` returns a published table by its name.
    """
    checks = _check_arizona(read_table) | _check_ohio()
    checks |= _check_test_report(read_table) | _check_calpoly(read_table)
    results = pd.DataFrame(list(checks.values()), list(checks), ["computed", "note"])
    return read_table("printed_values").join(results.astype({"computed": float}), on="id")
