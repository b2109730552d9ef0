"""The parts of the hierarchy, each against a slow and obvious way to the same thing."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from triqs_heom import bath
from triqs_heom.bath.modes import BathModes
from triqs_heom.engines.hierarchy import (
    Generator,
    Hierarchy,
    Space,
    both_at_once,
    labels,
    preconditioners,
    symmetry_of,
)
from triqs_heom.engines.hierarchy.gauss_seidel import DistributedGaussSeidel
from triqs_heom.engines.hierarchy.generator import DistributedGenerator
from triqs_heom.engines.sparse.cost import predict_size
from triqs_heom.engines.sparse.equations import RowOperators
from triqs_heom.engines.sparse.green import RowRun
from triqs_heom.engines.sparse.mean_field import _free_averages
from triqs_heom.engines.sparse.stationary import StationarySolver
from triqs_heom.model import Charges, FockSpace, LiouvilleSpace
from triqs_heom.model.exchanges import equivalent_modes
from triqs_heom.model.polynomial import add, normal_ordered, quadratic
from triqs_heom.runtime import threads
from triqs_heom.runtime.deadline import OutOfTime, time_limit

seeded = settings(derandomize=True, deadline=None, max_examples=25)


def density(i, j):
    return ((True, i), (False, i), (True, j), (False, j))


def kanamori(U=2.0, J=0.4):
    """Modes 0, 1 have spin up and 2, 3 spin down."""
    terms = {density(0, 2): U, density(1, 3): U, density(0, 3): U - 2 * J, density(1, 2): U - 2 * J}
    terms |= {density(0, 1): U - 3 * J, density(2, 3): U - 3 * J}
    for a, b in (0, 1), (1, 0):
        terms[(True, a), (False, a + 2), (True, b + 2), (False, b)] = -J
        terms[(True, a), (True, a + 2), (False, b + 2), (False, b)] = J
    return terms


def impurity(interaction, levels, groups, n_pade=2):
    fock, hamiltonian = FockSpace(len(levels)), add(interaction, quadratic(np.asarray(levels)))
    liouville = LiouvilleSpace(fock, Charges.find(len(levels), [hamiltonian], groups))
    baths = []
    for group in groups:
        gamma = np.array([[0.4, 0.1j], [-0.1j, 0.3]])[: len(group), : len(group)]
        baths.append(BathModes.diagonal(group, bath.pade(bath.from_lorentzian(gamma, 1.5, 2.0, 0.2), n_pade)))
    return liouville, fock.matrix(hamiltonian), fock.matrix(interaction), baths


def filtered(liouville, baths, budget):
    """With pair averages that are Hermitian, as those of a state are, but otherwise arbitrary."""
    baths = [b.balanced(0.0, 1.0) for b in baths]
    random = np.random.default_rng(1)
    pairs = [0.1 * random.normal(size=(*b.energy.shape, 2)) @ [1, 1j] for b in baths]
    pairs = [p + p.conj().T for p in pairs]
    return Hierarchy(liouville, baths, [1 + np.arange(len(b.energy)) for b in baths], budget, pairs)


@seeded
@given(st.lists(st.integers(1, 5), min_size=1, max_size=8), st.integers(1, 12))
def test_labels_are_numbered_without_gap_or_repeat(costs, budget):
    costs = np.sort(costs)
    counts = labels.count_table(costs, budget).astype(int)
    every = [x for n in range(len(costs) + 1) for x in combinations(range(len(costs)), n)]
    kept = [x for x in every if costs[list(x)].sum() <= budget]
    kept.sort(key=lambda label: [j in label for j in range(len(costs))])
    assert counts[0, -1] == len(kept)
    found = np.zeros(len(costs) + 1, np.int64)
    for rank, label in enumerate(kept):
        assert labels.rank_of(np.array(label, int), costs, counts) == rank
        tier, _ = labels.unrank(rank, costs, counts, found)
        assert tuple(found[:tier]) == label


@seeded
@given(st.lists(st.tuples(st.booleans(), st.integers(0, 2)), max_size=6))
def test_normal_ordering_keeps_the_operator(monomial):
    fock, operator = FockSpace(3), {tuple(monomial): 1.5j}
    assert (fock.matrix(operator) != fock.matrix(normal_ordered(operator))).nnz == 0


def test_kanamori_conserves_both_spins_and_an_orbital_parity():
    assert Charges.find(4, [kanamori()], []).moduli.tolist() == [0, 0, 2]
    assert Charges.find(4, [kanamori()], [(0, 1)]).moduli.tolist() == [0, 0]
    assert Charges.find(4, [kanamori()], [(0, 1, 2, 3)]).moduli.tolist() == [0]


@pytest.mark.parametrize(
    ("levels", "firsts"),
    [([0, 0, 0, 0], [0, 0, 0, 0]), ([0, 1, 0, 1], [0, 1, 0, 1]), ([0, 0, 0, 1e-6], [0, 1, 2, 3])],
)
def test_equivalent_modes(levels, firsts):
    found = equivalent_modes([add(kanamori(), quadratic(np.diag(levels)))], np.zeros((1, 4, 4)))
    assert [first for first, _ in found] == firsts
    assert [permutation[first] for first, permutation in found] == [0, 1, 2, 3]


@pytest.mark.parametrize("mode", [None, 1])
def test_the_transposed_generator_is_the_transpose(mode):
    levels = np.kron(np.eye(2), [[-1, 0.2j], [-0.2j, -0.5]])
    liouville, hamiltonian, _, baths = impurity(kanamori(), levels, [(0, 1), (2, 3)], n_pade=1)
    space = Space(filtered(liouville, baths, 5), None if mode is None else liouville.charges.of_mode[mode])
    x, y = np.random.default_rng(0).normal(size=(2, space.size, 2)) @ [1, 1j]
    forth, back = Generator(space, hamiltonian), Generator(space, hamiltonian, transposed=(True,))
    assert y @ forth(x) == pytest.approx(back(y) @ x, rel=1e-11)
    both_at_once(space, hamiltonian)(x, y, *(at_once := np.empty((2, space.size), complex)))
    assert at_once == pytest.approx(np.array([forth(x), back(y)]), abs=1e-11)


def test_the_generator_is_the_equation_as_it_is_written():
    levels = [[-1, 0.2j], [-0.2j, -0.5]]
    liouville, hamiltonian, _, baths = impurity({density(0, 1): 2.0}, levels, [(0, 1)], n_pade=1)
    h, H = filtered(liouville, baths, 6), hamiltonian.toarray()
    space, place = Space(h), np.argsort(h.indices(0))
    E, A, C, P = (x[place] for x in h.terms[0])
    E, P, indices = E[:, place], P[:, place], range(len(place))
    x = np.random.default_rng(0).normal(size=(space.size, 2)) @ [1, 1j]
    y = Generator(space, hamiltonian)(x)

    def rho(*J):
        if len(set(J)) < len(J) or h.costs[list(J)].sum() > h.budget:
            return 0 * H
        return (-1) ** sum(a > b for a, b in combinations(J, 2)) * space.operator(x, *sorted(J))

    def applied(coefficients, sigma, *J):
        ladder, X = liouville.fock.creator if sigma > 0 else liouville.fock.annihilator, rho(*J)
        sides = [(ladder(mu) @ X, (-1) ** len(J) * X @ ladder(mu)) for mu in (0, 1)]
        return np.tensordot(coefficients, sides, 2)

    for J in (), (2,), (0, 3), (1, 4), (0, 1, 2), (0, 1, 2, 3):
        change = H @ rho(*J) - rho(*J) @ H + sum(applied(A[k], -h.sigma[k], *J, k) for k in indices)
        for r, j in enumerate(J):
            change += sum(E[j, k] * rho(*J[:r], k, *J[r + 1 :]) for k in indices)
            change += (-1) ** (len(J) - 1 - r) * applied(C[j], h.sigma[j], *J[:r], *J[r + 1 :])
        for (r, j), (s, k) in combinations(enumerate(J), 2):
            change += (-1) ** (s - r) * P[j, k] * rho(*(i for i in J if i not in (j, k)))
        assert change.any() and space.operator(y, *J) == pytest.approx(change, abs=1e-12)


def test_the_distributed_sweeps_on_one_process_are_the_plain_ones():
    liouville, hamiltonian, _, baths = impurity({density(0, 1): 2.0}, np.diag([-0.7, -0.4]), [(0,), (1,)])
    space = Space(filtered(liouville, baths, 6))
    x, plain, spread = np.random.default_rng(0).normal(size=(3, space.size, 2)) @ [1, 1j]
    generator = DistributedGenerator(space, hamiltonian)
    assert generator(x) == pytest.approx(Generator(space, hamiltonian)(x))
    preconditioners(space, hamiltonian)(np.ones_like(x), np.negative)(x, plain)
    DistributedGaussSeidel(generator, np.ones_like(x), np.negative)(x, spread)
    assert spread == pytest.approx(plain)


def test_a_large_hierarchy_heeds_the_deadline(monkeypatch):
    liouville, hamiltonian, _, baths = impurity(kanamori(), -2 * np.eye(4), [(i,) for i in range(4)])
    space = Space(filtered(liouville, baths, 4))
    whole = Generator(space, hamiltonian)
    monkeypatch.setattr(threads, "ROUND", 1000)
    in_pieces = Generator(Space(space.hierarchy), hamiltonian)
    assert all(map(np.array_equal, whole.matrix, in_pieces.matrix))
    for build in (
        lambda: Space(space.hierarchy, symmetry=space.symmetry),
        lambda: Generator(space, hamiltonian),
    ):
        with time_limit(-1), pytest.raises(OutOfTime):
            build()


SPINS, ORBITALS = (2, 3, 0, 1), (1, 0, 3, 2)


@pytest.mark.parametrize(
    ("groups", "hopping", "order"),
    [([(0,), (1,), (2,), (3,)], 0.0, 8), ([(0,), (1,), (2,), (3,)], 0.3, 8), ([(0, 1), (2, 3)], 0.3, 4)],
)
@pytest.mark.parametrize("with_pairs", [False, True])
def test_a_folded_state_is_the_whole_one(groups, hopping, order, with_pairs):
    levels = np.kron(np.eye(2), [[-1.3, hopping], [hopping, -1.3]])
    liouville, hamiltonian, _, baths = impurity(kanamori(), levels, groups, n_pade=1)
    baths = [b.balanced(0.0, 1.0) for b in baths]
    costs, pairs = [np.minimum(1 + np.arange(len(b.energy)), 2) for b in baths], None
    for budget in (4, 5)[: 1 + with_pairs]:
        hierarchy = Hierarchy(liouville, baths, costs, budget, pairs)
        space = Space(hierarchy, symmetry=symmetry_of(hierarchy, [SPINS, ORBITALS], hermitian=True))
        folded, whole = (
            StationarySolver(hamiltonian, 0.4).state(s, 1e-11) for s in (space, Space(hierarchy))
        )
        pairs = folded.space.pair_averages(folded.vector)
    assert space.symmetry.order == order
    assert space.unknowns == whole.space.size > 0.7 * order * space.size
    assert abs(folded.unfolded().vector - whole.vector).max() < 1e-9
    assert np.allclose(pairs, whole.space.pair_averages(whole.vector), rtol=0, atol=1e-9)


def test_a_symmetry_that_the_hierarchy_lacks_is_not_used():
    def order(hierarchy):
        return symmetry_of(hierarchy, [(1, 0)], hermitian=True).order

    liouville, _, _, baths = impurity({density(0, 1): 2.0}, -0.7 * np.eye(2), [(0,), (1,)])
    costs, pairs = [np.array([1, 2, 2])] * 2, np.diag([0.1, 0.2, 0.3])
    assert order(Hierarchy(liouville, baths, costs, 4, [pairs, pairs])) == 4
    assert order(Hierarchy(liouville, baths, costs, 4, [pairs, 1.001 * pairs])) == 2
    assert order(Hierarchy(liouville, baths, costs, 4, [1j * pairs] * 2)) == 2
    assert order(Hierarchy(liouville, baths, [costs[0], costs[0] + 1], 4)) == 2
    assert order(Hierarchy(liouville, baths[:1], costs[:1], 4)) == 2
    colder = replace(baths[1], lesser=1.001 * baths[1].lesser)
    assert order(Hierarchy(liouville, [baths[0], colder], costs, 4)) == 2


def test_a_continued_krylov_run_is_a_fresh_one():
    liouville, H, h_int, baths = impurity({density(0, 1): 2.0}, np.diag([-0.7, -0.4]), [(0,), (1,)])
    state, w = StationarySolver(H, 0.4).state(Space(filtered(liouville, baths, 7)), 1e-9), np.arange(-3, 4)
    kept, fresh = (RowRun.of(state, H, RowOperators.of(liouville, h_int, 0)) for _ in range(2))
    short = kept.converged(np.array([3j]), 1e-3).resolvent
    continued, anew = (run.converged(w + 0j, 1e-6).resolvent for run in (kept, fresh))
    assert len(short.diagonal) < len(continued.diagonal)
    assert np.array_equal(continued(w), anew(w))


def test_balancing_and_pair_averages_leave_the_whole_hierarchy_unchanged():
    liouville, hamiltonian, interaction, baths = impurity(
        {density(0, 1): 2.0}, np.diag([-0.7, -0.4]), [(0,), (1,)], 1
    )
    z, results = np.array([0.3 + 0.2j, 1j]), []
    for hierarchy in Hierarchy(liouville, baths, [np.ones(2, int)] * 2, 8), filtered(liouville, baths, 12):
        state = StationarySolver(hamiltonian, 0.4).state(Space(hierarchy), 1e-11)
        row = RowRun.of(state, hamiltonian, RowOperators.of(liouville, interaction, 0)).converged(z, 1e-10)
        pairs = state.space.pair_averages(state.vector)[0]
        coupling = hierarchy.baths[0].coupling[0]
        results.append(
            [*state.density_matrix.diagonal(), *row.resolvent(z).ravel(), coupling @ pairs @ coupling.conj()]
        )
    assert results[1] == pytest.approx(results[0], abs=1e-8)


def test_without_interaction_the_pairs_are_those_of_lyapunovs_equation():
    levels = np.array([[-0.7, 0.2j, 0], [-0.2j, 0.3, 0.1], [0, 0.1, -0.1]])
    liouville, hamiltonian, _, baths = impurity({}, levels, [(0, 1), (2,)], 1)
    space = Space(Hierarchy(liouville, baths, [np.ones(len(bath.energy), int) for bath in baths], 2))
    state, averages = StationarySolver(hamiltonian, 0.4).state(space, 1e-11), _free_averages(levels, baths, 1)
    first, second = space.pair_averages(state.vector)
    assert -averages[3 : 3 + len(first), 3 : 3 + len(first)] == pytest.approx(first, abs=1e-7)
    assert -averages[-len(second) :, -len(second) :] == pytest.approx(second, abs=1e-7)


def test_the_size_is_predicted():
    liouville, hamiltonian, _, baths = impurity(kanamori(), -2 * np.eye(4), [(i,) for i in range(4)])
    hierarchy = filtered(liouville, baths, 7)
    space, predicted = Space(hierarchy), predict_size(hierarchy, 1.0)
    assert predicted.unknowns == pytest.approx(space.size, rel=0.1)
    assert predicted.entries == pytest.approx(Generator(space, hamiltonian).entries, rel=0.2)


def test_prefetching_does_not_change_a_bit(monkeypatch):
    liouville, hamiltonian, _, baths = impurity(kanamori(), -2 * np.eye(4), [(i,) for i in range(4)])
    space, results = Space(filtered(liouville, baths, 4)), []
    for limit in np.inf, 0:
        monkeypatch.setattr("triqs_heom.engines.hierarchy.generator.CACHED", limit)
        state = StationarySolver(hamiltonian, 0.4).state(space, 1e-8).vector
        results.append([state, Generator(space, hamiltonian)(state)])
    assert np.array_equal(*results)


def test_threads_do_not_change_a_bit(monkeypatch):
    liouville, hamiltonian, _, baths = impurity(kanamori(), -2 * np.eye(4), [(i,) for i in range(4)])
    for name, work in ("LEAST_WORK", 100), ("_PIECE", 100), ("ROUND", 5000):
        monkeypatch.setattr(threads, name, work)
    vectors = []
    for count in 1, 3:
        monkeypatch.setattr(threads, "n_threads", lambda count=count: count)
        vectors.append(
            StationarySolver(hamiltonian, 0.4).state(Space(filtered(liouville, baths, 4)), 1e-8).vector
        )
    assert np.array_equal(*vectors)
