"""Render figures reproducibly: as vector graphics or, if dense, as print-resolution PNG."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path

import matplotlib as mpl
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import Collection, QuadMesh
from matplotlib.figure import Figure
from PIL import Image

from collectorlab.io.files import replace_atomically
from collectorlab.plotting.export import render_figure

PRINT_WIDTH_PIXELS = 1500  # About 230 dpi across the text width of an A4 page.
_MAX_VECTOR_MARKS = 5000  # Larger vector files are slow to write and to view.
_VERTICES_PER_MARK = 10  # A line vertex costs about a tenth of a marker.
_WHITE_THRESHOLD = 253


def _encode_palette_png(image: Image.Image, has_colormap: bool) -> bytes:
    """Return a PNG with a 255-colour palette, about a third of the size of RGB."""
    # The octree takes a quarter of the time, but causes banding in a colour map.
    method = Image.Quantize.MAXCOVERAGE if has_colormap else Image.Quantize.FASTOCTREE
    reduced = image.convert("RGB").quantize(255, method)
    levels = reduced.getpalette() or []
    reduced.putpalette([255 if level >= _WHITE_THRESHOLD else level for level in levels])
    buffer = BytesIO()
    reduced.save(buffer, "PNG")
    return buffer.getvalue()


def _uses_colormap(figure: Figure) -> bool:
    return any(
        ax.images or any(collection.get_array() is not None for collection in ax.collections)
        for ax in figure.axes
    )


def render_png(figure: Figure) -> bytes:
    """Return `figure` as a PNG at least `PRINT_WIDTH_PIXELS` wide."""
    figure.set_dpi(max(figure.dpi, math.ceil(PRINT_WIDTH_PIXELS / figure.get_figwidth())))
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    image = Image.frombuffer("RGBA", canvas.get_width_height(), bytes(canvas.buffer_rgba()))
    return _encode_palette_png(image, _uses_colormap(figure))


def downsample_png(png: bytes) -> bytes:
    """Halve the resolution of a print-width PNG, for storage in a notebook."""
    try:
        image = Image.open(BytesIO(png)).convert("RGBA")
    except OSError:
        return png
    if image.width < PRINT_WIDTH_PIXELS:
        return png
    flattened = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image)
    return _encode_palette_png(flattened.reduce(2), has_colormap=False)


def _count_marks(collection: Collection) -> float:
    if isinstance(collection, QuadMesh):
        return np.size(collection.get_coordinates()) / 2
    vertices = sum(len(path) for path in collection.get_paths())
    return np.size(collection.get_offsets()) / 2 + vertices / _VERTICES_PER_MARK


def is_vector_suitable(figure: Figure) -> bool:
    """Return whether `figure` has few enough marks for a vector format."""
    mark_count = 0.0
    for ax in figure.axes:
        mark_count += len(ax.patches) + sum(map(_count_marks, ax.collections))
        for line in ax.lines:
            has_markers = str(line.get_marker()) not in ("None", "none", "", " ")
            mark_count += len(line.get_path()) / (1 if has_markers else _VERTICES_PER_MARK)
    return mark_count <= _MAX_VECTOR_MARKS


def render_for_medium(figure: Figure, *, on_screen: bool) -> dict[str, bytes]:
    """Return `figure` by suffix: PNG if it is dense, else SVG `on_screen` and PDF for print."""
    if not is_vector_suitable(figure):
        return {"png": render_png(figure)}
    suffix = "svg" if on_screen else "pdf"
    with mpl.rc_context({"svg.fonttype": "path"}):  # Outlines need no installed font.
        return {suffix: render_figure(figure, suffix)}


@contextmanager
def freeze_layout(figure: Figure) -> Iterator[None]:
    """Reuse the layout of the last draw, since layout takes longer than drawing."""
    engine = figure.get_layout_engine()
    with mpl.rc_context({"figure.autolayout": False, "figure.constrained_layout.use": False}):
        figure.set_layout_engine(None)
    try:
        yield
    finally:
        if engine is not None:
            figure.set_layout_engine(engine)


def render_cropped(figure: Figure, suffixes: list[str]) -> dict[str, bytes]:
    """Return `figure` without margins for each suffix, at least `PRINT_WIDTH_PIXELS` wide."""
    figure.draw_without_rendering()
    box = figure.get_tightbbox().padded(0.1)
    dpi = max(figure.dpi, math.ceil((PRINT_WIDTH_PIXELS + 1) / box.width))
    with freeze_layout(figure):
        return {
            suffix: render_figure(figure, suffix, bbox_inches=box, dpi=dpi) for suffix in suffixes
        }


def save_figure(figure: Figure, path: Path) -> None:
    """Write `figure` as PNG, PDF or SVG, according to the suffix of `path`."""
    suffix = path.suffix.lower().removeprefix(".")
    with replace_atomically(path) as temporary_path:
        temporary_path.write_bytes(
            render_png(figure) if suffix == "png" else render_figure(figure, suffix)
        )
