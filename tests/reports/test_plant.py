"""The plant report. Verdicts are checked against faults injected into the assessment."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from browser import open_page
from paths import ROOT
from pypdf import PdfReader

import collectorlab as lab
from collectorlab.diagnostics.change_points import Change
from collectorlab.diagnostics.output_steps import OutputSteps
from collectorlab.plotting.collector import plot_efficiency_curves, plot_iam
from collectorlab.plotting.plant import plot_loss_waterfall
from collectorlab.rendering.document import ItemList, Paragraph
from collectorlab.rendering.html import render_html, render_html_fragment, write_html
from collectorlab.rendering.pdf import write_pdf
from collectorlab.reports.data_quality import _build_coverage_blocks, compute_daily_coverage
from collectorlab.reports.performance import build_changes_section
from collectorlab.reports.plant import SECTIONS, assess_plant, build_plant_document
from collectorlab.reports.summary import build_summary_page
from collectorlab.schemas.collector import Certificate

CERTIFICATE = Certificate(eta0b=0.745, kd=0.93, a1=2.067, a2=0.009, a5=7313, b0=0.1)
MARKUP_NAME = """<script>x()</script> #read("x") $a$ $\\bad$ @x *b* 'q'"""
NO_FAULT_HEADLINE = "The plant works as it should."


@pytest.fixture(scope="module")
def log():
    return lab.read_log(ROOT / "tests/data/loggers/plain.yaml")


@pytest.fixture(scope="module")
def uncertified(log):
    return assess_plant(replace(log, rig=log.rig.changed(name=MARKUP_NAME, credit=MARKUP_NAME)))


@pytest.fixture(scope="module")
def passing(log):
    """Return an assessment that passes the power check, with every analysis completed."""
    collector = log.rig.collector.changed(certificate=CERTIFICATE)
    assessment = assess_plant(replace(log, rig=log.rig.changed(collector=collector)))
    days = pd.date_range(end="2017-05-19", periods=20)
    daily = pd.DataFrame({"ratio": 1.0, "weight": 1.0, "level": 1.0}, days)
    return replace(
        assessment,
        check=replace(assessment.check, verdict="passes", ratio=0.97),
        steps=OutputSteps(changes=[], daily=daily, detection_limit=0.03),
        missing={"yields": assessment.missing["yields"]},
    )


def make_change(kind, size, start, end="2017-05-19 12:59"):
    times = pd.Timestamp(start, tz="UTC"), pd.Timestamp(end, tz="UTC")
    return Change(kind, *times, size=size, note="A note.")


def get_headline_and_advice(assessment):
    blocks = build_summary_page(assessment)
    headline = next(block.lead for block in blocks if isinstance(block, Paragraph))
    return headline, blocks[-1].items[0] if isinstance(blocks[-1], ItemList) else ""


def test_short_uncertified_log_renders_pdf(uncertified, tmp_path):
    write_pdf(build_plant_document(uncertified), tmp_path / "plant.pdf")
    pages = [page.extract_text() for page in PdfReader(tmp_path / "plant.pdf").pages]
    text = " ".join(" ".join(pages).split())
    assert "What to look at first" in pages[0] and "cannot show" in pages[0]
    assert f"{uncertified.heat:,.0f}" in pages[0] and MARKUP_NAME in text
    omitted = {"What the controller's log shows", "The tank", "The arrays side by side"}
    assert {title for title in SECTIONS if title not in text} == omitted
    assert not re.findall(r"(?i)arizona|tucson|ohio|cal ?poly|thesis|theses|\bnan\b", text)


def test_html_report_is_offline_and_responsive(uncertified, tmp_path):
    write_html(build_plant_document(uncertified), path := tmp_path / "plant.html")
    with open_page(path) as (page, requests):
        assert page.inner_text("h1") == MARKUP_NAME and page.locator("script").count() == 0
        text = page.inner_text("body")
        for width in (360, 1280):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            assert (
                min(page.eval_on_selector_all("img", "all => all.map(i => i.naturalWidth)")) > 300
            )
    assert requests == [path.as_uri()]
    assert all(uncertified.missing[part] in text for part in ("check", "steps", "yields"))


@pytest.mark.parametrize("missing_columns", ["poa_|aoi", "heat|mass_flow", "temp_air", "temp_"])
def test_report_tolerates_missing_signals(passing, missing_columns):
    table = passing.log.table
    assessment = assess_plant(
        replace(passing.log, table=table.drop(columns=table.filter(regex=missing_columns)))
    )
    headline, _ = get_headline_and_advice(assessment)
    assert "cannot show" in headline
    assert "No model was fitted" in render_html(build_plant_document(assessment))


