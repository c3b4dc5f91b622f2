"""Schematics of the source studies' rigs and of the dynamic model, drawn from their descriptions.

The canvas is 100 units wide. In a journal column a letter is 2 units wide and a line 4 high, so
labels are short and longer text goes into the legend, which an export lays out again.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle, FancyBboxPatch, Polygon, Rectangle

from collectorlab.plotting.charts import FIGURE_WIDTH, add_legend, create_panels
from collectorlab.plotting.labels import BLACK, BLUE, GREY, ORANGE, RED

__all__ = [
    "draw_node_chain",
    "draw_ohio_rig",
    "draw_rankine_plant",
    "draw_trough_section",
    "draw_tucson_rig",
]

type Point = tuple[float, float]

COLD, HOT, SUN = BLUE, RED, ORANGE
WATER, METAL = "#dcecf7", "#eeeeee"
THERMOMETER, FLOW_METER, PYRANOMETER = "o", "D", "^"
_OUTLINE: dict[str, Any] = {"edgecolor": BLACK, "linewidth": 1.0, "zorder": 3}
_LEGEND_HEIGHT = 0.5  # Inches.


def _create_canvas(bottom: float, top: float) -> tuple[Figure, Axes]:
    """Return a figure of the charts' width, with one scale for both directions and no axes."""
    figure, (ax,) = create_panels()
    figure.set_figheight(FIGURE_WIDTH * (top - bottom) / 100 + _LEGEND_HEIGHT)
    ax.set(xlim=(0, 100), ylim=(bottom, top), aspect="equal")
    ax.set_axis_off()
    return figure, ax


def _draw_label(ax: Axes, position: Point, text: str, align: str = "center") -> None:
    ax.text(*position, text, ha=align, va="center", fontsize=10, zorder=6)


def _draw_line(ax: Axes, points: Sequence[Point], colour: str = GREY, **style: Any) -> None:
    ax.plot(*np.transpose(points), color=colour, **{"linewidth": 0.8, **style})


def _draw_polygon(ax: Axes, corners: Sequence[Point], fill: str = METAL) -> None:
    ax.add_patch(Polygon(corners, facecolor=fill, **_OUTLINE))


def _draw_arrowhead(
    ax: Axes, start: Point, end: Point, colour: str, size: float, along: float = 1
) -> None:
    """Draw an arrow's head in canvas units, so that it shrinks with the drawing."""
    direction = np.subtract(end, start)
    forward = size * direction / np.hypot(*direction)
    tip, sideways = (
        start + along * direction + (along < 1) * forward / 2,
        0.36 * forward[::-1] * (1, -1),
    )
    corners = [tip, tip - forward + sideways, tip - forward - sideways]
    ax.add_patch(Polygon(corners, facecolor=colour, linewidth=0, zorder=2.5))


def _draw_arrow(ax: Axes, start: Point, end: Point, colour: str, label: str = "") -> None:
    direction = np.subtract(end, start)
    x, y = end - direction / np.hypot(
        *direction
    )  # The line stops inside the head, which stays sharp.
    _draw_line(ax, [start, (x, y)], colour, linewidth=1.1, label=label)
    _draw_arrowhead(ax, start, end, colour, 1.5)


def _draw_pipe(
    ax: Axes, points: Sequence[Point], colour: str, arrows: Sequence[int] = (), **style: Any
) -> None:
    """Draw a pipe, with the flow's direction in the middle of the segments numbered `arrows`."""
    _draw_line(ax, points, colour, linewidth=1.7, **style)
    for segment in arrows:
        _draw_arrowhead(ax, points[segment], points[segment + 1], colour, 1.9, along=0.5)


def _draw_dimension(ax: Axes, start: Point, end: Point) -> None:
    _draw_line(ax, [start, end], BLACK, linewidth=0.6)
    _draw_arrowhead(ax, start, end, BLACK, 1.2)
    _draw_arrowhead(ax, end, start, BLACK, 1.2)


