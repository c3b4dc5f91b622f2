"""The summary page's findings, for faults injected into a simulated plant."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from paths import ROOT
from synthetic_collectors import list_days
from synthetic_losses import inject_losses, simulate_flat_plate_field

import collectorlab as lab
from collectorlab.diagnostics.change_points import Change
from collectorlab.diagnostics.fit_quality import diagnose_fit
from collectorlab.diagnostics.metrics import compute_net_heat
from collectorlab.errors import Diagnostic
from collectorlab.logs.quality_report import Suspect
from collectorlab.models.parameters import check_fit_rmse
from collectorlab.plotting.plant import plot_coverage
from collectorlab.rendering.document import ItemList
from collectorlab.rendering.html import render_html_fragment
from collectorlab.reports.data_quality import _build_suspect_blocks, compute_daily_coverage
from collectorlab.reports.formatting import list_logged_days
from collectorlab.reports.plant import assess_plant
from collectorlab.reports.summary import build_summary_page

DAYS = list_days("2021-05-01", 32)


@pytest.fixture(scope="module")
def log():
    plant = simulate_flat_plate_field(DAYS, step=600)
    return inject_losses(plant, dirt=0.1, pump=plant.truth["poa_global"] > 150).read_log()


@pytest.fixture(scope="module")
def soiled(log):
    return assess_plant(log)


@pytest.fixture(scope="module")
def plain_log():
    return lab.read_log(ROOT / "tests/data/loggers/plain.yaml")


def render_summary_text(assessment):
    text = re.sub(r"<[^>]+>", " ", render_html_fragment(build_summary_page(assessment)))
    return " ".join(text.split())


def scale_temperature_rise(log, factor):
    table = log.table
    outlet = table["temp_in"] + factor * (table["temp_out"] - table["temp_in"])
    return replace(log, table=table.assign(temp_out=outlet, heat=factor * table["heat"]))


def add_suspect_period(log, rows, kind, cause, heat):
    times = log.table.index[rows]
    period = Suspect(times[0], times[-1], kind, ["heat"], heat, cause)
    diagnostic = Diagnostic("suspect_period", f"Suspect: {cause}.")
    report = replace(log.report, suspect=[period], diagnostics=[diagnostic])
    return replace(log, table=log.table.assign(suspect=rows, invalid_heat=rows), report=report)


def test_summary_reports_injected_soiling(soiled):
    assert soiled.misfit is None and "soiling" not in soiled.missing
    assert soiled.account.losses["soiling"] > 0.03 * soiled.heat
    assert "clean them" in render_summary_text(soiled)


@pytest.mark.parametrize("hours", [(0, 24), (11, 14)])
def test_random_heat_dumps_are_not_attributed_to_soiling_or_shade(log, soiled, hours):
    days = np.random.default_rng(0).choice(log.days.unique(), 8, replace=False)
    hour = log.table.index.hour
    is_dumped = log.days.isin(days) & (hour >= hours[0]) & (hour < hours[1])
    assessment = assess_plant(scale_temperature_rise(log, np.where(is_dumped, 0.6, 1)))
    result, text = assessment.as_dict(), render_summary_text(assessment)
    for cause in ("shade", "soiling", "shortfall"):
        assert result["losses"][cause] == 0 and "fit is poor" in result["missing"][cause]
    assert result["losses"]["unexplained"] > soiled.heat - assessment.heat
    assert sum(result["losses"].values()) == pytest.approx(result["expected"] - result["heat"])
    assert text.startswith("The verdict The figures are in doubt") and "clean" not in text


def test_nonphysical_fit_attributes_no_losses(log):
    # The true efficiency of 0.78 then exceeds 1.
    assessment = assess_plant(scale_temperature_rise(log, 1.6))
    assert [name for name, loss in assessment.account.losses.items() if loss] == ["unexplained"]
    assert "impossible" in render_summary_text(
        assessment
    ) and "A gain that nothing explains" in render_summary_text(assessment)


def test_poor_fit_warning_marks_fit_as_poor(log, soiled):
    fitted = soiled.fitted.changed(diagnostics=[*check_fit_rmse(rmse=90, mean_heat=300)])
    assert diagnose_fit(log, fitted, lab.predict(log, fitted)).kind == "poor"


def test_large_step_is_not_attributed_to_soiling(log):
    assessment = assess_plant(scale_temperature_rise(log, np.where(log.days >= DAYS[16], 0.85, 1)))
    assert assessment.account.losses["soiling"] == 0 and "soiling" in assessment.missing
    assert "The output fell" in render_summary_text(assessment)


def test_rounded_losses_sum_to_total(soiled):
    losses = {"shade": 10.4, "stops": 20.4, "soiling": 30.4, "shortfall": -50.6, "unexplained": 5.4}
    account = replace(soiled.account, heat=1000.4, expected=1016.4, losses=losses)
    blocks = build_summary_page(replace(soiled, heat=account.heat, account=account))
    items = next(block.items for block in blocks if isinstance(block, ItemList))
    printed = [int(re.search(r": (\S+)\skWh", item)[1].replace("−", "-")) for item in items]
    assert len(printed) == 5 and sum(printed) == 1016 - 1000 and "gain" in items[-1]


def test_dead_meter_is_not_reported_as_outage(log):
    zero_heat_log = replace(log, table=log.table.drop(columns="mass_flow").assign(heat=0.0))
    is_sunny = (log.table["poa_global"] > 150).to_numpy()
    assessment = assess_plant(
        add_suspect_period(zero_heat_log, is_sunny, "dead meter", "the meter never moves", 900)
    )
    result, text = assessment.as_dict(), render_summary_text(assessment)
    assert result["heat"] is None and result["changes"] == [] and result["check"] is None
    assert result["losses"]["stops"] == 0 and "dead" in result["missing"]["stops"]
    assert "The heat meter is dead." in text and "pump" not in text and "kWh" not in text


def test_suspect_period_is_reported_and_excluded_from_losses(log, soiled):
    rows = np.asarray(log.days.isin(DAYS[9:12]))
    swapped = scale_temperature_rise(log, np.where(rows, -1, 1))
    assessment = assess_plant(
        add_suspect_period(swapped, rows, "swap", "the sensors look swapped", 321)
    )
    assert [(period["kind"], period["heat"]) for period in assessment.as_dict()["suspect"]] == [
        ("swap", 321)
    ]
    text = render_summary_text(assessment)
    assert "in doubt. The readings are suspect from 10 May 2021 to 12 May 2021, with 321" in text
    assert text.count("the sensors look swapped") == 2
    totals = assessment.totals
    assert assessment.heat == pytest.approx(compute_net_heat(log.select(~rows)))
    assert totals.logged < totals.valid and "Estimated for invalid samples" in text
    assert totals.estimated == pytest.approx(compute_net_heat(log.select(rows)), rel=0.1)
    assert assessment.misfit is None
    assert abs(assessment.account.losses["unexplained"]) < 0.02 * soiled.heat
    notes = " ".join(assessment.account.notes)
    assert "are suspect" in notes and "rig excludes" not in notes
    assert "321" in render_html_fragment(_build_suspect_blocks(assessment.log))
    hours = compute_daily_coverage(assessment.log)
    assert list(hours.index[hours["suspect"] > 0]) == list(DAYS[9:12])
    assert "Suspect" in plot_coverage(hours).axes[0].get_legend_handles_labels()[1]


def test_constant_flow_disables_outages_and_losses(plain_log):
    (source,) = plain_log.rig.logs
    columns = source.columns | {"flow": {"value": 100, "unit": "L/min"}}
    assessment = assess_plant(
        replace(plain_log, rig=plain_log.rig.changed(logs=[source.changed(columns=columns)]))
    )
    assert all("stated constant" in assessment.missing[cause] for cause in ("stops", "soiling"))
    assert "at the stated flow" in render_summary_text(
        assessment
    ) and "no stops" not in render_summary_text(assessment)


@pytest.mark.parametrize("missing_columns", ["poa_|aoi", "heat|mass_flow", "temp_air", "temp_"])
def test_summary_omits_certificate_advice_if_signals_are_missing(plain_log, missing_columns):
    table = plain_log.table.drop(columns=plain_log.table.filter(regex=missing_columns))
    text = render_summary_text(assess_plant(replace(plain_log, table=table)))
    assert "data sheet" not in text and not re.search("[_`]", text)


def test_summary_advises_certificate_for_complete_log(plain_log):
    assert "data sheet" in render_summary_text(assess_plant(plain_log))


@pytest.mark.parametrize(("learned", "advised"), [(0, False), (200, True)])
def test_summary_gives_advice_only_for_learned_shade(soiled, learned, advised):
    account = replace(soiled.account, expected=1000, losses={"shade": 200}, mapped_shade=learned)
    assert ("where in the sky" in render_summary_text(replace(soiled, account=account))) == advised


def test_list_logged_days_skips_empty_days(log):
    assert len(list_logged_days(log.select(~log.days.isin(DAYS[5:25])))) == 12


def test_summary_uses_local_dates(soiled):
    # Sydney's morning of 5 May is still 4 May in UTC.
    rig = soiled.log.rig.changed(site={"latitude": -33.9, "longitude": 151.2})
    start = pd.Timestamp("2021-05-04 22:00", tz="UTC")
    outage = Change("stopped", start, start + pd.Timedelta(hours=6), size=30)
    assessment = replace(soiled, log=replace(soiled.log, rig=rig), changes=[outage])
    assert "the stop of 5 May 2021." in render_summary_text(assessment)


def test_warning_summary_precedes_key_figures(soiled):
    message, summary = "poa_direct is stuck. Set `hold: true`.", "The beam sensor seems stuck."
    report = replace(soiled.log.report, diagnostics=[Diagnostic("sensor_stuck", message, summary)])
    assessment = replace(soiled, log=replace(soiled.log, report=report))
    text = render_summary_text(assessment)
    assert text.index(summary) < text.index("Heat delivered") and "poa_direct" not in text
    result = assessment.as_dict()
    assert result["warnings"] == [message] and result["diagnostics"][0]["code"] == "sensor_stuck"


@pytest.mark.parametrize(("severity", "is_shown"), [("info", False), ("warning", True)])
def test_fit_caveat_depends_on_severity(soiled, severity, is_shown):
    fitted = soiled.fitted.changed(diagnostics=[Diagnostic("any", "Text.", severity=severity)])
    assert ("fitted constants" in render_summary_text(replace(soiled, fitted=fitted))) == is_shown
