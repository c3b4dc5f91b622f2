"""Selection of midday samples and of days."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from synthetic_logs import build_log, generate_inputs, simulate_hottel_whillier

from collectorlab.analysis import rank_days, select_days, select_midday_samples
from collectorlab.errors import InputError, NotEnoughData


def simulate_two_days():
    return simulate_hottel_whillier(generate_inputs(2), "hw", 0.8, 4.5)


def test_samples_have_analytic_temperature_differences():
    log = build_log(simulate_two_days())
    samples = select_midday_samples(log, 1)
    inlet, outlet, air = (samples[name] for name in ("temp_in", "temp_out", "temp_air"))
    assert samples.attrs["irradiance"] == ("ghi" if log.has("ghi") else "poa_global")
    assert list(samples.groupby("day").size()) == [121, 121]
    assert list(samples["temp_excess"]) == approx(list(inlet - air))
    assert list(samples["excess_av"]) == approx(list((inlet + outlet) / 2 - air))
    assert list(samples["excess_lm"]) == approx(
        list((outlet - inlet) / np.log(outlet / inlet) - air)
    )


@pytest.mark.parametrize(
    ("column", "value"),
    [("shaded", True), ("mass_flow", 0.0), ("temp_air", np.nan), ("poa_global", 500.0)],
)
def test_select_days_rejects_unusable_day_and_names_nearest(column, value):
    table = simulate_two_days().assign(shaded=False)
    table.loc[table.index.day == 2, column] = value
    ranking = rank_days(select_midday_samples(build_log(table), 2, "poa_global"))
    with pytest.raises(InputError, match=r"names 20210502.* days are 20210501;"):
        select_days(ranking, [20210502], 1)


def test_rank_days_follows_given_steadiness_test():
    samples = select_midday_samples(build_log(simulate_two_days()), 2, "poa_global")
    for day_number in (1, 2):
        ranking = rank_days(samples, lambda day, n=day_number: day["day"].dt.day == n)
        assert select_days(ranking, [], 1) == [pd.Timestamp(2021, 5, day_number)]
        assert ranking["steady_percent"].iloc[1] == 0


def test_rank_days_rejects_log_without_heat():
    log = build_log(generate_inputs(1).eval("temp_out = temp_in"))
    with pytest.raises(NotEnoughData, match="no day"):
        rank_days(select_midday_samples(log, 2, "poa_global"))
