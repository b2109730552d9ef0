"""The Kubo–Martin–Schwinger condition, which a thermal state obeys for every operator."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ...arrays import Array
from ...hierarchy import both_ways
from ...numerics.lanczos import Lanczos
from ...numerics.resolvent import Resolvent
from .stationary import Auxiliaries


def balance_defects(
    states: Sequence[Auxiliaries],
    hamiltonian: sparse.csr_array,
    lowering: Array,
    fermi: tuple[Array, Array],
    mu: float,
    tolerance: float,
) -> tuple[Array, float]:
    """∫ dω f(ω) S(ω) − ⟨X†X⟩ in each state, where S is the spectrum of ⟨{X(t), X†}⟩, and its error.

    X is `lowering`, bosonic or fermionic and of definite charge, and `fermi` is from `fermi_sum`.
    The defect is linear in the state, and zero for a thermal one.
    """
    home, liouville = states[0].space, states[0].space.liouville
    after, before = np.unravel_index(abs(lowering).argmax(), lowering.shape)
    removed = liouville.fock.occupations[before] - liouville.fock.occupations[after]
    space = home.with_root(liouville.charges.of(removed))
    raising = sparse.csr_array(lowering.conj().T)
    both_sides = liouville.left(raising) + liouville.right(raising)
    superoperator = liouville.anticommutator(raising) if removed.sum() % 2 else both_sides
    sources = [home.transform(superoperator, state.vector, space) for state in states]
    z, weights = fermi

    def summed(model: Resolvent) -> Array:
        return 2 * (weights @ model(z + mu * removed.sum())).real[1:]

    probe, sources = space.embed(lowering.T), [space.embed(raising.toarray()), *sources]
    run = Lanczos(*both_ways(space, hamiltonian), probe, sources, space.processes)
    model = run.converged(lambda new, old: float(abs(summed(new) - summed(old)).max()), tolerance)
    commutator = lowering @ raising - raising @ lowering
    halves = [np.trace(commutator @ home.operator(state.vector)).real / 2 for state in states]
    return summed(model) + halves, model.error
