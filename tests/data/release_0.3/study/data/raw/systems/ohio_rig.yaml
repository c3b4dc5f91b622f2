# The Ohio thesis's test rig (its chapter 3): two Sunmaxx-10 panels that warm a tank, without the
# foil of 9 and 10 November 2010. Lines marked "assumed" are not in the thesis or its test report.
# The chapter `ohio_rig` varies them over a stated range.
format: 1
name: Ohio test rig
collector:
  count: 2
  area: 0.936  # m² of aperture a panel
  tubes: 10
  tilt: 45  # assumed
  azimuth: 180
  rating:  # Fraunhofer ISE, KTB 2007-07-ag-k2-en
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
  set_temperature: 90  # °C, the thesis's target
  min_flow: 308  # kg/h m²: its 0.16 kg/s
  max_flow: 654  # its 0.34 kg/s
  pipe_loss: 7.5  # W/K, assumed: 10 m of poorly insulated pipe
  pipe_capacity: 15000  # J/K, assumed
tank:
  volume: 150  # L, assumed from the model's name, 150-LSS
  loss: 1.25  # W/m²K, assumed
  layers: 1  # assumed: the flow turns the tank over within 16 minutes
  max_temperature: 99  # °C, assumed
