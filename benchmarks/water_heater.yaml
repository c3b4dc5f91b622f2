# The heater that peers/pysam_swh.py gives PySAM: SAM's residential collector and tank.
format: 1
name: Flat-plate water heater
collector:
  count: 2
  area: 2.98
  tilt: 30
  azimuth: 180
  # SAM's 0.689 and 3.85 W/m²K, converted from the inlet to the mean temperature at its test flow.
  rating: {eta0b: 0.7104, a1: 3.970, b0: 0.2}
loop: {set_temperature: 55, min_flow: 55, max_flow: 55}
tank: {volume: 300, loss: 1, layers: 1, max_temperature: 99}
# SAM has no mixing valve: all 200 L pass through the tank, however hot. So does a supply of 99 °C.
home: {hot_water: 200, cold_temperature: 15, supply_temperature: 99}
