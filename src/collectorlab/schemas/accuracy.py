"""The accuracy of a rig's sensors."""

from collectorlab.io.yaml import Fraction, NonNegative, Schema


class Accuracy(Schema):
    """Sensor uncertainties at 95 %: `temperature` in K, `wind_speed` in m/s, others relative."""

    temperature: NonNegative = 0.2
    flow: Fraction = 0.02
    heat_capacity: Fraction = 0.02
    # An ISO 9060 class A pyranometer outdoors: calibration, with directional and thermal errors.
    irradiance: Fraction = 0.03
    wind_speed: NonNegative = 0.5
