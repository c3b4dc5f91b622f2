import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy.special import gammainc
from synthetic_logs import (
    TRUE_PARAMETERS,
    compute_true_gain,
    generate_inputs,
    get_capacity_rate,
    simulate_node_chain,
)

from collectorlab.logs.time_axis import is_after_gap, to_unix_time
from collectorlab.physics import transient


def simulate_outlet(seconds, inlet, rate, gain, a1=0.0, a2=0.0, a5=8000.0, air=20.0, **options):
    inlet, air, rate, gain = (np.broadcast_to(x, seconds.shape) for x in (inlet, air, rate, gain))
    inputs = transient.CollectorInputs(seconds, is_after_gap(seconds), inlet, air, rate)
    return transient.simulate_outlet_temperature(inputs, gain[:, None], a1, a2, a5, **options)[:, 0]


def test_steady_outlet_matches_hottel_whillier():
    # Analytic: T_out − T* = (T_in − T*)·exp(−a1/w), with T* the stagnation temperature.
    actual = simulate_outlet(np.arange(0, 600, 60.0), 40, 30, 600, a1=4, nodes=200)[-1]
    assert actual == approx(170 + (40 - 170) * np.exp(-4 / 30), abs=0.01)


@pytest.mark.parametrize("count", [1, 5, 20])
def test_step_response_matches_tanks_in_series(count):
    # Analytic: the response of N equal tanks is the regularised gamma function.
    seconds = np.arange(0, 1500, 2.0)
    actual = simulate_outlet(seconds, np.where(seconds > 0, 1, 0), 20, 0, nodes=count)
    assert actual[1:] == approx(gammainc(count, count * (seconds[1:] - 1) / 400), abs=1e-3)


def test_zero_flow_approaches_stagnation_exponentially():
    # Analytic: ΔT = (g/a1)·(1 − exp(−a1·t/a5)).
    seconds = np.arange(0, 9000, 10.0)
    actual = simulate_outlet(seconds, 20, 0, np.where(seconds > 0, 500, 0), a1=4)
    assert actual[1:] == approx(20 + 125 * -np.expm1(-(seconds[1:] - 5) / 2000), abs=0.01)


@pytest.mark.parametrize(("lag", "pipes"), [(0, 0), (60, 0.3)])
def test_lossless_chain_conserves_energy(lag, pipes):
    # Analytic: between two equal steady states, heat out equals gain in.
    seconds = np.arange(0, 14400, 10.0)
    gain = np.random.default_rng(0).uniform(0, 900, len(seconds)) * (abs(seconds - 3000) < 2000)
    rate = 25 + 10 * np.sin(seconds / 900)
    heat = rate * (simulate_outlet(seconds, 50, rate, gain, lag=lag, pipes=pipes) - 50)
    assert heat.sum() == approx(gain.sum(), rel=1e-4)


def test_outlet_matches_euler_under_variable_irradiance():
    table = simulate_node_chain(generate_inputs(1))
    constants = {name: TRUE_PARAMETERS[name] for name in ("a1", "a2", "a5")}
    arguments = (table["temp_in"], get_capacity_rate(table), compute_true_gain(table))
    actual = simulate_outlet(
        to_unix_time(table.index), *arguments, air=table["temp_air"], **constants
    )
    assert actual[20:] == approx(table["temp_out"][20:].to_numpy(), abs=0.1)


@given(
    step=st.sampled_from([1.0, 60.0, 900.0, 3600.0]),
    a5=st.floats(500, 200_000),
    flow=st.sampled_from([0, 1e-6, 5, 80, 3000]),
    pipes=st.floats(0, 0.9),
)
def test_outlet_is_bounded_at_any_step_and_flow(step, a5, flow, pipes):
    inlet, on, sun = np.random.default_rng(0).uniform(0, 1, (3, 60))
    arguments = (20 + 70 * inlet, flow * on.round(), 800 * sun)
    actual = simulate_outlet(np.arange(60) * step, *arguments, a1=4, a2=0.01, a5=a5, pipes=pipes)
    assert actual.min() > 19 and actual.max() < 20 + 800 / 4


