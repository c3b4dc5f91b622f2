# The Arizona study's rig, SIMULATED: the base case of the chapter tucson_rig, on five clear days.
# It recirculates through a drum on the first four, and makes a single pass on 14 October 2011.
# The flow is the nominal one, as in the study, so its fluctuation shows in the outlet temperature.
name: Tucson rig
simulated: true
site: {latitude: 32.23, longitude: -110.95, altitude: 750}
collector:
  kind: flat_plate
  area: 3.051  # m², gross
  tilt: 32
  azimuth: 180
  certificate: {eta0b: 0.7293, kd: 0.85, a1: 5.294, a2: 0, a5: 7500, b0: 0.29}  # the true values
fluid: {density: 1000, heat_capacity: 4190}
logs:
  - files: ../logs/tucson/simulated.csv
    timezone: America/Phoenix
    time: time
    stamp: instant
    columns:
      temp_in: {column: temp_in, unit: degC}
      temp_out: {column: temp_out, unit: degC}
      temp_air: {column: temp_air, unit: degC}
      mass_flow: {column: mass_flow, unit: kg/s}
      ghi: {column: ghi, unit: W/m2}
      dni: {column: dni, unit: W/m2}
      dhi: {column: dhi, unit: W/m2}
      poa_global: {column: poa_global, unit: W/m2}
