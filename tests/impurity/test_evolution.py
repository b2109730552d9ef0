"""Time evolution, against QuTiP, exact solutions and linear response."""

import tracemalloc

import numpy as np
import pytest
from dynamics_cases import (
    BETA,
    BIASED,
    CHARGE,
    CUT,
    DOWN,
    FLIP,
    MOMENT,
    QUTIP,
    RAISE,
    UNBIASED,
    UP,
    dot,
    observed,
)
from scipy.integrate import cumulative_simpson
from scipy.linalg import expm
from scipy.special import expit

from triqs_heom import ConvergenceWarning, Solver
from triqs_heom.gf import MeshReFreq, inverse, iOmega_n
from triqs_heom.operators import c, c_dag, n

TIMES = [0, 0.5, 1, 2]
PROTOCOLS = {
    "driven": {"drive": [(UP, lambda t: 1.5 * np.sin(2 * t)), (FLIP, lambda t: 0.7 * np.cos(t))]},
    "voltage step": {"voltages": {"L": 1.2}},
    "factorised": {"initial": UP * (1 - DOWN)},
}


@pytest.fixture(scope="module")
def biased():
    return dot(3, BIASED, spectra=False, **CUT)


@pytest.mark.parametrize("name", PROTOCOLS)
def test_against_qutip(biased, name):
    np.testing.assert_allclose(observed(biased.evolve(TIMES, **PROTOCOLS[name]))[1:], QUTIP[name], atol=1e-7)


@pytest.mark.parametrize("name", PROTOCOLS)
def test_the_automatic_hierarchy_meets_its_accuracy(name):
    """Without interaction tier 2 is exact for one-particle quantities; the two spins are solved apart."""
    times = np.linspace(0, 2, 11)
    exact = dot(0, BIASED, tier=2, n_pade=6, spectra=False).evolve(times, **PROTOCOLS[name])
    found = dot(0, BIASED, spectra=False).evolve(times, **PROTOCOLS[name])
    error = abs(observed(found) - observed(exact)).max(0)
    assert found.error_estimate < 5e-3
    assert error[[0, 2]].max() < 2e-3 and error[3:].max() < 5e-3 * abs(observed(exact)[:, 3:]).max()


def test_a_common_voltage_is_a_gate_voltage_and_charge_is_conserved(biased):
    times = np.linspace(0, 2, 201)
    by_leads = biased.evolve(times, voltages=dict.fromkeys("LR", np.sin))
    by_gate = biased.evolve(times, drive=[(-1 * CHARGE, np.sin)])
    np.testing.assert_allclose(observed(by_leads), observed(by_gate), atol=1e-7)
    arrived = cumulative_simpson(by_leads.current("L") + by_leads.current("R"), x=times, initial=0)
    np.testing.assert_allclose(arrived, by_leads.expectation(CHARGE) - biased.expectation(CHARGE), atol=1e-7)


def test_a_weak_alternating_voltage_drives_the_admittance(biased):
    times = np.append(0, np.linspace(25, 28, 7))
    run = biased.evolve(times, voltages={"L": lambda t: 1e-4 * np.cos(2 * t)})
    admittance = biased.admittance("R", "L", MeshReFreq(0, 2, 2)).data[1]
    response = (run.current("R")[1:] - biased.current("R")) / 1e-4
    np.testing.assert_allclose(response, (admittance * np.exp(-2j * times[1:])).real, atol=2e-5)


def test_a_short_late_pulse_is_not_stepped_over(biased):
    pulse = [(FLIP, lambda t: 100 * np.pi / 2 * (1 < t < 1.01))]  # turns the spin over
    start = {"initial": UP * (1 - DOWN), "max_step": 0.01}
    kicked, left = (biased.evolve([0, 1.01], drive, **start).expectation(MOMENT)[1] for drive in (pulse, []))
    assert left > 0.2 and kicked == pytest.approx(-left, rel=0.02)


