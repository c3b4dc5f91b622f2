"""The data sheet's content, order and escaping, as HTML and as PDF."""

import re
from dataclasses import replace
from html import escape

import numpy as np
import pytest
from paths import RAW
from pypdf import PdfReader
from synthetic_campaigns import draw_campaign

import collectorlab as lab
from collectorlab import plotting
from collectorlab.io.yaml import parse_yaml
from collectorlab.rendering.document import Chart, Table, extract_text
from collectorlab.reports.datasheet import build_datasheet_document
from collectorlab.schemas.collector import Certificate
from collectorlab.schemas.fit import AngleTables

MARKUP = '<b>Roof</b> & #panic("x") $a_1^$ `b`'


@pytest.fixture(scope="module")
def points_test():
    return lab.characterize_collector(RAW / "published/fraunhofer_points.csv", area=0.936)


@pytest.fixture(scope="module")
def one_level_test():
    """Return a test of tubes at one inlet temperature, with markup in its name."""
    test = lab.characterize_collector(draw_campaign("tubes", np.random.default_rng(0), levels=[1]))
    return replace(test, name=MARKUP)


@pytest.fixture(scope="module")
def pdf_pages(one_level_test, tmp_path_factory):
    path = tmp_path_factory.mktemp("datasheet") / "sheet.pdf"
    lab.write_datasheet(one_level_test, path)
    return [page.extract_text() for page in PdfReader(path).pages]


@pytest.fixture(scope="module")
def html(points_test, tmp_path_factory):
    path = tmp_path_factory.mktemp("datasheet") / "sheet.html"
    yields = points_test.yields.assign(site=MARKUP)
    lab.write_datasheet(replace(points_test, name=MARKUP, yields=yields), path)
    return path.read_text(encoding="utf-8")


def get_table_rows(test, first_header):
    blocks = build_datasheet_document(test).blocks
    (table,) = (b for b in blocks if isinstance(b, Table) and b.header[0] == first_header)
    return {row[0]: [extract_text(cell) for cell in row[1:]] for row in table.rows}


def test_failed_coverage_check_precedes_the_results(pdf_pages):
    first_page = " ".join(pdf_pages[0].split())
    phrases = ["simulated", "Temperature levels. Add 3", "no certified test", "Reference area"]
    indices = [first_page.index(phrase) for phrase in phrases]
    assert indices == sorted(indices)
    assert 2 <= len(pdf_pages) <= 4


def test_pdf_has_labels_instead_of_column_keys(pdf_pages):
    text = "\n".join(pdf_pages)
    assert "Outlet temperature" in text
    assert not re.findall(r"(?i)temp_\w+|heat_capacity|(?:min|max)_\w+|\bnan\b", text)


@pytest.mark.parametrize("indent", ["", "    "])
def test_ratings_copied_from_the_pdf_load_unchanged(pdf_pages, one_level_test, indent):
    blocks = re.findall(r"(?s)\{(?:eta0b|frta):.*?units: si\}", "\n".join(pdf_pages))
    ratings = [one_level_test.rating, one_level_test.inlet_rating]
    for block, expected in zip(blocks, ratings, strict=True):
        text = re.sub(r"\n\s*", f"\n{indent}", block)
        pasted = parse_yaml(f"collector:\n  certificate: {text}\n  area: 2\n")["collector"]
        assert pasted == {"certificate": expected, "area": 2}
        assert Certificate.model_validate(pasted["certificate"]).a1 > 0


def test_negative_and_small_constants_stay_yaml_numbers(points_test):
    rating = {"eta0b": 0.7, "b0": -0.05, "a8": 2e-09}
    blocks = build_datasheet_document(replace(points_test, rating=rating)).blocks
    box = next(b for b in blocks if getattr(b, "attributes", {}).get("class") == "answer")
    assert parse_yaml(extract_text(box.children[-1])) == rating


def test_user_text_stays_text(html, pdf_pages):
    assert f"<h1>{escape(MARKUP)}</h1>" in html
    assert f">{escape(MARKUP)}</td>" in html
    assert "<b>Roof" not in html
    assert "".join(MARKUP.split()) in "".join(pdf_pages[0].split())


def test_measured_points_claim_no_simulation_and_no_period_length(html):
    assert "0.936 m²" in html
    assert "This is no certified test." in html
    assert not re.findall("simulated|periods of 15|coverage check", html)


def test_power_table_marks_extrapolation(points_test):
    rows = get_table_rows(points_test, "Fluid above the air")
    # The report's hottest points are 81 K above the air, and its efficiency at 0 K is 0.74.
    assert list(rows)[8:10] == ["80 K", "90 K, extrapolated"]
    assert float(rows["0 K"][0].split()[0]) == pytest.approx(740, abs=12)


def test_parameter_table_rounds_to_the_interval_and_marks_fixed_terms(points_test):
    parameters = {
        "a1": lab.Estimate(value=3.14159, low=2.9, high=3.4, unit="W/m²K"),
        "a2": lab.Estimate(value=0.01, low=0, high=0.025, unit="W/m²K²", held=True),
    }
    fitted = points_test.fit.changed(
        parameters=points_test.fit.parameters | parameters, fixed_shifts={"a2": {"a1": -0.314}}
    )
    test = replace(points_test, parameters=parameters, fit=fitted)
    assert get_table_rows(test, "Parameter") == {
        "Heat loss coefficient": ["a1", "W/m²K", "3.14", "2.90 to 3.40", "23.8"],
        "Temperature dependence of the loss": ["a2", "W/m²K²", "0.01", "0.000 to 0.025", "fixed"],
    }
    texts = [extract_text(b) for b in build_datasheet_document(test).blocks if hasattr(b, "tag")]
    assert any("a2 by its assumed uncertainty moves a1 by −0.31 W/m²K." in text for text in texts)


def test_rejections_are_counted_by_reason(points_test):
    periods = points_test.periods.copy()
    periods.loc[:2, "accepted"] = False
    periods.loc[:2, "reason"] = ["shade", "pump_off", "pump_off"]
    assert get_table_rows(replace(points_test, periods=periods), "Outcome") == {
        "Accepted": ["24"],
        "Rejected: pump off": ["2"],
        "Rejected: shaded": ["1"],
    }


def test_iam_has_two_planes_for_tubes_and_none_for_the_steady_model(one_level_test, points_test):
    labels = [ax.get_xlabel() for ax in plotting.plot_iam(one_level_test).axes]
    assert labels == ["Angle across the tubes (°)", "Angle along the tubes (°)"]
    with pytest.raises(lab.InputError, match="no incidence angle modifier"):
        plotting.plot_iam(points_test)


def test_certificate_iam_is_not_presented_as_measured(one_level_test):
    fitted = one_level_test.fit.model_copy(update={"angle_tables": AngleTables(iam={50: 0.9})})
    blocks = build_datasheet_document(replace(one_level_test, fit=fitted)).blocks
    (chart,) = (b for b in blocks if isinstance(b, Chart) and "is not measured" in b.caption)
    assert chart.figure.axes[0].get_legend_handles_labels()[1] == ["Certificate"]


def test_unknown_suffix_writes_nothing(points_test, tmp_path):
    with pytest.raises(lab.InputError, match=r"\.html or \.pdf"):
        lab.write_datasheet(points_test, tmp_path / "sheet.docx")
    assert not list(tmp_path.iterdir())
