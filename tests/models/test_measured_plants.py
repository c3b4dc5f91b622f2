"""Test-set errors on the measured plants."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import collectorlab as lab
from collectorlab.analysis import flag_operation


def split_alternate_days(log, min_flow, min_sun):
    """Return the masks of the odd days of the year, and of the even days' running samples."""
    training = log.days.day_of_year % 2 == 1
    return training, flag_operation(log, min_flow, min_sun)["running"].to_numpy() & ~training


@pytest.mark.parametrize(
    ("drift", "max_rmse", "max_daily_error"), [(False, 13, 1.5), (True, 11, 0.7)]
)
def test_fhw_test_set_error_meets_target(fhw, drift, max_rmse, max_daily_error):
    # The limits are the project's targets, in W/m² and percent.
    training, test = split_alternate_days(fhw, min_flow=0.5, min_sun=0)
    fitted = lab.fit(fhw, "dynamic", where=training, drift=drift)
    scores = lab.score(fhw, lab.predict(fhw, fitted), test)
    assert scores["rows"] == 26_588
    assert scores["rmse"] <= max_rmse and 100 * scores["daily_error"] <= max_daily_error


def test_condat_test_set_error_meets_target(condat):
    training, test = split_alternate_days(condat, min_flow=2.78, min_sun=15)
    fitted = lab.fit(condat, where=training)
    assert lab.score(condat, lab.predict(condat, fitted), test)["rmse"] <= 22
    # The true geometry, which the rig omits: rows 2.591 m wide at a pitch of 5.8 m.
    assert fitted.values["gcr"] == approx(2.591 / 5.8, abs=0.02)


def test_fit_sums_components_without_poa_global(fhw):
    week = fhw.select((fhw.days >= "2017-06-19") & (fhw.days < "2017-06-26"))
    without_global = replace(week, table=week.table.assign(poa_global=np.nan))
    component_fit, reference_fit = (lab.fit(log, "dynamic") for log in (without_global, week))
    # At FHW the logged beam and diffuse parts add up to the pyranometer's reading.
    assert component_fit.conditions["irradiance"] == approx(
        reference_fit.conditions["irradiance"], rel=0.01
    )
