"""Binding follows every tweak, so it keeps clear of the libraries that are slow to import."""

import subprocess
import sys


def test_assembly_imports_neither_pandas_nor_matplotlib():
    code = "import sys, collectorlab.study.thesis.assembly; print(*sys.modules)"
    result = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert "typst" in result.stdout.split()
    assert not {"pandas", "matplotlib.figure"} & set(result.stdout.split())
