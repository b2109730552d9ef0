"""The transport of a Wannier Hamiltonian against a plain sum over k, and against the optical sum rule.

    python dmft_examples/validation/band_transport.py RUN.h5 [POINTS]

RUN.h5 is a finished run of one shell without order. The plain sum has about POINTS (two million) k points, in
the eigenbasis of H(k), which needs a Σ that is the same in all orbitals.
"""

import sys
import time

import numpy as np
from scipy.integrate import trapezoid
from scipy.special import expit

from triqs_heom.dmft import load
from triqs_heom.dmft.first_guess import occupations
from triqs_heom.dmft.result import positive_frequencies


def planes(lattice, axis, points):
    """The bands, and the velocities and curvatures along `axis` between them, plane by plane."""
    hop = lattice.hop
    mesh, x = hop.mesh_for(hop.time_for(points)), (hop.vectors @ lattice.cell)[:, axis, None, None]
    for k in (np.arange(mesh[2]) + 0.5) / mesh[2]:
        phases = np.exp(2j * np.pi * hop.steps @ [0.5 / mesh[0], 0.5 / mesh[1], k])[:, None, None]
        folded = np.zeros((3, *mesh[:2], *hop.t.shape[1:]), complex)
        for power in range(3):
            np.add.at(
                folded[power], tuple((hop.steps[:, :2] % mesh[:2]).T), phases * (1j * x) ** power * hop.t
            )
        h, *slopes = np.fft.ifft2(folded, axes=(1, 2), norm="forward").reshape(3, -1, *hop.t.shape[1:])
        bands, states = np.linalg.eigh(h + lattice.levels)
        yield bands, *(states.conj().swapaxes(1, 2) @ slope @ states for slope in slopes), np.prod(mesh)


def main(file, points="2000000"):
    result, began = load(file), time.process_time()
    transport, lattice, beta = result.transport, result.model.lattice, result.model.beta
    rho, S, optical = transport.resistivity, transport.thermopower, transport.optical_conductivity
    print(f"Along {transport.axis}, in {time.process_time() - began:.0f} core-seconds:")
    w = result.omega[abs(beta * result.omega) < 14]
    zeta, iw = result.zeta(w)[0, :, 0, 0], 1j * np.pi / beta * (2 * np.arange(1000) + 1)
    energies = np.linspace(*np.add(lattice.band_edges, [-0.1, 0.1]), 2000)
    G = 1 / ((iw + result.mu - positive_frequencies(result.Sigma_iw)[0, :1000, 0, 0])[:, None] - energies)
    filled = [occupations(column[:, None, None], iw).real.item() for column in G.T]
    overlaps, weight = np.zeros(len(w)), 0.0
    for bands, v, curvature, count in planes(lattice, "xyz".index(transport.axis), int(points)):
        A = -(1 / (zeta[:, None] - bands[:, None])).imag / np.pi
        overlaps += ((A @ abs(v) ** 2) * A).sum(axis=(0, 2)) / count
        weight += (
            np.pi * (np.interp(bands, energies, filled) * curvature.diagonal(0, 1, 2).real).sum() / count
        )
    unit = abs(np.linalg.det(lattice.cell)) * (41.08 if "cell" in lattice.geometry else 1)
    shares = 2 * np.pi * beta * expit(beta * w) * expit(-beta * w) * overlaps / unit
    plain = -beta * (shares @ w) / shares.sum() * (86.17 if "cell" in lattice.geometry else 1)
    print(f"  resistivity {rho:.5g} against {1 / trapezoid(shares, w):.5g} {transport.unit}")
    print(f"  thermopower {S:.4g} against {plain:.4g} {transport.thermopower_unit}")
    print(f"  optical weight {trapezoid(*optical[::-1]):.5g} against {weight / unit:.5g}")


if __name__ == "__main__":
    main(*sys.argv[1:])
