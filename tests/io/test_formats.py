"""Files that earlier releases wrote open whole, and the work in them can be continued.

The samples of format 2 were written by commit d49e761, and those of format 3 by the commits that added them.
All are compressed with xz. The numbers in this module are those that the same commit read from them.
"""

import lzma
import pickle
import warnings
from dataclasses import replace

import numpy as np
import pytest

from triqs_heom import ConvergenceWarning, Solver, dmft
from triqs_heom.gf import MeshImFreq, MeshReFreq
from triqs_heom.h5 import HDFArchive
from triqs_heom.operators import n

# One orbital with U = 1.5 and a level at −0.3 in a semicircular Delta_w, at β = 80. No output was read
# before it was stored. Its Σ(ω) has an echo correction of up to 0.02 and a thermal one of 9e-4.
DOPED = "solver_format_2_doped"
# Two split orbitals with Kanamori's interaction at β = 2, solved with engine="train".
TRAIN = "solver_format_2_train"
# As DOPED, but from Delta_iw at β = 40, and in format 3, which has Σ(z) as a spectral density.
FORMAT_3 = "solver_format_3"
# A converged run on the Bethe lattice, with U = 1.5, β = 4 and a filling of 0.8.
RUN = "dmft_run_v2"
# Two iterations for the two orbitals of `wannier_cases.XZ_YZ`, with U = 0.6, J = 0.1 and β = 1.
WANNIER = "wannier_run_v2"

REPORT = "tier n_poles unknowns error_estimate spectral_error_estimate fit_error scattering_error_estimate"
HISTORY = "residual distance mismatch spectral_residual mu density tier n_poles error_estimate"


def last_element(function):
    return function["down"].data[:, -1, -1]


def on_real_axis(function, frequencies):
    mesh = function["down"].mesh
    return np.interp(frequencies, np.linspace(mesh.w_min, mesh.w_max, len(mesh)), last_element(function))


