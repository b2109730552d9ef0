"""The traffic between the partitions of one hierarchy, and from it a projection for up to 64 ranks.

    python dmft_examples/benchmarks/partitions.py

This needs no MPI: each rank's part of the generator is built in turn, and what it reads from the others
is counted. The hierarchy is the automatic truncation's for two cold Kanamori orbitals, taken deeper, and
the space is that of G. The projected time of a product is the slowest rank's: its couplings at the speed
that one thread has here, plus its traffic on an assumed network, with no overlap between the two.
"""

import numba
import numpy as np
from kernel import seconds_of, two_orbitals

from triqs_heom.engines.hierarchy import Generator, Space
from triqs_heom.engines.hierarchy.generator import DistributedGenerator
from triqs_heom.runtime.processes import Processes

UNKNOWNS = 5e6
BANDWIDTH, LATENCY = 1e9, 5e-6  # assumed, for each rank: bytes per second, and seconds per message


def counted(hierarchy, hamiltonian, root, ranks):
    """Each rank's rows and couplings, and how many entries it reads from each other rank."""
    rows, couplings, wanted = [], [], []
    for rank in range(ranks):
        processes = Processes()
        processes.rank, processes.size = rank, ranks
        generator = DistributedGenerator(Space(hierarchy, root, processes), hamiltonian)
        rows.append(generator.space.size)
        couplings.append(generator.entries)
        wanted.append(generator.wanted)
    reads = [np.histogram(entries, np.cumsum([0, *rows]))[0] for entries in wanted]
    return np.array(rows), np.array(couplings), np.array(reads)


def main():
    hierarchy, hamiltonian = two_orbitals(UNKNOWNS)
    root = hierarchy.liouville.charges.of_mode[0]
    whole, threads = Generator(Space(hierarchy, root), hamiltonian), numba.get_num_threads()
    x, y = np.ones((2, whole.space.size), complex)
    numba.set_num_threads(1)
    serial = np.median([seconds_of(whole, x, y) for _ in range(15)])
    numba.set_num_threads(threads)
    print(f"{len(x)} unknowns, {whole.entries} couplings, {1e3 * serial:.0f} ms for a product on one thread")
    print("ranks | read per own entry, mean and most | busiest rank's MB | its partners | projected speed-up")
    for ranks in 2, 4, 8, 16, 32, 64:
        rows, couplings, reads = counted(hierarchy, hamiltonian, root, ranks)
        traffic = 16 * np.maximum(reads.sum(0), reads.sum(1))  # a link sends and receives at once
        partners = np.count_nonzero(reads + reads.T, axis=1)
        seconds = serial * couplings / whole.entries + traffic / BANDWIDTH + partners * LATENCY
        print(
            f"{ranks:5d} | {reads.sum() / rows.sum():.2f}, {(reads.sum(1) / rows).max():.2f} | "
            f"{traffic.max() / 1e6:.1f} | {partners[traffic.argmax()]} | {serial / seconds.max():.1f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
