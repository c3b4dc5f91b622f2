"""A simulated year of weather, written in each format with that format's time convention.

Greensboro's hourly DNI and DHI are interpolated to minutes, and GHI follows from pvlib's solar
position. Averaging formats get each period's mean, and instantaneous formats get one sample.
"""

import json
from functools import cache

import numpy as np
import pandas as pd
import pvlib

from collectorlab import read_weather

MINUTES_PER_YEAR = 525_600
PVGIS_MINUTE = 10.5  # Into each hour of UTC, as the satellite scans.


class SimulatedYear:
    def __init__(self, latitude, longitude, zone):
        self.latitude, self.longitude, self.zone = latitude, longitude, zone
        # Minutes are counted from New Year in UTC, and each value holds in its minute's middle.
        self.midpoints = np.arange(MINUTES_PER_YEAR) + 0.5
        knots = pd.date_range(
            "2001-01-01", periods=MINUTES_PER_YEAR // 10 + 1, freq="10min", tz="UTC"
        )
        sun = pvlib.solarposition.ephemeris(knots, latitude, longitude)
        zenith = np.radians(sun["zenith"])
        knot_minutes = np.arange(len(knots)) * 10
        self.cos_zenith = np.interp(self.midpoints, knot_minutes, np.cos(zenith)).clip(0)
        source = read_weather().table
        hours = (np.arange(8760) + 0.5 - zone) * 60

        def interpolate_column(name):
            return np.interp(self.midpoints, hours, source[name], period=MINUTES_PER_YEAR)

        # Sunrise differs at other sites, so limit irradiance at low solar elevation.
        clear_beam = 1250 * np.exp(-0.1 / self.cos_zenith.clip(1e-3))
        dni, dhi = (
            np.minimum(interpolate_column("dni"), clear_beam),
            np.minimum(interpolate_column("dhi"), 900 * self.cos_zenith),
        )
        self.minutes = pd.DataFrame(
            {"ghi": dhi + dni * self.cos_zenith, "dni": dni, "dhi": dhi}
        ).assign(
            air=interpolate_column("temp_air"),
            wind=interpolate_column("wind_speed"),
            up=self.cos_zenith,
        )

    def sample_rows(self, step, utc_offset, instant=None, year=2001):
        """Return means of each step, or the values `instant` minutes into it, by their starts."""
        starts = np.arange(0, MINUTES_PER_YEAR, step)
        shift = np.round(np.asarray(utc_offset) * 60).astype(int)
        if instant is None:
            minutes = (starts - shift)[:, None] + np.arange(step)
            values = self.minutes.to_numpy()[minutes % MINUTES_PER_YEAR].mean(axis=1)
        else:
            sample_minutes = starts - shift + instant
            values = np.column_stack(
                [
                    np.interp(sample_minutes, self.midpoints, column)
                    for column in self.minutes.to_numpy().T
                ]
            )
        index = pd.date_range("2001-01-01", periods=len(starts), freq=f"{step}min")
        rows = pd.DataFrame(values, index + pd.DateOffset(years=year - 2001), self.minutes.columns)
        return rows.round({"ghi": 2, "dni": 2, "dhi": 2, "air": 2, "wind": 2})


@cache
def simulate_greensboro():
    return SimulatedYear(36.1, -79.95, -5)


def _format_epw_rows(year, rows, step, comment):
    head = [
        f"LOCATION,Town,-,-,-,0,{year.latitude},{year.longitude},{year.zone},273",
        "DESIGN CONDITIONS,0",
        "TYPICAL/EXTREME PERIODS,0",
        "GROUND TEMPERATURES,0",
        "HOLIDAYS/DAYLIGHT SAVING,No,0,0,0",
        "COMMENTS 1,Simulated",
        f"COMMENTS 2,{comment}",
        f"DATA PERIODS,1,{60 // step},Data,Monday,1/1,12/31",
    ]
    return head + [
        f"{t.year},{t.month},{t.day},{t.hour + 1},{t.minute + step},?,{air},99.9,999,999999,9999,"
        f"9999,300,{ghi},{dni},{dhi},0,0,0,0,0,{wind},99,99,9999,99999,9,9,999,0.999,999,99,999,9,9"
        for t, ghi, dni, dhi, air, wind, _ in rows.itertuples()
    ]


def format_epw(year, step=60, scale=1, calendar_year=2001):
    rows = year.sample_rows(step, year.zone, year=calendar_year)
    rows[["ghi", "dni", "dhi"]] *= scale
    return _format_epw_rows(year, rows, step, "")


def format_pvgis_epw(year):
    comment = f"Irradiance Time Offset (h):{PVGIS_MINUTE / 60 - 1:.4f}"
    return _format_epw_rows(year, year.sample_rows(60, 0, PVGIS_MINUTE), 60, comment)


def _build_pvgis_tmy_table(year):
    rows = year.sample_rows(60, 0, PVGIS_MINUTE)
    names = {"air": "T2m", "ghi": "G(h)", "dni": "Gb(n)", "dhi": "Gd(h)", "wind": "WS10m"}
    table = rows[list(names)].rename(columns=names).assign(**{"IR(h)": 300})
    return table.set_axis(rows.index.strftime("%Y%m%d:%H%M").rename("time(UTC)"))