def _draw_box(ax: Axes, centre: Point, size: Point, text: str = "", fill: str = METAL) -> None:
    corner = centre[0] - size[0] / 2, centre[1] - size[1] / 2
    ax.add_patch(Rectangle(corner, *size, facecolor=fill, **_OUTLINE))
    _draw_label(ax, centre, text)


def _draw_circle(ax: Axes, centre: Point, radius: float, fill: str = "white") -> None:
    ax.add_patch(Circle(centre, radius, facecolor=fill, **_OUTLINE))


def _draw_tank(ax: Axes, corner: Point, size: Point) -> None:
    """Draw a vessel behind whatever pipes pass through it."""
    style: dict[str, Any] = _OUTLINE | {"zorder": 1, "facecolor": WATER}
    ax.add_patch(FancyBboxPatch(corner, *size, boxstyle="round,pad=0,rounding_size=1.5", **style))


def _draw_pump(ax: Axes, position: Point, leftward: bool = False) -> None:
    (x, y), radius = position, 2.2
    forward = -radius if leftward else radius
    _draw_circle(ax, position, radius)
    back = x - forward / 2
    _draw_polygon(ax, [(x + forward, y), (back, y + 0.87 * radius), (back, y - 0.87 * radius)])


def _draw_valve(ax: Axes, position: Point) -> None:
    x, y = position
    corners = [(x - 1.8, y - 1.2), (x + 1.8, y + 1.2), (x + 1.8, y - 1.2), (x - 1.8, y + 1.2)]
    _draw_polygon(ax, corners, "white")


def _draw_sensors(ax: Axes, positions: Sequence[Point], marker: str, label: str) -> None:
    style = {"markersize": 7, "markerfacecolor": "white", "markeredgewidth": 1.2, "zorder": 5}
    _draw_line(ax, positions, BLACK, linestyle="none", marker=marker, label=label, **style)


def _draw_tubes(ax: Axes, left: float, top: float, length: float, count: int = 10) -> None:
    """Draw a panel of evacuated tubes, 2 units apart, that hang from their manifold."""
    for index in range(count):
        corner = left + 2 * index + 0.4, top - length
        rounded = "round,pad=0,rounding_size=0.6"
        style: dict[str, Any] = _OUTLINE | {"linewidth": 0.5, "facecolor": "#41566b"}
        ax.add_patch(FancyBboxPatch(corner, 1.2, length, boxstyle=rounded, **style))
    _draw_box(ax, (left + count, top), (2 * count + 0.6, 2.6))


_WIDTH, _LENGTH, _FOCAL_LENGTH, _PIPE = 24, 40, 6, 5 / 8  # Inches, as it was built.
_MM_PER_INCH = 25.4
_SCALE = 2.9  # Canvas units per inch.
_RAYS = (-11, -8.8, -6.6, 6.6, 8.8, 11)  # Inches from the axis.


def draw_trough_section() -> Figure:
    """Draw the mirror, the bare pipe in its focus, some rays, and the dimensions."""
    figure, ax = _create_canvas(-8.5, 28)
    mirror = [_locate_on_mirror(x) for x in np.linspace(-_WIDTH / 2, _WIDTH / 2, 61).tolist()]
    label = f"Aluminium mirror, {_format_millimetres(_LENGTH)} long"
    _draw_line(ax, mirror, BLACK, linewidth=2.4, label=label, zorder=3)
    focus = _to_canvas(0, _FOCAL_LENGTH)
    for x in _RAYS:
        _draw_arrow(ax, _to_canvas(x, 9.4), _to_canvas(x, 7), SUN, "Beam irradiance")
        _draw_line(ax, [_to_canvas(x, 7.4), _locate_on_mirror(x), focus], SUN, linewidth=1.1)
    _draw_circle(ax, focus, _SCALE * _PIPE / 2, HOT)
    _draw_label(ax, _to_canvas(0, 8), f"Black copper pipe,\nØ {_PIPE * _MM_PER_INCH:.1f} mm")
    _draw_trough_dimensions(ax)
    return add_legend(figure)