def test_rabi_oscillations_of_an_isolated_atom():
    times, S = np.linspace(0, 30, 31), dot(3, None, field=0.3)
    run = S.evolve(times, [(FLIP, 0.4)])
    expected = S.expectation(MOMENT) * (0.3**2 + 0.4**2 * np.cos(times)) / 0.5**2
    np.testing.assert_allclose(run.expectation(MOMENT), expected, atol=1e-8)
    np.testing.assert_allclose(run.expectation(FLIP), 2 * run.expectation(RAISE).real, atol=1e-12)


@pytest.mark.parametrize("initial", [None, n("up", 0)], ids=["thermal", "factorised"])
def test_a_quench_with_one_bath_level(initial):
    S = Solver(BETA, [("up", 1)], n_iw=200)
    S.Delta_iw["up"] << 0.49 * inverse(iOmega_n - 0.4)
    S.solve(0 * UP, -0.3 * UP, verbosity=0)
    h = np.array([[-0.3, 0.7], [0.7, 0.4]])
    thermal = np.linalg.inv(np.eye(2) + expm(BETA * h))
    start = thermal if initial is None else np.diag([1, expit(-BETA * 0.4)])
    rows = [expm(-1j * (h + np.diag([1.1, 0])) * t)[0] for t in TIMES]
    found = S.evolve(TIMES, [(UP, 1.1)], initial=initial).expectation(UP)
    np.testing.assert_allclose(found, [(u @ start @ u.conj()).real for u in rows], atol=1e-7)


def test_observables_may_span_independent_parts():
    run = dot(0, spectra=False).evolve(TIMES, [(UP, 1.0)])
    exchange = c_dag("up", 0) * c_dag("down", 0) * c("up", 0) * c("down", 0)
    np.testing.assert_allclose(run.expectation(exchange), -run.expectation(UP) * run.expectation(DOWN))
    assert np.ptp(run.expectation(DOWN)) < 1e-6 < 0.1 < np.ptp(run.expectation(UP))


def test_a_tier_that_is_too_low_draws_a_warning():
    with pytest.warns(ConvergenceWarning):
        S = dot(3, tier=2, spectra=False)
    with pytest.warns(ConvergenceWarning, match="the evolution.*tier=2"):
        S.evolve(TIMES, **PROTOCOLS["factorised"])


def test_max_memory_is_respected():
    limit = 25e6
    dot(3, UNBIASED, spectra=False, **CUT).evolve([0, 0.01])  # so that nothing is compiled below
    S = dot(3, UNBIASED, tier=5, n_pade=3, spectra=False, max_memory=limit)
    tracemalloc.start()
    try:
        with pytest.raises(MemoryError, match="evolution at tier 5.*max_memory"):
            S.evolve([0, 0.01], voltages={"L": 1.0})
        S.evolve([0, 0.01], drive=[(UP, 1.0)])
        assert tracemalloc.get_traced_memory()[1] < limit
    finally:
        tracemalloc.stop()


def test_a_terminal_shows_the_progress(monkeypatch, capsys):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    for verbosity in (0, 1):
        dot(3, spectra=False, verbosity=verbosity, **CUT).evolve([0, 0.1])
        assert ("The evolution, tier 3" in capsys.readouterr().err) == bool(verbosity)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"times": [0]}, ValueError, "times must increase"),
        ({"times": [0, 2, 1]}, ValueError, "times must increase"),
        ({"times": [0, np.nan]}, ValueError, "finite"),
        ({"times": [0, 1j]}, TypeError, "real numbers"),
        ({"drive": (UP, np.sin)}, TypeError, "list of pairs"),
        ({"drive": [(RAISE, np.sin)]}, ValueError, "not Hermitian"),
        ({"drive": [(UP, lambda t: 1j)]}, TypeError, "real number"),
        ({"drive": [(UP, lambda t: np.inf if t > 1 else 0)]}, ValueError, "at t = 1.*finite"),
        ({"voltages": {"M": 1}}, ValueError, "no lead 'M'"),
        ({"initial": MOMENT}, ValueError, "no density operator"),
        ({"initial": 0 * UP}, ValueError, "no density operator"),
        ({"max_step": 0}, ValueError, "max_step"),
    ],
)
def test_bad_arguments(biased, arguments, error, words):
    with pytest.raises(error, match=words):
        biased.evolve(**{"times": TIMES, **arguments})
