"""Investment, levelized costs, net present value and payback time of a simulated system."""

import math
from collections.abc import Mapping

from collectorlab.schemas.system import System


def compute_economics(system: System, totals: Mapping[str, float]) -> dict[str, float]:
    """Return the economic totals of a year that repeats throughout `economics.lifetime`.

    `lcoh` charges the annuity, the maintenance and the net electricity use to the delivered heat,
    so a Rankine plant's electricity is a credit. `lcoe` charges the annuity and the maintenance to
    the net electricity, with no credit for heat. `payback_years` is not discounted. A quotient
    whose denominator is not positive is NaN. Without `system.economics` the result is empty.
    """
    if (prices := system.economics) is None:
        return {}
    investment = (
        prices.collector_price * system.collector.rated_area
        + prices.tank_price * system.tank.volume
        + prices.cycle_price * (system.cycle.power if system.cycle else 0)
        + prices.installation_price
    )
    heat = totals["heat_delivered"]
    # A heater's net electricity is negative: it is the use of its pump.
    electricity_value = prices.electricity_price * totals["electricity"]
    annual_cost = prices.fixed_charge_rate * investment
    cash_flow = prices.heat_price * heat + electricity_value - prices.maintenance * investment
    return {
        "investment": investment,
        "lcoh": _divide_if_positive(annual_cost - electricity_value, heat),
        "lcoe": _divide_if_positive(annual_cost, totals["electricity"]),
        "npv": cash_flow / prices.capital_recovery_factor - investment,
        "payback_years": _divide_if_positive(investment, cash_flow),
    }


def _divide_if_positive(numerator: float, denominator: float) -> float:
    return numerator / denominator if denominator > 0 else math.nan
