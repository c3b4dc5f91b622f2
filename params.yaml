# The study's parameters. A section belongs to the notebook of its name.
# Paths are relative to this directory. Write dates as in 20170519. SI units, with °C and degrees.
format: 1
rig: data/raw/rigs/fhw.yaml  # the rig file whose logs the chapters analyse
figure_format: png  # pdf or svg writes that format beside each PNG

field_log:
  days: []  # test days, such as 20170519; empty selects four, from the sunniest to a dull one
  hold_temperature: 75  # °C, the mean fluid temperature of the break-even irradiance

stability:
  days: []  # the first, such as 20170519, is the worked example; empty selects the steadiest
  hours_from_noon: 2  # h, half the test period
  irradiance: ghi  # horizontal, as in the Arizona study; or "poa_global", in the collector's plane
  kelvin: false  # take the logarithmic mean temperature in kelvin, not in °C
  tolerances: [0.01, 0.05]  # relative, between neighbours; the first decides, the others are compared
  block_minutes: 5  # min, the length of a block
  block_tolerance: 0.05  # relative, about a block's middle sample
  match_tolerance: 0.02  # relative, for two values to count as equal

linear_analysis:
  days: []  # such as 20170519: the first is fitted, the others predicted; empty selects four
  hours_from_noon: 2  # h, half the test period
  irradiance: ghi  # horizontal, as in the Arizona study; or "poa_global", in the collector's plane
  kelvin: false  # take the logarithmic mean temperature in kelvin, not in °C
  tail_share: 0.9  # of the median q/S, below which the test period's end is cut
  min_steady_percent: 80  # %, of the test period, for a day to be analysed
  max_day_count: 30  # the largest number of such days, the steadiest first
  block_minutes: 5  # min, the length of a block, for the second mean of S
  block_tolerance: 0.05  # relative, about a stable block's middle sample
  match_tolerance: 0.02  # relative, for two values to count as equal
  run_rule: appendix_b  # how a run of S is found; or "contiguous"
  run_lengths_absorbed: [15, 20, 30]  # samples, the shortest runs of the subsets with S fixed
  run_lengths_excess: [3, 6, 12]  # samples, the same with ΔT fixed
  subset_hours: [-1.5, -1, -0.5, 0]  # h from solar noon, the earliest times of the subsets
  subset_absorbed: []  # W/m², the lowest S of the subsets; empty means quartiles
  subset_excess: []  # K, the lowest ΔT of the subsets; empty means quartiles

regression:
  formula: heat ~ absorbed + temp_excess  # or any logged or derived column, such as + aoi
  days: []  # example days, such as 20170519; empty selects the four steadiest
  hours_from_noon: 2  # half the midday test period, in h
  irradiance: ghi  # G in S: "ghi" (horizontal, if logged) or "poa_global" (in-plane)
  kelvin: false  # take the logarithmic mean in K instead of °C
  significance: 0.05  # the significance level of the F test
  least_steady: 0.6  # the fraction of its test period in which a steady day is steady

bisected_day:
  formula: heat ~ absorbed + temp_excess  # or any logged or derived column, such as + aoi
  days: []  # dates such as 20170519; the first is the example. Empty selects the steadiest
  hours_from_noon: 2  # half the midday test period, in h
  irradiance: ghi  # G in S: "ghi" (horizontal, if logged) or "poa_global" (in-plane)
  kelvin: false  # take the logarithmic mean in K instead of °C
  significance: 0.05  # the significance level of the F test
  least_steady: 0.6  # the fraction of its test period in which a steady day is steady

seasonality:
  formula: null  # such as "heat ~ absorbed + temp_excess + aoi"; null takes that of `model`
  model: hw2  # "hw2" is heat ~ absorbed + temp_excess; or "hw1", "av2" or "lm2"
  days: []  # example days, such as 20170519; empty selects the four steadiest
  hours_from_noon: 2  # half the midday test period, in h
  irradiance: ghi  # G in S: "ghi" (horizontal, if logged) or "poa_global" (in-plane)
  kelvin: false  # take the logarithmic mean in K instead of °C
  least_steady: 0.6  # the fraction of its test period in which a steady day is steady

orc_sizing:
  fluid: Isobutane  # the working fluid, by its CoolProp name
  evaporation: 90  # saturation temperature in the evaporator, °C
  condensation: 15  # saturation temperature in the condenser, °C
  superheat: 0  # K above `evaporation` at the expander's inlet
  recuperator: 0  # effectiveness, from 0 (none) to 1
  expander: 0.8  # isentropic efficiency; assumed
  pump: 0.8  # isentropic efficiency; assumed
  pinch: 5  # K from the hottest working fluid to the collector loop; assumed
  printed_efficiency: 0.126  # the cycle's target efficiency; the Ohio study takes 0.126
  power: 2000  # electric power, W
  irradiances: [1000, 400]  # in-plane irradiance, W/m²; the first is the design point
  temp_in: 20  # collector inlet in the Ohio study's method, °C
  temp_out: 100  # collector outlet in the Ohio study's method, °C
  temp_air: 20  # air temperature, °C
  roof_area: 90  # m²
  tube_price: 20  # $ for each tube

