# Sandia's LS-2 test module with the cermet receiver. Lengths are in m. The figures are
# second-hand (see ../README.md). Two constants are calibrated, on the vacuum rows alone.
format: 1
name: LS-2
fluid: syltherm_800
mirror:
  width: 5
  length: 7.84  # for the stated aperture of 39.2 m²
  focal_length: 1.84
  reflectance: 0.935
  slope_error: 3  # mrad, assumed
  optical_factor: 0.869  # CALIBRATED
receiver:
  outer_diameter: 0.070
  inner_diameter: 0.066
  plug_diameter: 0.0508
  absorptance: 0.96
  # By °C. CALIBRATED: one factor, 1.22, on {100: 0.06, 350: 0.14, 500: 0.19}, whose 0.14 is the
  # published value and whose slope is assumed. It also stands for losses at supports and bellows.
  emittance: {100: 0.0734, 350: 0.1713, 500: 0.2325}
  annulus: vacuum
  glass: {diameter: 0.115, transmittance: 0.95, emittance: 0.86}
