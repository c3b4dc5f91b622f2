"""Figures of a collector: fit diagnostics, power check, rating curves and sun-path diagram."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib import patheffects, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from collectorlab.diagnostics.metrics import tabulate_residuals
from collectorlab.diagnostics.power_check import PowerCheck
from collectorlab.errors import InputError
from collectorlab.logs.derived import compute_ideal_tracker_angle, has_valid_flow
from collectorlab.logs.log import Log
from collectorlab.models.fitting import predict
from collectorlab.models.periods import select_periods
from collectorlab.models.shading import interpolate_shade_map
from collectorlab.physics.common import DAY, HOUR, Array
from collectorlab.physics.solar_position import compute_solar_hour, compute_solar_position
from collectorlab.plotting.charts import (
    FIGURE_WIDTH,
    add_legend,
    create_page_panels,
    create_panels,
    draw_identity_line,
    draw_series,
    set_panel_title,
)
from collectorlab.plotting.labels import BLACK, GREEN, GREY, PINK, RED, get_label
from collectorlab.schemas.collector import Certificate
from collectorlab.schemas.fit import Fit, ShadeMap
from collectorlab.schemas.rig import Rig

REFERENCE_BEAM, REFERENCE_DIFFUSE = 850.0, 150.0  # W/m²: ISO 9806's blue-sky conditions.
_MIN_TEMPERATURE_SPAN = 80.0  # K
_CURVE_STYLES: dict[str, dict] = {
    "Certificate": {"color": BLACK, "linestyle": "--", "zorder": 3},
    "Fit": {"color": RED, "linewidth": 2},
}
_MIN_BEAM_IRRADIANCE = 50.0  # W/m² in the plane. A weaker beam does not constrain the shade map.
# The sun's path repeats closely enough for any year to serve.
_SUN_PATH_DATES = {"21 Dec": "2021-12-21", "20 Mar, 23 Sep": "2022-03-20", "21 Jun": "2022-06-21"}
_COMPASS_POINTS: dict[float, str] = {0: "N", 90: "E", 180: "S", 270: "W"}
_ROW_SHADING_THRESHOLD = 0.995  # Unshaded fraction.
_ANNOTATION_STYLE = {
    "fontsize": 8,
    "color": BLACK,
    "ha": "center",
    "textcoords": "offset points",
    "path_effects": [patheffects.withStroke(linewidth=2, foreground="white")],
}


def plot_efficiency_curves(
    ratings: Mapping[str, Certificate], training_range: tuple[float, float] | None
) -> Figure:
    """Plot the `Certificate` and `Fit` ratings, and shade `training_range` (K above ambient)."""
    figure, (ax,) = create_page_panels(2.9)
    low, high = training_range or (0, 0)
    excess = np.linspace(min(low, 0), max(1.1 * high, _MIN_TEMPERATURE_SPAN), 60)
    for name, rating in ratings.items():
        heat = rating.compute_gain(1.0, REFERENCE_BEAM, REFERENCE_DIFFUSE) - rating.compute_loss(
            excess
        )
        ax.plot(
            excess,
            100 * heat / (REFERENCE_BEAM + REFERENCE_DIFFUSE),
            label=name,
            **_CURVE_STYLES[name],
        )
    if training_range:
        ax.axvspan(*training_range, color="#ececec", zorder=0, label="Range in the log")
    ax.set(xlabel="Mean fluid temperature above the air (K)", ylabel="Efficiency (%)")
    ax.set(xlim=excess[[0, -1]], ylim=(0, 1.08 * max(ax.dataLim.ymax, 10)))
    return add_legend(figure)


def plot_iam(ratings: Mapping[str, Certificate]) -> Figure:
    """Plot the beam incidence angle modifier, in two planes if any rating is biaxial."""
    angles = np.arange(0.0, 91.0)
    zeros = np.zeros_like(angles)
    planes = {"Incidence angle (°)": (angles, zeros)}
    if any(rating.iam_transversal for rating in ratings.values()):
        planes = {
            "Angle across the tubes (°)": (angles, zeros),
            "Angle along the tubes (°)": (zeros, angles),
        }
    figure, axes = create_page_panels(2.7, len(planes), columns=2, sharey=True)
    for ax, (label, (transversal, longitudinal)) in zip(axes, planes.items(), strict=True):
        for name, rating in ratings.items():
            iam = rating.compute_beam_iam(angles, transversal, longitudinal)
            ax.plot(angles, iam, label=name, **_CURVE_STYLES[name])
        ax.set(xlabel=label, xlim=(0, 90), xticks=range(0, 91, 15))
    axes[0].set(ylabel="Angle modifier", ylim=(0, 1.08 * max(ax.dataLim.ymax for ax in axes)))
    return add_legend(figure)


def plot_shade(log: Log, fitted: Fit) -> Figure:
    """Plot a fit's shade map on a sun-path diagram, with the rig's rows and horizon.

    The map is drawn only where the log has beam irradiance on the plane with the pump on. It
    applies to the beam that remains after row and horizon shading.

    Parameters
    ----------
    log
        A log from `read_log`.
    fitted
        A fit made with `shade=True`.

    Returns
    -------
    Figure
        A Matplotlib figure, which `savefig` writes to a file.
    """
    if fitted.shade is None:
        raise InputError("This fit has no shade map. Fit with `shade=True`, or `--shade`.")
    figure, (ax,) = create_panels()
    figure.set_size_inches(FIGURE_WIDTH, 4.8)
    _draw_sun_path_diagram(ax, log, fitted.shade)
    figure.suptitle(log.rig.name, parse_math=False)
    return add_legend(figure)


def _draw_sun_path_diagram(ax: Axes, log: Log, shade: ShadeMap) -> None:
    """Draw the sun-path diagram, centred on the direction of the equator."""
    latitude = log.rig.site.latitude
    _draw_shade_map(ax, log, shade)
    azimuths, elevations = _draw_sun_paths(ax, latitude)
    left, right = np.nanmin(azimuths) - 8, np.nanmax(azimuths) + 8
    _draw_row_shading_limit(ax, log.rig, np.linspace(left, right, 360))
    _draw_horizon(ax, log.rig, np.linspace(left, right, 720))
    ax.set(
        xlim=(left, right),
        ylim=(0, np.nanmax(elevations) + 8),
        xlabel="Sun's azimuth (° from north)",
        ylabel="Sun's elevation (°)",
    )
    ax.xaxis.set_major_locator(ticker.MultipleLocator(30))
    ax.xaxis.set_major_formatter(
        lambda x, _: f"{x % 360:.0f} {_COMPASS_POINTS.get(x % 360, '')}".strip()
    )
    ax.grid(visible=False)


def _get_min_azimuth(latitude: float) -> float:
    """Return the azimuth of the nearer pole, at which the diagram's x axis starts."""
    return 0.0 if latitude >= 0 else -180.0


