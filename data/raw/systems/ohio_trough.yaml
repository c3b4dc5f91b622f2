# The plant of ohio.yaml, driven by one tracking LS-2 trough in place of the tubes. No such plant
# was built. The rating is no certificate: it is derived from this project's own model of the
# trough, ../troughs/ls2.yaml. Lines marked "assumed" have no source.
format: 1
name: Ohio solar ORC with a trough
collector:
  kind: concentrating
  count: 1
  area: 39.2  # m² of aperture
  tracking: {axis_tilt: 0, axis_azimuth: 180}  # assumed: a level axis from north to south
  rating:
    # Least squares on the model at 900 W/m², 3 m/s, air of 20 °C and 55 L/min of its oil, with
    # inlets of 100, 150, … 350 °C. That they also hold for water near 95 °C is assumed.
    eta0b: 0.733
    a1: 0.089
    a8: 3.63e-9
    a5: 1500  # J/m²K, assumed: the steel tube and the water in it
    # The model's optics, with the light that runs off the end of one module.
    iam: {10: 0.952, 20: 0.900, 30: 0.838, 40: 0.759, 50: 0.646, 60: 0.470, 70: 0.183, 80: 0}
loop:
  set_temperature: 95  # °C: the thesis's 90 °C boiler, and the pinch
  min_flow: 10  # kg/h m², assumed
  max_flow: 150  # kg/h m², assumed
  pipe_loss: 6  # W/K, assumed: 30 m of insulated pipe
  pipe_capacity: 60000  # J/K, assumed
  pump_power: 3  # W/m² at full flow, assumed
tank:  # assumed, and pressurised
  volume: 300
  layers: 1  # mixed
  loss: 0.5
  max_temperature: 120
cycle:
  fluid: Isobutane
  power: 2000
  condensation: 15  # °C all year, as in the thesis: ground water. See `air_cooled`.
  expander: 0.8  # assumed; with the pump's it gives about the thesis's 12.6 %
  pump: 0.8  # assumed
  generator: 0.92  # assumed
  motor: 0.85  # assumed
  pinch: 5  # assumed
  max_pressure_ratio: 8
  min_load: 0.25  # assumed
  start_heat: 0.5  # kWh to warm the machine from cold, assumed
home:  # assumed
  hot_water: 200
  heat_loss: 200
