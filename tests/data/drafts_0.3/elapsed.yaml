# A draft. Check each line that is marked GUESS, and then delete the mark.
name: "elapsed"
site:
  latitude: 45  # GUESS: degrees north
  longitude: 0  # GUESS: degrees east; west is negative
collector:
  area: 1  # GUESS: m²; every W/m² refers to this area
  tilt: 30  # GUESS: degrees from horizontal
  azimuth: 180  # GUESS: degrees east of north; south is 180
  # kind: flat_plate  # or tubes, concentrating, unglazed
fluid: water  # GUESS: or {propylene_glycol: 0.4}
logs:
  - files: "elapsed.csv"
    timezone: UTC  # GUESS: the logger's clock: Europe/Vienna with summer time, UTC+01:00 without
    time: {start: "2020-01-01 00:00", elapsed: "Time"}  # GUESS: the time at which the column reads 0. It is read as seconds; else add `unit: min` or `unit: h`
    columns:
      temp_in: {column: "T_in", unit: degC}  # GUESS from its name; the file states no unit
      # temp_out: {column: …, unit: …}  # TO DO: not found
      # temp_air: {column: …, unit: …}  # TO DO: not found
      # flow: {column: …, unit: …}  # TO DO: not found
      # poa_global: {column: …, unit: …}  # TO DO: not found; if the sensor lies flat, call it ghi
