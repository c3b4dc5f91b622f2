"""A new study of a checkout, run once and then rerun with another parameter."""

import compileall
import os
import shutil
import sys
from pathlib import Path

from ruamel.yaml import YAML
from timing import measure

BIN = Path(sys.executable).parent
NOT_SOURCE = shutil.ignore_patterns(".git", ".venv*", "__pycache__", "fhw", "condat", "reports")


class Study:
    """It works on a copy of the checkout, with this environment's libraries.

    The copy's bytecode is compiled, as an install's is. Numba's machine code is not, so the first
    run pays for that as a new user's does.
    """

    def __init__(self, checkout, temporary_directory):
        source, self.directory = (
            Path(temporary_directory, "checkout"),
            Path(temporary_directory, "study"),
        )
        shutil.copytree(checkout, source, ignore=NOT_SOURCE)
        compileall.compile_dir(source / "src", quiet=1)
        self.variables = {
            "PYTHONPATH": str(source / "src"),
            "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}",
            "NUMBA_CACHE_DIR": str(Path(temporary_directory, "numba")),
        }
        measure([BIN / "collectorlab", "new", self.directory], **self.variables)
        self.first_run = self.run_pipeline()

    def run_pipeline(self):
        return measure([BIN / "dvc", "repro"], self.directory, **self.variables)

    def time_parameter_change(self, hours):
        """Time the rerun that follows a change of the regression's window."""
        yaml, path = YAML(), self.directory / "params.yaml"
        parameters = yaml.load(path)
        parameters["regression"]["hours_from_noon"] = hours
        yaml.dump(parameters, path)
        return self.run_pipeline()