def functions_of(outcome):
    """A few values of each function that both a Solver and a DMFT run have."""
    values = {
        name: on_real_axis(getattr(outcome, name), [-1, 0, 1.5])
        for name in ("G_w", "Sigma_w", "Delta_w", "G_w_error", "Sigma_w_error")
    }
    for name in ("G_iw", "Sigma_iw"):
        column = last_element(getattr(outcome, name))
        values[name] = column[len(column) // 2 + np.array([0, 9])]
    return values


def results_of_solver(S):
    return functions_of(S) | {
        "G_tau": last_element(S.G_tau)[[0, 7]],
        "G_l": last_element(S.G_l)[:2],
        "another real mesh": last_element(S.evaluate(MeshReFreq(-0.013, 5.3, 3))),
        "another Matsubara mesh": last_element(S.evaluate(MeshImFreq(S.beta, "Fermion", 200)))[-1],
        "Sigma_moments": S.Sigma_moments["up"][:, 0, 0],
        "occupations": [S.expectation(n("up", 0)), S.expectation(n("up", 0) * n("down", 0))],
        "report": [getattr(S.report, name) for name in REPORT.split()],
    }


def results_of_run(result):
    observables = {name: np.ravel(result.with_error(name)) for name in result.observables}
    history = {
        f"iteration {i}": [getattr(result.history[i], name) for name in HISTORY.split()] for i in (0, -1)
    }
    return functions_of(result) | observables | history


EXPECTED = {
    FORMAT_3: {
        "G_w": [-1.051855 - 0.6469419j, -0.543197 - 1.818433j, 0.3820775 - 0.218004j],
        "Sigma_w": [0.4897711 - 0.4242428j, 0.4508143 - 0.004873248j, -0.3654526 - 1.126584j],
        "G_w_error": [0.01982419, 0.007008149, 0.01478656],
        "Sigma_w_error": [0.01300004, 0.001945756, 0.0764128],
        "G_iw": [-0.4143672 - 1.608935j, -0.05565305 - 0.5409908j],
        "Sigma_iw": [0.4501128 - 0.04205546j, 0.4881644 - 0.1847579j],
        "G_tau": [-0.6171268, -0.2088229],
    },
    DOPED: {
        "G_w": [-1.052136 - 0.6287446j, -0.551532 - 1.828152j, 0.391488 - 0.2160132j],
        "Sigma_w": [0.5003455 - 0.4185186j, 0.4512568 - 0.001367974j, -0.3491615 - 1.080473j],
        "Delta_w": [-0.5, 0 - 0.5j, 0.190983],
        "G_w_error": [0.01051966, 0.005134711, 0.0149548],
        "Sigma_w_error": [0.00700232, 0.001408187, 0.07480218],
        "G_iw": [-0.4778791 - 1.712669j, -0.1122451 - 0.8390616j],
        "Sigma_iw": [0.4511644 - 0.02220788j, 0.4566213 - 0.173962j],
        "G_tau": [-0.6186988, -0.04509247],
        "G_l": [-4.671651, 0.7635575],
        "another real mesh": [-0.5915963 - 1.800041j, 0.5619856 - 0.04631358j, 0.2063512 - 4.466844e-07j],
        "another Matsubara mesh": [-0.00110559 - 0.06360103j],
        "Sigma_moments": [0.575218, 0.5319513],
        "occupations": [0.3834787, 0.05995036],
        "report": [7, 8, 5936, 0.002994, 0.03493592, 0.0004442315, 0.1605875],
    },
    TRAIN: {
        "G_w": [-0.9521413 - 0.170919j, -1.128358 - 1.569623j, 1.168716 - 0.5245485j],
        "Sigma_w": [0.8174772 - 0.1826475j, 0.9019495 - 0.2200325j, 1.31143 - 0.3196422j],
        "Delta_w": [-0.2, 0 - 0.2j, 0.0763932],
        "G_w_error": [0.01696901, 0.02531984, 0.01990664],
        "Sigma_w_error": [0.01813343, 0.006775611, 0.01213043],
        "G_iw": [-0.1215975 - 0.533619j, -0.0005032528 - 0.03348214j],
        "Sigma_iw": [1.005955 - 0.1523253j, 1.048817 - 0.01135962j],
        "G_tau": [-0.6625926, -0.4507429],
        "G_l": [-0.8659655, 0.1742562],
        "another real mesh": [-1.145747 - 1.53154j, 0.513058 - 0.01173455j, 0.21038 - 5.018286e-06j],
        "another Matsubara mesh": [-1.143201e-06 - 0.001595536j],
        "Sigma_moments": [0.9831682, 0.3599935],
        "occupations": [0.4723444, 0.1491834],
        "report": [0, 3, 32536, 0.004966312, 0.06519544, 0.001681685, 0.002816449],
    },
    RUN: {
        "G_w": [-1.133578 - 0.5264346j, -0.1738175 - 1.572919j, 0.4821232 - 0.7731147j],
        "Sigma_w": [0.264682 - 0.2053888j, 0.3684893 - 0.234861j, 1.054329 - 0.7380174j],
        "Delta_w": [-0.2839644 - 0.131789j, -0.04172735 - 0.3948466j, 0.1168343 - 0.1933984j],
        "G_w_error": [0.03199534, 0.02862587, 0.02727741],
        "Sigma_w_error": [0.01663575, 0.01799365, 0.03497819],
        "G_iw": [-0.09782596 - 0.7849128j, -0.001524186 - 0.06674251j],
        "Sigma_iw": [0.4364403 - 0.2729133j, 0.5979923 - 0.03589305j],
        "mu": [0.2556269, 0.006326462],
        "density": [0.8000392, 3.915451e-05],
        "double_occupancy": [0.03909026, 0.001131816],
        "quasiparticle_weight": [0.7421238, 0.005067834],
        "real_axis_Z": [0.8346767, 0.05997717],
        "mass_enhancement": [1.198069, 0.08608029],
        "scattering_rate": [0.234861, 0.01815271],
        "kinetic_energy": [-0.2336908, 0.002759608],
        "potential_energy": [0.05863539, 0.001697724],
        "iteration 0": [0.2077205, 0.2077205, 0.03142126, 0.543591, 0.2197191, 0.7795135, 5, 3, 0.009698871],
        "iteration -1": [
            0.0001779957,
            0.0002042015,
            0.0001287559,
            0.007581979,
            0.2556269,
            0.8000392,
            5,
            3,
            0.005278396,
        ],
    },
    WANNIER: {
        "G_w": [-0.8431361 - 0.03804739j, -0.3651107 - 1.864439j, 1.324358 - 0.3094282j],
        "Sigma_w": [0.414751 - 0.04750313j, 0.4578569 - 0.1562424j, 0.6215629 - 0.1174951j],
        "Delta_w": [-0.1472434 - 0.008628018j, -0.3007092 - 0.4050332j, 0.2346145 - 0.04212941j],
        "G_w_error": [0.01007053, 0.1206245, 0.0372778],
        "Sigma_w_error": [0.005065395, 0.02313597, 0.009307555],
        "G_iw": [-0.0397296 - 0.3035466j, -0.0001230576 - 0.01675071j],
        "Sigma_iw": [0.5136951 - 0.03849621j, 0.5198594 - 0.002236309j],
        "mu": [0.1812844, 0.001486868],
        "density": [1.599634, 0.0003661667],
        "orbital_filling": [0.7998169, 0.7998169, 0.001153372, 0.001153372],
        "double_occupancy": [0.2611242, 0.0005783855],
        "quasiparticle_weight": [0.9878946, 0.9878946, 0.001142837, 0.001142837],
        "real_axis_Z": [1.214408, 1.214408, 0.1709215, 0.1709215],
        "mass_enhancement": [0.8234466, 0.8234466, 0.1161969, 0.1161969],
        "scattering_rate": [0.1562424, 0.1562424, 0.0236667, 0.0236667],
        "kinetic_energy": [-0.01643675, 0.001023063],
        "potential_energy": [0.3575882, 0.0007538405],
        "iteration 0": [
            0.01268226,
            0.01268226,
            0.0002958138,
            0.3469443,
            0.1804947,
            1.599294,
            4,
            3,
            0.0009330356,
        ],
        "iteration -1": [
            0.0001273105,
            0.0001295726,
            0.0001129863,
            0.08411326,
            0.1812844,
            1.599634,
            4,
            3,
            0.0009973789,
        ],
    },
}


def assert_as_in_the_release(sample, found):
    for name, expected in EXPECTED[sample].items():
        np.testing.assert_allclose(found[name], expected, rtol=1e-5, atol=1e-7, err_msg=name)


@pytest.fixture
def unpacked(data_directory, tmp_path):
    def unpack(sample):
        path = tmp_path / f"{sample}.h5"
        path.write_bytes(lzma.decompress((data_directory / f"{sample}.h5.xz").read_bytes()))
        return path

    return unpack


def solver_in(path):
    with HDFArchive(str(path), "r") as archive:
        return archive["S"]


@pytest.mark.parametrize(("sample", "engine"), [(DOPED, "sparse"), (TRAIN, "train"), (FORMAT_3, "sparse")])
def test_a_stored_solver_opens_whole(unpacked, sample, engine):
    S = solver_in(unpacked(sample))
    assert type(S) is Solver and S.report.engine == engine and S.report.converged
    assert_as_in_the_release(sample, results_of_solver(S))


@pytest.mark.parametrize("sample", [DOPED, TRAIN])
def test_a_loaded_solver_can_be_stored_again(unpacked, tmp_path, sample):
    """No output is read in between, so each must come from the stored solution."""
    S = solver_in(unpacked(sample))
    with HDFArchive(str(tmp_path / "again.h5"), "w") as archive:
        archive["S"] = S
    for back in (solver_in(tmp_path / "again.h5"), pickle.loads(pickle.dumps(S))):
        assert_as_in_the_release(sample, results_of_solver(back))


def test_a_loaded_solver_solves_again(unpacked):
    S = solver_in(unpacked(DOPED))
    before = last_element(S.G_iw).copy()
    S.solve(**S.last_solve_parameters)
    assert abs(last_element(S.G_iw) - before).max() < 2e-2 * abs(before).max()


@pytest.mark.parametrize(("sample", "iterations", "converged"), [(RUN, 5, True), (WANNIER, 2, False)])
def test_a_stored_run_opens_whole(unpacked, sample, iterations, converged):
    result = dmft.load(unpacked(sample))
    assert (result.iterations, result.converged, result.finished) == (iterations, converged, True)
    assert_as_in_the_release(sample, results_of_run(result))


def test_a_stored_run_of_two_sites_opens_whole(unpacked):
    """Two cells of `wannier_cases.D_P` in a field, with U = 2 and β = 1."""
    result = dmft.load(unpacked("dmft_run_v3"))
    model, sites = result.model, result.sites
    assert (model.magnetic, model.field, model.double_counting, result.iterations) == ("+-", 0.1, "held", 4)
    assert [x.magnetization for x in sites] == pytest.approx([0.04424946, 0.04383023])
    assert [x.double_counting for x in sites] == pytest.approx([1.664905] * 2)
    assert sites[1].G_iw["up"].data[1025, 0, 0] == pytest.approx(0.06360099 - 0.23962093j)
    assert (result.mu, model.lattice.cell[0, 0], model.lattice.n_ligands) == (
        pytest.approx(1.2369616),
        7.6,
        4,
    )


@pytest.mark.parametrize("sample", [RUN, WANNIER])
@pytest.mark.parametrize("way", ["resume", "start"])
def test_a_stored_run_is_continued_from_its_bath(unpacked, sample, way):
    path = unpacked(sample)
    stored = dmft.load(path)
    controls = replace(stored.controls, tolerance=stored.controls.tolerance / 2, max_iterations=1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        if way == "resume":
            result = dmft.run(stored.model, controls, out=path, resume=True)
            assert dmft.load(path).iterations == stored.iterations + 1
        else:
            result = dmft.run(stored.model, controls, start=path)
    assert result.history[-1].residual < stored.history[0].residual / 3
    before = last_element(stored.G_iw)
    assert abs(last_element(result.G_iw) - before).max() < 2 * controls.accuracy * abs(before).max()
