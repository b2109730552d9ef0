"""The sparse generator against the machine's memory bandwidth, and the train against its matrix products.

    python dmft_examples/benchmarks/kernel.py

The bandwidth is that of a = b + 3c on 400 MB arrays, in the same threads. The product's traffic counts
the matrix, one reading of x and one writing of y, so repeated readings of x count against it. One thread and
two take turns, and medians are given, since other users of the memory change its speed from second to second.

The train's rate counts the operations that its blocks need, without padding, in all products of a solve.
Its peer is BLAS on single-precision complex matrices of 500 rows, on one thread.
"""

import time
from itertools import count, product
from unittest.mock import patch

import numba
import numpy as np
from orbitals import CASES, equal, solved

from triqs_heom import bath
from triqs_heom.bath.modes import BathModes
from triqs_heom.engines.hierarchy import Generator, Hierarchy, Space
from triqs_heom.engines.sparse.cost import predict_size
from triqs_heom.engines.train import sweeps
from triqs_heom.engines.train.kernels import ABSENT
from triqs_heom.impurity.green import GreensFunction
from triqs_heom.model import Charges, FockSpace, LiouvilleSpace
from triqs_heom.runtime.threads import at_most_threads, in_parallel, one_blas_thread

ROUNDS = 80


@numba.njit(nogil=True)
def triad(lo, hi, a, b, c):
    for i in range(np.uint64(lo), np.uint64(hi)):
        a[i] = b[i] + 3 * c[i]


def seconds_of(function, *arguments):
    """Processor time on one thread, which other jobs do not inflate; on more, the time on the clock."""
    clock = time.process_time if numba.get_num_threads() == 1 else time.perf_counter
    start = clock()
    function(*arguments)
    return clock() - start


def two_orbitals(unknowns):
    """The automatic truncation of a cold Kanamori impurity, taken deeper; and its Hamiltonian."""
    S, h_int = equal(True, 2, 2.0, 0.4, 10.0, -2.0).posed()
    with patch.object(GreensFunction, "solution", autospec=True, side_effect=GreensFunction.solution) as last:
        S.solve(h_int, accuracy=0.05, engine="sparse", verbosity=0)
    state = last.call_args.args[1].best.state
    shallow, pairs = state.hierarchy, state.pair_averages()
    for budget in count(shallow.budget):
        costs = [np.minimum(costs, budget // 2) for costs in state.closure.costs]
        hierarchy = Hierarchy(shallow.liouville, shallow.baths, costs, budget, pairs)
        if predict_size(hierarchy).unknowns > unknowns:
            return hierarchy, state.equations.hamiltonian


def table_s2_at_tier_5():
    hamiltonian = {((True, i), (False, i)): -5 for i in (0, 1)} | {
        ((True, 0), (False, 0), (True, 1), (False, 1)): 15
    }
    fock = FockSpace(2)
    terms = bath.pade(bath.from_lorentzian(np.eye(1), 10, 1 / 0.075), 12)
    baths = [BathModes.diagonal((i,), terms) for i in (0, 1)]
    liouville = LiouvilleSpace(fock, Charges.find(2, [hamiltonian], []))
    return Generator(Space(Hierarchy(liouville, baths, [np.ones(13, int)] * 2, 5)), fock.matrix(hamiltonian))


def measure(title, generator):
    x, y = np.ones((2, generator.space.size), complex)
    start, _, *others, _, diagonal = generator.matrix  # a product does not read where the triangles meet
    traffic = sum(array.nbytes for array in (start, *others, diagonal, x, y))
    a, b, c = np.ones((3, 50_000_000))
    times = np.empty((ROUNDS, 2, 2))
    for turn, threads in product(range(ROUNDS), (1, 2)):
        numba.set_num_threads(threads)
        times[turn, threads - 1, 0] = seconds_of(generator, x, y)
        times[turn, threads - 1, 1] = seconds_of(in_parallel, triad, 0, len(a), len(a), a, b, c)
    print(f"{title}: {len(x)} unknowns, {generator.entries} couplings")
    for threads, (seconds, streaming) in enumerate(np.median(times, axis=0), 1):
        rate, bandwidth = traffic / seconds, 3 * a.nbytes / streaming
        print(
            f"  {threads} thread(s): {1e3 * seconds:.1f} ms, {rate / 1e9:.1f} GB/s, "
            f"{rate / bandwidth:.0%} of {bandwidth / 1e9:.1f} GB/s"
        )
    low, middle, high = np.percentile(times[:, 0, 0] / times[:, 1, 0], [25, 50, 75])
    print(f"  two threads are {middle:.2f} times faster than one (quartiles {low:.2f} and {high:.2f})")


def operations(terms, _, factors, sources, sectors, rows, *others):
    """Of one `apply_terms`, whose arguments these are."""
    (x_columns, y_columns), depths = others[3:5], np.diff(sectors)
    back, shift, of, n_of, to, n_to, local, front = terms.T[:, :, None]
    b = np.arange(len(rows))
    a = sources[shift, b]
    x, y = x_columns[rows[a, of, 0]], y_columns[rows[b, to, 0]]
    exists = (a != ABSENT) & (x[..., 0] != ABSENT) & (y[..., 0] != ABSENT)
    inner = (front != ABSENT) * n_of * x[..., 2] + (local != ABSENT) * n_of * n_to
    return 8 * (exists * depths[a] * y[..., 2] * (inner + (back != ABSENT) * n_to * depths[b])).sum()


def measure_train(title, impurity):
    totals, usual = np.zeros(2), sweeps.propagated

    def propagated(apply, *arguments):
        each = operations(*apply.args[0].args)

        def timed(x, y):
            start = time.thread_time()
            apply(x, y)
            totals[:] += each, time.thread_time() - start

        return usual(timed, *arguments)

    with patch.object(sweeps, "propagated", propagated), at_most_threads(1):
        seconds = solved(impurity, accuracy=0.03, engine="train", verbosity=0)[1]
    matrix = np.ones((500, 500), np.complex64)
    with one_blas_thread():
        peak = 8 * 500**3 / np.median([seconds_of(np.matmul, matrix, matrix) for _ in range(ROUNDS)])
    rate = totals[0] / totals[1]
    print(
        f"{title}: {rate / 1e9:.0f} GFlop/s, {rate / peak:.0%} of {peak / 1e9:.0f} GFlop/s, "
        f"in {totals[1] / seconds:.0%} of the solve's time"
    )


def main():
    measure("Table S2 at tier 5", table_s2_at_tier_5())
    hierarchy, hamiltonian = two_orbitals(8e5)
    space = Space(hierarchy, hierarchy.liouville.charges.of_mode[0])
    measure("G of two Kanamori orbitals", Generator(space, hamiltonian))
    numba.set_num_threads(1)
    solved(equal(False, 1, 1.0, 0.0, 2.0, -0.3), accuracy=0.1, engine="train", verbosity=0)  # compiles
    for name in "three_density", "three_kanamori":
        measure_train(f"The train of {name}", CASES[name][0])


if __name__ == "__main__":
    main()
