# The Arcon South array of the Fernheizwerk (FHW) in Graz: four rows of flat plates, 2017.
name: FHW Arcon South, Graz
credit: © SOLID Solar Energy Systems GmbH, CC BY-SA 4.0
site: {latitude: 47.047201, longitude: 15.436428, altitude: 344}
collector:
  kind: flat_plate
  area: 515.66  # m², gross
  tilt: 30
  azimuth: 180
  rows: {count: 4, pitch: 3.1, length: 2.272}  # m
  certificate:
    eta0b: 0.745
    kd: 0.93
    a1: 2.067
    a2: 0.009
    a5: 7313
    iam: {10: 1, 20: 0.99, 30: 0.97, 40: 0.94, 50: 0.90, 60: 0.82, 70: 0.65, 80: 0.32, 90: 0}
fluid:  # Pekasolar, from the data set's tables
  density: {20.37: 1040.33, 39.74: 1030.01, 60.10: 1017.35, 80.07: 1003.47, 100.02: 988.11,
            120.06: 971.41}
  heat_capacity: {8.05: 3670.76, 13.05: 3697.13, 18.04: 3723.57, 23.04: 3743.95, 28.03: 3762.32,
                  33.03: 3780.09, 38.03: 3797.61, 43.02: 3809.75, 48.02: 3824.02, 53.01: 3837.31,
                  58.01: 3848.33, 63.01: 3859.53, 68.00: 3871.45, 73.00: 3881.14, 77.99: 3892.77,
                  82.99: 3904.04, 87.99: 3911.55}
arrays:  # Each row has an outlet sensor, but no flow meter.
  - name: Row 1
    collector: {area: 128.915}
    columns:
      temp_out: {column: te_out_row1, unit: K}
  - name: Row 2
    collector: {area: 128.915}
    columns:
      temp_out: {column: te_out_row2, unit: K}
  - name: Row 3
    collector: {area: 128.915}
    columns:
      temp_out: {column: te_out_row3, unit: K}
  - name: Row 4
    collector: {area: 128.915}
    columns:
      temp_out: {column: te_out_row4, unit: K}
logs:
  - files: ../fhw/*.csv
    timezone: UTC
    time: timestamps_UTC
    columns:
      temp_in: {column: te_in, unit: K}
      temp_out: {column: te_out, unit: K}
      temp_air: {column: te_amb, unit: K}
      flow: {column: vf, unit: m3/s}
      ghi: {column: rd_ghi, unit: W/m2}
      dni: {column: rd_dni, unit: W/m2}
      poa_global: {column: rd_gti, unit: W/m2}
      poa_direct: {column: rd_bti, unit: W/m2}
      poa_diffuse: {column: rd_dti, unit: W/m2}
      wind_speed: {column: ve_wind, unit: m/s}
      shaded: {column: is shadowed}
