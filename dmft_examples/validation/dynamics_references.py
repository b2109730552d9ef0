"""Make the numbers of other solvers that the tests of transport, evolution and susceptibility quote.

python dmft_examples/validation/dynamics_references.py qutip    (needs QuTiP 5)
python dmft_examples/validation/dynamics_references.py cthyb    (needs triqs_cthyb)
"""

import sys

import numpy as np

T, U, LEVEL, WIDTH, N_PADE, TIER = 0.8, 3.0, -1.0, 6.0, 1, 3
LEADS = {"L": (0.3, 0.9), "R": (0.5, -0.6)}  # gamma and mu
TIMES = [0.0, 0.5, 1.0, 2.0]


def qutip_references():
    """The plain cut with Padé poles: a biased stationary state, and three evolutions."""
    import qutip
    from qutip.solver.heom import HEOMSolver, LorentzianPadeBath

    modes = up, down = [qutip.fdestroy(2, i) for i in range(2)]
    n_up, n_down, flip = up.dag() * up, down.dag() * down, up.dag() * down + down.dag() * up
    static = LEVEL * (n_up + n_down) + U * n_up * n_down
    driven = qutip.QobjEvo([static, [n_up, lambda t: 1.5 * np.sin(2 * t)], [flip, lambda t: 0.7 * np.cos(t)]])

    def hierarchy(hamiltonian, raised=0.0):
        baths = [
            LorentzianPadeBath(mode, 2 * gamma, WIDTH, mu + raised * (name == "L"), T, N_PADE, tag=name)
            for name, (gamma, mu) in LEADS.items()
            for mode in modes
        ]
        options = {"store_ados": True, "atol": 1e-12, "rtol": 1e-10, "nsteps": 10**6, "progress_bar": False}
        return HEOMSolver(hamiltonian, baths, TIER, options=options)

    def observed(state):
        """⟨n↑⟩, ⟨n↑ n↓⟩, the spin flip, and the current that enters from each lead."""
        currents = dict.fromkeys(LEADS, 0.0)
        for label in state.filter(level=1):
            (exponent,) = state.exps(label)
            sign, op = (1, exponent.Q) if exponent.type.name == "+" else (-1, exponent.Q.dag())
            currents[exponent.tag] += (1j * sign * (op * state.extract(label)).tr()).real
        local = [(op * state.rho).tr().real for op in (n_up, n_up * n_down, flip)]
        return [round(float(x), 9) for x in (*local, *currents.values())]

    _, stationary = hierarchy(static).steady_state()
    print("stationary", observed(stationary))
    for name, solver, start in (
        ("driven", hierarchy(driven), stationary),
        ("voltage step", hierarchy(static, raised=1.2), stationary),
        ("factorised", hierarchy(static), n_up * (1 - n_down)),
    ):
        print(name, *(observed(state) for state in solver.run(start, TIMES).ado_states[1:]), sep="\n  ")


def cthyb_references(chains=8, cycles=25_000):
    """⟨O(τ) O⟩ of moment and charge, averaged over five equal parts of [0, β/2] and their mirror images."""
    from triqs.gf import SemiCircular, inverse, iOmega_n
    from triqs.operators import n
    from triqs_cthyb import Solver

    up, down = n("up", 0), n("down", 0)
    for name, op in (("moment", up - down), ("charge", up + down)):
        samples = []
        for seed in range(chains):
            S = Solver(beta=10, gf_struct=[("up", 1), ("down", 1)], n_iw=200, n_tau=1001)
            for _, g0 in S.G0_iw:
                g0 << inverse(iOmega_n + 0.6 - 0.25 * SemiCircular(1.0))
            S.solve(
                h_int=3 * up * down,
                measure_O_tau=(op, op),
                n_cycles=cycles,
                length_cycle=20,
                n_warmup_cycles=1000,
                move_double=False,
                random_seed=1234 + 567 * seed,
                verbosity=0,
            )
            values = S.O_tau.data.real
            samples.append((values + values[::-1])[1:501].reshape(5, -1).mean(axis=1) / 2)
        error = np.std(samples, axis=0, ddof=1) / np.sqrt(chains)
        print(name, np.mean(samples, axis=0).round(5).tolist(), "±", error.round(5).tolist())


if __name__ == "__main__":
    if sys.argv[1:] not in (["qutip"], ["cthyb"]):
        sys.exit(__doc__)
    qutip_references() if sys.argv[1] == "qutip" else cthyb_references()
