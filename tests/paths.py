"""Where the tests find their files."""

from pathlib import Path

import pandas as pd
import pytest

ROOT = Path(__file__).parents[1]
RAW, DATA = ROOT / "data/raw", ROOT / "tests/data"
LOGGERS, OHIO = DATA / "loggers", RAW / "systems/ohio.yaml"


def read_published_table(name):
    path = RAW / "published" / name
    parts = sorted(path.glob("*.csv")) or [path.with_suffix(".csv")]
    return pd.concat(map(pd.read_csv, parts), ignore_index=True)


def locate_external_file(name):
    """Return a file of other people's measurements, which we do not ship."""
    path = ROOT.parent / "shared/outside" / name
    if not path.is_file():
        pytest.skip(f"{name} is other people's data, and is not shipped with the project")
    return path
