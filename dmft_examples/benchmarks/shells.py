"""Shells with a matrix Δ, spin-orbit coupling or Slater's interaction, beside TRIQS's cthyb.

    python dmft_examples/benchmarks/shells.py [CASES...] [--accuracy 1e-2] [--beta B] [--peer-seconds 200]

The peer is left out where it is not installed. It works in the eigenbasis of the levels, where its sign is
best, and with double moves. Without them its sign looks better still, but G is off by about 10%.
"""

import argparse
import importlib.util
import resource
import time
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.integrate import trapezoid
from scipy.sparse.csgraph import connected_components

from triqs_heom import Solver
from triqs_heom.operators import Operator, U_matrix_slater, c, c_dag

CHAINS = 8


class Shell(NamedTuple):
    """Δ(z) = T s(z − centres) T†, with the semicircle s of half width 1. Spin up comes first."""

    beta: float
    levels: np.ndarray
    centres: np.ndarray
    T: np.ndarray
    U: np.ndarray  # H_int = ½ Σ U[a, b, c, d] c†_a c†_b c_d c_c, over the spin-orbitals

    def delta(self, z):
        energies, vectors = np.linalg.eigh(self.centres)
        x, hopping = z[:, None, None] - energies, self.T @ vectors
        return (hopping * 2 / (x + np.sqrt(x - 1) * np.sqrt(x + 1))) @ hopping.conj().T

    def rotated(self, R):
        """The same shell in the spin-orbitals that are the columns of R."""
        U = np.einsum("abcd,ai,bj,ck,dl->ijkl", self.U, R.conj(), R.conj(), R, R, optimize=True)
        return Shell(self.beta, *(R.conj().T @ x @ R for x in (self.levels, self.centres, self.T)), U)

    def posed(self, solver=Solver, **sizes):
        """The solver, the interaction, and the spin-orbitals of each block."""
        count, labels = connected_components(abs(self.centres) + abs(self.levels) + abs(self.T) > 1e-9)
        blocks = {str(k): np.flatnonzero(labels == k) for k in range(count)}
        S = solver(beta=self.beta, gf_struct=[(name, len(x)) for name, x in blocks.items()], **sizes)
        z = np.array([complex(point) for point in S.G0_iw.mesh])
        G0 = np.linalg.inv(z[:, None, None] * np.eye(len(labels)) - self.levels - self.delta(z))
        for name, members in blocks.items():
            S.G0_iw[name].data[:] = G0[:, members[:, None], members]
        mode = {k: (name, i) for name, members in blocks.items() for i, k in enumerate(members)}
        U, h_int = np.real_if_close(self.U - self.U.swapaxes(2, 3), 1e6), Operator()
        for a, b, e, f in np.argwhere(abs(U) > 1e-9):
            if a < b and e < f:
                h_int += U[a, b, e, f].item() * c_dag(*mode[a]) * c_dag(*mode[b]) * c(*mode[f]) * c(*mode[e])
        return S, h_int, blocks

    def solved(self, **options):
        """The Solver, and G at the first three frequencies."""
        S, h_int, blocks = self.posed()
        S.solve(h_int, **options)
        return S, joined(blocks, lambda name: S.G_iw[name].data[S.n_iw : S.n_iw + 3])


def joined(blocks, values):
    size = sum(map(len, blocks.values()))
    whole = np.zeros((3, size, size), complex)
    for name, members in blocks.items():
        whole[:, members[:, None], members] = values(name)
    return whole


def on_a_lattice(beta, mu, field, hoppings, U, offset):
    """The bath has the crystal field of the impurity, about an `offset`. All but U may omit the spin."""
    spin, count = np.eye(2), len(U)
    field = np.kron(spin, field) if len(field) == count else field
    unit, tensor = np.eye(2 * count), np.einsum("su,tv,abcd->satbucvd", spin, spin, U)
    T = np.kron(spin, np.diag(hoppings))
    return Shell(beta, field - mu * unit, field + offset * unit, T, tensor.reshape((2 * count,) * 4))


def kanamori(count, U, J):
    direct, exchange, pair = (
        np.einsum(f"{x}->abcd", *[np.eye(count)] * 2) for x in ("ac,bd", "ad,bc", "ab,cd")
    )
    return (U - 2 * J) * direct + J * (exchange + pair)


def spin_orbit(strength):
    """−λ l·s for the effective l = 1 of yz, xz and xy."""
    matrix = np.zeros((2, 3, 2, 3), complex)
    for k, pauli in enumerate(([[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]])):
        matrix[:, (k + 1) % 3, :, (k + 2) % 3] = 0.5j * strength * np.array(pauli)
    return matrix.reshape(6, 6) + matrix.reshape(6, 6).conj().T


