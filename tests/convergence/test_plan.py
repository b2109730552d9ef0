"""What a Solver carries from one solve to the next is its plan, and nothing else."""

import pickle
from functools import partial

import numpy as np
import pytest
from hard_cases import ACCURACY, band, green, relative_error, solve, with_bath, write

from triqs_heom import Solver
from triqs_heom.operators import U_matrix_kanamori, h_int_density, n


def refilled(S, function):
    for _, delta in S.Delta_iw:
        write(delta, function)
    return S


def numbers(S):
    return np.append(green(S), S.Sigma_w["up"].data)


def test_the_same_problem_and_plan_give_the_same_numbers_whatever_was_solved_before():
    first = solve(with_bath("Delta_iw", band))
    fresh, plan, nearby = numbers(first), pickle.loads(pickle.dumps(first.plan)), partial(band, t2=0.1005)
    planned = numbers(solve(refilled(first, nearby)))

    used = solve(with_bath("Delta_iw", partial(band, t2=0.3, centre=0.4)), U=3.0, accuracy=2e-3)
    used.plan = None
    assert np.array_equal(numbers(solve(refilled(used, band))), fresh)
    solve(refilled(used, partial(band, t2=0.02)), U=1.0)
    used.plan = plan
    assert np.array_equal(numbers(solve(refilled(used, nearby))), planned)


def test_a_plan_is_none_or_that_of_a_solver():
    donor, S = (with_bath("Delta_iw", band, beta=beta) for beta in (2, 1))
    plan = solve(donor).plan
    for wrong in (donor, "auto", 0, False, {}, {"tier": 3}, {"tier": None}, dict.fromkeys(plan, 3), [plan]):
        S.plan = wrong
        with pytest.raises(TypeError, match="plan must be None or another Solver's plan"):
            solve(S)
        assert S.report is None
    S.plan = plan
    planned = green(solve(S))
    S.plan = None
    assert relative_error(planned, green(solve(S))) < 2 * ACCURACY


def test_a_held_plan_gives_the_derivative_for_changes_far_below_the_accuracy():
    def slope(step):
        S = solve(with_bath("Delta_iw", band), accuracy=2e-2)
        before = green(S)
        return (green(solve(refilled(S, partial(band, t2=0.1 + step)), accuracy=2e-2)) - before) / step

    assert relative_error(slope(2e-5), slope(1e-3)) < 0.05


@pytest.mark.parametrize("change", [{"accuracy": 0.05}, {"closure": "cut"}, {"U": 0.5}])
def test_the_depth_of_another_problem_is_not_held(change):
    options = {"accuracy": 2e-2} | change
    S = solve(with_bath("Delta_iw", band, beta=2), accuracy=2e-2 / (1 + 99 * ("accuracy" in change)))
    tier = solve(with_bath("Delta_iw", band, beta=2), **options).report.tier
    assert solve(S, **options).report.tier <= tier + 1


@pytest.mark.slow
def test_a_reused_solver_lets_a_small_seed_of_neel_order_grow():
    """Two Hund-coupled orbitals in the Néel phase. A seed of 1e-3 grows by 1.23 in each iteration."""
    beta, U, J, spins = 12, 4.0, 0.8, ("up", "down")
    z = 1j * np.pi / beta * (2 * np.arange(-1025, 1025) + 1)[:, None, None]
    h_int = h_int_density(list(spins), 2, *U_matrix_kanamori(2, U, J), off_diag=True)
    h_loc0 = -(3 * U - 5 * J) / 2 * sum(n(s, a) for s in spins for a in (0, 1))
    S = Solver(beta=beta, gf_struct=[(s, 2) for s in spins])
    G = dict.fromkeys(spins, np.eye(2) * (0.5 / (z - 2.4) + 0.5 / (z + 2.4)))
    seed, ms = 1e-4 * np.eye(2) * (1 / (z - 2.4) - 1 / (z + 2.4)), []
    for i in range(11):
        for spin, other, sign in (("up", "down", 1), ("down", "up", -1)):
            S.Delta_iw[spin].data[:] = 0.25 * G[other] + (i == 3) * sign * seed
        S.solve(h_int=h_int, h_loc0=h_loc0, verbosity=0)
        G = {s: S.G_iw[s].data.copy() for s in spins}
        ms.append(S.expectation(n("up", 0) - n("down", 0)))
    assert abs(ms[-1]) > 2.5e-3 and (ms[-1] / ms[4]) ** (1 / 6) == pytest.approx(1.23, abs=0.04)
