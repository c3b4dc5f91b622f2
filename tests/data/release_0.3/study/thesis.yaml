# The report's title page and the order of its chapters. A change here reruns only the binding.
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
  - part: Flat plates
    chapters: [tucson_rig, stability, linear_analysis, regression, bisected_day, dynamic_model, seasonality]
  - part: Evacuated tubes and a Rankine cycle
    chapters: [ohio_rig, orc_sizing, solar_orc_year, measured_machine]
  - part: Troughs and design
    chapters: [collector_design, trough_test]
  - thesis/conclusions.md
appendices: [reproduction, plant_report]
omit: []               # chapters to leave out of the report
