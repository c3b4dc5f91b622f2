# A family's solar water heater: two flat plates, an exchanger, and a tank in layers. A backup
# heater after the tank gives what the sun does not. No such heater was built. Lines marked "SAM"
# are the residential defaults of NREL's System Advisor Model, and those marked "assumed" have no
# source.
format: 1
name: Solar water heater
collector:
  count: 2  # SAM
  area: 2.98  # m², SAM
  tilt: 30  # assumed
  azimuth: 180
  # SAM's 0.689 and 3.85 W/m²K, converted from the inlet to the mean temperature at its test flow.
  rating: {eta0b: 0.7104, a1: 3.970, b0: 0.2}
loop:
  set_temperature: 55  # °C, assumed
  min_flow: 55  # kg/h m², SAM's test flow: the pump has one speed
  max_flow: 55
  exchanger: 0.75  # SAM
  pipe_loss: 2  # W/K, assumed: 10 m of insulated pipe
  pump_power: 7.5  # W/m², assumed
tank:
  volume: 300  # L, SAM
  loss: 1  # W/m²K, SAM
  height: 1.15  # m, SAM: twice its width
  layers: 10
  inlet_height: 1  # assumed: the charge enters at the top
  max_temperature: 99  # °C, SAM
home:  # assumed
  hot_water: 200  # L a day
  supply_temperature: 55
  # Per cent of the day's water, from the hour after midnight on: a morning and an evening peak.
  hot_water_by_hour: [1, 0, 0, 0, 0, 2, 7, 10, 8, 6, 5, 4, 4, 3, 3, 3, 4, 6, 8, 8, 7, 5, 4, 2]
  # °C from January on, for a climate like Greensboro's.
  cold_temperature: [11, 10, 12, 15, 19, 22, 24, 24, 22, 19, 15, 12]
