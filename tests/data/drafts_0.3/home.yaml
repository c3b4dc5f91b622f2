# A draft. Check each line that is marked GUESS, and then delete the mark.
name: "simulated_controller"
site:
  latitude: 36.1
  longitude: -79.95
collector:
  area: 4.0
  tilt: 35.0
  azimuth: 180.0
  # kind: flat_plate  # or tubes, concentrating, unglazed
fluid: water  # GUESS: or {propylene_glycol: 0.4}
tank: {volume: 300}  # L
logs:
  - files: "simulated_controller.csv"
    timezone: "UTC-05:00"
    time: "Time"
    columns:
      temp_absorber: {column: "Sensor 1 [°C]", unit: degC}  # GUESS from how it heats by day and goes cold at night
      temp_tank_bottom: {column: "Sensor 2 [°C]", unit: degC}  # GUESS from how it keeps its heat, and how warm it is beside the others
      temp_tank_top: {column: "Sensor 3 [°C]", unit: degC}  # GUESS from how it keeps its heat, and how warm it is beside the others
      pump: {column: "Relay 1 [%]", unit: "%"}  # GUESS from how it runs while the absorber is hot
      # Broken or absent, with nothing but error codes: "Sensor 4 [°C]"
