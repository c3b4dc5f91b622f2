"""Tables of a plant's assessment."""

import pandas as pd
import pytest
from paths import DATA
from pytest import approx

import collectorlab as lab
from collectorlab.analysis import (
    require_result,
    tabulate_arrays,
    tabulate_changes,
    tabulate_valid_hours,
)
from collectorlab.diagnostics.arrays import ArrayComparison, ArrayResult
from collectorlab.diagnostics.change_points import Change


@pytest.fixture(scope="module")
def assessment():
    return lab.plant_report(DATA / "loggers/plain.yaml")


@pytest.mark.parametrize(
    ("name", "reason"), [("steps", "day"), ("arrays", "no `arrays`"), ("yields", "`weather`")]
)
def test_missing_result_raises_with_reason(assessment, name, reason):
    with pytest.raises(lab.NotEnoughData, match=reason):
        require_result(assessment, name)


def test_unknown_result_name_gets_suggestion(assessment):
    with pytest.raises(lab.InputError, match="losses"):
        require_result(assessment, "loses")


def test_valid_hours_reproduce_iso_24194_estimate(fhw):
    hours = tabulate_valid_hours(fhw, lab.power_check(fhw))
    rating = fhw.rig.collector.certificate
    gain = rating.eta0b * (hours["kb"] * hours["poa_direct"] + rating.kd * hours["poa_diffuse"])
    loss = rating.a1 * hours["temp_excess"] + rating.a2 * hours["temp_excess"] ** 2
    assert list(gain - loss - rating.a5 * hours["warming"]) == approx(list(hours["estimated"]))


def test_change_sizes_have_unit_of_label():
    time = pd.Timestamp("2020-05-01 10:00", tz="UTC")
    changes = [Change("output", time, time, -0.06, -0.08, -0.04), Change("clock", time, time, 60)]
    table = tabulate_changes(changes).set_index("change")
    assert list(table.loc["Step in output (%)", ["size", "low", "high"]]) == approx([-6, -8, -4])
    assert table.loc["Clock jump (minutes)", "size"] == 60
    assert tabulate_changes([]).empty


def test_array_table_needs_one_compared_array():
    results = {"A": ArrayResult("A", None, missing="It has no readings.")}
    with pytest.raises(lab.NotEnoughData, match="no readings"):
        tabulate_arrays(ArrayComparison(results, [], None))
    results["B"] = ArrayResult("B", None, against_others=-0.1, daily=pd.DataFrame())
    assert tabulate_arrays(ArrayComparison(results, [], None))["deviation_percent"][1] == approx(
        -10
    )
