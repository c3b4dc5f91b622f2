# The Arizona thesis's test rig: one SunEarth EP-32 on a 55-gallon drum. This is the base case
# of the chapter tucson_rig, which also sets each day's sky and the drum's start. Lines marked
# "calibrated" are set on the thesis's printed numbers, and those marked "assumed" have no source.
format: 1
name: Tucson rig
collector:
  count: 1
  area: 3.051  # m², gross
  tilt: 32
  azimuth: 180
  rating:  # The SRCC line, converted from the inlet to the local fluid temperature.
    eta0b: 0.7293  # calibrated on the mean heat of 8 October 2011
    a1: 5.294
    a2: 0
    a5: 7500  # assumed
    b0: 0.29
    kd: 0.85  # assumed
loop:
  set_temperature: 60  # °C, without effect at a fixed flow
  min_flow: 63.91  # kg/h m², from 3.25 L/min
  max_flow: 63.91
tank:
  volume: 166.6  # L, assumed: the drum is four fifths full
  loss: 1.5  # W/m²K, from its wrap of R-3.7
  room_temperature: 30  # °C, assumed: it stands on the roof
  layers: 1  # assumed: mixed
  max_temperature: 100