trough_test:
  # The five dimensions describe your own design, which is predicted beside the trough as tested.
  width: 0.6096  # of the aperture, m
  length: 1.016  # of the mirror, m
  focal_length: 0.1524  # m
  outer_diameter: 0.015875  # of the pipe, m
  inner_diameter: 0.0127  # of the pipe and the siphon, m
  reflectance: 0.8  # of the mirror, ρ
  other_factors: 0.7  # the correction factor K for all other losses
  irradiance: 1046  # the pyranometer's reading in test 2, W/m²
  mass_flow: 0.114  # in test 2, kg/s
  head: 2.38  # of the siphon, m
  fittings: 5.4  # the sum of the siphon's loss coefficients
  temp_air: 20  # °C; assumed
  wind_speed: 3  # m/s; assumed
  settled_within: 0.2  # the inlet's distance from its median that ends the warm start, K
  temperature_error: 0.1  # bias of each thermocouple at 95 %, K; assumed
  flow_error: 0.03  # relative, at 95 %; assumed
  irradiance_error: 0.05  # relative, at 95 %; assumed
  true_slope_error: 5  # of a well-made mirror, mrad
  slow_flow: 0.01  # a lower mass flow to try, kg/s
  beam_share: 0.9  # the beam's fraction of the pyranometer's reading; assumed

dynamic_model:
  nodes: 20  # in the chain
  wind: false  # let the dynamic model's heat loss grow with the wind speed
  min_flow: null  # kg/s for a sample to be scored; null is a fifth of the typical flow
  min_sun: 10  # degrees of solar elevation for a sample to be scored
  thesis_days: 12  # steadiest test days, whose midday periods are also scored apart
  safety_factor: 0.9  # of the power check
  seed: 0  # of the bootstrap over test days

collector_test:
  model: quasi-dynamic  # or "steady" or "dynamic"
  criteria: {}  # replaces keys of the rig's test_criteria, such as {"max_aoi": 60}
  fixed: {}  # terms to fix, with their values, such as {"a2": 0}
  free: []  # terms to estimate even if the data hardly determine them, such as ["kd"]
  accuracy: {}  # replaces keys of the rig's accuracy at 95 %, such as {"irradiance": 0.015}
  example_excess: 50  # K, the ΔT of the worked example
  weather: null  # a typical year's weather file; null is Greensboro, North Carolina

collector_design:
  plate: data/raw/plates/ep32.yaml  # the flat plate's file
  trough: data/raw/troughs/ls2.yaml  # the large trough's file
  weather: null  # a weather file; null is the typical year of Greensboro, North Carolina
  tilt: null  # of the fixed mount, degrees; null is the latitude
  irradiance: 1000  # global, in the collector's plane, W/m²
  beam_share: 0.85  # the beam's fraction of that irradiance
  temp_air: 20  # °C; the weather year has its own
  wind_speed: 3  # m/s, in the weather year too
  temperature: 95  # the inlet temperature at which the collectors are compared, °C
  mass_flow: 0.1234  # of the single-pass array, kg/s
  rise: 40  # in that array, from an inlet of 30 °C, K
  small_trough_width: 0.3  # of a trough around one evacuated tube, m

process_heat:
  system: data/raw/systems/distillation.yaml  # with `process`, `economics` and `uncertainty`
  weather: null  # a weather file; null is the system's, or else Greensboro's typical year
  target_fraction: 0.5  # the solar fraction to reach
  confidence: 0.9  # the required probability of reaching it
  count_range: [10, 120]  # the lowest and the highest collector count to search
  volume_range: [1000, 27000]  # L, the same for the tank
  metric: lcoh  # the annual total whose Sobol' indices are estimated, such as "solar_fraction"
  sample_count: 64  # base samples of the uncertain inputs, a power of 2
  seed: 0  # of the search and the samples

