"""Input that has no answer gets an error that names the cause, before any hierarchy is solved."""

import numpy as np
import pytest
from hard_cases import band, solve, with_bath, write
from solver_cases import DOUBLE, NUMBER, SPINS

from triqs_heom import Solver, impurity
from triqs_heom.gf import BlockGf, MeshImFreq
from triqs_heom.operators import c, c_dag, n

pytestmark = pytest.mark.usefixtures("no_solving")


@pytest.fixture
def no_solving(monkeypatch):
    monkeypatch.setattr(impurity, "solve", lambda *_: pytest.fail("the input was not refused"))


def with_nan(z):
    return np.where(np.arange(len(z)) == 1200, np.nan, band(z))


@pytest.mark.parametrize("source", ["Delta_w", "Delta_iw", "G0_w", "G0_iw"])
@pytest.mark.parametrize(
    ("delta", "message"),
    [
        (with_nan, "NaN"),
        (lambda z: -band(z), "wrong sign"),
        (lambda z: band(z) - 0.3 * z, "grows with frequency"),
        (lambda z: band(z) + 0.02 * z, "grows with frequency"),
    ],
)
def test_a_bad_bath_in_one_block(source, delta, message):
    def as_input(function):
        return function if source.startswith("Delta") else lambda z: 1 / (z + 0.605 - function(z))

    with np.errstate(invalid="ignore"):
        S = with_bath(source, as_input(band), as_input(delta))
    with pytest.raises(ValueError, match=f"{source}, block 'down'.*{message}"):
        S.solve(2 * DOUBLE, -0.605 * NUMBER)


@pytest.mark.parametrize(("value", "message"), [(np.nan, "NaN"), (0.1, "wrong sign")])
def test_a_bad_bath_in_imaginary_time(value, message):
    S = Solver(5.0, SPINS)
    for _, g in S.Delta_tau:
        g.data[:] = value
    with pytest.raises(ValueError, match=f"Delta_tau.*{message}"):
        solve(S)


@pytest.mark.parametrize(
    ("delta", "window"),
    [
        (band, (-0.5, 0.5)),
        (band, (-10, 0.2)),
        (band, (2, 10)),
        (lambda z: band(z, 100, width=30), (-10, 10)),
        (lambda z: band(z) + band(z, 30, centre=11, width=3), (-10, 10)),
    ],
)
def test_a_window_that_cuts_off_the_bath(delta, window):
    with pytest.raises(ValueError, match="w_min"):
        solve(with_bath("Delta_w", delta, w_min=window[0], w_max=window[1]))


@pytest.mark.parametrize("beta", [0, -5.0, np.nan])
def test_beta_must_be_positive(beta):
    with pytest.raises(ValueError, match="beta must be"):
        Solver(beta, SPINS)


@pytest.mark.parametrize("source", ["Delta_iw", "G0_iw"])
def test_a_mesh_with_another_beta(source):
    other = BlockGf(mesh=MeshImFreq(beta=5.1, statistic="Fermion", n_iw=1025), gf_struct=SPINS)
    with pytest.raises(ValueError, match="beta = 5.1"):
        setattr(Solver(5.0, SPINS), source, other)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (0.1 * c_dag("up", 0) * c("down", 0), "not Hermitian"),
        (0.1j * n("up", 0), "not Hermitian"),
        (c_dag("up", 0) * c_dag("down", 0) + c("down", 0) * c("up", 0), "particle number"),
        (n("up", 1), "not in gf_struct"),
        (n("dn", 0), "not in gf_struct"),
    ],
)
@pytest.mark.parametrize("name", ["h_int", "h_loc0"])
def test_a_bad_hamiltonian(name, term, message):
    operators = {"h_int": 2 * DOUBLE, "h_loc0": -0.6 * NUMBER}
    with pytest.raises(ValueError, match=f"{name}.*{message}"):
        with_bath("Delta_w", band).solve(**operators | {name: operators[name] + term})


def test_two_inputs_at_once():
    S = with_bath("Delta_w", band)
    write(S.Delta_iw["up"], band)
    with pytest.raises(ValueError, match="Delta_w.*Delta_iw|Delta_iw.*Delta_w"):
        solve(S)


@pytest.mark.parametrize(("wrong", "right"), [("acuracy", "accuracy"), ("maxmemory", "max_memory")])
def test_a_misspelt_keyword(wrong, right):
    with pytest.raises(TypeError, match=f"{wrong}.*{right}"):
        solve(with_bath("Delta_w", band), **{wrong: 0.1})


def test_a_measurement_that_cannot_be_made():
    with pytest.raises(ValueError, match="measure_O_tau takes bosonic operators"):
        solve(with_bath("Delta_w", band), measure_O_tau=(c("up", 0), c_dag("up", 0)))
