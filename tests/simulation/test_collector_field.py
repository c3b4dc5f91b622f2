"""Years of tracking, shaded, concentrating and unglazed fields, against sums made with pvlib."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pvlib
import pytest
from paths import DATA, OHIO, RAW
from pytest import approx
from scipy.constants import sigma
from synthetic_logs import list_codes

import collectorlab as lab
from collectorlab.io.yaml import validate_document
from collectorlab.physics.irradiance import compute_horizon_view_factor
from collectorlab.simulation.trough import compute_optical_factors
from collectorlab.weather.year import compute_sky_emissivity

pytestmark = pytest.mark.filterwarnings("ignore:DatetimeIndex.dayofyear")  # Within pvlib.

TROUGH = RAW / "systems/ohio_trough.yaml"
HEAT_SINKS = ("heat_to_cycle", "heat_to_home", "heat_lost", "heat_stored")
ROWS = {"count": 4, "pitch": 3.1, "length": 2.272}
CONCENTRATOR = {"kind": "concentrating", "rating": {"eta0b": 0.7, "a1": 0.1}}


def build_isothermal_system(temp=20, site=None, **collector):
    """Return 1 m² on a tank so large, and a flow so high, that it stays at `temp`."""
    content = {
        "site": site or {},
        "collector": {"count": 1, "area": 1, "rating": {"eta0b": 0.7, "a1": 3}} | collector,
        "loop": {"set_temperature": temp, "min_flow": 1e6, "max_flow": 1e6},
        "tank": {"volume": 1e9, "room_temperature": temp, "max_temperature": temp + 20},
    }
    content["tank"] |= {"layers": 1, "pressure": 100}
    return validate_document(lab.System, content, "the bath")


def get_reference_sun(weather, minutes=(30,)):
    times = pd.DatetimeIndex(weather.utc_index.repeat(len(minutes)))
    times += pd.to_timedelta(np.tile(minutes, 8760), "min")
    sun = pvlib.solarposition.ephemeris(times, weather.site.latitude, weather.site.longitude)
    dni = weather.table["dni"].to_numpy().repeat(len(minutes)) * (sun["zenith"] < 90)
    return sun["zenith"], sun["azimuth"], dni


def shift_to_southern_hemisphere(weather):
    """Return a simulated southern year: the same hours half a year on, across the equator."""
    table = weather.table.apply(lambda values: np.roll(values, 183 * 24))
    return replace(weather, site=weather.site.changed(latitude=-weather.site.latitude), table=table)


@pytest.mark.parametrize("axis", [(0, 180, 90), (0, 90, 90), (30, 200, 60)])
def test_trough_beam_matches_pvlib_tracker(greensboro, axis):
    zenith, azimuth, dni = get_reference_sun(greensboro)
    aoi = pvlib.tracking.singleaxis(zenith, azimuth, *axis, backtrack=False)["aoi"]
    beam = (dni * np.cos(np.radians(aoi)).clip(0)).sum() / 1000
    tracking = dict(zip(("axis_tilt", "axis_azimuth", "max_angle"), axis, strict=True))
    totals = lab.simulate(
        build_isothermal_system(tracking=tracking, **CONCENTRATOR), greensboro
    ).totals
    assert (totals["irradiation"], totals["optical_gain"]) == approx((beam, 0.7 * beam), rel=0.002)


def test_dish_receives_dni_with_warning(greensboro):
    year = lab.simulate(build_isothermal_system(**CONCENTRATOR), greensboro)
    assert year.totals["irradiation"] == approx(
        get_reference_sun(greensboro)[2].sum() / 1000, rel=0.002
    )
    assert "dual_axis_assumed" in list_codes(year)


@pytest.mark.parametrize("south", [False, True])
@pytest.mark.parametrize("is_tracking", [False, True])
def test_row_shading_matches_pvlib(greensboro, south, is_tracking):
    weather, surface_azimuth = (
        (shift_to_southern_hemisphere(greensboro), 0) if south else (greensboro, 180)
    )
    zenith, azimuth, dni = get_reference_sun(weather, minutes=(5, 15, 25, 35, 45, 55))
    if is_tracking:
        tracker = pvlib.tracking.singleaxis(zenith, azimuth, 0, surface_azimuth, backtrack=False)
        mount, aoi = {"tracking": {"axis_azimuth": surface_azimuth}}, tracker["aoi"]
        axis, rotation = surface_azimuth, tracker["tracker_theta"]
    else:
        mount, axis, rotation = {"tilt": 45, "azimuth": surface_azimuth}, surface_azimuth - 90, 45
        aoi = pvlib.irradiance.aoi(45, surface_azimuth, zenith, azimuth)
    shaded_fraction = pvlib.shading.shaded_fraction1d(
        zenith, azimuth, axis, rotation, collector_width=2.272, pitch=3.1
    )
    beam = dni * np.cos(np.radians(aoi)).clip(0)
    totals = lab.simulate(
        build_isothermal_system(rows=ROWS, **mount, **CONCENTRATOR), weather
    ).totals
    fraction = totals["irradiation_shaded"] / (totals["irradiation"] + totals["irradiation_shaded"])
    assert fraction == approx(0.75 * (beam * shaded_fraction).sum() / beam.sum(), abs=0.005)


def test_sky_masking_matches_pvlib_infinite_sheds(greensboro):
    overcast = replace(greensboro, table=greensboro.table.assign(dni=0.0, ghi=0.0))
    zenith, azimuth, _ = get_reference_sun(overcast)
    dhi = overcast.table["dhi"].to_numpy()
    peer = pvlib.bifacial.infinite_sheds.get_irradiance_poa(
        45, 180, zenith, azimuth, 2.272 / 3.1, 1, 3.1, dhi, dhi, 0 * dhi, albedo=0
    )
    system = build_isothermal_system(tilt=45, azimuth=180, rows=ROWS | {"count": 1000})
    expected = peer["poa_sky_diffuse"].sum() / 1000
    assert lab.simulate(system, overcast).totals["irradiation"] == approx(expected, rel=0.002)


def test_horizon_shading_is_subhourly(greensboro):
    zenith, _, dni = get_reference_sun(greensboro, minutes=(5, 15, 25, 35, 45, 55))
    beam = dni * np.cos(np.radians(zenith))
    system = build_isothermal_system(site={"horizon": {0: 25}}, tilt=0, azimuth=180, **CONCENTRATOR)
    year = lab.simulate(system, greensboro)
    assert year.totals["irradiation"] == approx(beam[zenith < 65].sum() / 6000, rel=0.004)
    assert (year.hours[["irradiation", "irradiation_shaded"]] > 0).all(axis=1).sum() > 400


def test_horizon_sky_masking_matches_analytic():
    # A ring of 30° hides sin²(30°) from a level plane, and a full one all that a plane sees.
    assert compute_horizon_view_factor({0: 30}, 0.0, 180.0) == approx(0.25, rel=0.002)
    assert compute_horizon_view_factor({0: 90}, 60.0, 100.0) == approx(0.75, rel=0.002)


def test_single_row_has_no_shading_loss(greensboro):
    system = lab.load_system(OHIO)
    single_row = lab.simulate(
        system.changed(collector={"rows": ROWS | {"count": 1}}), greensboro
    ).totals
    assert single_row == approx(lab.simulate(system, greensboro).totals | {"irradiation_shaded": 0})


def test_unglazed_year_matches_iso_9806_sum(greensboro):
    rating = {"eta0b": 0.9, "kd": 1, "a1": 15, "a3": 2, "a4": 0.5, "a6": 0.03, "a7": 0.04}
    weather = replace(greensboro, table=greensboro.table.assign(longwave=300.0))
    system = build_isothermal_system(
        28, {"wind_factor": 0.5}, tilt=60, azimuth=180, rating=rating | {"wind_reference": 3}
    )
    year, air = lab.simulate(system, weather), weather.table["temp_air"]
    irradiance, relative_wind = (
        1000 * year.hours["irradiation"],
        weather.table["wind_speed"] / 2 - 3,
    )
    sky = 0.75 * (300 - sigma * (air + 273.15) ** 4)
    heat = (0.9 - 0.03 * relative_wind) * irradiance + (0.5 - 0.04 * relative_wind) * sky
    heat -= (15 + 2 * relative_wind) * (28 - air)
    assert year.totals["heat_collected"] == approx(heat.clip(0).sum() / 1000, rel=0.005)
    assert list_codes(year) == ["certificate_incomplete"]


def test_trough_loss_includes_a8(greensboro):
    rating = {"eta0b": 0.7, "a1": 0.1, "a8": 1e-7}
    year = lab.simulate(
        build_isothermal_system(180, tracking={}, kind="concentrating", rating=rating), greensboro
    )
    excess = 180 - greensboro.table["temp_air"]
    heat = 700 * year.hours["irradiation"] - 0.1 * excess - 1e-7 * excess**4
    # The steady sum leaves out each morning's warm-up, of at least 1 kJ/m²K: about 2 %.
    assert 0.97 < year.totals["heat_collected"] / (heat.clip(0).sum() / 1000) < 1


def test_longwave_is_estimated_and_wind_is_required(greensboro):
    system = lab.load_system(DATA / "format_1_additions/system_rows.yaml")
    assert list_codes(lab.simulate(system, greensboro))[0] == "weather_longwave_estimated"
    without_dew_point = replace(greensboro, table=greensboro.table.drop(columns="temp_dew"))
    assert list_codes(lab.simulate(system, without_dew_point))[0] == "weather_longwave_clear_sky"
    without_wind = replace(greensboro, table=greensboro.table.drop(columns="wind_speed"))
    with pytest.raises(lab.InputError, match="needs the wind"):
        lab.simulate(system, without_wind)


def test_sky_emissivity_matches_clark_allen_constant():
    assert compute_sky_emissivity(np.array(-0.15), np.array(0)) == approx(0.787)


def test_frozen_system_loads_all_keys():
    system = lab.load_system(DATA / "format_1_additions/system_rows.yaml")
    assert (system.site.horizon[120], system.site.wind_factor) == (8, 0.5)
    field = system.collector
    assert (field.kind, field.tracking.max_angle, field.rows.pitch) == ("unglazed", 45, 3)
    assert (field.rating.a7, field.rating.wind_reference) == (0.02, 3)


def test_system_rejects_invalid_geometry():
    with pytest.raises(lab.InputError, match="overlap"):
        build_isothermal_system(tracking={}, rows=ROWS | {"pitch": 2})
    with pytest.raises(lab.InputError, match="horizon"):
        build_isothermal_system(site={"horizon": {180: 95}}, tracking={})


def test_shipped_trough_rating_matches_physical_model():
    rating, trough = (
        lab.load_system(TROUGH).collector.rating,
        lab.load_trough(RAW / "troughs/ls2.yaml"),
    )
    test = {"dni": 900.0, "wind_speed": 3.0, "temp_air": 20.0, "flow_l_min": 55.0}
    points = lab.predict_trough(trough, pd.DataFrame(test | {"temp_in": [100.0, 225.0, 350.0]}))
    heat = 900 * rating.eta0b - rating.compute_loss(
        (points["temp_in"] + points["temp_out"]) / 2 - 20
    )
    assert list(heat) == approx(list(9 * points["efficiency_percent"]), abs=2)
    normal, oblique = (
        np.prod(list(compute_optical_factors(trough, aoi).values())) for aoi in (0, 60)
    )
    assert rating.iam[60] == approx(oblique / normal / 0.5, abs=0.001)


def test_trough_drives_cycle_and_defocuses(greensboro):
    year = lab.simulate(TROUGH, greensboro)
    totals = year.totals
    assert sum(totals[name] for name in HEAT_SINKS) == approx(totals["heat_collected"])
    assert totals["electricity"] > 0 and totals["stagnation_hours"] > 0 and not year.warnings
    assert year.hours["temp_collector"].max() < 130
    fine = lab.simulate(TROUGH, greensboro, step=100).totals
    assert totals["electricity"] == approx(fine["electricity"], rel=0.01)