def _draw_trough_dimensions(ax: Axes) -> None:
    rim = _WIDTH / 2
    for x in (-rim, rim):
        _draw_line(
            ax, [_to_canvas(x, _compute_mirror_height(x) - 0.5), _to_canvas(x, -1.6)], linewidth=0.5
        )
    _draw_dimension(ax, _to_canvas(-rim, -1.2), _to_canvas(rim, -1.2))
    _draw_label(ax, _to_canvas(0, -2.1), f"Aperture, {_format_millimetres(_WIDTH)} ({_WIDTH} in)")
    dimension_x = rim + 1.3
    for y in (0, _FOCAL_LENGTH):
        _draw_line(
            ax,
            [_to_canvas(0.7, y), _to_canvas(dimension_x + 0.4, y)],
            linewidth=0.5,
            linestyle="--",
        )
    _draw_dimension(ax, _to_canvas(dimension_x, 0), _to_canvas(dimension_x, _FOCAL_LENGTH))
    text = f"Focal\nlength,\n{_format_millimetres(_FOCAL_LENGTH)}\n({_FOCAL_LENGTH} in)"
    _draw_label(ax, _to_canvas(dimension_x + 0.7, _FOCAL_LENGTH / 2), text, "left")


def _to_canvas(x: float, y: float) -> Point:
    """Convert inches from the mirror's vertex to canvas units."""
    return 41 + _SCALE * x, _SCALE * y


def _compute_mirror_height(x: float) -> float:
    return x**2 / (4 * _FOCAL_LENGTH)


def _locate_on_mirror(x: float) -> Point:
    return _to_canvas(x, _compute_mirror_height(x))


def _format_millimetres(inches: float) -> str:
    return f"{inches * _MM_PER_INCH:,.0f} mm"


_NODES = {"1": 28.0, "2": 41.0, "j": 56.5, "N": 72.0}  # Positions along the flow.


def draw_node_chain() -> Figure:
    """Draw well-mixed nodes between two pipes, each with its gain and its loss to the air."""
    figure, ax = _create_canvas(-5, 25)
    level = 12
    flow = r"Flow, $\dot m c_p / A$"
    _draw_pipe(ax, [(0.5, level), (9, level), (19, level), (24, level)], COLD, [0, 2], label=flow)
    _draw_pipe(ax, [(32, level), (37, level)], COLD, [0])
    for start in (45, 60.5):  # Dots stand for the nodes that are left out.
        _draw_pipe(ax, [(start, level), (start + 7.5, level)], COLD, linestyle=":")
    _draw_pipe(ax, [(76, level), (81, level), (91, level), (99.5, level)], COLD, [0, 2])
    for x in (14.0, 86.0):
        _draw_box(ax, (x, level), (10, 5), "Pipe")
    _draw_label(ax, (4, level + 3.5), r"$T_\mathrm{in}$")
    _draw_label(ax, (95.8, level + 3.5), r"$T_\mathrm{out}$")

    loss = r"Heat loss, $(a_1 \Delta T_j + a_2 \Delta T_j^2) / N$"
    for name, x in _NODES.items():
        _draw_box(ax, (x, level), (8, 8), f"$T_{name}$", WATER)
        _draw_arrow(ax, (x, 24), (x, level + 4.2), SUN, "Optical gain, $g / N$")
        _draw_arrow(ax, (x, level - 4), (x, 0.7), HOT, loss)
    _draw_line(ax, [(22, 0.5), (78, 0.5)], linewidth=1.5)
    _draw_label(ax, (50, -2.4), "Ambient air")
    return add_legend(figure, columns=3)


