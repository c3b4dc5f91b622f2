"""PySAM's simple LCOE calculator on the cases of tests/simulation/test_economics.py.

Lcoefcr takes the fixed charge rate as an input. Here it is the reciprocal of the summed discount
factors, which is independent of collectorlab's closed form.
"""

from PySAM import Lcoefcr

# Investment, annual kWh, discount rate, lifetime, maintenance fraction, and cost per kWh.
CASES = {
    "rankine": (18_600, 1437, 0.05, 25, 0.01, 0),
    "rankine_undiscounted": (18_600, 1437, 0, 20, 0.02, 0),
    "heater": (10_600, 9000, 0.08, 15, 0.015, 0.15 * 120 / 9000),
}


def compute_lcoe(investment, energy, discount_rate, lifetime, maintenance, variable_cost):
    discount_factors = [(1 + discount_rate) ** -year for year in range(1, lifetime + 1)]
    model = Lcoefcr.new()
    model.SimpleLCOE.assign(
        {
            "capital_cost": investment,
            "annual_energy": energy,
            "fixed_charge_rate": 1 / sum(discount_factors),
            "fixed_operating_cost": maintenance * investment,
            "variable_operating_cost": variable_cost,
        }
    )
    model.execute()
    return model.Outputs.lcoe_fcr


if __name__ == "__main__":
    for name, case in CASES.items():
        print(f"{name}: {compute_lcoe(*case):.10f}")
