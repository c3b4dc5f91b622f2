"""Pump starts of a simulated water heater: the shade fit, the loss breakdown, and convergence."""

import numpy as np
import pytest
from paths import RAW
from pytest import approx

import collectorlab as lab
from collectorlab.diagnostics.baseline import Baseline
from collectorlab.diagnostics.losses import decompose_losses
from collectorlab.models import dynamic, optimization
from collectorlab.physics.transient import CollectorInputs, simulate_outlet_temperature
from collectorlab.reports.plant import assess_plant
from collectorlab.simulation.synthetic_log import DEFAULT_SENSOR_ERRORS

SYSTEM_PATH = RAW / "systems/water_heater.yaml"


@pytest.mark.parametrize(("start", "seed"), [("06-01", 0), ("06-01", 1), ("12-01", 2)])
def test_shade_fit_recovers_unshaded_heater(start, seed):
    log = lab.simulate_log(SYSTEM_PATH, start=start, seed=seed)
    fitted = lab.fit(log, shade=True)
    assert fitted.values["eta0b"] == approx(0.7104, rel=0.03)
    assert fitted.values["a1"] == approx(3.97, rel=0.1)
    baseline = Baseline.from_log(log, fitted, "The shading loss")
    shade_loss = np.nansum(baseline.collector.shade_map_loss[baseline.is_operating])
    assert shade_loss < 0.02 * baseline.heat[baseline.is_operating].sum()


def test_inlet_reading_at_zero_flow_does_not_affect_outlet():
    rate = np.array([60.0, 60, 0, 0, 60, 0, 60, 60])

    def simulate_outlet(idle_temp):
        temp_in = np.where(rate > 0, 60.0, idle_temp)
        inputs = CollectorInputs(60.0 * np.arange(8), np.zeros(8), temp_in, np.full(8, 20.0), rate)
        return simulate_outlet_temperature(inputs, np.full((8, 1), 400.0), 4, 0, 7000)[rate > 0]

    assert simulate_outlet(20.0) == approx(simulate_outlet(60.0), abs=1e-6)


def test_fault_free_heater_with_unbiased_sensors_has_no_losses():
    errors = {name: {"bias": 0} for name in DEFAULT_SENSOR_ERRORS}
    log = lab.simulate_log(SYSTEM_PATH, days=12, errors=errors)
    breakdown = decompose_losses(log, lab.fit(log, shade=True), [])
    assert sum(map(abs, breakdown.losses.values())) < 0.01 * breakdown.heat
    assert "unsampled_start_heat" in [diagnostic.code for diagnostic in breakdown.diagnostics]


def test_fit_refuses_at_evaluation_limit(monkeypatch):
    monkeypatch.setattr(optimization, "_MAX_EVALUATIONS", 1)
    with pytest.raises(lab.InputError, match="did not converge: the RMSE still falls"):
        lab.fit(lab.simulate_log(SYSTEM_PATH, days=2))


def test_report_states_that_shade_fit_did_not_converge(monkeypatch):
    monkeypatch.setattr(dynamic, "_MAX_SHADE_ITERATIONS", 1)
    assessment = assess_plant(lab.simulate_log(SYSTEM_PATH, days=12))
    assert assessment.fitted is None
    for name in ("fit", "shade", "soiling", "shortfall"):
        assert "did not converge" in assessment.missing[name]