def draw_ohio_rig() -> Figure:
    """Draw the two panels of ten tubes, the tank that they warm, and the sensors."""
    figure, ax = _create_canvas(-2.5, 40)
    _draw_tank(ax, (3, 2), (16, 24))
    _draw_label(ax, (11, 18.5), "Tank")

    supply = [(19, 5), (62, 5), (97, 5), (97, 33), (89, 33)]
    _draw_pipe(ax, supply, COLD, [1, 2], label="Water to the tubes")
    _draw_pipe(ax, [(89, 33), (30, 33), (30, 22), (19, 22)], HOT, [1], label="Water to the tank")
    _draw_pump(ax, (38, 5))
    _draw_label(ax, (38, 0.2), "Pump")
    _draw_pipe(ax, [(44, 5), (44, 10.5), (32, 10.5), (32, 5)], COLD)
    _draw_valve(ax, (38, 10.5))
    _draw_label(ax, (45.5, 10.2), "Bypass", "left")

    for left in (41, 69):
        foil = Rectangle((left - 1, 15), 22, 16, color="#d5d5d5", linewidth=0)
        ax.add_patch(foil).set_label("Foil reflector, on some days")
        _draw_tubes(ax, left, 33, 17)
    _draw_label(ax, (61, 37.6), "2 × 10 evacuated tubes")

    thermistors = [(93, 33), (65, 33), (37, 33), (24, 22), (24, 5), (11, 14)]
    _draw_sensors(ax, thermistors, THERMOMETER, "Thermistor")
    _draw_label(ax, (24, 25.4), r"$T_\mathrm{hot}$")
    _draw_label(ax, (24.5, 8.4), r"$T_\mathrm{cold}$")
    _draw_label(ax, (11, 10.4), r"$T_\mathrm{tank}$")
    _draw_sensors(ax, [(66, 5)], FLOW_METER, "Flow meter")
    _draw_label(ax, (66, 1.4), r"$\dot m$")
    _draw_sensors(ax, [(87.5, 35)], PYRANOMETER, "Pyranometer, in the tubes’ plane")
    _draw_label(ax, (90.8, 37.4), "$G$")
    return add_legend(figure, columns=3)


# As on the vapour dome, they count from the feed pump's inlet.
_STATES = {1: (63, 6), 2: (45, 6), 3: (56, 31), 4: (80, 18.5)}


def draw_rankine_plant() -> Figure:
    """Draw the solar loop, the tank with the evaporator, and the cycle with its four states."""
    figure, ax = _create_canvas(-1.5, 41)
    _draw_solar_loop(ax)
    _draw_cycle(ax)
    for number, position in _STATES.items():
        _draw_circle(ax, position, 2.1)
        _draw_label(ax, (position[0], position[1] - 0.2), str(number))
    return add_legend(figure)


def _draw_solar_loop(ax: Axes) -> None:
    _draw_tubes(ax, 5, 31, 13, count=7)
    _draw_label(ax, (12, 37.2), "Evacuated\ntubes")
    _draw_tank(ax, (27, 10), (18, 17))
    _draw_label(ax, (33, 18.5), "Tank")
    _draw_pipe(ax, [(19, 31), (31, 31), (31, 27)], SUN, [0], label="Solar loop")
    _draw_pipe(ax, [(31, 10), (31, 6), (1.5, 6), (1.5, 31), (5, 31)], SUN, [2])
    _draw_pump(ax, (16, 6), leftward=True)
    _draw_label(ax, (16, 1.2), "Solar pump")


def _draw_cycle(ax: Axes) -> None:
    coil = [(41 + 1.8 * (-1) ** turn, 13.5 + 2 * turn) for turn in range(6)]
    high = [(54, 6), (41, 6), (41, 12.5), *coil, (41, 24.5), (41, 31), (54, 31), (72, 31)]
    _draw_pipe(ax, high, HOT, [len(high) - 3], label="Working fluid, high pressure")
    _draw_label(ax, (46.5, 18.5), "Evaporator", "left")

    low = [(80, 27), (80, 21), (80, 16), (80, 10), (80, 6), (54, 6)]
    _draw_pipe(ax, low, COLD, [2], label="Working fluid, low pressure")
    _draw_polygon(ax, [(72, 29), (81, 26), (81, 36), (72, 33)])
    _draw_label(ax, (70, 38.5), "Expander")
    _draw_line(ax, [(81, 31), (88, 31)], BLACK, linewidth=2.5)
    _draw_circle(ax, (90, 31), 3)
    _draw_label(ax, (90, 31), "~")
    _draw_label(ax, (90.5, 38.5), "Generator")

    _draw_box(ax, (80, 6), (21.5, 6), "Condenser", WATER)
    _draw_arrow(ax, (91, 6), (99, 6), GREY, "Heat to the cooling water")
    _draw_pump(ax, (54, 6), leftward=True)
    _draw_label(ax, (54, 1.2), "Feed pump")


