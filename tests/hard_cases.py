"""One orbital in any bath, by the Solver and by exact diagonalization."""

import warnings

import numpy as np
from solver_cases import DOUBLE, SPINS, values

from triqs_heom import ConvergenceWarning, Solver
from triqs_heom.operators import n

ACCURACY = 5e-3  # the default
COUNT = 12  # of the Matsubara frequencies that are compared


def band(z, t2=0.1, centre=0.0, width=1.0):
    """Δ of a semicircular band."""
    x = z - centre + 0j
    return 2 * t2 / (x + np.sqrt(x - width) * np.sqrt(x + width))


def write(g, function):
    """Fill a Gf on either frequency axis from a function on the upper half plane."""
    z = values(g.mesh)
    data = np.reshape(function(z.real + 1j * abs(z.imag)), g.data.shape)
    g.data[:] = np.where(z.imag[:, None, None] < 0, data.conj().transpose(0, 2, 1), data)


def with_bath(source, up, down=None, beta=5.0, **sizes):
    """An unsolved solver whose input `source` holds these functions."""
    S = Solver(beta, SPINS, **sizes)
    write(getattr(S, source)["up"], up)
    write(getattr(S, source)["down"], down or up)
    return S


def solve(S, U=2.0, level=-0.6, field=0.0, **options):
    h_loc0 = (level - field) * n("up", 0) + (level + field) * n("down", 0)
    S.solve(U * DOUBLE, h_loc0, verbosity=0, **options)
    return S


def matsubara(beta, count=COUNT):
    return 1j * np.pi / beta * (2 * np.arange(count) + 1)


def green(S, blocks=("up", "down"), count=COUNT):
    """[block, frequency, orbital, orbital]"""
    return np.array([S.G_iw[name].data[S.n_iw : S.n_iw + count] for name in blocks])


def repulsion(U):
    return lambda c_dag, c: U * c_dag(0, 0) * c(0, 0) * c_dag(1, 0) * c(1, 0)


def exact(up, down=None, beta=5.0, U=2.0, level=-0.6, field=0.0, sites=4):
    from diagonalization import with_fitted_bath  # not on the path of a child process

    def delta(z):
        return np.array([[up(z)], [(down or up)(z)]])

    levels = np.reshape([level - field, level + field], (2, 1, 1))
    result = with_fitted_bath(beta, levels, delta, repulsion(U), sites, matsubara(beta))
    assert result.misfit < 2e-4, "the reference needs more sites"
    return result


def relative_error(found, wanted):
    return abs(found - wanted).max() / abs(wanted).max()


def assert_right(S, reference, accuracy=ACCURACY):
    """Within the accuracy asked for, and within twice the estimate but for the reference's own error."""
    count = min(COUNT, S.n_iw)
    error = relative_error(green(S, count=count), reference.G_iw[:, :count])
    assert S.report.converged
    assert error <= min(accuracy, 2 * S.report.error_estimate + reference.misfit + 1e-9)
    densities = [S.expectation(n(spin, 0)) for spin, _ in SPINS]
    assert abs(densities - reference.density[:, 0]).max() <= accuracy
    assert abs(S.expectation(DOUBLE) - reference.double_occupancy[0]) <= accuracy / 2


def assert_right_or_flagged(solving, reference, limit=ACCURACY):
    """Either within `limit`, or with a warning and an estimate that is honest and says something."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        S = solving()
    assert S.report.converged == (not any(w.category is ConvergenceWarning for w in caught))
    limit = limit if S.report.converged else 2 * S.report.error_estimate
    error = relative_error(green(S), reference.G_iw)
    assert error <= limit < 1, f"the error is {error:.1e}, but {S.report}"
    return S
