# The field of the Condat paper mill in France: flat plates on one-axis trackers, 2020.
name: Condat
credit: operated by Newheat; data from sunpeek-exampledata, CC BY-SA 4.0
site: {latitude: 45.124792, longitude: 1.232393, altitude: 91}
collector:
  area: 4212  # m², gross
  tracking: {axis_tilt: 0, axis_azimuth: 180, max_angle: 44}
  certificate: {eta0b: 0.8216, kd: 0.922, a1: 2.936, a2: 0.009, a5: 10200}
fluid:  # Coracon SOL 5 at 30 %, from the data set's tables
  density: {-14.8: 1033.8, -4.5: 1031.2, 7.4: 1026.7, 20.1: 1020.5, 35.5: 1011.8, 51.8: 1001.7,
            68.8: 990.4, 85.2: 979.2, 99.6: 969.2, 109.4: 962.3}
  heat_capacity: {-14.5: 3849.3, 1.0: 3865.5, 15.4: 3881.8, 30.7: 3900.0, 48.3: 3920.3,
                  67.9: 3944.6, 83.2: 3960.8, 96.2: 3977.0, 110.0: 3991.2}
arrays:  # The halves have no flow meters, and their areas are not stated.
  - name: West
    columns:
      temp_out: {column: T_out_SF_West (TT140.7), unit: degC}
  - name: East
    columns:
      temp_out: {column: T_out_SF_East (TT140.8), unit: degC}
logs:
  - files: ../condat/*.csv
    time: Time  # The stamps carry their offset.
    missing: [-50]  # a dead sensor
    columns:
      temp_in: {column: T_in_SF (TT140.6), unit: degC}
      temp_out: {column: T_out_SF_East (TT140.8), unit: degC}
      temp_air: {column: T_outdoor_2 (TT140.5), unit: degC}
      flow: {column: Solar_Flow_rate (FT110.1), unit: m3/h}
      ghi: {column: Solar_Hor_irradiation (SS175.3), unit: W/m2}
      poa_global: {column: Solar_GTI_irradiation_1 (SS175.2), unit: W/m2}
      tracker_angle: {column: Tracker_position (°), unit: deg}
      wind_speed: {column: Wind_speed (km/h), unit: km/h}
