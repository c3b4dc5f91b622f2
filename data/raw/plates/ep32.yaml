# The SunEarth EP-32, from the data sheets in the Arizona thesis. Lengths are in m.
# Nothing here is fitted. Lines marked "assumed" are not on the sheets.
format: 1
name: SunEarth EP-32
gross_area: 3.051
aperture_area: 2.77
tilt: 45  # assumed for the rating test
fluid: water
pressure: 12  # bar, assumed: the water stays liquid up to 188 °C
mass_flow: 0.076  # kg/s: the test's 24.9 mL/s m² on the gross area
cover:
  count: 1
  transmittance: 0.91
  emittance: 0.88  # assumed: glass
absorber:
  absorptance: 0.94
  emittance: 0.56
  thickness: 0.000203  # 0.008 in
  conductivity: 385  # assumed: copper
risers:
  count: 10  # assumed: what fits a 4 ft panel
  spacing: 0.1143  # 4.5 in
  outer_diameter: 0.0127
  inner_diameter: 0.0114  # assumed: the wall of type M
  bond_conductance: 1000  # W/m K, assumed: a continuous solder joint
casing:
  back_resistance: 2.11  # R-12
  edge_resistance: 1.1  # assumed for 1 in of polyisocyanurate
  edge_area: 0.61  # assumed: the 3.25 in depth around 4 ft by 8 ft