def _unwrap_azimuth(azimuth: Array, latitude: float) -> Array:
    return (azimuth - _get_min_azimuth(latitude)) % 360 + _get_min_azimuth(latitude)


def _draw_shade_map(ax: Axes, log: Log, shade: ShadeMap) -> None:
    """Colour the cell around each knot of `shade` for which the log has sunny samples."""
    log.require("Drawing the shade", "poa_direct", "mass_flow")
    table, latitude = log.table, log.rig.site.latitude
    pump_on = has_valid_flow(table, log.rig.collector.area)
    sunny = table[pump_on & (table["poa_direct"] > _MIN_BEAM_IRRADIANCE)]
    azimuths = _get_min_azimuth(latitude) + np.arange(0, 361, shade.azimuth_step)
    elevations = np.arange(0, 91, shade.elevation_step)
    counts, *_ = np.histogram2d(
        90 - sunny["solar_zenith"],
        _unwrap_azimuth(sunny["solar_azimuth"].to_numpy(), latitude),
        [_compute_bin_edges(elevations), _compute_bin_edges(azimuths)],
    )
    azimuth, elevation = np.meshgrid(azimuths, elevations)
    transmittance = interpolate_shade_map(shade, 90 - elevation.ravel(), azimuth.ravel() % 360)
    masked_percent = np.ma.masked_where(counts == 0, 100 * transmittance.reshape(counts.shape))
    mesh = ax.pcolormesh(
        _compute_bin_edges(azimuths),
        _compute_bin_edges(elevations),
        masked_percent,
        cmap="cividis",
        vmin=0,
        vmax=100,
    )
    ax.figure.colorbar(mesh, ax=ax, label="Beam that the learned shade passes (%)", pad=0.01)


