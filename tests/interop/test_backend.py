"""Green's functions, operators and archives behave alike on both back ends.

The reference is a file that TRIQS 3.2.1 wrote.
"""

import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from triqs_heom.gf import (
    BlockGf,
    Flat,
    Fourier,
    Gf,
    MeshImFreq,
    MeshImTime,
    MeshLegendre,
    MeshReFreq,
    Omega,
    SemiCircular,
    dyson,
    inverse,
    iOmega_n,
)
from triqs_heom.h5 import HDFArchive
from triqs_heom.operators import (
    Operator,
    U_matrix_kanamori,
    U_matrix_slater,
    c,
    c_dag,
    dagger,
    h_int_density,
    h_int_kanamori,
    h_int_slater,
    n,
)

MATSUBARA = MeshImFreq(beta=10.0, statistic="Fermion", n_iw=64)
LEVELS = np.array([[0.2, 0.3j], [-0.3j, -0.1]])


@pytest.fixture(scope="module")
def reference(data_directory):
    with HDFArchive(str(data_directory / "written_by_triqs_3.2.1.h5"), "r") as archive:
        return {key: archive[key] for key in archive}


def filled(mesh, source, size=1):
    return Gf(mesh=mesh, target_shape=(size, size)) << source


def test_meshes_hold_the_documented_points():
    fermions = [complex(p) for p in MeshImFreq(beta=np.pi, statistic="Fermion", n_iw=2)]
    bosons = [complex(p) for p in MeshImFreq(beta=np.pi, statistic="Boson", n_iw=2)]
    assert_allclose(fermions, [-3j, -1j, 1j, 3j])
    assert_allclose(bosons, [-2j, 0, 2j])
    assert [float(p) for p in MeshImTime(beta=2.0, statistic="Fermion", n_tau=3)] == [0, 1, 2]
    assert [float(p) for p in MeshReFreq(window=(-1, 3), n_w=3)] == [-1, 1, 3]
    assert len(MeshLegendre(beta=2.0, statistic="Fermion", max_n=7)) == 7
    assert [(p.index, p.data_index) for p in MATSUBARA][64] == (0, 64)


@pytest.mark.parametrize(
    ("key", "source"),
    [("semicircular_iw", SemiCircular(1.0)), ("semicircular_w", SemiCircular(1.0)), ("flat_iw", Flat(1.0))],
)
def test_descriptors(reference, key, source):
    assert_allclose(filled(reference[key].mesh, source).data, reference[key].data, atol=1e-13)


@pytest.mark.filterwarnings("ignore:divide by zero", "ignore:invalid value")
def test_flat_band_on_the_real_axis():
    g = filled(MeshReFreq(-2.0, 2.0, 9), Flat(1.0)).data[:, 0, 0]
    assert_allclose(g[[0, 4, 5]], [-np.log(3) / 2, -0.5j * np.pi, np.log(3) / 2 - 0.5j * np.pi])


def test_lazy_expressions(reference):
    g = filled(MATSUBARA, inverse(iOmega_n - LEVELS - np.float64(0.25) * SemiCircular(1.0)), 2)
    assert_allclose(g.data, reference["complex_block_iw"].data, atol=1e-13)
    G0 = BlockGf(mesh=MATSUBARA, gf_struct=[("up", 1), ("down", 1)])
    G0 << SemiCircular(1.0)
    for _, block in G0:
        block << inverse(iOmega_n + 0.3 - 0.25 * block)
    assert list(reference["G0_iw"].indices) == ["up", "down"]
    assert_allclose(G0["up"].data, reference["G0_iw"]["up"].data, atol=1e-13)


def test_blocks_are_matched_by_name():
    G = BlockGf(mesh=MeshReFreq(1.0, 2.0, 2), gf_struct=[("b", 1), ("a", 2)])
    G["a"] = 3.0
    H = BlockGf(mesh=G.mesh, gf_struct=[("a", 2), ("b", 1)])
    H << Omega
    G << inverse(H + G)
    with pytest.raises(TypeError):
        H << Omega + G
    assert_allclose(G["b"].data[:, 0, 0], [1, 1 / 2])
    assert_allclose(G["a"].data[1], np.eye(2) / 5)
    with pytest.raises(IndexError):
        G["c"]


