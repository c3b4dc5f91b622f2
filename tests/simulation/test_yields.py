"""Yearly yields beside a sum over the hours that uses pvlib alone, from the file on."""

from pathlib import Path

import numpy as np
import pandas as pd
import pvlib
import pytest
from synthetic_collectors import (
    LONGITUDINAL_IAM,
    SYDNEY,
    TRANSVERSAL_IAMS,
    TROUGH_PARAMETERS,
    TUBE_PARAMETERS,
    UNGLAZED_PARAMETERS,
    project_sun_angles,
    simulate_tubes,
)

import collectorlab as lab
from collectorlab.io.yaml import validate_document
from collectorlab.schemas.rig import Rig
from collectorlab.simulation.collector_field import compute_annual_yields

PLATE = {"eta0b": 0.78, "kd": 0.92, "b0": 0.15, "a1": 3.4, "a2": 0.014}
TABLES = {"iam_transversal": TRANSVERSAL_IAMS["round"], "iam_longitudinal": LONGITUDINAL_IAM}
SOUTH, AXIS = {"tilt": 35, "azimuth": 180}, {"tracking": {"max_angle": 50}}
CASES = {
    "plate": (SOUTH, PLATE),
    "west wall": ({"tilt": 90, "azimuth": 270}, PLATE),
    "no kd": (SOUTH, {name: value for name, value in PLATE.items() if name != "kd"}),
    "tracked plate": (AXIS, PLATE),
    "tubes": (SOUTH, TUBE_PARAMETERS | TABLES),
    "trough": (AXIS, TROUGH_PARAMETERS),
    "dish": ({"kind": "concentrating"}, TROUGH_PARAMETERS),
    "unglazed": (SOUTH, UNGLAZED_PARAMETERS | {"a4": 0, "wind_reference": 0}),
}


def build_rig(mount, certificate, **site):
    collector = mount | {"area": 10, "certificate": certificate}
    content = {
        "name": "made up",
        "fluid": "water",
        "site": SYDNEY | site,
        "collector": collector,
    }
    return validate_document(Rig, content, "the rig")


@pytest.fixture(scope="module")
def hours():
    path = Path(pvlib.__file__).parent / "data/723170TYA.CSV"
    table, site = pvlib.iotools.read_tmy3(path, coerce_year=2021)
    table.index -= pd.Timedelta(minutes=30)
    sun = pvlib.solarposition.get_solarposition(table.index, site["latitude"], site["longitude"])
    return table.join(sun[["zenith", "azimuth"]])


def compute_reference_yields(hours, mount, constants):
    sun = hours["zenith"], hours["azimuth"]
    if "tracking" in mount:
        tracker = pvlib.tracking.singleaxis(*sun, **mount["tracking"], backtrack=False).fillna(0)
        plane = tracker["surface_tilt"], tracker["surface_azimuth"]
    else:
        plane = (mount["tilt"], mount["azimuth"]) if "tilt" in mount else sun
    poa = pvlib.irradiance.get_total_irradiance(
        *plane,
        *sun,
        *(hours[name] for name in ("dni", "ghi", "dhi")),
        dni_extra=pvlib.irradiance.get_extra_radiation(hours.index),
        albedo=0.2,
        model="haydavies",
    )
    parameters = dict.fromkeys(["a2", "a3", "a6", "a8", "b0"], 0) | {"kd": 1} | constants
    kb = pvlib.iam.ashrae(pvlib.irradiance.aoi(*plane, *sun), parameters["b0"])
    if "iam_transversal" in parameters:
        for angle, name in zip(project_sun_angles(hours, *plane), TABLES, strict=True):
            kb = kb * np.interp(angle, list(parameters[name]), list(parameters[name].values()))
    gain = parameters["eta0b"] * (kb * poa["poa_direct"] + parameters["kd"] * poa["poa_diffuse"])
    gain -= parameters["a6"] * hours["wind_speed"] * poa["poa_global"]
    yields = {}
    for mean in (25, 50, 75):
        excess = mean - hours["temp_air"]
        loss = (parameters["a1"] + parameters["a3"] * hours["wind_speed"]) * excess
        loss += parameters["a2"] * excess**2 + parameters["a8"] * excess**4
        yields[str(mean)] = (gain - loss).clip(lower=0).sum() / 1000
    return yields


@pytest.mark.parametrize("case", CASES)
def test_yields_match_pvlib_sum(case, hours, greensboro):
    yields = compute_annual_yields(build_rig(*CASES[case]), None, greensboro)
    assert yields["certificate"] == pytest.approx(
        compute_reference_yields(hours, *CASES[case]), rel=0.02
    )
    assert yields["fitted"] is None


def test_yields_ignore_rig_shade_and_albedo(greensboro):
    rows = {"rows": {"count": 9, "pitch": 2, "length": 2}}
    shaded = build_rig(SOUTH | rows, PLATE, albedo=0.7, horizon={0: 30, 180: 30})
    open_field = build_rig(SOUTH, PLATE)
    assert compute_annual_yields(shaded, None, greensboro) == compute_annual_yields(
        open_field, None, greensboro
    )


def test_yields_report_default_kd(greensboro):
    (note,) = compute_annual_yields(build_rig(*CASES["no kd"]), None, greensboro)["notes"]
    assert "no `kd`, so it is taken as 1" in note


def test_fitted_yields_match_true_collector(hours, greensboro):
    plant = simulate_tubes(step=300)
    fitted = lab.fit(plant.read_log(), "quasi-dynamic")
    yields = compute_annual_yields(plant.build_rig(certificate=None), fitted, greensboro)
    truth = compute_reference_yields(hours, {"tilt": 45, "azimuth": 180}, plant.certificate)
    assert yields["certificate"] is None
    assert yields["fitted"] == pytest.approx(truth, rel=0.02)
    on_ghi = compute_annual_yields(plant.build_rig(), fitted.changed(irradiance="ghi"), greensboro)
    assert on_ghi["fitted"] is None
    assert "cannot serve as a rating" in on_ghi["notes"][-1]