def _format_pvgis_location(year):
    return [
        f"Latitude (decimal degrees): {year.latitude}",
        f"Longitude (decimal degrees): {year.longitude}",
        "Elevation (m): 273",
    ]


def format_pvgis_csv(year):
    return [
        *_format_pvgis_location(year),
        f"Irradiance Time Offset (h): {PVGIS_MINUTE / 60}",
        "month,year",
        *(f"{month},2001" for month in range(1, 13)),
        *_build_pvgis_tmy_table(year).to_csv().splitlines(),
        "",
        "T2m: 2-m air temperature (degree Celsius)",
    ]


def _dump_pvgis_json(year, outputs, **inputs):
    location = {"latitude": year.latitude, "longitude": year.longitude, "elevation": 273}
    if "tmy_hourly" in outputs:
        location["irradiance_time_offset"] = PVGIS_MINUTE / 60
    inputs["location"] = location
    return [json.dumps({"inputs": inputs, "outputs": outputs, "meta": {"inputs": {}}})]


def format_pvgis_json(year):
    rows = _build_pvgis_tmy_table(year).reset_index().to_dict("records")
    return _dump_pvgis_json(year, {"months_selected": [], "tmy_hourly": rows})


def _build_pvgis_series_table(year):
    rows = year.sample_rows(60, 0, 10)
    table = pd.DataFrame({"Gb(i)": rows["ghi"] - rows["dhi"], "Gd(i)": rows["dhi"], "Gr(i)": 0})
    table = table.assign(H_sun=np.degrees(np.arcsin(rows["up"])), T2m=rows["air"])
    table = table.assign(WS10m=rows["wind"], Int=0).round(2)
    return table.set_axis(rows.index.strftime("%Y%m%d:%H10").rename("time"))


def format_pvgis_series_csv(year, slope=0):
    return [
        *_format_pvgis_location(year),
        "Radiation database:\tPVGIS-SARAH3",
        "",
        f"Slope: {slope} deg. ",
        "Azimuth: 0 deg. ",
        *_build_pvgis_series_table(year).to_csv().splitlines(),
        "",
        "H_sun: Sun height (degree)",
    ]


def format_pvgis_series_json(year):
    rows = _build_pvgis_series_table(year).reset_index().to_dict("records")
    return _dump_pvgis_json(
        year, {"hourly": rows}, mounting_system={"fixed": {"slope": {"value": 0}}}
    )


def format_nsrdb(year, step=60, utc=False, calendar_year=2001):
    utc_offset, instant = 0 if utc else year.zone, 30 if step == 60 else 0
    rows = year.sample_rows(step, utc_offset, instant, calendar_year)
    return [
        "Source,Location ID,City,Latitude,Longitude,Time Zone,Elevation,Local Time Zone",
        f"NSRDB,1,-,{year.latitude},{year.longitude},{utc_offset},273,{year.zone}",
        "Year,Month,Day,Hour,Minute,GHI,DNI,DHI,Temperature,Wind Speed",
    ] + [
        f"{t.year},{t.month},{t.day},{t.hour},{t.minute + instant},{ghi},{dni},{dhi},{air},{wind}"
        for t, ghi, dni, dhi, air, wind, _ in rows.itertuples()
    ]


def format_solaranywhere(year, step=60, calendar_year=2001):
    rows = year.sample_rows(step, year.zone, year=calendar_year).drop(columns="up")
    ends = rows.index + pd.Timedelta(minutes=step)
    ends = ends.where((ends.month != 2) | (ends.day != 29), ends + pd.Timedelta(days=1))
    return [
        f'0,Town,NC,{year.zone},{year.latitude},{year.longitude},273,"Data Version: 3.6 / '
        'LatLon Resolution: 0.010 / Averaging Method: End of Period"',
        "ObservationTime(LST),Global Horizontal Irradiance (GHI) W/m2,"
        "Direct Normal Irradiance (DNI) W/m2,Diffuse Horizontal Irradiance (DIF) W/m2,"
        "AmbientTemperature (deg C),WindSpeed (m/s)",
        *rows.set_axis(ends.strftime("%m/%d/%Y %H:%M")).to_csv(header=False).splitlines(),
    ]


def format_cams(year, step=60, solar=False):
    utc_offset = 0
    if solar:
        days = 1 + np.arange(0, MINUTES_PER_YEAR, step) / 1440
        utc_offset = year.longitude / 15 + pvlib.solarposition.equation_of_time_spencer71(days) / 60
    rows = year.sample_rows(step, utc_offset)[["ghi", "dhi", "dni"]] * step / 60
    time_format = "%Y-%m-%dT%H:%M:%S.0"
    ends = rows.index + pd.Timedelta(minutes=step)
    rows.index = rows.index.strftime(time_format) + "/" + ends.strftime(time_format)
    return [
        "# Coding: utf-8",
        f"# Latitude (positive North, ISO 19115): {year.latitude}",
        f"# Longitude (positive East, ISO 19115): {year.longitude}",
        "# Altitude (m): 273.00",
        f"# Time reference: {'True solar time (TST)' if solar else 'Universal time (UT)'}",
        "# Summarization (integration) period: "
        f"0 year 0 month 0 day {step // 60} h {step % 60} min 0 s",
        "# Observation period;GHI;DHI;BNI",
        *rows.to_csv(sep=";", header=False).splitlines(),
    ]
