"""A loop has converged only if each orbital's Δ is the one that the lattice returns."""

import numpy as np
import pytest
from hard_cases import matsubara

from triqs_heom.dmft import Bethe, Controls, Model, TightBinding, run
from triqs_heom.dmft.cell import Cell, Image, Impurity
from triqs_heom.dmft.impurity_step import Solved
from triqs_heom.dmft.iteration import steps
from triqs_heom.dmft.next_bath import Input
from triqs_heom.dmft.result import positive_frequencies
from triqs_heom.dmft.self_consistency import SelfConsistency
from triqs_heom.dmft.start import first_input

ANGLES = (np.arange(400) + 0.5) * np.pi / 400


def bethe_bands(*widths):
    return TightBinding(np.cos(ANGLES)[:, None, None] * np.diag(widths), np.sin(ANGLES) ** 2)


def assert_bethe_condition(result, widths):
    """Δ = t²G, for each orbital against its own size."""
    w, z = result.omega, matsubara(result.model.beta, 100)
    delta = (w[1] - w[0]) / (z[:, None] - w) @ -result.Delta_w["up"].data.diagonal(0, 1, 2).imag / np.pi
    wanted = positive_frequencies(result.G_iw)[0, :100].diagonal(0, 1, 2) * np.square(widths) / 4
    assert result.converged and (abs(delta - wanted) / abs(wanted).max(0)).max() < result.controls.accuracy


@pytest.mark.parametrize(
    ("U", "mu", "are_metals"),
    [(1.5, 0.4, [True, True]), (3.6, 1.8, [False, True]), (8.0, 4.0, [False, False])],
)
def test_bands_of_unequal_width_each_have_their_own_bath(U, mu, are_metals):
    result = run(Model(lattice=bethe_bands(1.0, 2.0), U=U, beta=10, mu=mu), Controls(spectral_accuracy=0.2))
    assert_bethe_condition(result, [1, 2])
    assert (-positive_frequencies(result.G_iw)[0, 0].diagonal().imag * [1, 2] > 0.5).tolist() == are_metals


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The DMFT loop has not converged. after 3")
def test_the_orbital_selective_mott_phase():
    """The values are from a plain Matsubara loop, whose first step agrees with TRIQS's cthyb."""
    bands = bethe_bands(1.0, 2.0)
    rough = run(
        Model(lattice=bands, U=3, J=0.75, beta=20, mu=2.625), Controls(accuracy=0.2, max_iterations=3)
    )
    model = Model(lattice=bands, U=2.6, J=0.65, beta=20, mu=2.275)
    result = run(model, Controls(accuracy=2e-2, tolerance=1e-2, max_iterations=14), start=rough)
    assert_bethe_condition(result, [1, 2])
    assert positive_frequencies(result.G_iw)[0, 0, 1, 1].imag == pytest.approx(-0.621, abs=0.03)
    assert result.quasiparticle_weight[1] == pytest.approx(0.159, abs=0.015)


def test_the_pole_of_one_orbital_does_not_blur_the_bath_of_another():
    sums = SelfConsistency(Model(lattice=bethe_bands(1.0, 2.0), U=2, beta=20, mu=0.0))

    def sigma(z):
        return [np.stack([1.5 / z, 0.2 / (z + 1j)], axis=1)[:, :, None] * np.eye(2)]

    (found,) = sums.contour.transform(sums.bath(sigma, 0.0))
    (wanted,) = sums.hybridization(sums.contour.z, 0, sigma(sums.contour.z))
    assert (abs(found - wanted).max(0).diagonal() < 2e-3 * abs(wanted).max(0).diagonal()).all()


class TwoImpurities(Cell):
    """A Hubbard site with a block for each spin, beside a free site whose two spins form one block."""

    impurities = [Impurity((0, 0), {((True, 0), (False, 0), (True, 1), (False, 1)): 2.0}), Impurity((1,), {})]
    sites = [Image(0, (0, 0)), Image(1, (1,))]
    levels = [np.zeros((1, 1)), np.array([[0.3, 0.1j], [-0.1j, 0.5]])]
    free = TightBinding(np.cos(ANGLES)[:, None, None] * np.eye(2) + levels[1], np.sin(ANGLES) ** 2)

    def local(self, zeta, energy):
        return [Bethe().local(zeta[0]), self.free.local(zeta[1])]


def test_the_loop_takes_a_list_of_impurities_with_blocks_of_any_size():
    model = Model(lattice=Bethe(), U=2, beta=3, mu=0.6)
    sums = SelfConsistency(model, TwoImpurities())
    first = Input(sums.bath(lambda z: [0 * levels[None] for levels in sums.cell.levels], 0.0), 0.6)

    def measure(solved):
        return {"mu": solved.mu, "density": solved.density, "double_occupancy": 0.0, "magnetization": 0.0}

    *_, last = steps(sums, Controls(spectral_accuracy=0.2), first, [], 30, measure, is_guess=True)
    assert last.status == "converged"
    assert last.G_iw[0] == pytest.approx(positive_frequencies(run(model).G_iw)[0], abs=3e-3)
    free = sums.cell.free.local((sums.iw + 0.6)[:, None, None] * np.eye(2))
    assert last.solved.green(sums.iw)[1] == pytest.approx(free, abs=2e-3)


def test_the_returned_spectrum_has_the_matsubara_values_of_the_lattice():
    """Σ(ω) of so rough a solve is far from causal, and its repair must not move Δ(iωₙ)."""
    sums = SelfConsistency(Model(lattice=Bethe(), U=2, beta=20, afm=True))
    solved = Solved(sums, first_input(sums, None, None).bath, 1.0, accuracy=3e-2, seeks_spectrum=False)
    bath = np.array(sums.bath(solved.self_energy, 1.0))[:, :, 0, 0]
    wanted = np.array(sums.local(sums.iw, 1.0, solved.sigma_iw))[::-1, :20, 0, 0] / 4  # the other spin's t²G
    kernel = (sums.w[1] - sums.w[0]) / (sums.iw[:20] - sums.w[:, None])
    assert bath @ kernel == pytest.approx(wanted, abs=3e-4)


@pytest.mark.slow
def test_sharper_edges_leave_the_narrow_pole_of_a_cold_insulator_its_weight():
    """The pole lies on a point of the mesh, and is ten thousand times narrower than a step."""
    result = run(Model(lattice=Bethe(), U=2.6, beta=1 / 0.019), Controls(accuracy=2e-3, max_iterations=30))
    assert result.converged and max(line.mismatch for line in result.history[-5:]) < 5e-3
