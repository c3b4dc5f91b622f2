"""The texts of a new study: its README, its outline pages, and the notebook of a new chapter."""

import json
import re
from typing import Any

from collectorlab import __version__
from collectorlab.study.paths import UPGRADE_STEPS, VERSION_FILE

TITLE = "Solar collector study"
README = f"""# {TITLE}

Written by collectorlab {__version__}. `dvc repro` runs all that is out of date, and ends with
`reports/report.html` and `reports/report.pdf`. `jupyter lab` opens the notebooks: begin with
`notebooks/start_here.ipynb`.

`rig` in `params.yaml` names the rig file whose logs are analysed. Rig files belong in
`data/raw/rigs/`, and their logs in `data/raw/logs/`.

To change a parameter, edit `params.yaml`. Or edit the notebook's `parameters` cell, save, and run
`collectorlab study keep CHAPTER`, which copies its values into `params.yaml`.
`collectorlab study add NAME` starts a chapter of your own, and `collectorlab study remove NAME`
removes one. The Markdown, tables and figures that a chapter displays enter the report, and the
figures also go to `figures/NAME/`.

`thesis.yaml` holds the report's title, its author and the order of its chapters. The abstract, the
introduction and the conclusions are the Markdown files in `thesis/`.

## Upgrading

The notebooks run on the minor release that wrote them, which `{VERSION_FILE}` records.
Commit that file, and do not edit or copy it. After a patch release, run `dvc repro --force`, since
DVC does not detect an upgrade. After installing a later minor release:

{UPGRADE_STEPS}
"""
_DATA_README = """# Where the data comes from

No analysis writes here. Record the origin and the licence of your data in this file.

| Directory | Contents |
|---|---|
| `rigs/` | Rig files. `rig` in `params.yaml` names the one that is analysed |
| `logs/` | Their logs |
| `published/` | The report's references, abbreviations and symbols. Add rows for your own |
"""
DATA_READMES = {
    "data/raw/README.md": _DATA_README,
    "data/raw/weather/README.md": """Put weather files here.
Name one as `weather` in `params.yaml`. DVC reruns the study when a file here changes.
""",
}
PAGES = {
    "thesis/abstract.md": """# Abstract

*To be written in `thesis/abstract.md`: the question, the data, the methods and the main results.*
""",
    "thesis/introduction.md": """# Introduction

*To be written in `thesis/introduction.md`.*

## Background

*Why does the question matter, and what is already known?*

## Objectives

*Which questions does this study answer?*

## Equipment and data

*What was measured or assumed, with which instruments, and over which period?*
""",
    "thesis/conclusions.md": """# Conclusions

*To be written in `thesis/conclusions.md`.*

## Findings

*What is the answer to each question, and how uncertain is it?*

## Limitations

*What can the data and the methods not show?*

## Further work

*What should be measured or analysed next?*
""",
}
_START_TEXT = """# Start here

Each chapter is a notebook. Open one, change a value in its `parameters` cell, and choose
**Run ▸ Run All Cells**.

A run in Jupyter does not change the study's results. To keep a change, save the notebook, and run
`collectorlab study keep CHAPTER` and `dvc repro` in a terminal.

| Notebook | `CHAPTER` |
|:--|:--|
{rows}

`collectorlab study add NAME` adds a chapter, and `collectorlab study remove NAME` removes one.
[thesis.yaml](../thesis.yaml) sets the thesis's title, author and order. Write its
[abstract](../thesis/abstract.md), [introduction](../thesis/introduction.md) and
[conclusions](../thesis/conclusions.md) in Markdown."""


def serialize_notebook(notebook: dict[str, Any]) -> str:
    return json.dumps(notebook, indent=1, ensure_ascii=False) + "\n"


def build_start_notebook(notebooks: dict[str, dict[str, Any]]) -> str:
    """Return an index of `notebooks`, which are keyed by file name."""
    rows = []
    for file, notebook in notebooks.items():
        chapter = file.removesuffix(".ipynb").partition("_")[2]
        heading = re.search(r"(?m)^# (.+)", "".join(notebook["cells"][0]["source"]))
        rows.append(f"| [{heading[1] if heading else chapter}]({file}) | `{chapter}` |")
    source = _START_TEXT.format(rows="\n".join(rows)).splitlines(keepends=True)
    cell = {"cell_type": "markdown", "id": "cell-0", "metadata": {}, "source": source}
    metadata = next(iter(notebooks.values()))["metadata"]
    return serialize_notebook(
        {"cells": [cell], "metadata": metadata, "nbformat": 4, "nbformat_minor": 5}
    )


EXAMPLE_SECTION = {"heat_loss": 3.5}  # The new chapter's section of params.yaml.

_INTRODUCTION = """This example draws the efficiency line of an imagined collector.
Replace it with your own purpose, method and results."""
_IMPORTS = """import matplotlib.pyplot as plt
import pandas as pd

from collectorlab.study.chapter import Chapter"""
_PARAMETERS = """# Each name assigned here is a parameter, which params.yaml can override.
heat_loss = 3.5  # W/(m² K), the heat loss coefficient
peak_efficiency = 0.8  # the efficiency without heat loss"""
_OPENING = """chapter = Chapter("{chapter}", globals())
# To work on the rig's log, a DataFrame by UTC time: table = chapter.log().table"""
_METHOD = r"""## The efficiency line

The efficiency $\eta$ falls from its peak $\eta_0$ as the fluid's temperature exceeds the air's by
$\Delta T$. With the heat loss coefficient $a_1$ and the irradiance $G$,

$$\eta = \eta_0 - a_1 \frac{\Delta T}{G}$$

At a fixed irradiance, this is [a straight line](#fig-line)."""
_FUNCTION = """def compute_efficiency(excess, irradiance=1000):
    return peak_efficiency - heat_loss * excess / irradiance"""
_EXAMPLE = """line = pd.DataFrame({"excess": [0, 25, 50, 75]})
line["efficiency"] = compute_efficiency(line["excess"])
chapter.store("line", line)
chapter.record(efficiency_at_75_k=compute_efficiency(75))

figure, ax = plt.subplots(layout="constrained")
ax.plot(line["excess"], line["efficiency"])
ax.set(xlabel="Fluid above air temperature (K)", ylabel="Efficiency at 1000 W/m²")
chapter.figure("line", figure, caption="The efficiency of an imagined collector.")
chapter.say(f"The line starts at {peak_efficiency}, and the heat loss is {heat_loss} W/(m² K).")"""


def create_example_notebook(chapter: str) -> Any:
    """Return a notebook for `chapter` with a parameter, an equation, a figure and a metric."""
    # `collectorlab new` imports this module, and must work without the `study` extra.
    from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

    cells = [
        new_markdown_cell(f"# {chapter.replace('_', ' ').capitalize()}\n\n{_INTRODUCTION}"),
        new_code_cell(_IMPORTS),
        new_code_cell(_PARAMETERS, metadata={"tags": ["parameters"]}),
        new_code_cell(_OPENING.format(chapter=chapter)),
        new_markdown_cell(_METHOD),
        new_code_cell(_FUNCTION),
        new_code_cell(_EXAMPLE),
    ]
    kernel = {"display_name": "Python 3", "language": "python", "name": "python3"}
    return new_notebook(cells=cells, metadata={"kernelspec": kernel})
