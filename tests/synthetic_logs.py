"""Synthetic flat-plate logs with known parameters."""

import numpy as np
import pandas as pd
from numba import njit
from scipy.signal import lfilter

from collectorlab.io.yaml import validate_document
from collectorlab.logs.derived import compute_collector_geometry
from collectorlab.logs.quality_report import Report
from collectorlab.logs.reader import derive_and_validate
from collectorlab.logs.time_axis import to_utc_index
from collectorlab.physics.irradiance import compute_clear_sky, transpose_irradiance
from collectorlab.schemas.rig import Rig

AREA, HEAT_CAPACITY, TAU_ALPHA = 2.0, 4000.0, 0.8645
SYNTHETIC_RIG = validate_document(
    Rig,
    {
        "name": "Simulated panel",
        "site": {"latitude": 47, "longitude": 15},
        "collector": {"area": AREA, "tilt": 35, "azimuth": 180},
        "fluid": {"density": 1000, "heat_capacity": HEAT_CAPACITY},
    },
    "the simulated rig",
)
TRUE_PARAMETERS = {"eta0b": 0.78, "kd": 0.88, "b0": 0.12, "a1": 3.2, "a2": 0.012, "a5": 6500.0}


def generate_ar1_noise(generator, count, std, autocorrelation=0.9):
    """Return stationary AR(1) noise."""
    white = generator.normal(0, std * np.sqrt(1 - autocorrelation**2), count + 500)
    return lfilter([1], [1, -autocorrelation], white)[500:]


def generate_inputs(days=2, step=60, hours=(7, 15), seed=0):
    """Return intermittent irradiance, a sinusoidal inlet and a flow that steps every two hours."""
    generator = np.random.default_rng(seed)
    time_of_day = np.arange(hours[0] * 3600, hours[1] * 3600 + 1, step)
    unix_time = pd.Timestamp("2021-05-01").timestamp() + np.add.outer(
        np.arange(days) * 86400, time_of_day
    )
    index = to_utc_index(unix_time := unix_time.ravel())
    plane, count, autocorrelation = (
        compute_collector_geometry(SYNTHETIC_RIG, index),
        len(index),
        np.exp(-step / 1200),
    )
    direct, diffuse = transpose_irradiance(plane, *compute_clear_sky(plane.zenith, 0))
    clear_fraction = 1 / (
        1 + np.exp(-1.5 - generate_ar1_noise(generator, count, 2.5, autocorrelation))
    )
    columns = {
        "poa_direct": direct * clear_fraction,
        "poa_diffuse": diffuse + 150 * (1 - clear_fraction) + 40 * np.sin(unix_time / 5000),
        "temp_in": 50 + 30 * np.sin(unix_time / 7000),
        "temp_air": 18 + 5 * np.sin(unix_time / 17000),
        "mass_flow": 0.03 + 0.015 * (unix_time // 7200 % 2),
        "aoi": plane.aoi,
    }
    return pd.DataFrame(columns, index).eval("poa_global = poa_direct + poa_diffuse")


def build_log(table, rig=SYNTHETIC_RIG):
    return derive_and_validate(table.drop(columns="heat", errors="ignore"), rig, Report(), set())


def get_capacity_rate(table):
    return table["mass_flow"] * HEAT_CAPACITY / AREA


def add_outlet(table, heat_function):
    """Add the outlet that balances `heat_function(T_in, T_out)`, by fixed-point iteration."""
    temp_out = table["temp_in"] + 1
    for _ in range(40):
        temp_out = table["temp_in"] + heat_function(table["temp_in"], temp_out) / get_capacity_rate(
            table
        )
    return table.assign(temp_out=temp_out)


def simulate_hottel_whillier(table, kind, fr, ul):
    """Add the outlet of a collector that obeys the thesis's HW, AV or LM equation exactly."""

    def compute_heat(inlet, outlet):
        if kind == "hw":
            return fr * (TAU_ALPHA * table["poa_global"] - ul * (inlet - table["temp_air"]))
        fluid = (inlet + outlet) / 2 if kind == "av" else (outlet - inlet) / np.log(outlet / inlet)
        return fr * TAU_ALPHA * table["poa_global"] - ul * (fluid - table["temp_air"])

    return add_outlet(table, compute_heat)


def compute_true_gain(table, parameters=TRUE_PARAMETERS):
    kb = (1 - parameters["b0"] * (1 / np.cos(np.radians(table["aoi"])) - 1)).clip(lower=0)
    return parameters["eta0b"] * (
        kb * table["poa_direct"] + parameters["kd"] * table["poa_diffuse"]
    )


@njit(cache=True)
def _integrate_day(inputs, row_step, nodes, a1, a2, a5):
    step = 1.0
    temps, outlets = np.full(nodes, inputs[0, 2]), np.full(len(inputs), inputs[0, 2])
    for row in range(1, len(inputs)):
        for fraction in np.arange(step / 2, row_step, step) / row_step:
            gain, flow, upstream, air = inputs[row - 1] * (1 - fraction) + inputs[row] * fraction
            for node, temp in enumerate(temps):
                loss = a1 * (temp - air) + a2 * (temp - air) ** 2
                advection = nodes * flow * (upstream - temp)
                temps[node], upstream = temp + step * (advection + gain - loss) / a5, temp
        outlets[row] = temps[-1]
    return outlets


def simulate_node_chain(table, parameters=TRUE_PARAMETERS, nodes=20, factor=1.0):
    """Add the dynamic model's outlet, from an independent explicit Euler integration.

    Each day starts from its first inlet temperature.
    """
    inputs = [
        compute_true_gain(table, parameters) * factor,
        get_capacity_rate(table),
        table["temp_in"],
        table["temp_air"],
    ]
    days = np.transpose(inputs).reshape(table.index.normalize().nunique(), -1, 4)
    row_step = (table.index[1] - table.index[0]).total_seconds()
    coefficients = [float(parameters[name]) for name in ("a1", "a2", "a5")]
    outlets = [_integrate_day(day.copy(), row_step, nodes, *coefficients) for day in days]
    return table.assign(temp_out=np.concatenate(outlets))


def add_outlet_noise(table, seed, std=8.0):
    """Add AR(1) noise of `std` W/m² to the outlet."""
    noise = generate_ar1_noise(np.random.default_rng(seed), len(table), std)
    return table.assign(temp_out=table["temp_out"] + noise / get_capacity_rate(table))


def list_codes(result):
    """Return the codes of a result's diagnostics, in order."""
    return [diagnostic.code for diagnostic in result.diagnostics]


def get_message(result, code):
    """Return the messages of the diagnostics with `code`, joined."""
    return " ".join(item.message for item in result.diagnostics if item.code == code)
