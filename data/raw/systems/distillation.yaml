# Heat for the Arizona study's membrane distillation. No such plant was built. The load and the
# collector are the study's. Every other value is assumed, as are all prices and ranges.
format: 1
name: Membrane distillation
collector:  # the SunEarth EP-32, with its SRCC rating on the inlet temperature
  count: 50
  area: 2.77  # m², aperture
  gross_area: 3.051
  tilt: 32
  azimuth: 180
  rating: {frta: 0.744, frul: 5.162, test_flow: 0.0249, reference_area: gross, b0: 0.29,
           a5: 7500}  # a5 is assumed
loop:
  set_temperature: 70  # °C
  min_flow: 25  # kg/h m²: the pump has one speed
  max_flow: 25
  exchanger: 0.8
  pipe_loss: 20  # W/K
  pump_power: 3  # W/m²
tank:
  volume: 8000  # L
  loss: 0.6  # W/m²K
  max_temperature: 95  # °C
process:  # 2 gpm of water, day and night
  power: 20600  # W
  supply_temperature: 70  # °C, the membrane's limit
  return_temperature: 30
economics:  # US dollars
  collector_price: 400  # per m², installed
  tank_price: 2  # per L
  installation_price: 8000
  heat_price: 0.08  # per kWh of backup heat
  electricity_price: 0.15  # per kWh, for the pump
  discount_rate: 0.05
  lifetime: 25  # years
  maintenance: 0.01  # of the investment, each year
uncertainty:  # independent and uniform
  # The rating converts to an eta0b of 0.79 and an a1 of 5.3 on the mean temperature.
  collector.rating.eta0b: [0.73, 0.81]  # mostly lower, for soiling and ageing
  collector.rating.a1: [4.8, 5.8]
  loop.exchanger: [0.7, 0.9]
  process.power: [18500, 22700]  # the flow, within 10 %
  economics.collector_price: [300, 500]
  economics.tank_price: [1, 3]
  economics.discount_rate: [0.03, 0.07]
