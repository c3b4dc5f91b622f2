# The plant of ohio.yaml, with a measured expander in place of the assumed efficiency. No such plant
# was built. The machine was measured on R245fa, and is carried here to isobutane and another size.
# Lines marked "assumed" have no source.
format: 1
name: Ohio solar ORC with a measured machine
collector:
  count: 9
  area: 2.791  # m² of aperture a panel
  gross_area: 4.901
  tubes: 30
  tilt: 40  # assumed: the latitude of Columbus
  azimuth: 180
  rating:  # Fraunhofer ISE, KTB 2007-07-ag-k2-en
    reference_area: aperture
    eta0b: 0.734
    kd: 1.0452  # not in the report: its angle modifiers, averaged over the sky
    a1: 1.529
    a2: 0.0166
    a5: 15600
    iam_transversal: {10: 1.00, 20: 1.03, 30: 1.11, 40: 1.25, 50: 1.37, 53: 1.40, 60: 1.36,
                      70: 1.11, 80: 0.70, 90: 0.05}
    iam_longitudinal: {10: 1.00, 20: 1.00, 30: 0.99, 40: 0.96, 50: 0.92, 53: 0.88, 60: 0.84,
                       70: 0.69, 80: 0.44, 90: 0}
loop:
  set_temperature: 95  # °C: the thesis's 90 °C boiler, and the pinch
  min_flow: 10  # kg/h m², assumed
  max_flow: 150  # kg/h m², the test report's highest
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
  power: 895  # W: the cycle then takes the 13.2 kW that the field gives at 1000 W/m², in air of 20 °C
  condensation: 15  # °C all year, as in the thesis: ground water. See `air_cooled`.
  machine: ../machines/orcmkit_r245fa.json  # with its generator, at its measured speeds
  pump: 0.8  # assumed
  motor: 0.85  # assumed
  pinch: 5  # assumed
  subcooling: 3  # K, assumed
  evaporator_drop: 0.02  # of its inlet's pressure, assumed
  condenser_drop: 0.03  # of its inlet's pressure, assumed
  condenser_power: 5  # W for each kW rejected, assumed: water warmed by 10 K, 1 bar, a pump of 0.5
  min_load: 0.5  # assumed: at less, the pressure ratio falls below those measured
  start_heat: 0.5  # kWh to warm the machine from cold, assumed
home:  # assumed
  hot_water: 200
  heat_loss: 200
