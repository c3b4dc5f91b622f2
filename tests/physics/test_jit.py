"""The disk cache of compiled kernels."""

import os
import subprocess
import sys
from importlib import import_module
from types import ModuleType

import numpy as np

# Numba has no cache directory for a nonexistent source file, as for a read-only one.
SCRIPT = """
import logging
from collectorlab.physics.jit import compile_cached

logging.basicConfig(level=logging.INFO, format="%(message)s")
names = {"__name__": "collectorlab.example"}
exec(compile("def double(x): return 2 * x", "no such file.py", "exec"), names)
print(compile_cached()(names["double"])(21))
"""


def test_compile_cached_runs_and_logs_without_cache_directory():
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    process = subprocess.run(
        [sys.executable, "-c", SCRIPT], capture_output=True, text=True, env=environment, check=True
    )
    assert process.stdout == "42\n"
    assert process.stderr.count("Compiling the model") == 1 and "NUMBA_CACHE_DIR" in process.stderr


KERNEL_MODULE = """
import constants
from collectorlab.physics.jit import compile_cached
from constants import OFFSET
from helper import scale

@compile_cached()
def evaluate():
    return scale(1) + OFFSET + constants.TABLE[0]
"""
HELPER_MODULE = """
from collectorlab.physics.jit import compile_inline
from constants import FACTOR

@compile_inline()
def scale(x):
    return FACTOR * x
"""


def test_cache_follows_imported_constants(tmp_path, monkeypatch):
    (tmp_path / "kernel.py").write_text(KERNEL_MODULE)
    (tmp_path / "helper.py").write_text(HELPER_MODULE)
    monkeypatch.syspath_prepend(tmp_path)

    def evaluate(factor, offset, entry):
        constants = ModuleType("constants")
        vars(constants).update(FACTOR=factor, OFFSET=offset, TABLE=np.array([entry]))
        monkeypatch.setitem(sys.modules, "constants", constants)
        kernel = import_module("kernel").evaluate
        result = kernel()
        del sys.modules["kernel"], sys.modules["helper"]
        return result, kernel.stats.cache_hits.total()

    assert evaluate(1, 10, 100) == (111, 0)
    assert evaluate(1, 10, 100) == (111, 1)
    assert evaluate(2, 10, 100) == (112, 0)
    assert evaluate(2, 20, 100) == (122, 0)
    assert evaluate(2, 20, 200) == (222, 0)
