"""Script: run the job in the working directory with the CT-HYB code that the argument names."""

import sys
import time
from collections.abc import Callable
from typing import Any

import h5py
import numpy as np

WARM_UP = 300  # measurement intervals
FEW, PILOT = 10, 4000  # measurements of the runs that time the start-up and the sampling

# From a chain's index, its number of measurements and their interval to its averages and its mean "order".
MarkovChain = Callable[[int, int, int], dict[str, Any]]


def alps_chain(job: dict[str, Any]) -> MarkovChain:
    from pyalps import cthyb

    _, flavours, n_tau = job["Delta_tau"].shape
    np.savetxt("u.dat", job["U"])
    np.savetxt("mu.dat", -job["levels"])

    def chain(index: int, measurements: int, interval: int) -> dict[str, Any]:
        table = np.column_stack([np.arange(n_tau), job["Delta_tau"][index].T])
        np.savetxt("delta.dat", table, fmt=["%d"] + ["%.16e"] * flavours)
        parameters = {
            "BASENAME": "chain",
            "BETA": float(job["beta"]),
            "DELTA": "delta.dat",
            "MU_VECTOR": "mu.dat",
            "U_MATRIX": "u.dat",
            "N_ORBITALS": flavours,
            "N_TAU": n_tau - 1,
            "N_MATSUBARA": int(job["n_measured"]),
            "SEED": int(job["seeds"][index]),
            "SWEEPS": measurements,
            "N_MEAS": interval,
            "THERMALIZATION": WARM_UP,
            "MAX_TIME": 100_000_000,
            "SPINFLIP": int(job["spin_flip"]),
            "GLOBALFLIP": int(job["global_flip"]),
            "MEASURE_freq": 1,
            "MEASURE_nn": 1,
            "MEASURE_time": 0,  # its covariance matrix takes longer than a short chain
            "TEXT_OUTPUT": 0,
        }
        cthyb.solve(parameters)
        with h5py.File("chain.out.h5") as file:
            results, every = file["simulation/results"], range(flavours)
            mean = {name: x["mean/value"][()] for name, x in results.items() if "mean/value" in x}
        nn = [[f"density_{a}" if a == b else f"nn_{max(a, b)}_{min(a, b)}" for b in every] for a in every]
        return {
            "G": [mean[f"gw_re_{a}"] + 1j * mean[f"gw_im_{a}"] for a in every],
            "F": [mean[f"fw_re_{a}"] + 1j * mean[f"fw_im_{a}"] for a in every],
            "nn": [[mean[name] for name in row] for row in nn],
            "order": sum(mean[f"order_{a}"] for a in every),
        }

    return chain


def triqs_chain(job: dict[str, Any]) -> MarkovChain:
    from triqs.atom_diag import trace_rho_op
    from triqs.operators import Operator, n
    from triqs_cthyb import Solver

    beta, count = float(job["beta"]), int(job["n_measured"])
    _, flavours, n_tau = job["Delta_tau"].shape
    names = [f"f{a}" for a in range(flavours)]
    number = [n(name, 0) for name in names]
    h_loc0 = sum((float(level) * op for level, op in zip(job["levels"], number, strict=True)), Operator())
    pairs = [(a, b) for a in range(flavours) for b in range(a)]
    h_int = sum((float(job["U"][a, b]) * number[a] * number[b] for a, b in pairs), Operator())
    spin_flip = {(names[a], 0): (names[a ^ 1], 0) for a in range(flavours)}

    # G(τ) comes as averages over bins, the first and the last of half the width.
    edges = np.clip((np.arange(n_tau + 1) - 0.5) * beta / (n_tau - 1), 0, beta)
    iw = 1j * np.pi * (2 * np.arange(count) + 1) / beta
    transform = np.diff(np.exp(np.outer(edges, iw)), axis=0) / iw

    def chain(index: int, measurements: int, interval: int) -> dict[str, Any]:
        solver = Solver(beta, [(name, 1) for name in names], n_iw=count, n_tau=n_tau, delta_interface=True)
        for name, bath in zip(names, job["Delta_tau"][index], strict=True):
            solver.Delta_tau[name].data[:, 0, 0] = bath
        solver.solve(
            h_int=h_int,
            h_loc0=h_loc0,
            n_cycles=measurements,
            length_cycle=interval,
            n_warmup_cycles=WARM_UP,
            random_seed=2 * int(job["seeds"][index]) % 2**31,  # it ignores the last bit
            move_double=False,
            move_global={"spin flip": spin_flip},
            move_global_prob=0.05,
            measure_density_matrix=True,
            use_norm_as_weight=True,
            perform_post_proc=False,
            verbosity=0,
        )
        rho, atom = solver.density_matrix, solver.h_loc_diagonalization
        return {
            "G": [solver.G_tau[name].data[:, 0, 0].real @ transform for name in names],
            "nn": [[np.real(trace_rho_op(rho, a * b, atom)) for b in number] for a in number],
            "order": solver.average_order,
        }

    return chain


def main(peer: str) -> None:
    job = dict(np.load("job.npz"))
    chain, updates_per_order = (alps_chain(job), 10) if peer == "pyalps" else (triqs_chain(job), 4)

    def timed(index: int, measurements: int, interval: int) -> tuple[dict[str, Any], float]:
        start = time.process_time()
        return chain(index, measurements, interval), time.process_time() - start

    interval = int(job["interval"])
    if not interval:
        interval = int(max(10 * len(job["levels"]), updates_per_order * chain(0, 100, 50)["order"]))
    start_up = timed(0, FEW, interval)[1]  # warm-up, and writing the chain's output
    measurements = int(job["measurements"])
    if not measurements:
        pilot = timed(0, PILOT, interval)[1]
        measurements = max(1000, int(PILOT * job["seconds"] / max(pilot - start_up, pilot / 4)))
    results, seconds = zip(*(timed(i, measurements, interval) for i in range(len(job["seeds"]))), strict=True)
    # One long chain would pay for its start only once, and so would be the peer's best setting.
    core_seconds = seconds[0] + sum(max(each - start_up, 0) for each in seconds[1:])
    stacked: dict[str, Any] = {name: np.array([result[name] for result in results]) for name in results[0]}
    np.savez("chains.npz", interval=interval, core_seconds=core_seconds, **stacked)


if __name__ == "__main__":
    main(sys.argv[1])