def _compute_bin_edges(centres: Array) -> Array:
    half_width = (centres[1] - centres[0]) / 2
    return np.append(centres - half_width, centres[-1] + half_width)


def _compute_sun_path(
    midnights: Array | float, hours: Array | float, latitude: float
) -> tuple[Array, Array]:
    """Return the solar azimuth (NaN at night) and elevation at `hours` from solar noon."""
    noons = np.atleast_1d(midnights) + DAY / 2
    seconds = noons + (hours - compute_solar_hour(noons, 0)) * HOUR
    zenith, azimuth = compute_solar_position(seconds, latitude, 0)
    return np.where(zenith < 90, _unwrap_azimuth(azimuth, latitude), np.nan), 90 - zenith


def _draw_sun_paths(ax: Axes, latitude: float) -> tuple[Array, Array]:
    """Draw the solstice and equinox paths and the hour lines, and return the paths."""
    midnights = {name: pd.Timestamp(day).timestamp() for name, day in _SUN_PATH_DATES.items()}
    paths = []
    for name, midnight in midnights.items():
        paths.append(path := _compute_sun_path(midnight, np.linspace(-12, 12, 1441), latitude))
        _draw_sun_path(ax, *path, "-", "Solstices and equinoxes")
        if (index := np.nanargmax(path[1]) - 30) >= 0 and path[1][index] > 0:
            point = (path[0][index], path[1][index])
            ax.annotate(name, point, (0, -11), **_ANNOTATION_STYLE)  # type: ignore[arg-type]
    half_year = np.linspace(min(midnights.values()), max(midnights.values()), 183)
    for hour in range(-11, 12):
        azimuth, elevation = _compute_sun_path(half_year, hour, latitude)
        _draw_sun_path(ax, azimuth, elevation, ":", "Hours of solar time")
        summer_index = -1 if latitude >= 0 else 0
        if hour % 2 == 0 and elevation[summer_index] > 0:
            point = (azimuth[summer_index], elevation[summer_index])
            ax.annotate(f"{12 + hour} h", point, (0, 5), **_ANNOTATION_STYLE)  # type: ignore[arg-type]
    azimuths, elevations = np.concatenate(paths, axis=1)
    return azimuths, elevations


def _draw_sun_path(ax: Axes, azimuth: Array, elevation: Array, line_style: str, label: str) -> None:
    # In the tropics the azimuth wraps around, or jumps at the zenith.
    is_discontinuous = abs(np.diff(azimuth, prepend=azimuth[0])) > 90
    ax.plot(
        np.where(is_discontinuous, np.nan, azimuth),
        elevation,
        line_style,
        color=GREY,
        lw=0.9,
        label=label,
    )


def _draw_row_shading_limit(ax: Axes, rig: Rig, azimuths: Array) -> None:
    """Draw the contour below which rows shade each other, with trackers at their ideal angle."""
    if not rig.collector.rows:
        return
    azimuth, elevation = np.meshgrid(azimuths, np.arange(0.25, 90, 0.5))
    zenith, solar_azimuth = 90 - elevation.ravel(), azimuth.ravel() % 360
    rotation = (
        compute_ideal_tracker_angle(rig, zenith, solar_azimuth) if rig.collector.tracking else None
    )
    unshaded_fraction = rig.collector.compute_unshaded_fraction(
        None, zenith, solar_azimuth, rotation
    ).reshape(azimuth.shape)
    if unshaded_fraction.min() < _ROW_SHADING_THRESHOLD:
        ax.contour(
            azimuth,
            elevation,
            unshaded_fraction,
            [_ROW_SHADING_THRESHOLD],
            colors=PINK,
            linewidths=1.8,
        )
        ax.plot([], [], color=PINK, linewidth=1.8, label="Rows shade below this")


def _draw_horizon(ax: Axes, rig: Rig, azimuths: Array) -> None:
    if horizon := rig.site.horizon:
        elevations = np.interp(azimuths, list(horizon), list(horizon.values()), period=360)
        ax.plot(azimuths, elevations, color=GREEN, linewidth=1.8, label="The rig's horizon")


