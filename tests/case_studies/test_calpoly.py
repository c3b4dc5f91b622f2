"""The ensemble of the Cal Poly replication."""

import numpy as np
import pandas as pd
import pytest
import yaml
from paths import DATA
from pytest import approx

from collectorlab import InputError
from collectorlab.case_studies.calpoly import sample_ranges, summarize_ensemble
from collectorlab.case_studies.parameters import TroughTest


def test_sample_ranges_fills_each_stratum_once():
    ranges = {"varied": [10, 60], "fixed": [3, 3]}
    members = sample_ranges(ranges, 50, np.random.default_rng(0))
    assert sorted(members["varied"].astype(int)) == list(range(10, 60))
    assert (members["fixed"] == 3).all()


@pytest.mark.parametrize("bounds", [3, [3], [5, 1], ["0", "1"], [0, np.nan]])
def test_sample_ranges_rejects_invalid_range(bounds):
    with pytest.raises(InputError, match="wind_speed"):
        sample_ranges({"wind_speed": bounds}, 50, np.random.default_rng(0))


def test_sample_ranges_rejects_small_member_count():
    with pytest.raises(InputError, match="member_count"):
        sample_ranges({"wind_speed": [0, 3]}, 5, np.random.default_rng(0))


@pytest.mark.parametrize("member_count", [41, 4001])
def test_ensemble_interval_is_independent_of_member_count(member_count):
    effect = summarize_ensemble(pd.Series(np.linspace(0, 1, member_count)))
    assert effect[:3] == approx((0.5, 0.025, 0.975))


def test_stored_beam_share_loads_and_missing_one_defaults():
    def load_section(path):
        return TroughTest(**yaml.safe_load(path.read_text(encoding="utf-8"))["trough_test"])

    assert load_section(DATA / "format_1_additions/params_trough.yaml").beam_share == 0.85
    assert load_section(DATA / "format_1/params.yaml").beam_share == 0.9
