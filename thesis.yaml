# The report's title page and the order of its chapters. A change here reruns only the `report` stage.
format: 1
title: Three solar collector studies, rerun and tested
subtitle: Flat plates, evacuated tubes with an organic Rankine cycle, and a parabolic trough
author: ""             # an empty line of the title page is left out
institution: ""
date: ""
abstract: thesis/abstract.md
# Markdown files, chapters, and parts of chapters. A notebook that is not listed comes after those that are.
contents:
  - thesis/introduction.md
  - field_log
  - part: Steady-state models
    chapters: [stability, linear_analysis, regression, bisected_day, seasonality]
  - part: A Rankine cycle and a trough
    chapters: [orc_sizing, trough_test]
  - part: Extensions
    chapters: [dynamic_model, collector_test, collector_design, process_heat, solar_orc_year, measured_machine, plant_report]
  - part: Replications
    chapters: [tucson_rig, ohio_rig, calpoly_rig]
  - thesis/conclusions.md
appendices: [reproduction]
omit: []               # chapters to leave out of the report