def test_no_fault_headline_requires_all_analyses(passing):
    assert get_headline_and_advice(passing)[0] == NO_FAULT_HEADLINE
    for analysis in ("stops", "steps", "losses"):
        assert (
            "not enough"
            in get_headline_and_advice(replace(passing, missing={analysis: "Too short."}))[0]
        )


@pytest.mark.parametrize(
    ("injected", "expected_text"),
    [
        (make_change("stopped", 900, "2017-05-17"), "had not started again"),
        (make_change("stopped", 900, "2017-05-02", "2017-05-03"), "2 May 2017 to 3 May 2017"),
        (make_change("output", -0.06, "2017-05-04"), "fell by 6\u00a0% around 4 May 2017"),
        (make_change("output", -0.06, "2017-05-04", "2017-05-12"), "until 12 May 2017"),
    ],
)
def test_fault_ranks_before_loss(passing, injected, expected_text):
    table = passing.log.table.copy()
    table.iloc[-1, table.columns.get_loc("heat")] = 0
    shaded = replace(passing.account, losses={"shade": passing.account.expected / 2})
    assessment = replace(passing, true_log=replace(passing.log, table=table), account=shaded)
    headline, advice = get_headline_and_advice(replace(assessment, changes=[injected]))
    assert headline != NO_FAULT_HEADLINE and expected_text in advice


@pytest.mark.parametrize(
    ("verdict", "ratio", "expected_text"),
    [("fails", 0.7, "attention"), ("no verdict", 0.7, "doubt"), ("passes", 1.4, "doubt")],
)
def test_low_or_implausible_power_ratio_sets_headline(passing, verdict, ratio, expected_text):
    check = replace(passing.check, verdict=verdict, ratio=ratio)
    headline, advice = get_headline_and_advice(replace(passing, check=check))
    assert expected_text in headline and f"{100 * ratio:.0f}\u00a0%" in advice


def test_changes_section_gives_dates_and_sizes(passing):
    injected = [
        replace(make_change("output", -0.06, "2017-05-04"), low=-0.07, high=-0.05),
        make_change("stopped", 1234, "2017-05-02 08:00", "2017-05-02 15:00"),
        make_change("clock", -60, "2017-05-10"),
    ]
    text = render_html_fragment(build_changes_section(replace(passing, changes=injected))).replace(
        "\u00a0", " "
    )
    expected = ["−6.0 % from 4 May", "−7.0 % to −5.0 %", "1,234 kWh", "60 minutes back, around 10"]
    assert [expected_text for expected_text in expected if expected_text not in text] == []


def test_coverage_is_zero_on_day_without_samples(log):
    later = log.table.set_axis(log.table.index + pd.Timedelta(days=2))
    hours = compute_daily_coverage(replace(log, table=pd.concat([log.table, later])))
    complete = (240 - 2) / 60  # Two of the file's air temperatures are missing.
    assert hours["complete"].tolist() == pytest.approx([complete, 0, complete])


def test_coverage_counts_nearly_empty_day_as_missing(log):
    day = pd.Timedelta(days=1)
    short_day, later = log.table.iloc[:2].shift(freq=day), log.table.shift(freq=2 * day)
    (text, _) = _build_coverage_blocks(replace(log, table=pd.concat([log.table, short_day, later])))
    assert "On 1 day, less than an hour" in render_html_fragment([text]).replace("\u00a0", " ")


def test_waterfall_ends_at_delivered_heat(passing):
    *_, last_loss, delivered = plot_loss_waterfall(passing.account).axes[0].patches
    assert last_loss.get_x() + last_loss.get_width() == pytest.approx(delivered.get_width())


def test_curves_match_certificate_parameters():
    (line,) = plot_efficiency_curves({"Certificate": CERTIFICATE}, None).axes[0].lines
    expected = (0.745 * (850 + 0.93 * 150) - 2.067 * 80 - 0.009 * 80**2) / 10
    assert np.interp(80, *line.get_data()) == pytest.approx(expected)
    tubes = Certificate(eta0b=0.6, a1=1, iam_transversal={60: 1.4}, iam_longitudinal={60: 0.8})
    axes = plot_iam({"Certificate": tubes}).axes
    assert [np.interp(60, *ax.lines[0].get_data()) for ax in axes] == pytest.approx([1.4, 0.8])
