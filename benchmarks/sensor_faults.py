"""Kinds of sensor and logger fault. Each takes a period's valid readings, and corrupts them.

`before` holds the readings that precede the period.
"""

import numpy as np
import pandas as pd


def make_gain_fault(name, factor):
    return lambda rows, before: rows.assign(**{name: rows[name] * factor})


def make_offset_fault(name, amount):
    return lambda rows, before: rows.assign(**{name: rows[name] + amount})


def make_stuck_fault(name):
    return lambda rows, before: rows.assign(**{name: before[name].dropna().iloc[-1]})


def make_swap_fault(one, other):
    return lambda rows, before: rows.assign(**{one: rows[other], other: rows[one]})


def make_clipping_fault(name, fraction):
    return lambda rows, before: rows.assign(
        **{name: rows[name].clip(upper=fraction * rows[name].max())}
    )


def detach_outlet_sensor(rows, before):
    return rows.assign(temp_out=rows["temp_air"] + 0.1 * (rows["temp_out"] - rows["temp_air"]))


def add_flow_offset(rows, before):
    return rows.assign(mass_flow=rows["mass_flow"] + 0.3 * before["mass_flow"].max())


def freeze_readings(rows, before):
    return rows.assign(**before.dropna().iloc[-1])


def freeze_running_flow(rows, before):
    return rows.assign(mass_flow=before["mass_flow"].quantile(0.95))


def copy_inlet_to_outlet(rows, before):
    return rows.assign(temp_out=rows["temp_in"])


def convert_air_to_fahrenheit(rows, before):
    return rows.assign(temp_air=1.8 * rows["temp_air"] + 32)


def add_outlet_noise(rows, before):
    return rows.assign(temp_out=rows["temp_out"] + np.random.default_rng(0).normal(0, 3, len(rows)))


def interpolate_gap(rows, before):
    ends = rows.dropna().iloc[[0, -1]]
    return ends.reindex(rows.index).interpolate("time", limit_direction="both")


def repeat_earlier_days(rows, before):
    days = np.ceil((rows.index[-1] - rows.index[0]) / pd.Timedelta(days=1))
    return before.shift(freq=pd.Timedelta(days=days)).reindex(rows.index).fillna(rows)


def divide_temperatures_by_ten(rows, before):
    return rows.assign(**{name: rows[name] / 10 for name in ("temp_in", "temp_out", "temp_air")})


def replace_poa_with_ghi(rows, before):
    return rows.assign(poa_global=rows["ghi"])


def delay_flow(rows, before):
    flow = pd.concat([before["mass_flow"].iloc[:-1], rows["mass_flow"]]).shift(freq="3h")
    return rows.assign(mass_flow=flow.reindex(rows.index).fillna(0))


# The audit was written with the first two groups in view.
GROSS = {
    "inlet and outlet swapped": make_swap_fault("temp_in", "temp_out"),
    "flow reads a tenth": make_gain_fault("mass_flow", 0.1),
    "flow in gallons, read as litres": make_gain_fault("mass_flow", 1 / 3.785),
    "flow reads tenfold": make_gain_fault("mass_flow", 10),
    "flow stuck while running": freeze_running_flow,
    "logger frozen": freeze_readings,
    "outlet stuck": make_stuck_fault("temp_out"),
    "outlet 10 K too high": make_offset_fault("temp_out", 10),
    "outlet logged as inlet": copy_inlet_to_outlet,
    "outlet noisy": add_outlet_noise,
    "air in °F": convert_air_to_fahrenheit,
    "pyranometer dead": make_gain_fault("poa_global", 0),
    "pyranometer reads half": make_gain_fault("poa_global", 0.5),
    "pyranometer offset": make_offset_fault("poa_global", 80),
    "gap interpolated": interpolate_gap,
    "earlier days repeated": repeat_earlier_days,
}
SUBTLE = {
    "inlet and air swapped": make_swap_fault("temp_in", "temp_air"),
    "flow reads half": make_gain_fault("mass_flow", 0.5),
    "flow reads double": make_gain_fault("mass_flow", 2),
    "flow reversed": make_gain_fault("mass_flow", -1),
    "flow offset": add_flow_offset,
    "inlet 6 K too high": make_offset_fault("temp_in", 6),
    "inlet 6 K too low": make_offset_fault("temp_in", -6),
    "inlet stuck": make_stuck_fault("temp_in"),
    "outlet out of its pocket": detach_outlet_sensor,
    "outlet clipped": make_clipping_fault("temp_out", 0.8),
    "air stuck": make_stuck_fault("temp_air"),
    "air 8 K too high": make_offset_fault("temp_air", 8),
    "pyranometer reads double": make_gain_fault("poa_global", 2),
    "pyranometer stuck": make_stuck_fault("poa_global"),
    "pyranometer clipped": make_clipping_fault("poa_global", 0.6),
}
# These were written after it was finished.
HELD_OUT = {
    "temperatures in tenths of their unit": divide_temperatures_by_ten,
    "pyranometer shows the horizontal one": replace_poa_with_ghi,
    "flow column three hours late": delay_flow,
}
GROUPS = {"gross": GROSS, "subtle": SUBTLE, "unseen": HELD_OUT}
