"""`collectorlab report`: its files, its JSON, and its answer to bad input."""

import json
import re

import pvlib
import pytest
from paths import DATA
from pypdf import PdfReader
from pytest import approx

import collectorlab as lab

GREENSBORO = f"{pvlib.__path__[0]}/data/723170TYA.CSV"
STUDIES = re.compile(r"Arizona|Ohio|Cal Poly|thes[ie]s", re.IGNORECASE)


@pytest.mark.slow
def test_report_writes_html_and_pdf_without_case_studies(plain, command):
    result = command("report", "plain.yaml", "-o", "plant.html", "--json", "--weather", GREENSBORO)
    output = json.loads(result.out)
    assert output["heat"] == approx(
        json.loads(command("read", "plain.yaml", "--json").out)["net_heat"]
    )
    assert sum(output["losses"].values()) == approx(output["expected"] - output["heat"])
    assert list(output["yields"]["fitted"]) == ["25", "50", "75"] and output["changes"] == []
    assert "certificate" in output["missing"]["check"] and "Fitting" in result.err
    assert command("report", "plain.yaml", "-o", "plant.pdf").status == 0
    printed = " ".join(page.extract_text() for page in PdfReader(plain / "plant.pdf").pages)
    page = re.sub(r"data:[^\"]*", "", (plain / "plant.html").read_text(encoding="utf-8"))
    for text in (printed, page):
        assert "plain" in text and not STUDIES.search(text)


@pytest.mark.parametrize("case", ["heat_meter", "one_day_of_hours"])
def test_report_without_irradiance_or_heat(case, tmp_path):
    output = lab.plant_report(DATA / "cases" / case / "rig.yaml", tmp_path / "plant.html")
    assert {"fit", "losses", "steps"} <= set(output.missing)
    assert "the rig must give" in (tmp_path / "plant.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "Name the report's file"),
        (["-o", "plant.docx"], "must end in .html or .pdf"),
        (["-o", "plant.html", "--weather", "plain.csv"], "plain.csv is not"),
        (["gone.csv", "-o", "plant.html"], "No file matches"),
    ],
)
def test_failed_run_preserves_report(plain, command, arguments, message):
    (plain / "plant.html").write_text("earlier")
    result = command("report", "plain.yaml", *arguments)
    assert result.status == 2 and message in result.err
    assert (plain / "plant.html").read_text() == "earlier"