_TILT = 32  # Degrees.


def draw_tucson_rig() -> Figure:
    """Draw the flat plate and its drum, with both ways for the outflow, and the sensors."""
    figure, ax = _create_canvas(-1.5, 37)
    inlet = 82.0, 15.0
    outlet = _draw_collector(ax, inlet)
    top = outlet[1]

    _draw_tank(ax, (18, 3), (16, 18))
    _draw_label(ax, (26, 12), "Drum,\n208 L")
    supply = [(34, 6), (64, 6), (92, 6), (92, 15), inlet]
    _draw_pipe(ax, supply, COLD, [1], label="Supply, 3.25 L/min")
    _draw_pump(ax, (43, 6))
    _draw_label(ax, (43, 1.2), "Pump")
    _draw_valve(ax, (58, 6))
    _draw_label(ax, (58, 1.2), "Valve")

    _draw_pipe(ax, [outlet, (26, top), (26, 21)], HOT, [0, 1], label="Return to the drum")
    _draw_label(ax, (28, 24.6), "Recirculating", "left")
    discharge = [(26, top), (7, top), (7, 12)]
    _draw_pipe(ax, discharge, HOT, [0, 1], linestyle="--", label="Discharge")
    _draw_label(ax, (15, top + 3), "Single pass")
    _draw_polygon(ax, [(4.5, 11.5), (9.5, 11.5), (7, 8.5)], "white")
    _draw_label(ax, (7, 5.8), "Drain")

    _draw_sensors(ax, [(88, 15), (52, top)], THERMOMETER, "Thermocouple")
    _draw_label(ax, (88, 18.2), r"$T_\mathrm{in}$")
    _draw_label(ax, (52, top + 3.2), r"$T_\mathrm{out}$")
    _draw_sensors(ax, [(92, 10.5)], FLOW_METER, "Flow meter, read by eye")
    _draw_label(ax, (96, 10.5), r"$\dot m$")
    _draw_line(ax, [(91, 28), (97, 28)])
    _draw_sensors(ax, [(94, 28.7)], PYRANOMETER, "Horizontal pyranometer, 0.5 km away")
    _draw_label(ax, (94, 32.3), "$G$")
    return add_legend(figure, columns=3)


def _draw_collector(ax: Axes, foot: Point) -> Point:
    """Draw the plate from its side, under the sun. Return its upper end."""
    tilt = np.radians(_TILT)
    up, normal = np.array([-np.cos(tilt), np.sin(tilt)]), np.array([np.sin(tilt), np.cos(tilt)])

    def to_canvas(along: float, above: float = 0) -> Point:
        x, y = foot + along * up + above * normal
        return x, y

    _draw_polygon(
        ax, [to_canvas(0, -1), to_canvas(26, -1), to_canvas(26, 1), to_canvas(0, 1)], "#41566b"
    )
    for along in (6, 13, 20):
        _draw_arrow(ax, to_canvas(along, 10), to_canvas(along, 2), SUN)
    corner = to_canvas(0, -1)
    _draw_line(ax, [corner, (corner[0] - 16, corner[1])], linestyle=":")
    _draw_label(ax, (corner[0] - 11, corner[1] + 2.3), f"{_TILT}°")
    _draw_label(ax, (54, 17), "Flat plate,\n3 m²")
    return to_canvas(26)