@pytest.mark.parametrize(("casing", "pipes"), [(0, 0), (3000, 0), (3000, 0.3)])
def test_inlet_step_charges_fluid_and_casing_capacity(casing, pipes):
    # Analytic: a lossless chain that ends 10 K warmer has kept (a5 + casing)·10 K.
    seconds = np.arange(0, 20_000, 2.0)
    inlet = np.where(seconds > 0, 30.0, 20.0)
    actual = simulate_outlet(seconds, inlet, 25, 0, casing=casing, pipes=pipes)
    assert np.trapezoid(25 * (inlet - actual), seconds) == approx((8000 + casing) * 10, rel=2e-3)


@pytest.mark.parametrize("cooling", [0, 1 / 14_400])
def test_outlet_pipe_cools_exponentially_at_zero_flow(cooling):
    # Analytic: ΔT = ΔT₀·exp(−cooling·t), from when the pump has stopped.
    seconds = np.arange(0, 30_000, 10.0)
    rate = np.where(seconds > 0, 0, 25)
    excess = simulate_outlet(seconds, 70, rate, 0, a1=4, pipes=0.3, pipe_cooling=cooling)[1:] - 20
    assert excess[0] > 35
    assert excess == approx(excess[0] * np.exp(-cooling * seconds[:-1]), rel=1e-3)


@pytest.mark.parametrize("columns", [2, 7, 24, 25, 30])
def test_batched_columns_match_single_columns(columns):
    random = np.random.default_rng(0)
    seconds = np.cumsum(random.choice([10.0, 60.0], 80))
    is_restart = np.arange(80) % 30 == 0
    rate = random.choice([0.0, 20.0, 30.0], 80)
    inputs = transient.CollectorInputs(
        seconds, is_restart, random.uniform(40, 60, 80), np.full(80, 15.0), rate
    )
    gain, a1 = random.uniform(0, 800, (80, columns)), random.uniform(2, 4, (80, columns))
    defaults = {"a2": 0.01, "a5": 8000, "a8": 1e-8, "lag": 40, "pipes": 0.2, "casing": 2000}
    varied = {name: value * random.choice([0.5, 1], columns) for name, value in defaults.items()}
    batched = transient.simulate_outlet_temperature(inputs, gain, a1, **varied)
    for c in range(columns):
        column_parameters = {name: values[c] for name, values in varied.items()}
        single = transient.simulate_outlet_temperature(
            inputs, gain[:, [c]], a1[:, [c]], **column_parameters
        )
        assert batched[:, c] == approx(single[:, 0], abs=1e-9)


@pytest.mark.parametrize("gaps", [[], [1], [79], [0, 13, 14, 50]])
@pytest.mark.parametrize("rows_of_a1", [1, 80])
def test_multithreaded_result_matches_single_thread(monkeypatch, gaps, rows_of_a1):
    random = np.random.default_rng(0)
    inlet, air, rate = random.uniform(10, 60, (3, 80))
    inputs = transient.CollectorInputs(
        np.arange(80) * 60.0, np.isin(np.arange(80), gaps), inlet, air, rate
    )
    arguments = (
        inputs,
        random.uniform(0, 800, (80, 3)),
        random.uniform(2, 4, (rows_of_a1, 3)),
        0.01,
        8e3,
    )
    expected = transient.simulate_outlet_temperature(*arguments)
    monkeypatch.setattr(transient, "_MIN_ROWS_PER_THREAD", 10)
    monkeypatch.setattr("os.cpu_count", lambda: 4)
    assert (transient.simulate_outlet_temperature(*arguments) == expected).all()


def test_decay_fraction_matches_expm1():
    # Peer: NumPy's expm1.
    relative_steps = np.geomspace(1e-4, 1e3, 500)
    actual = [transient._compute_decay_fraction(value) for value in relative_steps]
    assert actual == approx(-np.expm1(-relative_steps), rel=2e-15, abs=0)
