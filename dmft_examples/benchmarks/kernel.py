"""The product with the generator on one thread and on two, against the machine's memory bandwidth.

    python dmft_examples/benchmarks/kernel.py

The bandwidth is that of a = b + 3c on 400 MB arrays, in the same threads. The product's traffic counts
the matrix, one reading of x and one writing of y, so repeated readings of x count against it.
"""

import time

import numba
import numpy as np

from triqs_heom import bath
from triqs_heom.atom import Charges, FockSpace, LiouvilleSpace
from triqs_heom.hierarchy import BathModes, Generator, Hierarchy, Space
from triqs_heom.hierarchy.threads import in_parallel


@numba.njit(nogil=True)
def triad(lo, hi, a, b, c):
    for i in range(np.uint64(lo), np.uint64(hi)):
        a[i] = b[i] + 3 * c[i]


def best_time(function):
    times = []
    for _ in range(15):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def table_s2_at_tier_5():
    hamiltonian = {((True, i), (False, i)): -5 for i in (0, 1)} | {
        ((True, 0), (False, 0), (True, 1), (False, 1)): 15
    }
    fock = FockSpace(2)
    terms = bath.pade(bath.from_lorentzian(np.eye(1), 10, 1 / 0.075), 12)
    baths = [BathModes.diagonal((i,), terms) for i in (0, 1)]
    liouville = LiouvilleSpace(fock, Charges.find(2, [hamiltonian], []))
    return Generator(Space(Hierarchy(liouville, baths, [np.ones(13, int)] * 2, 5)), fock.matrix(hamiltonian))


def main():
    generator = table_s2_at_tier_5()
    x, y = np.ones((2, generator.space.size), complex)
    start, _, _, *others = generator.matrix  # the rows' ends are the next ones' starts
    traffic = sum(array.nbytes for array in (start, *others, x, y))
    a, b, c = np.ones((3, 50_000_000))
    print(f"{len(x)} unknowns, {generator.entries} couplings")
    seconds = {}
    for threads in 1, 2:
        numba.set_num_threads(threads)
        seconds[threads] = best_time(lambda: generator(x, y))
        bandwidth = 3 * a.nbytes / best_time(lambda: in_parallel(triad, 0, len(a), len(a), a, b, c))
        rate = traffic / seconds[threads]
        print(
            f"{threads} thread(s): {1e3 * seconds[threads]:.1f} ms, {rate / 1e9:.1f} GB/s, "
            f"{rate / bandwidth:.0%} of {bandwidth / 1e9:.1f} GB/s"
        )
    print(f"Two threads are {seconds[1] / seconds[2]:.2f} times faster than one")


if __name__ == "__main__":
    main()
