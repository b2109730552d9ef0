"""The adapter's hooks, on a stand-in with the three functions of solid_dmft that it wraps.

The stand-in takes its steps from solid_dmft 3.3.5 and 4.0.0, which need a DFTTools that no registry has for
TRIQS 3.3.
"""

import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from solver_cases import distance

from triqs_heom import solid_dmft as adapter

STAND_IN = {
    "__init__": "",
    "dmft_tools/__init__": "",
    "dmft_tools/results_to_archive": """
def _compile_information(sum_k, general_params, solver_params, solvers):
    return {"solver_params": solver_params, "solvers": solvers}
""",
    "dmft_cycle": """
from types import SimpleNamespace
from triqs_cthyb.solver import Solver
from triqs_heom.gf import inverse, iOmega_n
from triqs_heom.operators import n
from .dmft_tools import results_to_archive

def average(G, ish):
    G << 0.5 * (G["up_0"] + G["down_0"])

def dmft_cycle(general_params, solver_params):
    blocks = [("up_0", 1), ("down_0", 1)]
    solvers = [SimpleNamespace(triqs_solver=Solver(beta=4.0, gf_struct=blocks, n_iw=50)) for _ in range(2)]
    for shell in solvers[: 1 if general_params["afm_order"] else 2]:
        for (_, g0), level in zip(shell.triqs_solver.G0_iw, (-0.9, -0.3)):
            g0 << inverse(iOmega_n - level)
        shell.triqs_solver.solve(h_int=2 * n("up_0", 0) * n("down_0", 0), n_cycles=1, measure_pert_order=True)
    sum_k = SimpleNamespace(symm_deg_gf=(lambda G, ish: None) if general_params["magnetic"] else average)
    return results_to_archive._compile_information(sum_k, general_params, solver_params, solvers)
""",
    "main": """
from .dmft_cycle import dmft_cycle

def run_dmft(params, config_file_name=None):
    general = {"n_w": 5001, "w_range": [-10, 10], "magnetic": False, "afm_order": False} | params["general"]
    return dmft_cycle(general, params["solver"])
""",
}


@pytest.fixture
def run_dmft(tmp_path, monkeypatch):
    (tmp_path / "solid_dmft" / "dmft_tools").mkdir(parents=True)
    for name, source in STAND_IN.items():
        (tmp_path / "solid_dmft" / f"{name}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    for name in ("options", "configured"):
        monkeypatch.setattr(adapter._SolverForSolidDmft, name, {})
    for name in ("triqs_cthyb", "triqs_cthyb.solver", "triqs_cthyb.version"):
        monkeypatch.setitem(sys.modules, name, None)  # so that each is put back afterwards
    for _ in range(2):  # a second call must not wrap twice
        adapter.replace_cthyb(verbosity=0)
    yield sys.modules["solid_dmft.main"].run_dmft
    for name in [name for name in sys.modules if name.partition(".")[0] == "solid_dmft"]:
        del sys.modules[name]


def atomic_self_energy(z, level, other):
    """Of a spin at `level` in the Hubbard atom with U = 2 and β = 4."""
    weights = np.exp(-4 * np.array([0, level, other, level + other + 2]))
    filling = weights[2:].sum() / weights.sum()
    return 2 * filling + 4 * filling * (1 - filling) / (z - level - 2 * (1 - filling))


def test_the_archive_gets_the_real_axis_on_the_configured_mesh(run_dmft):
    solver = {"type": "triqs_heom", "accuracy": 1e-3, "max_time": 100}
    entries = run_dmft({"general": {"n_w": 61, "w_range": [-2, 4]}, "solver": solver})
    z = np.linspace(-2, 4, 61) + 0.1j  # sharp lines are broadened by one step
    exact = (atomic_self_energy(z, -0.9, -0.3) + atomic_self_energy(z, -0.3, -0.9)) / 2
    assert_allclose(entries["Sigma_Refreq_1"]["down_0"].data[:, 0, 0], exact, atol=1e-8)
    assert entries["Gimp_Refreq_0"].mesh == entries["G0_Refreq_0"].mesh == entries["Sigma_Refreq_0"].mesh
    assert entries["converged_0"] and entries["error_estimate_0"] < 1e-3
    assert entries["Sigma_Refreq_error_0"].mesh == entries["Sigma_Refreq_0"].mesh
    (passed,) = entries["solver_params"]
    assert (passed["type"], passed["max_time"], passed["n_cycles_tot"]) == ("cthyb", 100, 1)
    assert "accuracy" not in passed and entries["solvers"][0].triqs_solver.solve_params.accuracy == 1e-3


def test_an_antiferromagnet_gets_its_second_site_by_a_spin_flip(run_dmft):
    mapping = [[False, 0, False], [True, 0, True]]
    general = {"n_w": 61, "magnetic": True, "afm_order": True, "afm_mapping": mapping}
    entries = run_dmft({"general": general, "solver": [{"type": "cthyb"}]})
    first, second = entries["Sigma_Refreq_0"], entries["Sigma_Refreq_1"]
    assert np.array_equal(first["up_0"].data, second["down_0"].data) and distance(first, second) > 0.1
    assert np.array_equal(first["down_0"].data, second["up_0"].data)


@pytest.mark.parametrize(
    ("solvers", "message"),
    [
        ([{"type": "triqs_heom"}, {"type": "cthyb"}], "both types"),
        ([{"type": "triqs_heom"}, {"type": "triqs_heom", "tier": 2}], "they differ"),
        ([{"type": "triqs_heom", "accuracy": -1}], "accuracy must be positive"),
    ],
)
def test_entries_that_cannot_be_honoured_are_refused(run_dmft, solvers, message):
    with pytest.raises(ValueError, match=message):
        run_dmft({"general": {}, "solver": solvers})


@pytest.mark.parametrize("diag_delta", [False, True])
def test_g0_is_asked_for_in_place_of_delta_tau(run_dmft, diag_delta):
    """Its Δ may hold a constant. But only there does it drop the off-diagonal part."""
    solver = {"type": "triqs_heom", "delta_interface": True, "diag_delta": diag_delta}
    (entry,) = run_dmft({"general": {}, "solver": solver})["solver_params"]
    assert entry["delta_interface"] == diag_delta