def test_arithmetic_views_and_copies(reference):
    g = reference["complex_block_iw"].copy()
    data = g.data.copy()
    assert_allclose((g * g).data, data @ data)
    assert_allclose((2 - g / 2).data, 2 * np.eye(2) - data / 2)
    assert_allclose((g * LEVELS).data, data @ LEVELS)
    assert_allclose(g(-1), data[63])
    assert_allclose(g(500), np.eye(2) / (100.1j * np.pi), atol=1e-5)
    assert_allclose(g.imag.data, data.imag)
    g[0, 1] << 0.0
    g += 1
    assert not g.data[:, 0, 1].any()
    assert_allclose(g.data[:, 1, 1], data[:, 1, 1] + 1)
    assert_allclose(reference["complex_block_iw"].data, data)


def test_dyson(reference):
    G0 = reference["G0_iw"]
    Sigma = G0.copy()
    Sigma << 0.7
    G = dyson(G0_iw=G0, Sigma_iw=Sigma)
    assert_allclose(1 / G["up"].data, 1 / G0["up"].data - 0.7)
    assert_allclose(dyson(G0_iw=G0, G_iw=G)["down"].data, 0.7)
    assert_allclose(dyson(G_iw=G, Sigma_iw=Sigma)["up"].data, G0["up"].data)


def test_fourier_both_ways(reference):
    g_tau = filled(reference["semicircular_tau"].mesh, Fourier(reference["semicircular_iw"]))
    assert_allclose(g_tau.data, reference["semicircular_tau"].data, atol=1e-6)
    assert_allclose(filled(MATSUBARA, Fourier(g_tau)).data, reference["semicircular_iw"].data, atol=1e-6)


@pytest.mark.parametrize(("statistic", "sign"), [("Fermion", 1), ("Boson", -1)])
def test_fourier_of_one_level(statistic, sign):
    g_iw = filled(MeshImFreq(beta=4.0, statistic=statistic, n_iw=200), inverse(iOmega_n - 0.7))
    g_tau = filled(MeshImTime(beta=4.0, statistic=statistic, n_tau=2001), Fourier(g_iw))
    exact = -np.exp(-0.7 * np.linspace(0, 4, 2001)) / (1 + sign * np.exp(-2.8))
    assert_allclose(g_tau.data[:, 0, 0], exact, atol=1e-7)
    assert_allclose(filled(g_iw.mesh, Fourier(g_tau)).data, g_iw.data, atol=1e-7)


def test_density(reference):
    assert_allclose(reference["complex_block_iw"].density(), reference["complex_block_density"], atol=1e-6)
    assert_allclose(reference["semicircular_iw"].total_density(), 0.5, atol=1e-7)
    band = SemiCircular(1.0, 0.3)
    on_axis = filled(MeshReFreq(-2.0, 2.0, 4001), band).density(10.0)
    assert_allclose(on_axis, filled(MATSUBARA, band).density(), atol=1e-4)


@pytest.mark.parametrize(
    ("mesh", "cold", "warm"),
    [
        (MeshReFreq(-1.0, 1.0, 5), [0.4138, 0.0308 + 0.1084j], [0.3494, -0.0693 + 0.1183j]),
        (MeshReFreq(-0.93, 1.3, 6), [0.1951, -0.1801 + 0.0986j], [0.3957, -0.0696 + 0.1048j]),
    ],
)
def test_the_density_on_the_real_axis_is_that_of_triqs(mesh, cold, warm):
    """The figures are TRIQS 3.3.2's."""
    g, random = Gf(mesh=mesh, target_shape=[2, 2]), np.random.default_rng(1)
    g.data[:] = random.normal(size=g.data.shape) + 1j * random.normal(size=g.data.shape)
    assert_allclose([g.density()[0], g.density(3.0)[0]], [cold, warm], atol=1e-4)


def test_densities_at_a_band_edge_and_on_a_legendre_mesh():
    flat = filled(MeshReFreq(-2.0, 2.0, 401), Flat(1.001))
    flat.data.real[[100, 300], 0, 0] = -np.inf, np.inf
    assert_allclose([flat.density(), flat.density(5.0)], 0.5, atol=0.01)
    g = Gf(mesh=MeshLegendre(beta=2.0, statistic="Fermion", max_n=1), target_shape=[2, 2])
    g.data[0] = -2 * LEVELS
    assert_allclose(g.density(), LEVELS.T)


