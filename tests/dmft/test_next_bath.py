"""How a loop gets from one bath to the next."""

import pytest

from triqs_heom.dmft import Bethe, Controls, Model, loop


def test_the_collapse_of_a_metal_leaves_no_holes_in_the_hubbard_bands():
    """A bath with holes and spikes takes a hierarchy of a million unknowns, in place of some thousand."""
    results = loop.iterations(Model(lattice=Bethe(), U=2.7, beta=50), Controls(), None, None)
    for _, result in zip(range(7), results, strict=False):
        bands = (abs(result.omega) > 1.1) & (abs(result.omega) < 1.9)
        spectrum = result._next.bath[0, :, 0, 0].real
        assert spectrum[bands].min() > 0.03 * spectrum.max()
    assert result.double_occupancy == pytest.approx(0.0197, abs=1e-3)


def test_the_bands_of_a_mott_insulator_move_with_u():
    def first_change(start, U):
        results = loop.iterations(Model(lattice=Bethe(), U=U, beta=8), Controls(), None, start)
        return next(results).history[0].residual

    rough = Controls(accuracy=2e-2, tolerance=1e-2, spectral_accuracy=0.5)
    start = loop.run(Model(lattice=Bethe(), U=5, beta=8), rough)
    assert first_change(start, 4) < 0.03 and first_change(start, 6) < 0.03
