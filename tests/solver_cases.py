"""Small impurity problems that the tests of the solver's interface share."""

import numpy as np

from triqs_heom import Solver
from triqs_heom.gf import BlockGf, SemiCircular, inverse, iOmega_n
from triqs_heom.operators import c, c_dag, n

SPINS = [("up", 1), ("down", 1)]
DOUBLE = n("up", 0) * n("down", 0)
NUMBER = n("up", 0) + n("down", 0)
QUICK = {"tier": 2, "n_poles": 2, "verbosity": 0}  # a truncation for tests that compare two runs
SMALL = {"n_iw": 200, "n_tau": 1201, "n_w": 401, "w_min": -4, "w_max": 4}

# Two spinless orbitals, with complex hopping and a complex bath that does not commute with it
PAIR = [("pair", 2)]
PAIR_LEVELS = np.array([[-0.6, 0.2 + 0.3j], [0.2 - 0.3j, 0.1]])
PAIR_COUPLING = np.array([[0.05, 0.02j], [-0.02j, 0.03]])
PAIR_REPULSION = 1.5 * n("pair", 0) * n("pair", 1)


def quadratic(block, matrix):
    return sum(complex(x) * c_dag(block, int(i)) * c(block, int(j)) for (i, j), x in np.ndenumerate(matrix))


def values(mesh):
    return np.array([complex(point.value) for point in mesh])


def hubbard(mu=0.6, t2=0.1, **sizes):
    """An unsolved solver whose G0_iw holds a semicircular bath."""
    S = Solver(beta=4.0, gf_struct=SPINS, **{**SMALL, **sizes})
    for _, g0 in S.G0_iw:
        g0 << inverse(iOmega_n + mu - t2 * SemiCircular(1.0))
    return S


def pair(**sizes):
    """An unsolved solver whose Delta_iw holds the complex bath."""
    S = Solver(beta=3.0, gf_struct=PAIR, **{**SMALL, **sizes})
    S.Delta_iw << SemiCircular(1.0)
    S.Delta_iw["pair"] << S.Delta_iw["pair"] * PAIR_COUPLING
    return S


def semicircle(mesh, t2=0.1):
    """The bath of `hubbard` on any mesh of frequencies."""
    Delta = BlockGf(mesh=mesh, gf_struct=SPINS)
    z = values(mesh)
    for _, g in Delta:
        g.data[:, 0, 0] = 2 * t2 / (z + np.sqrt(z - 1) * np.sqrt(z + 1))
    return Delta


def distance(a, b):
    return max(np.abs(g.data - b[name].data).max() for name, g in a)
