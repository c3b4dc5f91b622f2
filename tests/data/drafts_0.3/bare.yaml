# A draft. Check each line that is marked GUESS, and then delete the mark.
name: "plain"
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
  - files: "plain.csv"
    timezone: UTC  # GUESS: the logger's clock: Europe/Vienna with summer time, UTC+01:00 without
    time: "time"
    columns:
      temp_in: {column: "T_in", unit: degC}  # GUESS from its name; the file states no unit
      temp_out: {column: "T_out", unit: degC}  # GUESS from its name; the file states no unit
      temp_air: {column: "T_air", unit: degC}  # GUESS from its name; the file states no unit
      flow: {column: "flow", unit: L/min}  # GUESS from its name; the file states no unit
      poa_global: {column: "G", unit: W/m2}  # GUESS from its name; if the sensor lies flat, call it ghi; the file states no unit
