"""Set up each process of a test run, and share the tests among the processes."""

import os
from tempfile import TemporaryDirectory

import pytest
from hypothesis import settings

from collectorlab.study.paths import NOTEBOOK_NAME

# Every worker loads this file, so each has its own directory and spares the real outputs.
_output_directory = TemporaryDirectory()
os.environ["COLLECTORLAB_OUTPUT"] = _output_directory.name

# The workers fill the cores already, and a library's idle threads spin.
for _variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(_variable, "1")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

YEAR_LOGS = {"fhw", "condat"}


def _is_cell(item):
    return item.path.suffix == ".ipynb"


def _uses_year_log(item):
    """A test names such a fixture as its argument, or as a parameter that it looks up."""
    parameters = item.callspec.params.values() if hasattr(item, "callspec") else []
    names = [
        *getattr(item, "fixturenames", []),
        *(value for value in parameters if isinstance(value, str)),
    ]
    return not YEAR_LOGS.isdisjoint(names)


def _get_xdist_group(item):
    """Return the name under which tests run on one worker, in order, and share their fixtures."""
    if marker := item.get_closest_marker("xdist_group"):
        return marker.args[0]
    if _is_cell(item) and (match := NOTEBOOK_NAME.fullmatch(item.path.name)):
        return match["chapter"]
    return "year logs" if _uses_year_log(item) else item.nodeid.partition("::")[0]


def _get_group_priority(group):
    """Long groups start first, so that short ones are left to even out the end."""
    return [
        any(item.get_closest_marker("longest") for item in group),
        any(map(_uses_year_log, group)),
        any(item.get_closest_marker("slow") for item in group),
    ]


@pytest.hookimpl(tryfirst=True)  # Before `-m` selects by the marks.
def pytest_collection_modifyitems(items):
    groups = {}
    for item in items:
        if _is_cell(item) or _uses_year_log(item) or item.get_closest_marker("longest"):
            item.add_marker(pytest.mark.slow)
        groups.setdefault(name := _get_xdist_group(item), []).append(item)
        item.add_marker(pytest.mark.xdist_group(name))
    for group in groups.values():  # A test may read what its notebook's cells wrote.
        group.sort(key=_is_cell, reverse=True)
    ordered = sorted(groups.values(), key=_get_group_priority, reverse=True)
    items[:] = [item for group in ordered for item in group]
