# The study's table of contents. Each chapter is a notebook, run on its section of params.yaml.
# `collectorlab study add NAME` adds one. Nothing is cached (`plain`): git holds the small outputs,
# and the large ones are quick to make again. They persist, so a stage that fails loses nothing.
# In a source checkout, a stage also depends on the packages that it imports.
stages:
  fetch:
    desc: Copy the example plants' logs out of the sunpeek-exampledata package
    cmd: collectorlab study fetch
    outs:
      - data/raw/fhw: &plain {cache: false, persist: true}
      - data/raw/condat: *plain

  clean:
    desc: Turn the rig's logs into the clean table
    cmd: collectorlab study clean
    params: [rig]
    deps:
      - "${rig}"
      - data/raw/rigs
      - data/raw/logs
      - data/raw/fhw
      - data/raw/condat
      - src/collectorlab/errors.py
      - src/collectorlab/formatting.py
      - src/collectorlab/io
      - src/collectorlab/logs
      - src/collectorlab/physics
      - src/collectorlab/schemas
      - src/collectorlab/study
    outs:
      - data/processed/clean: *plain

  field_log:
    desc: What does the log cover?
    cmd: collectorlab study run field_log
    params: [field_log, figure_format]
    deps:
      - notebooks/00_field_log.ipynb
      - data/processed/clean
      - data/raw/published
      - src/collectorlab/analysis
      - src/collectorlab/case_studies
      - src/collectorlab/diagnostics
      - src/collectorlab/errors.py
      - src/collectorlab/formatting.py
      - src/collectorlab/io
      - src/collectorlab/logs
      - src/collectorlab/models
      - src/collectorlab/physics
      - src/collectorlab/plotting
      - src/collectorlab/rendering
      - src/collectorlab/schemas
      - src/collectorlab/study
    outs:
      - reports/00_field_log.ipynb: *plain
      - figures/field_log: *plain
      - data/processed/field_log: *plain

  stability:
    desc: Does a collector outdoors hold still?
    cmd: collectorlab study run stability
    params: [stability, figure_format]
    deps:
      - notebooks/01_stability.ipynb
      - data/processed/clean
      - data/raw/published
      - src/collectorlab/analysis
      - src/collectorlab/case_studies
      - src/collectorlab/errors.py
      - src/collectorlab/formatting.py
      - src/collectorlab/io
      - src/collectorlab/logs
      - src/collectorlab/physics
      - src/collectorlab/plotting
      - src/collectorlab/rendering
      - src/collectorlab/schemas
      - src/collectorlab/study
    outs:
      - reports/01_stability.ipynb: *plain
      - figures/stability: *plain
      - data/processed/stability: *plain

  linear_analysis:
    desc: Does a line through one noon give the constants?
    cmd: collectorlab study run linear_analysis
    params: [linear_analysis, figure_format]
    deps:
      - notebooks/02_linear_analysis.ipynb
      - data/processed/clean
      - data/raw/published
      - src/collectorlab/analysis
      - src/collectorlab/case_studies
      - src/collectorlab/errors.py
      - src/collectorlab/formatting.py
      - src/collectorlab/io
      - src/collectorlab/logs
      - src/collectorlab/physics
      - src/collectorlab/plotting
      - src/collectorlab/rendering
      - src/collectorlab/schemas
      - src/collectorlab/study
    outs:
      - reports/02_linear_analysis.ipynb: *plain
      - figures/linear_analysis: *plain
      - data/processed/linear_analysis: *plain

  regression:
    desc: Does one day predict another?
    cmd: collectorlab study run regression
    params: [regression, figure_format]
    deps:
      - notebooks/03_regression.ipynb
      - data/processed/clean
      - data/raw/published
      - src/collectorlab/analysis
      - src/collectorlab/case_studies
      - src/collectorlab/errors.py
      - src/collectorlab/formatting.py
      - src/collectorlab/io
      - src/collectorlab/logs
      - src/collectorlab/models
      - src/collectorlab/physics
      - src/collectorlab/plotting
      - src/collectorlab/rendering
      - src/collectorlab/schemas
      - src/collectorlab/study
    outs:
      - reports/03_regression.ipynb: *plain
      - figures/regression: *plain
      - data/processed/regression: *plain

  bisected_day:
    desc: Is half a day enough?
    cmd: collectorlab study run bisected_day
    params: [bisected_day, figure_format]
    deps:
      - notebooks/04_bisected_day.ipynb
      - data/processed/clean
      - data/raw/published
      - src/collectorlab/analysis
      - src/collectorlab/case_studies
      - src/collectorlab/errors.py
      - src/collectorlab/formatting.py
      - src/collectorlab/io
      - src/collectorlab/logs
      - src/collectorlab/models
      - src/collectorlab/physics
      - src/collectorlab/plotting
      - src/collectorlab/rendering
      - src/collectorlab/schemas
      - src/collectorlab/study
    outs:
      - reports/04_bisected_day.ipynb: *plain
      - figures/bisected_day: *plain
      - data/processed/bisected_day: *plain

  seasonality:
    desc: Does the error grow with the days between?
    cmd: collectorlab study run seasonality
    params: [seasonality, figure_format]
    deps:
      - notebooks/05_seasonality.ipynb
      - data/processed/clean
      - data/raw/published
      - src/collectorlab/analysis
      - src/collectorlab/case_studies
      - src/collectorlab/errors.py
      - src/collectorlab/formatting.py
      - src/collectorlab/io
      - src/collectorlab/logs
      - src/collectorlab/models
      - src/collectorlab/physics
      - src/collectorlab/plotting
      - src/collectorlab/rendering
      - src/collectorlab/schemas
      - src/collectorlab/study
    outs:
      - reports/05_seasonality.ipynb: *plain
      - figures/seasonality: *plain
      - data/processed/seasonality: *plain

  orc_sizing:
    desc: How many tubes does 2 kW need?
    cmd: collectorlab study run orc_sizing
    params: [orc_sizing, figure_format]
    deps:
      - notebooks/06_orc_sizing.ipynb
      - data/raw/published
      - src/collectorlab/analysis
      - src/collectorlab/case_studies
      - src/collectorlab/errors.py
      - src/collectorlab/formatting.py
      - src/collectorlab/io
      - src/collectorlab/logs
      - src/collectorlab/physics
      - src/collectorlab/plotting
      - src/collectorlab/rendering
      - src/collectorlab/schemas
      - src/collectorlab/study
      - src/collectorlab/weather
    outs:
      - reports/06_orc_sizing.ipynb: *plain
      - figures/orc_sizing: *plain
      - data/processed/orc_sizing: *plain

  trough_test:
    desc: Why did the trough fall short?
    cmd: collectorlab study run trough_test
    params: [trough_test, figure_format]
    deps:
      - notebooks/07_trough_test.ipynb
      - data/raw/troughs
      - data/raw/published
      - src/collectorlab/analysis
      - src/collectorlab/case_studies
      - src/collectorlab/errors.py
      - src/collectorlab/formatting.py
      - src/collectorlab/io
      - src/collectorlab/logs
      - src/collectorlab/models
      - src/collectorlab/physics
      - src/collectorlab/plotting
      - src/collectorlab/rendering
      - src/collectorlab/schemas
      - src/collectorlab/simulation
      - src/collectorlab/study
    outs:
      - reports/07_trough_test.ipynb: *plain
      - figures/trough_test: *plain
      - data/processed/trough_test: *plain

  dynamic_model:
    desc: What did the thesis's equations lack?
    cmd: collectorlab study run dynamic_model
    params: [dynamic_model, figure_format]
    deps:
      - notebooks/08_dynamic_model.ipynb
      - data/processed/clean
      - data/raw/published
      - src/collectorlab/analysis
      - src/collectorlab/case_studies
      - src/collectorlab/diagnostics
      - src/collectorlab/errors.py
      - src/collectorlab/formatting.py
      - src/collectorlab/io
      - src/collectorlab/logs
      - src/collectorlab/models
      - src/collectorlab/physics
      - src/collectorlab/plotting
      - src/collectorlab/rendering
      - src/collectorlab/schemas
      - src/collectorlab/study
    outs:
      - reports/08_dynamic_model.ipynb: *plain
      - figures/dynamic_model: *plain
      - data/processed/dynamic_model: *plain

  collector_test:
    desc: Which constants does a test give, and how uncertain are they?
    cmd: collectorlab study run collector_test
    params: [collector_test, figure_format]
    deps:
      - notebooks/09_collector_test.ipynb
      - data/processed/clean
      - data/raw/weather
      - data/raw/published
      - src/collectorlab/analysis
      - src/collectorlab/case_studies
      - src/collectorlab/diagnostics
      - src/collectorlab/errors.py
      - src/collectorlab/formatting.py
      - src/collectorlab/io
      - src/collectorlab/logs
      - src/collectorlab/models
      - src/collectorlab/physics
      - src/collectorlab/plotting
      - src/collectorlab/rendering
      - src/collectorlab/reports
      - src/collectorlab/schemas
      - src/collectorlab/simulation
      - src/collectorlab/study
      - src/collectorlab/weather
    outs:
      - reports/09_collector_test.ipynb: *plain
      - figures/collector_test: *plain
      - data/processed/collector_test: *plain

  collector_design:
    desc: Can a drawing predict a test?
    cmd: collectorlab study run collector_design
    params: [collector_design, figure_format]
    deps:
      - notebooks/10_collector_design.ipynb
      - data/raw/systems
      - data/raw/rigs/fhw.yaml
      - data/raw/weather
      - "${collector_design.plate}"
      - "${collector_design.trough}"
      - data/raw/plates
      - data/raw/troughs
      - data/raw/published
      - src/collectorlab/analysis
      - src/collectorlab/case_studies
      - src/collectorlab/errors.py
      - src/collectorlab/formatting.py
      - src/collectorlab/io
      - src/collectorlab/logs
      - src/collectorlab/models
      - src/collectorlab/physics
      - src/collectorlab/plotting
      - src/collectorlab/rendering
      - src/collectorlab/schemas
      - src/collectorlab/simulation
      - src/collectorlab/study
      - src/collectorlab/weather
    outs:
      - reports/10_collector_design.ipynb: *plain
      - figures/collector_design: *plain
      - data/processed/collector_design: *plain

  process_heat:
    desc: Which field and tank supply a process, and at what cost?
    cmd: collectorlab study run process_heat
    params: [process_heat, figure_format]
    deps:
      - notebooks/11_process_heat.ipynb
      - data/raw/systems
      - data/raw/weather
      - data/raw/published
      - src/collectorlab/case_studies
      - src/collectorlab/errors.py
      - src/collectorlab/formatting.py
      - src/collectorlab/io
      - src/collectorlab/logs
      - src/collectorlab/models
      - src/collectorlab/physics
      - src/collectorlab/plotting
      - src/collectorlab/rendering
      - src/collectorlab/schemas
      - src/collectorlab/simulation
      - src/collectorlab/study
      - src/collectorlab/weather
    outs:
      - reports/11_process_heat.ipynb: *plain
      - figures/process_heat: *plain
      - data/processed/process_heat: *plain

  solar_orc_year:
    desc: Is the plant worth building?
    cmd: collectorlab study run solar_orc_year
    params: [solar_orc_year, figure_format]
    deps:
      - notebooks/12_solar_orc_year.ipynb
      - data/raw/systems
      - data/raw/machines
      - data/raw/weather
      - "${solar_orc_year.system}"
      - data/raw/published
      - src/collectorlab/analysis
      - src/collectorlab/case_studies
      - src/collectorlab/errors.py
      - src/collectorlab/formatting.py
      - src/collectorlab/io
      - src/collectorlab/logs
      - src/collectorlab/models
      - src/collectorlab/physics
      - src/collectorlab/plotting
      - src/collectorlab/rendering
      - src/collectorlab/schemas
      - src/collectorlab/simulation
      - src/collectorlab/study
      - src/collectorlab/weather
    outs:
      - reports/12_solar_orc_year.ipynb: *plain
      - figures/solar_orc_year: *plain
      - data/processed/solar_orc_year: *plain

  measured_machine:
    desc: What would the Rankine plant give with a measured expander?
    cmd: collectorlab study run measured_machine
    params: [measured_machine, figure_format]
    deps:
      - notebooks/13_measured_machine.ipynb
      - data/processed/solar_orc_year/metrics.json
      - data/raw/systems
      - data/raw/machines
      - data/raw/weather
      - data/raw/published
      - src/collectorlab/analysis
      - src/collectorlab/case_studies
      - src/collectorlab/errors.py
      - src/collectorlab/formatting.py
      - src/collectorlab/io
      - src/collectorlab/logs
      - src/collectorlab/models
      - src/collectorlab/physics
      - src/collectorlab/plotting
      - src/collectorlab/rendering
      - src/collectorlab/schemas
      - src/collectorlab/simulation
      - src/collectorlab/study
      - src/collectorlab/weather
    outs:
      - reports/13_measured_machine.ipynb: *plain
      - figures/measured_machine: *plain
      - data/processed/measured_machine: *plain

  plant_report:
    desc: What did the plant give and lose, and when did it change?
    cmd: collectorlab study run plant_report
    params: [plant_report, figure_format]
    deps:
      - notebooks/14_plant_report.ipynb
      - data/processed/clean
      - data/raw/weather
      - data/raw/published
      - src/collectorlab/analysis
      - src/collectorlab/case_studies
      - src/collectorlab/diagnostics
      - src/collectorlab/errors.py
      - src/collectorlab/formatting.py
      - src/collectorlab/io
      - src/collectorlab/logs
      - src/collectorlab/models
      - src/collectorlab/physics
      - src/collectorlab/plotting
      - src/collectorlab/rendering
      - src/collectorlab/reports
      - src/collectorlab/schemas
      - src/collectorlab/simulation
      - src/collectorlab/study
      - src/collectorlab/weather
    outs:
      - reports/14_plant_report.ipynb: *plain
      - figures/plant_report: *plain
      - data/processed/plant_report: *plain

  tucson_rig:
    desc: Replicate the Arizona study's claims
    cmd: collectorlab study run tucson_rig
    params: [tucson_rig, figure_format]
    deps:
      - notebooks/15_tucson_rig.ipynb
      - data/processed/clean
      - data/raw/systems
      - data/raw/published
      - src/collectorlab/analysis
      - src/collectorlab/case_studies
      - src/collectorlab/errors.py
      - src/collectorlab/formatting.py
      - src/collectorlab/io
      - src/collectorlab/logs
      - src/collectorlab/models
      - src/collectorlab/physics
      - src/collectorlab/plotting
      - src/collectorlab/rendering
      - src/collectorlab/schemas
      - src/collectorlab/simulation
      - src/collectorlab/study
      - src/collectorlab/weather
    outs:
      - reports/15_tucson_rig.ipynb: *plain
      - figures/tucson_rig: *plain
      - data/processed/tucson_rig: *plain

  ohio_rig:
    desc: Replicate the Ohio study's claims
    cmd: collectorlab study run ohio_rig
    params: [ohio_rig, figure_format]
    deps:
      - notebooks/16_ohio_rig.ipynb
      - data/raw/plates
      - data/raw/weather
      - data/raw/rigs/fhw.yaml
      - data/raw/systems
      - data/raw/published
      - src/collectorlab/analysis
      - src/collectorlab/case_studies
      - src/collectorlab/errors.py
      - src/collectorlab/formatting.py
      - src/collectorlab/io
      - src/collectorlab/logs
      - src/collectorlab/models
      - src/collectorlab/physics
      - src/collectorlab/plotting
      - src/collectorlab/rendering
      - src/collectorlab/schemas
      - src/collectorlab/simulation
      - src/collectorlab/study
      - src/collectorlab/weather
    outs:
      - reports/16_ohio_rig.ipynb: *plain
      - figures/ohio_rig: *plain
      - data/processed/ohio_rig: *plain

  calpoly_rig:
    desc: Replicate the Cal Poly study's claims
    cmd: collectorlab study run calpoly_rig
    params: [calpoly_rig, figure_format]
    deps:
      - notebooks/17_calpoly_rig.ipynb
      - data/raw/troughs
      - data/raw/published
      - src/collectorlab/analysis
      - src/collectorlab/case_studies
      - src/collectorlab/errors.py
      - src/collectorlab/formatting.py
      - src/collectorlab/io
      - src/collectorlab/logs
      - src/collectorlab/models
      - src/collectorlab/physics
      - src/collectorlab/plotting
      - src/collectorlab/rendering
      - src/collectorlab/schemas
      - src/collectorlab/simulation
      - src/collectorlab/study
    outs:
      - reports/17_calpoly_rig.ipynb: *plain
      - figures/calpoly_rig: *plain
      - data/processed/calpoly_rig: *plain

  reproduction:
    desc: Recompute the sources' published values
    cmd: collectorlab study run reproduction
    params: [reproduction, figure_format]
    deps:
      - notebooks/18_reproduction.ipynb
      - data/raw/published
      - src/collectorlab/analysis
      - src/collectorlab/case_studies
      - src/collectorlab/errors.py
      - src/collectorlab/formatting.py
      - src/collectorlab/io
      - src/collectorlab/logs
      - src/collectorlab/models
      - src/collectorlab/physics
      - src/collectorlab/plotting
      - src/collectorlab/rendering
      - src/collectorlab/schemas
      - src/collectorlab/simulation
      - src/collectorlab/study
      - src/collectorlab/weather
    outs:
      - reports/18_reproduction.ipynb: *plain
      - figures/reproduction: *plain
      - data/processed/reproduction: *plain

  report:
    desc: Assemble the chapters into the report, and list the figures
    cmd: collectorlab study report
    deps:
      - reports/00_field_log.ipynb
      - reports/01_stability.ipynb
      - reports/02_linear_analysis.ipynb
      - reports/03_regression.ipynb
      - reports/04_bisected_day.ipynb
      - reports/05_seasonality.ipynb
      - reports/06_orc_sizing.ipynb
      - reports/07_trough_test.ipynb
      - reports/08_dynamic_model.ipynb
      - reports/09_collector_test.ipynb
      - reports/10_collector_design.ipynb
      - reports/11_process_heat.ipynb
      - reports/12_solar_orc_year.ipynb
      - reports/13_measured_machine.ipynb
      - reports/14_plant_report.ipynb
      - reports/15_tucson_rig.ipynb
      - reports/16_ohio_rig.ipynb
      - reports/17_calpoly_rig.ipynb
      - reports/18_reproduction.ipynb
      - thesis.yaml
      - thesis
      - data/raw/published
      - src/collectorlab/__init__.py
      - src/collectorlab/errors.py
      - src/collectorlab/formatting.py
      - src/collectorlab/io
      - src/collectorlab/physics
      - src/collectorlab/plotting
      - src/collectorlab/rendering
      - src/collectorlab/study
    outs:
      - reports/report.html: *plain
      - reports/report.pdf: *plain
      - figures/index.csv: *plain