def plot_fit(log: Log, fitted: Fit) -> Figure:
    """Plot predicted against measured power in W/m², the longest day, and the residuals.

    A fit with a shade map is shown on every row with the pump on, above its sun-path diagram.

    Parameters
    ----------
    log
        A log from `read_log`.
    fitted
        A fit from `fit` or `load_fit`.

    Returns
    -------
    Figure
        A Matplotlib figure, which `savefig` writes to a file.
    """
    rows = tabulate_residuals(
        log, predict(log, fitted), rows="pump_on" if fitted.shade else "running"
    )
    day = rows[rows["day"] == rows["day"].mode()[0]]
    figure, (parity_ax, time_ax, *residual_axes) = _create_fit_panels(log, fitted)
    groups = _group_fit_rows(log, fitted, rows)
    for label, group in groups.items():
        draw_series(parity_ax, group["measured"], group["predicted"], label, scatter=True)
    draw_identity_line(parity_ax)
    parity_ax.set(xlabel=get_label("measured"), ylabel=get_label("predicted"))
    draw_series(time_ax, day["hour"], day["measured"], "measured")
    line_label = "predicted" if fitted.model == "steady" else fitted.model
    draw_series(time_ax, day["hour"], day["predicted"], line_label)
    time_ax.set(xlabel=get_label("hour"), ylabel=get_label("heat"))
    set_panel_title(time_ax, day["day"].iloc[0])
    for ax, name in zip(residual_axes, [fitted.irradiance, "excess"], strict=True):
        for label, group in groups.items():
            draw_series(ax, group[name], group["residual"], label, scatter=True)
        ax.axhline(0, color=GREY, linewidth=0.9)
        ax.set(xlabel=get_label(name), ylabel=get_label("residual"))
    figure.suptitle(log.rig.name, parse_math=False)
    return add_legend(figure)


def _group_fit_rows(log: Log, fitted: Fit, rows: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Return `rows` by legend label. Those outside a steady fit's periods are set apart."""
    if fitted.model != "steady":
        return {fitted.model: rows}
    criteria = log.rig.test_criteria.resolve_thresholds("steady")
    is_steady = rows.index.isin(log.table.index[select_periods(log, "steady", criteria).rows])
    groups = {"Not steady, not fitted": rows[~is_steady], "steady": rows[is_steady]}
    return {label: group for label, group in groups.items() if len(group)}


def _create_fit_panels(log: Log, fitted: Fit) -> tuple[Figure, list[Axes]]:
    """Return four empty panels, with the shade map drawn below them if the fit has one."""
    if fitted.shade is None:
        return create_panels(4)
    figure, axes = create_panels(6, 2, 3.2)
    for unused_ax in axes[4:]:
        unused_ax.remove()
    shade_ax = figure.add_subplot(axes[0].get_gridspec()[2, :])  # type: ignore[index]
    _draw_sun_path_diagram(shade_ax, log, fitted.shade)
    return figure, axes[:4]


def plot_power_check(check: PowerCheck) -> Figure:
    """Plot each valid hour's measured against estimated power in W/m², and their ratio in time.

    Parameters
    ----------
    check
        The result of `power_check`.

    Returns
    -------
    Figure
        A Matplotlib figure, which `savefig` writes to a file.
    """
    hours, threshold_label = check.table, f"Safety factor {check.safety_factor:g}"
    figure, (parity_ax, time_ax) = create_panels(2, height=3.4)
    draw_series(parity_ax, hours["estimated"], hours["measured"], "Valid hour", scatter=True)
    draw_identity_line(parity_ax)
    limits = np.array(parity_ax.get_xlim())
    parity_ax.plot(
        limits, check.safety_factor * limits, color=RED, linewidth=1, label=threshold_label
    )
    parity_ax.set(xlabel="Estimated from the certificate (W/m²)", ylabel=get_label("measured"))
    ratio = hours["measured"] / hours["estimated"]
    draw_series(time_ax, hours.index.tz_localize(None), ratio, "Valid hour", scatter=True)
    time_ax.axhline(1, color=GREY, linewidth=0.9, linestyle="--")
    time_ax.axhline(check.safety_factor, color=RED, linewidth=1)
    time_ax.set(xlabel="Time (UTC)", ylabel="Measured / estimated")
    return add_legend(figure)
