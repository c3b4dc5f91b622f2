# The Cal Poly trough as built: 24 in by 40 in, with a bare, black 5/8 in copper pipe.
format: 1
name: Cal Poly trough
fluid: water
mirror:
  width: 0.6096
  length: 1.016
  focal_length: 0.1524
  reflectance: 0.8
  optical_factor: 0.737  # with the paint's absorptance, it makes the report's factor of 0.7
receiver:
  outer_diameter: 0.015875
  inner_diameter: 0.0127
  conductivity: 385
  absorptance: 0.95  # assumed: black paint
  emittance: 0.9  # assumed
  annulus: none
  glass: {diameter: 0.04, thickness: 0.002, transmittance: 0.92}  # assumed; only if an annulus is set
