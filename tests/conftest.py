import shutil
import sys
from types import SimpleNamespace

import pytest
from paths import LOGGERS, RAW

import collectorlab as lab
from collectorlab.cli import main
from collectorlab.study.data import locate_example_log


@pytest.fixture(scope="session")
def fhw():
    return lab.read_log(RAW / "rigs/fhw.yaml", locate_example_log("fhw"))


@pytest.fixture(scope="session")
def condat():
    return lab.read_log(RAW / "rigs/condat.yaml", locate_example_log("condat"))


@pytest.fixture(scope="session")
def greensboro():
    return lab.read_weather()


@pytest.fixture
def plain(tmp_path, monkeypatch):
    """Work in a folder with copies of plain.yaml and plain.csv."""
    for name in ("plain.yaml", "plain.csv"):
        shutil.copy(LOGGERS / name, tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def command(capsys):
    """Run the command line in this process."""

    def run(*arguments):
        with pytest.raises(SystemExit) as end:
            main([str(argument) for argument in arguments])
            sys.exit(0)
        out, err = capsys.readouterr()
        return SimpleNamespace(status=end.value.code or 0, out=out, err=err)

    return run
