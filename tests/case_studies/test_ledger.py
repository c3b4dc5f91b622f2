"""The studies' published values."""

import numpy as np
import pandas as pd
import pytest
from paths import ROOT, read_published_table
from pytest import approx

from collectorlab.case_studies.ledger import recompute_published_values

NOT_CHECKABLE = {"az_fr_oct_8", "oh_cycle_efficiency", "oh_efficiency_nov_8", "oh_efficiency_nov_9"}
# By plain arithmetic on the studies' own inputs.
DIFFERS = {
    "az_heating_power": 20.6, "az_array_area": 1872, "az_fixed_of_two_axis": 71.6,
    "az_noon_bisected": 731, "az_absorbed_min": 608, "az_f_critical": 1.29, "az_f_afternoon": 6.48,
    "oh_gross_sunny": 44.1, "oh_gross_cloudy": 137.2,
    "ise_eta0": 0.744, "ise_a1": 1.92, "ise_a2": 0.0134,
    "cp_velocity": 1.86, "cp_concentration": 12.2,
    "cp_rise": 0.756,
}  # fmt: skip


@pytest.fixture(scope="module")
def rows():
    table = recompute_published_values(read_published_table).set_index("id")
    error = (table["computed"] - table["printed"]).abs().round(9)
    conditions = [error.isna(), error <= table["tolerance"]]
    table["verdict"] = np.select(conditions, ["not checkable", "reproduced"], "differs")
    first_columns = ["printed", "computed", "verdict", "note"]
    return table[[*first_columns, *table.columns.drop(first_columns)]]


def test_all_59_values_have_expected_verdict(rows):
    expected = dict.fromkeys(read_published_table("printed_values")["id"], "reproduced")
    expected |= dict.fromkeys(DIFFERS, "differs") | dict.fromkeys(NOT_CHECKABLE, "not checkable")
    assert len(expected) == 59
    assert dict(rows["verdict"]) == expected
    assert rows["note"].str.len().min() > 10


def test_differing_values_match_independent_arithmetic(rows):
    assert dict(rows.loc[list(DIFFERS), "computed"]) == approx(DIFFERS, rel=0.004)


def test_stored_ledger_is_current(rows):
    stored = pd.read_csv(ROOT / "data/processed/reproduction/ledger.csv", index_col="id")
    pd.testing.assert_frame_equal(stored, rows, rtol=1e-5, check_dtype=False)


def test_claims_have_conditions_and_criterion():
    claims = read_published_table("conclusions").set_index("id")
    assert claims.index.is_unique
    for column in ("claim", "conditions", "criterion"):
        is_sentence = claims[column].fillna("").str.endswith(".")
        assert list(claims.index[~is_sentence]) == [], column
