"""Percentiles and Sobol' indices against analytic values and direct Monte Carlo."""

import json

import numpy as np
import pandas as pd
import pytest
from paths import DATA, RAW
from scipy import stats

import collectorlab as lab
from collectorlab.simulation.batch import BatchSimulator
from collectorlab.simulation.sampling import FitInput, draw_samples

HEATER_PATH = RAW / "systems/water_heater.yaml"
HEATER = lab.load_system(HEATER_PATH).changed(tank={"layers": 1})
METRIC = "heat_to_home"


@pytest.fixture
def analyze_function(monkeypatch, greensboro):
    """Run `analyze_sensitivity` with `function` of the inputs in place of the simulation."""

    def analyze(function, uncertainty, samples, **options):
        system = HEATER.changed(uncertainty=uncertainty)

        def simulate(_simulator, variations, _ratings):
            inputs = variations.reindex(columns=list(uncertainty), fill_value=0)
            return pd.DataFrame({METRIC: function(*inputs.to_numpy().T), "error": ""})

        monkeypatch.setattr(BatchSimulator, "simulate", simulate)
        return lab.analyze_sensitivity(system, METRIC, samples, greensboro, **options)

    return analyze


def build_fit(values, covariance, **fields):
    parameters = {name: {"value": x, "low": x, "high": x} for name, x in values.items()}
    table = pd.DataFrame(covariance, list(values), list(values)).to_dict()
    return lab.Fit(
        model="steady", rows=16, rmse=1, parameters=parameters, covariance=table, **fields
    )


def build_fit_system(fitted, path, **changes):
    lab.save_fit(fitted, path)
    return HEATER.changed(collector={"rating": None, "fit": str(path)}, **changes)


def test_ishigami_indices_match_analytic_values(analyze_function):
    keys = ["tank.room_temperature", "home.heating_below", "home.supply_temperature"]
    result = analyze_function(
        lambda x1, x2, x3, _: np.sin(x1) * (1 + 0.1 * x3**4) + 7 * np.sin(x2) ** 2,
        dict.fromkeys(keys, (-np.pi, np.pi)) | {"tank.loss": (0, 1)},
        4096,
    )
    v1, v2, v13 = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.08 * np.pi**8 / 225
    variances = {"first_order": [v1, v2, 0, 0], "total": [v1 + v13, v2, v13, 0]}
    for order, variance in variances.items():
        expected = np.array(variance) / (v1 + v2 + v13)
        assert result.indices[order].to_numpy() == pytest.approx(expected, abs=0.02)
        assert (result.indices[f"{order}_low"] <= expected).all()
        assert (result.indices[f"{order}_high"] >= expected).all()
    assert result.indices.loc["tank.loss"].max() < 0.01


def test_normal_input_is_truncated_to_valid_range(analyze_function):
    result = analyze_function(np.abs, {"loop.exchanger": {"mean": 1, "std": 0.1}}, 1024)
    expected = 1 + 0.1 * stats.norm.ppf([0.05, 0.25, 0.45])  # The lower half of the normal.
    assert list(result.percentiles.values()) == pytest.approx(expected, abs=1e-3)
    assert result.tornado["value"].to_numpy() == pytest.approx(expected[[0, 2]])
    assert result.indices["total"].tolist() == [1]


def test_integer_keys_are_sampled_as_integers(analyze_function):
    uncertainty = {"collector.count": (1, 4), "tank.layers": {"mean": 2, "std": 3}}
    result = analyze_function(np.add, uncertainty, 50, indices=False)
    assert result.samples["collector.count"].value_counts().to_dict() == dict.fromkeys(
        range(1, 5), 16
    )
    assert result.samples["tank.layers"].dtype == int
    assert result.samples["tank.layers"].min() == 1
    assert result.indices.empty
    assert "rounded up to 64" in result.warnings[-1]