solar_orc_year:
  system: data/raw/systems/ohio.yaml  # the system file
  measured_system: data/raw/systems/ohio_measured.yaml  # the same with a measured expander
  weather: null  # any file that read_weather accepts; null is Greensboro's typical year
  fluids: [Isobutane, n-Butane, Isopentane, R245fa, R1233zd(E), R1234ze(E), R134a, Ammonia]  # working fluids to screen
  counts: [6, 9, 12, 15, 18]  # of panels; the ends bound the optimization
  volumes: [100, 300, 1000, 2000]  # L of tank; likewise
  temperatures: [55, 65, 75, 85, 95, 105, 115]  # °C, the loop's set temperature; likewise
  powers: [500, 1000, 1500, 2000, 3000, 4000]  # W, the cycle's rated power; likewise
  roof_area: 90  # m² available
  reflectance: 0.7  # of a sheet behind the tubes; assumed
  recuperator: 0.8  # its effectiveness; assumed
  condenser_power: 5  # W of pump for each kW rejected, unless the system states it; assumed
  sample_count: 128  # simulated years for each interval
  pv_efficiency: 0.2  # of the photovoltaic modules; assumed
  home_use: 936  # kWh of electricity a month; the Ohio study has 936
  tube_price: 20  # $; the Ohio study has 20
  tank_price: 4  # $/L; assumed
  cycle_price: 4  # $/W; assumed
  installation_price: 4000  # $; assumed
  reflector_price: 20  # $/m² of gross area; assumed
  recuperator_price: 500  # $; assumed
  pv_price: 3  # $/W installed; assumed
  heat_value: 0.06  # $/kWh; assumed
  interest: 0.05  # a year; assumed
  years: 25  # of service life; assumed
  upkeep: 0.01  # of the investment, a year; assumed

measured_machine:
  system: data/raw/systems/ohio_measured.yaml  # a system file that names a machine file
  trough: data/raw/systems/ohio_trough.yaml  # a system file with the alternative collector
  weather: null  # any file that read_weather accepts; null is Greensboro's typical year
  expander: 0.8  # the constant isentropic efficiency; assumed
  generator: 0.92  # its generator's efficiency; assumed
  reference_power: 2000  # W of rated power before design-point sizing; the Ohio study has 2000
  printed_peaks: [0.76, 0.81]  # constant efficiencies to compare; Dumont and others have these
  fluids: [Isobutane, R245fa, R1234ze(E)]  # working fluids, in the sweep
  volume_ratios: [2.5, 4, 6, 9]  # built-in volume ratios, in the sensitivity analysis
  boilers: [50, 70, 90, 110, 130, 150]  # °C of evaporation, in the sweep

plant_report:
  weather: null  # a typical year's weather file of the plant's site, for the annual yield
  safety_factor: 0.9  # the lowest ratio of measured to estimated power that passes the check

tucson_rig:
  # The assumed inputs of the simulated rig, each as [low, high].
  flow_variance_fraction: [0.05, 0.95]  # of the heat's noise; the rest is thermocouple noise
  flow_correlation_time: [5, 30]  # min, of the flow's fluctuation
  air_noise: [0.1, 0.5]  # K, the standard deviation of the air's thermocouple
  fill_fraction: [0.6, 1]  # of the 55-gallon drum
  heat_capacity: [5000, 10000]  # J/m²K, of the collector
  loss_factor: [0.85, 1.15]  # the heat loss over its rated value
  air_warming: [4, 12]  # K, from 9:00 to 15:00
  temp_tap: [22, 30]  # °C, the inlet in a single pass
  member_count: 12  # ensemble members, including the base case
  draw_count: 4  # noise draws for each member
  seed: 0  # of the members and their noise
  field_day_count: 30  # the steadiest field days that those tests use

ohio_rig:
  # Each range runs from the end that favours the rig to the other.
  pipe_loss: [3, 12]  # W/K: 10 m of pipe, from thinly insulated to bare
  tank_loss: [0.5, 2]  # W/m²K
  volume: [135, 165]  # of the tank, L
  temp_air: [20, 8]  # air temperature, °C
  tilt: [55, 35]  # of the rig's tubes, degrees
  reflectance: [1.0, 0.6]  # of the foil, as a diffuse sheet; 1 allows for a mirror
  delay: [0, 1]  # h from the earliest start that the study's text allows
  member_count: 12  # ensemble members, at least 3
  thermistor_error: 0.2  # K, from the data sheet in the study
  insulated_pipe_loss: 1.5  # W/K, for the proposed insulation
  enlarged_panel_count: 4  # panels of ten tubes, for the proposed larger rig
  fluids: [n-Butane, R245fa]  # CoolProp names, for the proposed cooler cycle

calpoly_rig:
  # Each pair is the range of an input that the study did not measure.
  temp_air: [15, 30]  # °C
  wind_speed: [0, 3]  # m/s; the study reports little wind in test 2
  beam_fraction: [0.8, 0.95]  # of the pyranometer's reading
  reflectance: [0.6, 0.9]  # of the aluminium sheet; the study assumes 0.8
  aiming_error: [0, 30]  # of the tracking by hand, mrad
  thermocouple_error: [-0.15, 0.15]  # of each thermocouple, bias and rounding, K
  flow_error: [-0.03, 0.03]  # relative
  irradiance_error: [-0.05, 0.05]  # relative
  cover_transmittance: [0.88, 0.92]  # of the proposed glass cover
  true_slope_error: 5  # of a well-made mirror, mrad
  agreement_margin: 0.25  # the relative error within which a prediction counts as consistent
  member_count: 200  # the size of the ensemble
  seed: 0  # of the random draws

reproduction:
  tolerance_factor: 1  # multiplies every tolerance
