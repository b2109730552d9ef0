"""A quantum dot between leads, and exact results without interaction, for the tests of dynamics."""

import numpy as np
from scipy.integrate import quad_vec
from scipy.special import expit

from triqs_heom import Lead, Lorentzian, Solver
from triqs_heom.operators import c, c_dag, n

UP, DOWN = n("up", 0), n("down", 0)
MOMENT, CHARGE = UP - DOWN, UP + DOWN
RAISE = c_dag("up", 0) * c("down", 0)
FLIP = RAISE + c_dag("down", 0) * c("up", 0)
BETA, W = 1.25, np.linspace(-8, 8, 33)
BIASED = {"L": Lead(Lorentzian(0.3, 6), mu=0.9), "R": Lead(Lorentzian(0.5, 6), mu=-0.6)}
UNBIASED = {"L": Lead(Lorentzian(0.3, 6)), "R": Lead(Lorentzian(0.5, 6))}
CUT = {"tier": 3, "n_pade": 1}

# QuTiP 5.3 for U = 3, BIASED and CUT, by `dmft_examples/validation/dynamics_references.py qutip`:
# ⟨UP⟩, ⟨UP·DOWN⟩, ⟨FLIP⟩ and the currents from L and R; for evolutions, at the times 0.5, 1 and 2.
QUTIP = {
    "stationary": [0.450454348, 0.112332527, 0.0, 0.155185585, -0.155185585],
    "driven": [
        [0.422690954, 0.102195968, -0.070027029, 0.100384407, -0.216820762],
        [0.345999693, 0.083235404, -0.117639068, 0.096925655, -0.177921295],
        [0.385667416, 0.113009251, -0.083780931, 0.230471366, -0.025158704],
    ],
    "voltage step": [
        [0.470742907, 0.132758757, 0.0, 0.28271575, -0.190164223],
        [0.484490626, 0.148715307, 0.0, 0.257185776, -0.232717618],
        [0.48820434, 0.153848747, 0.0, 0.246974325, -0.245572567],
    ],
    "factorised": [
        [0.79647968, 0.131116255, 0.0, 0.050751988, -0.167582652],
        [0.655892792, 0.122501482, 0.0, 0.116756435, -0.187938539],
        [0.539534256, 0.112477364, 0.0, 0.15425779, -0.154829304],
    ],
}


def dot(U, leads=UNBIASED, level=-1.0, field=0.0, beta=BETA, **options):
    S = Solver(beta, [("up", 1), ("down", 1)], n_iw=20, n_tau=21, n_w=len(W), w_min=W[0], w_max=W[-1])
    S.solve(U * UP * DOWN, level * CHARGE - field * MOMENT, leads=leads, **{"verbosity": 0, **options})
    return S


def observed(result):
    """What QUTIP lists, from a solver or an evolution."""
    local = [result.expectation(op) for op in (UP, UP * DOWN, FLIP)]
    return np.transpose([*local, result.current("L"), result.current("R")])


def delta(lead, z):
    shape = lead.hybridization
    return shape.gamma * shape.width / (z - lead.mu + 1j * shape.width)


def fermi(lead, w):
    return expit(-(lead.beta or BETA) * (w - lead.mu))


def free_green(leads, z, level=-1.0):
    return 1 / (z - level - sum(delta(lead, z) for lead in leads.values()))


def filled_spectrum(leads, w, level=-1.0):
    """G^<(ω)/2πi without interaction."""
    inflow = sum(-delta(lead, w).imag * fermi(lead, w) for lead in leads.values())
    return inflow * abs(free_green(leads, w, level)) ** 2 / np.pi


def integral(function):
    return quad_vec(function, -np.inf, np.inf, epsabs=1e-12, epsrel=1e-10)[0]


def landauer(leads):
    """The current from L, both spins."""
    left, right = leads["L"], leads["R"]

    def flow(w):
        transmission = 4 * delta(left, w).imag * delta(right, w).imag * abs(free_green(leads, w)) ** 2
        return transmission * (fermi(left, w) - fermi(right, w)) / np.pi

    return integral(flow)


def bubble(leads, z, before=-1.0, after=-1.0):
    """χ(z) for moving an electron from the level `before` to the level `after`."""

    def both_orders(w):
        particle = filled_spectrum(leads, w, before) * free_green(leads, w + z, after)
        hole = filled_spectrum(leads, w, after) * free_green(leads, w - np.conj(z), before).conj()
        return -particle - hole

    return integral(both_orders)