metrics:
  - data/processed/field_log/metrics.json
  - data/processed/stability/metrics.json
  - data/processed/linear_analysis/metrics.json
  - data/processed/regression/metrics.json
  - data/processed/bisected_day/metrics.json
  - data/processed/seasonality/metrics.json
  - data/processed/orc_sizing/metrics.json
  - data/processed/trough_test/metrics.json
  - data/processed/dynamic_model/metrics.json
  - data/processed/collector_test/metrics.json
  - data/processed/solar_orc_year/metrics.json
  - data/processed/collector_design/metrics.json
  - data/processed/process_heat/metrics.json
  - data/processed/reproduction/metrics.json
  - data/processed/plant_report/metrics.json
  - data/processed/measured_machine/metrics.json
  - data/processed/tucson_rig/metrics.json
  - data/processed/ohio_rig/metrics.json
  - data/processed/calpoly_rig/metrics.json

# For `dvc plots show` and `dvc plots diff`. See docs/comparing.md in collectorlab's manual.
plots:
  - monthly_heat:
      title: The plant's measured heat
      template: bar_horizontal
      x: heat_kwh_m2
      y: {data/processed/field_log/months.csv: month}
      x_label: Heat (kWh/m²)
      y_label: Month
  - model_errors:
      title: Each model's error on unseen days
      template: bar_horizontal
      x: rmse
      y: {data/processed/dynamic_model/ladder.csv: step}
      x_label: RMSE (W/m²)
      y_label: Model
  - trough_proposals:
      title: The water's rise in the Cal Poly trough
      template: bar_horizontal
      x: rise_k
      y: {data/processed/trough_test/proposals.csv: change}
      x_label: Temperature rise (K)
      y_label: Change to the trough
  - monthly_electricity:
      title: The Rankine plant's simulated year
      x: month
      y: {data/processed/solar_orc_year/months.csv: electricity_kwh}
      x_label: Month
      y_label: Net electricity (kWh)
  - set_temperature:
      title: The simulated year at each set temperature
      x: set_temperature_c
      y: {data/processed/solar_orc_year/temperature.csv: electricity_kwh}
      x_label: Set temperature (°C)
      y_label: Net electricity (kWh a year)
