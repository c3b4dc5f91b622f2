"""The `economics` section of a system file: prices and financing."""

import math

from pydantic import ValidationInfo, field_validator

from collectorlab.io.yaml import Count, NonNegative, Schema

# An annual fraction at or above its limit is a percentage.
_FRACTION_LIMITS = {"discount_rate": 1.0, "maintenance": 0.5}


class Economics(Schema):
    """Constant prices in one currency. An omitted price is 0."""

    collector_price: NonNegative = 0  # per m² of the field's rated area
    tank_price: NonNegative = 0  # per L
    cycle_price: NonNegative = 0  # per W of `cycle.power`
    installation_price: NonNegative = 0  # for the whole system
    heat_price: NonNegative = 0  # per kWh of backup heat that is displaced
    electricity_price: NonNegative = 0  # per kWh, bought or sold
    discount_rate: NonNegative = 0.05  # per year, net of inflation
    lifetime: Count = 25  # years
    maintenance: NonNegative = 0  # per year, as a fraction of the investment

    @field_validator(*_FRACTION_LIMITS)
    @classmethod
    def _reject_percentage(cls, value: float, info: ValidationInfo) -> float:
        if value >= (limit := _FRACTION_LIMITS[str(info.field_name)]):
            raise ValueError(
                f"give a fraction below {limit:g}, not a percentage. "
                f"For {value:g} %, write {value / 100:g}."
            )
        return value

    @property
    def capital_recovery_factor(self) -> float:
        """The annuity that repays an investment of 1, paid at the end of each year."""
        rate = self.discount_rate
        return rate / -math.expm1(-self.lifetime * math.log1p(rate)) if rate else 1 / self.lifetime

    @property
    def fixed_charge_rate(self) -> float:
        """The annuity and the maintenance of a year, as a fraction of the investment."""
        return self.capital_recovery_factor + self.maintenance