def test_a_mesh_point_indexes_a_function_and_counts_as_a_number():
    g = filled(MATSUBARA, iOmega_n)
    for point in MATSUBARA:
        g[point] = g[point] / (point - 0.5)
    assert_allclose(g(0), 1 / (1 - 0.5 / (0.1j * np.pi)))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_older_ways_to_give_shape_and_type():
    assert tuple(Gf(mesh=MATSUBARA, indices=[0, 1]).target_shape) == (2, 2)
    assert tuple(Gf(mesh=MATSUBARA, indices=[["a"], ["b", "c"]]).target_shape) == (1, 2)
    assert Gf(mesh=MeshReFreq(-1.0, 1.0, 5), target_shape=[1, 1], is_real=True).data.dtype == float


@pytest.mark.parametrize("shape", [(), (2, 2)])
def test_a_function_is_interpolated_between_real_frequencies(shape):
    g = Gf(mesh=MeshReFreq(-2.0, 2.0, 5), target_shape=shape)
    g.data.T[...] = np.linspace(-2, 2, 5) ** 2
    assert_allclose([g(0.25), g(2.0)], [np.full(shape, 0.25), np.full(shape, 4)])


def test_a_legendre_series_is_summed_at_any_time():
    g = Gf(mesh=MeshLegendre(beta=2.0, statistic="Fermion", max_n=2), target_shape=[2, 2])
    g.data[:] = np.eye(2), LEVELS
    assert_allclose(g(1.5), (np.eye(2) + np.sqrt(3) / 2 * LEVELS) / 2)


def test_a_new_group_replaces_an_old_entry(tmp_path):
    with HDFArchive(str(tmp_path / "a.h5"), "w") as archive:
        archive["number"] = 1
        archive.create_group("group")
        archive["group"]["old"] = 1
        for key in ("number", "group"):
            archive.create_group(key)
            assert archive.is_group(key) and not list(archive[key].keys())


def test_operator_algebra():
    a, b = ("up", 0), ("down", 0)
    assert (c(*a) * c_dag(*a) + c_dag(*a) * c(*a) - 1).is_zero()
    assert (c(*a) * c_dag(*b) + c_dag(*b) * c(*a)).is_zero()
    assert (n(*a) * n(*a) - n(*a)).is_zero() and Operator().is_zero()
    hop = (1 + 2j) * c_dag(*a) * c(*b)
    assert (dagger(hop) - (1 - 2j) * c_dag(*b) * c(*a)).is_zero()
    assert (hop.imag - 2 * hop.real).is_zero()
    ((monomial, coefficient),) = np.float64(2) * n(*a) * n(*b)
    assert [(d, tuple(i)) for d, i in monomial] == [(True, b), (True, a), (False, a), (False, b)]
    assert coefficient == 2


def test_interactions(reference):
    U, Uprime = U_matrix_kanamori(2, 2.0, 0.4)
    h = h_int_kanamori(["up", "down"], 2, U, Uprime, 0.4, off_diag=True)
    assert (h - reference["h_kanamori"]).is_zero()
    assert str(h).startswith("0.8*c_dag('down',0)*c_dag('down',1)*c('down',1)*c('down',0) + 0.4*")
    assert (reference["h_hubbard"] - 2 * n("up", 0) * n("down", 0)).is_zero()
    one = h_int_density(["up", "down"], 1, *U_matrix_kanamori(1, 3.0, 0.0), off_diag=False)
    assert (one - 3 * n("up_0", 0) * n("down_0", 0)).is_zero()
    with pytest.raises(ValueError):
        h_int_density(["up", "down"], 2, U, Uprime)


def test_slaters_interaction_has_the_elements_of_racah():
    """In the order xy, yz, z², xz, x² − y². The table is that of Sugano, Tanabe and Kamimura (1970)."""
    F0, F2, F4 = 4.0, 7.0, 4.5
    A, B, C = F0 - 49 * F4 / 441, F2 / 49 - 5 * F4 / 441, 35 * F4 / 441
    U = U_matrix_slater(2, radial_integrals=[F0, F2, F4], basis="cubic")
    assert_allclose(np.einsum("aaaa->a", U), A + 4 * B + 3 * C)
    assert_allclose(np.einsum("abba->ab", U)[0, 1:], [3 * B + C, 4 * B + C, 3 * B + C, C])
    assert_allclose([U[1, 2, 2, 1], U[1, 2, 1, 2]], [B + C, A + 2 * B + C])


