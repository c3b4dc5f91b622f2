"""What editors and notebooks see of the public names."""

import ast
from dataclasses import replace

from imports import LAZY_MODULES, PACKAGE
from paths import ROOT

import collectorlab as lab
from collectorlab.errors import Diagnostic

RIG = ROOT / "tests/data/loggers/plain.yaml"
PUBLIC_MODULES = {name: module for name, module in LAZY_MODULES.items() if "." not in name}


def test_stub_matches_defining_modules():
    assert sorted(lab.__all__) == sorted(PUBLIC_MODULES) == sorted(dir(lab))
    modules = {name: getattr(lab, name).__module__ for name in lab.__all__}
    assert modules == {name: f"collectorlab.{module}" for name, module in PUBLIC_MODULES.items()}


def test_stub_exports_only_public_names():
    # They take a name for public only in the form `x as x`, and any name if there is a __getattr__.
    stub = ast.parse((PACKAGE / "__init__.pyi").read_text(encoding="utf-8"))
    aliases = [node for node in ast.walk(stub) if isinstance(node, ast.alias)]
    assert [alias.asname for alias in aliases] == list(PUBLIC_MODULES)
    assert "__getattr__" not in ast.unparse(stub)


def test_html_repr_escapes_user_text():
    log = lab.read_log(RIG)
    log = replace(log, rig=log.rig.changed(name="<i>roof"))
    log.report.diagnostics.append(Diagnostic("injected", "<script>"))
    assert "&lt;i&gt;roof" in log._repr_html_()
    assert "&lt;script&gt;" in log.report._repr_html_()
    assert "no rows" in log.select(log.seconds < 0)._repr_html_()
    assert "Greensboro" in lab.read_weather()._repr_html_()


def test_figure_has_png_repr_without_pyplot():
    log = lab.read_log(RIG)
    assert lab.plot_fit(log, lab.fit(log, "hw1"))._repr_png_().startswith(b"\x89PNG")