def test_infinite_samples_count_in_percentiles(analyze_function):
    uncertainty = {"tank.loss": (0, 1), "loop.pipe_loss": (0, 1)}
    result = analyze_function(lambda x, _: np.where(x > 0.75, np.inf, x), uncertainty, 256)
    assert result.percentiles == pytest.approx({10: 0.1, 50: 0.5, 90: np.inf}, abs=0.01)
    assert result.indices.isna().all(axis=None)
    assert "infinite in 25.0%" in result.warnings[-1]


def test_samples_that_never_pay_back_rank_highest(greensboro):
    prices = {"installation_price": 3000, "maintenance": 0, "electricity_price": 0.1}
    system = HEATER.changed(economics=prices, uncertainty={"economics.heat_price": [0, 0.02]})
    result = lab.analyze_sensitivity(system, "payback_years", 256, greensboro)
    totals = result.baseline
    cash_flow = 0.01 * totals[METRIC] + 0.1 * totals["electricity"]
    assert result.percentiles[50] == pytest.approx(totals["investment"] / cash_flow, rel=0.02)
    assert result.percentiles[90] == np.inf
    with pytest.raises(lab.InputError, match="lcoe is undefined in every sample"):
        lab.analyze_sensitivity(system, "lcoe", 8, greensboro)


def test_undefined_samples_are_rejected(analyze_function):
    with pytest.raises(lab.InputError, match=r"2 of 64 samples give no heat_to_home.*tank\.loss="):
        analyze_function(lambda x: np.where(x < 1 / 32, np.nan, x), {"tank.loss": (0, 1)}, 64)


@pytest.mark.parametrize(
    ("uncertainty", "options", "message"),
    [
        ({"tank.loss": [2, 1]}, {}, r"tank\.loss: the range \[2, 1\] is reversed"),
        ({"tank.loss": [1]}, {}, "give a uniform range"),
        ({"tank.loss": [True, 2]}, {}, "give a uniform range"),
        ({"tank.loss": {"mean": 1}}, {}, "std: this key is missing"),
        ({"tank.los": [1, 2]}, {}, r"Did you mean '(tank\.)?loss'"),
        ({"loop.exchanger": [60, 85]}, {}, "60 is outside the valid range"),
        ({"loop.exchanger": {"mean": 75, "std": 5}}, {}, "75 is outside the valid range"),
        ({"collector.count": [1.5, 3]}, {}, "needs integers"),
        ({"loop.min_flow": [40, 70]}, {}, "must not exceed `max_flow`"),
        ({}, {}, "no `uncertainty`"),
        ({"tank.loss": [1, 2]}, {"metric": "solar_fracton"}, "Did you mean 'solar_fraction'"),
        ({"tank.loss": [1, 2]}, {"metric": "lcoh"}, "need `economics`"),
        ({"tank.loss": [1, 2]}, {"samples": 10**9}, "a batch is limited to"),
        ({"tank.loss": [1, 2]}, {"samples": 0}, "`samples` is 0"),
    ],
)
def test_invalid_input_is_rejected(uncertainty, options, message, greensboro):
    options = {"metric": METRIC, "weather": greensboro} | options
    with pytest.raises(lab.InputError, match=message):
        lab.analyze_sensitivity(HEATER.changed(uncertainty=uncertainty), **options)


def test_fit_covariance_matches_direct_monte_carlo(tmp_path, greensboro):
    values, std = {"eta0hem": 0.75, "a1": 3.5, "a2": 0.015}, np.array([0.015, 0.4, 0.001])
    covariance = np.outer(std, std) * [[1, 0.9, 0], [0.9, 1, 0], [0, 0, 1]]
    fitted = build_fit(values, covariance, sensor_shifts={"irradiance": {"eta0hem": -0.02}})
    system = build_fit_system(fitted, tmp_path / "fit.json")
    result = lab.analyze_sensitivity(system, METRIC, 128, greensboro)

    covariance[0, 0] += (0.02 / 1.96) ** 2
    draws = stats.qmc.MultivariateNormalQMC(list(values.values()), covariance, rng=1).random(128)
    ratings = [{"eta0b": eta0, "a1": a1, "a2": a2, "b0": 0} for eta0, a1, a2 in draws]
    heats = [
        lab.simulate(HEATER.changed(collector={"rating": rating}), greensboro).totals[METRIC]
        for rating in ratings
    ]
    expected = np.percentile(heats, [10, 50, 90])
    tolerance = 0.08 * np.ptp(expected)
    assert list(result.percentiles.values()) == pytest.approx(expected, abs=tolerance)
    assert result.samples[METRIC].std() == pytest.approx(np.std(heats), rel=0.06)
    assert list(result.indices.index) == ["collector.fit"]


