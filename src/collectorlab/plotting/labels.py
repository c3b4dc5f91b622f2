"""The label and colour of each column name, shared by all figures and tables."""

__all__ = ["BLACK", "BLUE", "GREEN", "GREY", "ORANGE", "PALETTE", "PINK", "RED", "SKY", "get_label"]

_LABELS = {
    "a1": "a1 (W/m²K)", "a2": "a2 (W/m²K²)",
    "absorbed": "Absorbed radiation S (W/m²)",
    "aoi": "Incidence angle (°)",
    "av": "AV", "hw": "HW", "lm": "LM",
    "av1": "AV1", "av2": "AV2", "hw1": "HW1", "hw2": "HW2", "lm1": "LM1", "lm2": "LM2",
    "bias": "Bias (W/m²)",
    "days_apart": "Days apart, Δd",
    "boiler_c": "Boiler temperature (°C)",
    "gross_kwh": "Gross electricity (kWh)", "net_kwh": "Net electricity (kWh)",
    "dhi": "Diffuse horizontal (W/m²)",
    "dni": "Direct normal (W/m²)",
    "excess": "ΔT (K)", "temp_excess": "ΔT (K)",
    "excess_av": "ΔT of AV (K)", "excess_hw": "ΔT of HW (K)", "excess_lm": "ΔT of LM (K)",
    "f": "F", "f_ratio": "F", "vif": "VIF",
    "f_critical_autocorrelated": "Critical F, autocorrelated", "f_critical": "Critical F",
    "FR": "F_R", "UL": "U_L (W/m²K)", "F_prime": "F′",
    "ghi": "Global horizontal (W/m²)",
    "heat": "Heat (W/m²)",
    "hour": "Hours from solar noon",
    "irradiance": "Irradiance (W/m²)",
    "mass_flow": "Flow (kg/s)",
    "mean": "Mean (W/m²)",
    "measured": "Measured (W/m²)",
    "p, independent": "p, independent", "p, normal": "p, normal",
    "poa_diffuse": "Diffuse in plane (W/m²)",
    "poa_direct": "Beam in plane (W/m²)",
    "poa_global": "Global in plane (W/m²)",
    "predicted": "Predicted (W/m²)",
    "reduced_temp": "ΔT/G (m²K/W)",
    "residual": "Predicted − measured (W/m²)",
    "rmse": "RMSE (W/m²)",
    "sd": "Standard deviation (W/m²)",
    "seconds": "Time (s)",
    "t": "t",
    "temp_air": "Air (°C)",
    "temp_collector": "Collector (°C)",
    "temp_in": "Inlet (°C)",
    "temp_out": "Outlet (°C)",
    "temp_tank": "Tank (°C)",
    "temperature": "Temperature (°C)",
    "wind_speed": "Wind (m/s)",
}  # fmt: skip
# Any other name gives its unit as a suffix.
_UNIT_SUFFIXES = {
    "_kwh_m2": "kWh/m²", "_w_m2k": "W/m²K", "_w_m2": "W/m²", "_usd_kwh": "$/kWh", "_kwh": "kWh",
    "_kw": "kW", "_w": "W", "_percent": "%", "_k": "K", "_c": "°C", "_m2": "m²", "_usd": "$",
    "_bar": "bar", "_h": "h", "_l": "L", "_deg": "°", "_m_s": "m/s", "_l_min": "L/min",
}  # fmt: skip
_ABBREVIATIONS = {
    "rmse": "RMSE",
    "dof": "DOF",
    "fr": "F_R",
    "ul": "U_L",
    "srcc": "SRCC",
    "hw": "HW",
    "av": "AV",
    "lm": "LM",
}

# The Okabe-Ito palette, which is safe for colour-blind readers.
BLUE, ORANGE, GREEN, PINK, SKY, RED, GREY, BLACK = (
    "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#888888", "#222222",
)  # fmt: skip
PALETTE = (BLUE, ORANGE, GREEN, PINK, SKY, RED, GREY, BLACK)
COLOURS = {
    **dict.fromkeys(["hw", "hw2", "excess_hw", "temp_in"], BLUE),
    **dict.fromkeys(["av", "av2", "excess_av", "poa_global"], ORANGE),
    **dict.fromkeys(["lm", "lm2", "excess_lm", "temp_air"], GREEN),
    **dict.fromkeys(["measured", "heat", "simulated"], BLACK),
    **dict.fromkeys(["dynamic", "temp_out"], RED),
    **dict.fromkeys(["heat_to_home", "heat_to_home_kwh"], GREEN),
    "heat_to_process": ORANGE,
    "heat_recovered": SKY,
    **dict.fromkeys(["electricity", "electricity_kwh"], PINK),
    **dict.fromkeys(["Whole error", "Measured bias"], BLACK),
    **dict.fromkeys(["What remains", "Remainder"], GREY),
    "Rig's shade ignored": GREY,
    "Last rung": RED,
    "Learned shade": PINK,
    "hw1": SKY,
    "quasi-dynamic": PINK,
    "steady": GREY,
}


def get_label(name: str) -> str:
    """Return the axis or table label of a column.

    Parameters
    ----------
    name
        A column name. One that is not predefined gives its unit as a suffix, as in `power_kw`.

    Returns
    -------
    str
        The label, with the unit in parentheses.
    """
    if name in _LABELS:
        return _LABELS[name]
    suffix = next((suffix for suffix in _UNIT_SUFFIXES if name.endswith(suffix)), "")
    text = name.removesuffix(suffix)
    if " " not in name:
        text = " ".join(_ABBREVIATIONS.get(token, token) for token in text.split("_"))
    return text[:1].upper() + text[1:] + (f" ({_UNIT_SUFFIXES[suffix]})" if suffix else "")


def get_series_label(name: str) -> str:
    """Return the legend label of the column `name`, without its unit."""
    return get_label(name).partition(" (")[0] if " " not in name else get_label(name)
