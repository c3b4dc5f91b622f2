"""The expander's equations, against analytic solutions and a model with a flash for each state."""

import numpy as np
import pytest
from CoolProp.CoolProp import PropsSI
from synthetic_expander import TrueExpander, simulate_bench

from collectorlab import InputError
from collectorlab.physics.expander import ExpanderParameters, simulate_expander

IDEAL = ExpanderParameters(
    1e-4, 3.0, supply_area=1e3, leak_area=0, loss_torque=0, proportional_loss=0
)
REAL = ExpanderParameters(4e-5, 3.2, 4e-5, 3e-6, 0.5, 0.1, 30, 1e-3, 4, 1e-12)


@pytest.mark.parametrize("pressure_out", [0.02, 3 ** (-5 / 3), 0.6])
def test_ideal_gas_matches_indicator_diagram(pressure_out):
    """Analytic, for helium (γ = 5/3): under-expanded, matched, and over-expanded."""
    performance = simulate_expander("Helium", IDEAL, 1, pressure_out, 100, 600)
    work = 1e5 * 1e-4 * (1 + (1 - 3 ** (-2 / 3)) / (2 / 3) - 3 * pressure_out)
    assert performance.power == pytest.approx(10 * work, rel=2e-3, abs=0.05)
    assert performance.mass_flow == pytest.approx(1e5 / (2077.3 * 373.15) * 1e-3, rel=1e-3)
    assert performance.efficiency < 1.0001


def test_leakage_matches_choked_nozzle():
    """Analytic: ṁ = A·p·√(γ/RT)·(2/(γ+1))^((γ+1)/(2(γ−1)))."""
    performance = simulate_expander("Helium", IDEAL._replace(leak_area=1e-5), 1, 0.2, 100, 1e-6)
    flux = 1e5 * np.sqrt(5 / 3 / (2077.3 * 373.15)) * 0.75**2
    assert performance.mass_flow == pytest.approx(1e-5 * flux, rel=1e-3)


@pytest.mark.parametrize(
    ("fluid", "pressure"), [("R245fa", 12), ("R134a", 25), ("MM", 7), ("Water", 10), ("Air", 8)]
)
def test_expander_matches_full_flash_model(fluid, pressure):
    points = simulate_bench(fluid, TrueExpander(), count=6, pressure=pressure)
    performance = simulate_expander(
        fluid, ExpanderParameters(*TrueExpander()[:6]), *points.to_numpy().T[:4]
    )
    assert performance.mass_flow == pytest.approx(points["mass_flow"].to_numpy(), rel=0.005)
    assert performance.power == pytest.approx(points["power"].to_numpy(), rel=0.015)


@pytest.mark.parametrize("fluid", ["R245fa", "Isobutane", "Water"])
def test_saturated_inlet_conserves_energy(fluid):
    boiling = PropsSI("T", "P", 10e5, "Q", 1, fluid) - 273.15
    performance = simulate_expander(
        fluid, REAL, 10, 2, [boiling - 0.3, boiling, boiling + 0.01], 3000
    )
    assert performance.power == pytest.approx(performance.power[2], rel=1e-3)
    assert performance.enthalpy_in[1] == pytest.approx(PropsSI("H", "P", 10e5, "Q", 1, fluid))
    enthalpy_flow = performance.mass_flow * (performance.enthalpy_in - performance.enthalpy_out)
    assert enthalpy_flow == pytest.approx(performance.power + performance.heat_loss)
    with pytest.raises(InputError, match="liquid"):
        simulate_expander(fluid, REAL, 10, 2, boiling - 1, 3000)
