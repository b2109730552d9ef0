"""The solver inside the real DCore."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from solver_cases import values

from triqs_heom import Solver
from triqs_heom.dcore import HEOMSolver
from triqs_heom.operators import U_matrix_kanamori, h_int_kanamori, n

pytest.importorskip("dcore", reason="needs DCore")


def test_two_orbitals_with_dcores_own_kanamori_matrix():
    from dcore.interaction import _generate_umat_kanamori

    model = {"kanamori": "[(2.0, 1.2, 0.4)]", "slater_f": "None", "slater_uj": "None"}
    (u,) = _generate_umat_kanamori({"model": model | {"n_inequiv_shells": 1, "norb_inequiv_sh": [2]}})
    S = Solver(5.0, [("up", 2), ("down", 2)], n_iw=60, n_w=41, w_min=-3, w_max=2)
    plugin = HEOMSolver(5.0, {"down": [0, 1], "up": [0, 1]}, u, 60)
    G0, z = plugin.get_G0_iw(), values(S.G0_iw.mesh)[:, None, None]
    for name, field in (("up", 0.1), ("down", -0.1)):
        levels = np.array([[-1.6 + field, 0.2j], [-0.2j, -1.1]])
        G0[name].data[:] = S.G0_iw[name].data[:] = np.linalg.inv((z - 0.2 / (z - 0.3)) * np.eye(2) - levels)
    plugin.set_G0_iw(G0)
    mesh = {"calc_Sigma_w": True, "omega_min": -3, "omega_max": 2, "n_omega": 41}
    plugin.solve(None, "unused", {"random_seed_offset": 1000, "verbosity": 0, "exec_path": "hyb"} | mesh)

    S.solve(h_int_kanamori(["up", "down"], 2, *U_matrix_kanamori(2, 2.0, 0.4), 0.4, True), verbosity=0)
    for name in ("up", "down"):
        assert_allclose(plugin.get_Sigma_iw()[name].data, S.Sigma_iw[name].data, atol=1e-8)
        assert_allclose(plugin.get_Gimp_iw()[name].data, S.G_iw[name].data, atol=1e-8)
        assert_allclose(plugin.get_Sigma_w()[name].data, S.Sigma_w[name].data, atol=1e-7)
    assert plugin.quant_to_save["converged"] and plugin.quant_to_save["error_estimate"] < 5e-3
    assert_allclose(plugin.quant_to_save["nn_equal_time"][0, 3], S.expectation(n("up", 0) * n("down", 1)))


INPUT = """
[model]
seedname = chain
lattice = wannier90
nelec = 0.8
nk0 = 24
nk1 = 1
nk2 = 1
kanamori = [(1.5, 0.0, 0.0)]
[system]
beta = 3
n_iw = 200
fix_mu = True
mu = 0.6
no_tail_fit = True
[impurity_solver]
name = triqs_heom
accuracy{float} = 0.01
n_cycles{int} = 1000
[control]
max_step = 2
sigma_mix = 1.0
[post.anacont]
omega_min = -8
omega_max = 8
Nomega = 321
[post.spectrum]
knode = [(G, 0.0, 0.0, 0.0), (X, 0.5, 0.0, 0.0)]
nk_line = 2
"""
ENVIRONMENT = os.environ | {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "CRAY_MPICH_VERSION": "8",  # which must not make the solver load MPI
}
CHAIN = "a chain\n1\n3\n1 1 1\n" + "".join(
    f"{r} 0 0 1 1 {t} 0\n" for r, t in ((-1, -0.4), (0, 0.2), (1, -0.4))
)


@pytest.mark.skipif(not shutil.which("mpirun"), reason="DCore starts its k sums with mpirun")
def test_from_a_wannier_file_to_dcores_own_spectrum(tmp_path):
    (tmp_path / "chain_hr.dat").write_text(CHAIN)
    (tmp_path / "chain.ini").write_text(INPUT)

    def run(*arguments):
        subprocess.run(
            [sys.executable, *arguments],
            cwd=tmp_path,
            env=ENVIRONMENT,
            stdin=subprocess.DEVNULL,
            check=True,
            timeout=300,
        )

    run("-c", "from dcore.dcore_pre import run; run()", "chain.ini")
    run("-m", "triqs_heom.dcore", "chain.ini")
    run("-c", "from dcore.dcore_spectrum import run; run()", "chain.ini", "--np", "1")

    real_axis = np.load(tmp_path / "post" / "sigma_w.npz")
    w, sigma = real_axis["omega"], real_axis["data1"][:, 0, 0]
    first, second = np.load(tmp_path / "chain_sigma_iw.npz")["data1"][200:202, 0, 0]
    z = 1j * np.pi / 3 * np.array([[1], [3]])
    transform = -(sigma.imag / (z - w)).sum(axis=1) * (w[1] - w[0]) / np.pi
    assert_allclose(transform[0] - transform[1], first - second, rtol=0.01)
    at_gamma = np.loadtxt(tmp_path / "post" / "akw.dat")[: len(w), 2]
    assert_allclose(at_gamma, -(1 / (w + 0.6 - (0.2 - 0.8) - sigma)).imag / np.pi, atol=1e-4)