def test_bounded_fit_samples_keep_the_measured_heat_loss():
    # The test determines a1 + 50·a2 to 0.02 W/m²K, and a2 is 0 ± 0.01.
    covariance = [[1e-4, 0, 0], [0, 0.25 + 0.02**2, -0.005], [0, -0.005, 1e-4]]
    fitted = build_fit({"eta0hem": 0.99, "a1": 4, "a2": 0}, covariance)
    (block,) = draw_samples([FitInput(fitted)], 256, 1, np.random.default_rng(0))
    ratings = pd.DataFrame(map(dict, block["collector.fit"]["collector.rating"]))
    loss = ratings["a1"] + 50 * ratings["a2"]
    assert (ratings["a2"].min(), ratings["eta0b"].max()) == (0, 1)
    assert (loss.mean(), loss.std()) == pytest.approx((4, 0.02), abs=0.002)
    assert ratings["eta0b"].median() == pytest.approx(0.99, abs=1e-3)


def test_tube_fit_is_one_input_with_its_angle_tables(tmp_path, greensboro):
    fitted = lab.load_fit(DATA / "format_1_additions/fit_tubes.json")
    covariance = {"kt50": {"kt50": 0.04}}
    system = build_fit_system(
        fitted.changed(covariance=covariance, sensor_shifts={}),
        tmp_path / "fit.json",
        uncertainty={"site.wind_factor": [0, 1]},
    )
    result = lab.analyze_sensitivity(system, METRIC, 8, greensboro)
    assert result.samples["collector.fit.kt50"].corr(result.samples[METRIC]) > 0.98
    assert list(result.indices.index) == ["collector.fit", "site.wind_factor"]


def test_fit_without_covariance_is_reported(tmp_path, greensboro):
    fitted = lab.load_fit(DATA / "release_0.3/fits/dynamic.json")
    system = build_fit_system(fitted, tmp_path / "fit.json")
    with pytest.raises(lab.InputError, match="has no `covariance`"):
        lab.analyze_sensitivity(system, METRIC)
    system = system.changed(uncertainty={"tank.loss": [1, 2]})
    result = lab.analyze_sensitivity(system, METRIC, 8, greensboro)
    assert "fit.json is not included" in result.warnings[-1]


def test_command_prints_indices_and_saves_plot(command, tmp_path, greensboro):
    path = HEATER_PATH.copy_into(tmp_path)
    with path.open("a", encoding="utf-8") as file:
        file.write("uncertainty: {tank.loss: [0.5, 1.5], site.wind_factor: {mean: 1, std: 2}}\n")
    arguments = "sensitivity", path, "--metric", METRIC, "--samples", 10
    result = command(*arguments, "--json", "--plot", tmp_path / "tornado.png")
    content = json.loads(result.out)
    assert (content["samples"], list(content["percentiles"])) == (16, ["10", "50", "90"])
    # The rating has no wind terms.
    assert max(content["indices"]["site.wind_factor"].values()) < 0.01
    assert content["indices"]["tank.loss"]["total"] > 0.7
    # The heat falls monotonically with the loss, so their percentiles correspond.
    expected = lab.simulate(lab.load_system(path).changed(tank={"loss": 1.4}), greensboro).totals
    assert content["percentiles"]["10"] == pytest.approx(expected[METRIC], rel=0.003)
    assert (tmp_path / "tornado.png").stat().st_size
    assert "90th percentile" in command(*arguments, "--no-indices").out