_SITES = np.zeros((4,) * 4)
_SITES[np.diag_indices(4, 4)] = 2.0
_RING = -0.25 * (np.roll(np.eye(4), 1, 0) + np.roll(np.eye(4), -1, 0))
_TILTED = np.array([[0, 0.1, 0.06], [0.1, 0.12, -0.08], [0.06, -0.08, 0.2]])
_TETRAGONAL = np.diag([0.05, 0.05, -0.1] * 2) + spin_orbit(0.25)
_SLATER = U_matrix_slater(2, U_int=3.5, J_hund=0.7, basis="cubic").real
CASES = {
    "two_mixed": on_a_lattice(
        30, 1.3, [[-0.1, 0.25], [0.25, 0.15]], [0.55, 0.35], kanamori(2, 2.2, 0.35), 0.2
    ),
    "three_tilted": on_a_lattice(20, 0.8, _TILTED, [0.55, 0.45, 0.4], kanamori(3, 3.0, 0.5), 0.4),
    "t2g_spin_orbit": on_a_lattice(20, 5.3, _TETRAGONAL, [0.4, 0.4, 0.6], kanamori(3, 2.3, 0.4), -0.3),
    "plaquette": on_a_lattice(15, 0.7, _RING, [0.35] * 4, _SITES, 0.0),
    "d_shell": on_a_lattice(
        15, 17.2, np.diag([0.1, 0.1, -0.15, 0.1, -0.15]), [0.6, 0.6, 0.5, 0.6, 0.5], _SLATER, -0.2
    ),
}


def real_eigenbasis(shell):
    """Of the levels, within each block. The phases make the shell real, as cthyb's usual build needs."""
    size = len(shell.levels)
    phases, reached = np.ones(size, complex), set()
    for first in range(size):
        queue = [] if first in reached else [first]
        for a in queue:
            reached.add(a)
            for b in set(np.flatnonzero(shell.levels[a])) - reached - set(queue):
                phases[b] = phases[a] * abs(shell.levels[a, b]) / shell.levels[a, b]
                queue.append(b)
    labels = connected_components(abs(shell.levels))[1]
    R, levels = np.diag(phases), shell.rotated(np.diag(phases)).levels.real
    for members in (np.flatnonzero(labels == label) for label in set(labels)):
        R[:, members] = R[:, members] @ np.linalg.eigh(levels[np.ix_(members, members)])[1]
    # The blocks' own phases are left to choose.
    trials = (R * np.array(x)[labels] for x in product([1, 1j], repeat=max(labels) + 1))
    return next(x for x in trials if abs(shell.rotated(x).U.imag).max() < 1e-9)


def by_cthyb(shell, seconds):
    """G of each chain at the first three frequencies, and the mean sign."""
    import triqs_cthyb

    R, tau = real_eigenbasis(shell), np.linspace(0, shell.beta, 2401)
    waves = np.exp(1j * np.pi / shell.beta * np.outer([1, 3, 5], tau))[:, :, None, None]

    def chain(seed):
        S, h_int, blocks = shell.rotated(R).posed(triqs_cthyb.Solver, n_iw=400, n_tau=len(tau))
        settings = {"length_cycle": 50, "n_warmup_cycles": 500, "n_cycles": 10**9, "imag_threshold": 1e-6}
        limit = round(seconds / CHAINS)
        S.solve(
            h_int=h_int,
            max_time=limit,
            random_seed=2 * seed,
            perform_post_proc=False,
            verbosity=0,
            **settings,
        )
        G = joined(blocks, lambda name: trapezoid(S.G_tau[name].data * waves, tau, axis=1))
        return R @ G @ R.conj().T, S.average_sign

    values, signs = zip(*map(chain, range(1, CHAINS + 1)), strict=True)
    return np.array(values), np.mean(signs)


def compare(name, options):
    shell, began, wall = CASES[name], time.process_time(), time.monotonic()
    shell = shell._replace(beta=options.beta or shell.beta)
    S, G = shell.solved(accuracy=options.accuracy, max_time=options.max_time, verbosity=options.verbosity)
    seconds, estimate, size = time.process_time() - began, S.report.error_estimate, abs(G).max()
    print(
        f"{name}: {seconds:.0f} core-s in {time.monotonic() - wall:.0f} s, estimate {estimate:.2%}, "
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} MB at most so far",
        flush=True,
    )
    if options.peer_seconds and importlib.util.find_spec("triqs_cthyb"):
        chains, sign = by_cthyb(shell, options.peer_seconds)
        noise = chains.std(0, ddof=1).max() / CHAINS**0.5 / size
        print(
            f"  cthyb, sign {sign:.2f}: differs by {abs(chains.mean(0) - G).max() / size:.2%} ± {noise:.2%}, "
            f"and needs {options.peer_seconds * (noise / estimate) ** 2:.0f} core-s for our estimate",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--accuracy", type=float, default=1e-2)
    parser.add_argument("--beta", type=float, help="in place of the case's own")
    parser.add_argument("--max-time", type=float, help="of our solve")
    parser.add_argument("--peer-seconds", type=float, default=200.0, help="0 leaves the peer out")
    parser.add_argument("--verbosity", type=int, default=0)
    given = parser.parse_args()
    for case in given.cases:
        compare(case, given)
