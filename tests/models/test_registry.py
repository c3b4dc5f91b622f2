"""The model registry, with the custom model of docs/architecture.md."""

import json
import re

import pytest
from paths import DATA, ROOT
from pytest import approx
from synthetic_logs import (
    add_outlet,
    build_log,
    generate_inputs,
    list_codes,
    simulate_hottel_whillier,
)

import collectorlab as lab
from collectorlab.models.registry import MODELS


@pytest.fixture
def custom_model():
    """Run the manual's example: one class, and one registration."""
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names := {})
    yield names["ConstantEfficiency"]
    del MODELS["constant"]


def test_custom_model_fits_saves_loads_and_predicts(custom_model, tmp_path):
    # The true efficiency is 60 %.
    table = generate_inputs(1)
    log = build_log(add_outlet(table, lambda *_: 0.6 * table["poa_global"]))
    lab.save_fit(lab.fit(log, "constant"), tmp_path / "fit.json")
    fitted = lab.load_fit(tmp_path / "fit.json")
    assert fitted.values == approx({"efficiency": 0.6})
    assert lab.predict(log, fitted)["temp_out"].to_numpy() == approx(log.table["temp_out"])


def test_register_model_rejects_duplicate_name(custom_model):
    lab.register_model(custom_model())  # The same class, as when a cell runs twice.
    with pytest.raises(lab.InputError, match="Register an instance"):
        lab.register_model(custom_model)
    custom_model.name = "hw2"
    with pytest.raises(lab.InputError, match="a model 'hw2' already"):
        lab.register_model(custom_model())


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"model": "dinamic"}, "Did you mean 'dynamic'"), ({"model": "hw1"}, "needs UL_air")],
)
def test_load_fit_rejects_incompatible_model(changes, message, tmp_path):
    stored = json.loads((DATA / "format_1/hw2.json").read_text())
    (tmp_path / "fit.json").write_text(json.dumps(stored | changes))
    with pytest.raises(lab.InputError, match=message):
        lab.load_fit(tmp_path / "fit.json")


def test_fit_html_lists_parameters_and_escapes_name():
    html = lab.load_fit(DATA / "format_1/dynamic.json").changed(rig="<b>roof")._repr_html_()
    assert "eta0b" in html and "&lt;b&gt;roof" in html


def test_diagnostics_round_trip_and_follow_warnings(tmp_path):
    fitted = lab.fit(build_log(simulate_hottel_whillier(generate_inputs(1), "hw", 1.2, 4)), "hw2")
    lab.save_fit(fitted, tmp_path / "fit.json")
    assert list_codes(fitted)[0] == "estimate_non_physical"
    assert lab.load_fit(tmp_path / "fit.json").diagnostics == fitted.diagnostics
    edited = fitted.changed(warnings=["Sensor replaced.", fitted.warnings[0]])
    assert list_codes(edited) == ["unclassified", "estimate_non_physical"]
    assert fitted.changed(diagnostics=[]).warnings == []