def test_slaters_interaction_of_a_p_shell_is_kanamoris():
    U = U_matrix_slater(1, U_int=3.0, J_hund=0.5, basis="cubic").real
    slater = h_int_slater(["up", "down"], 3, U, off_diag=True)
    kanamori = h_int_kanamori(["up", "down"], 3, *U_matrix_kanamori(3, 3.4, 0.3), 0.3, off_diag=True)
    assert max((abs(x) for _, x in slater - kanamori), default=0) < 1e-12


def test_archives_and_pickles_round_trip(reference, tmp_path):
    legendre = Gf(mesh=MeshLegendre(beta=3.0, statistic="Fermion", max_n=4), target_shape=())
    stored = {**reference, "legendre": legendre, "many": list(range(12)), "z": 1 + 2j, "pair": (1, "é")}
    stored["hop"] = 1j * c_dag("a", 0) * c("bb", 10) + 3
    with HDFArchive(str(tmp_path / "a.h5"), "w") as archive:
        archive["all"] = "to be replaced"
        archive["all"] = stored
    with HDFArchive(str(tmp_path / "a.h5"), "r") as archive:
        from_file = archive["all"]
    for copy in (from_file, pickle.loads(pickle.dumps(stored))):
        assert [copy[key] for key in ("many", "z", "pair")] == [list(range(12)), 1 + 2j, (1, "é")]
        assert [copy["plain"][key] for key in "abcdf"] == [1, 2.5, "text", [1, 2], True]
        assert (copy["hop"] - stored["hop"]).is_zero()
        assert list(copy["G0_iw"].indices) == ["up", "down"]
        for key in ("legendre", "complex_block_iw", "semicircular_tau", "semicircular_w"):
            assert copy[key].mesh == stored[key].mesh
            assert np.array_equal(copy[key].data, stored[key].data)


def run_embedded(code, *arguments):
    environment = {**os.environ, "TRIQS_HEOM_BACKEND": "embedded"}
    subprocess.run(
        [sys.executable, "-c", code, *map(str, arguments)], env=environment, check=True, timeout=100
    )


def test_the_embedded_back_end_writes_the_layout_of_triqs(data_directory, reference, tmp_path):
    code = """
import sys, h5py, numpy as np, pytest
from triqs_heom.h5 import HDFArchive
with HDFArchive(sys.argv[1], "r") as source, HDFArchive(sys.argv[2], "w") as copy:
    copy.update(source)
    with pytest.raises(TypeError, match="NoneType"):
        copy["plain"] = {"a": None}
assert "triqs" not in sys.modules

def contents(path):
    found = {}
    def note(name, node):
        found[name] = [{key: np.asarray(value).tolist() for key, value in node.attrs.items()}]
        if isinstance(node, h5py.Dataset):
            found[name] += [node.shape, node.dtype, node.compression, repr(np.asarray(node[()]).tolist())]
    with h5py.File(path) as file:
        file.visititems(note)
    return found

assert contents(sys.argv[1]) == contents(sys.argv[2])
"""
    run_embedded(code, data_directory / "written_by_triqs_3.2.1.h5", tmp_path / "copy.h5")
    with HDFArchive(str(tmp_path / "copy.h5"), "r") as archive:
        assert (archive["h_kanamori"] - reference["h_kanamori"]).is_zero()
        assert np.array_equal(archive["G0_iw"]["down"].data, reference["G0_iw"]["down"].data)


def test_the_names_of_triqs_4_are_preferred(monkeypatch):
    from triqs_heom.interop import backend

    monkeypatch.setattr(backend, "import_module", lambda name: name)
    monkeypatch.delenv("TRIQS_HEOM_BACKEND", raising=False)
    assert backend._select().gf == "triqs.gfs"
    monkeypatch.setenv("TRIQS_HEOM_BACKEND", "trix")
    with pytest.raises(ValueError, match="TRIQS_HEOM_BACKEND"):
        backend._select()
