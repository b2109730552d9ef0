"""Figure 4 and the three-impurity spectra."""

import numpy as np
from calculations import SMOOTH, Cache, W, at, current, effort, panels, spectrum
from matplotlib.figure import Figure


def _first_maximum(x: np.ndarray, y: np.ndarray) -> str:
    """Where an even function, given from 0 on, has its innermost maximum."""
    falling = np.flatnonzero(np.diff(y) < 0)
    if not len(falling):
        return f"rises up to {x[-1]:g}"
    return "a single peak" if falling[0] == 0 else f"split, with peaks at ±{x[falling[0]]:.2f}"


def two_impurities(cache: Cache) -> Figure:
    """The currents need twice as many baths as the spectra, and are given a looser accuracy."""
    figure, (whole, near, transport) = panels(3)
    model = {"T": 0.5, "U": [10, 10], "width": 10}
    voltages = np.array([0.5, 1.5, 2.5, 3.5, 4.5])
    for color, t in enumerate((0, 0.5, 1, 1.5, 1.75, 2, 2.5)):
        record = cache(spectrum, **model, t=t, accuracy=1e-2)
        A = record["A"][0]
        near.plot(W, A, label=f"t = {t} Δ")
        if t in (0, 2):
            whole.plot(W, A, f"C{color}")
        peaks = W[1:-1][(A[1:-1] > A[:-2]) & (A[1:-1] > A[2:])]
        print(
            f"t = {t}: A(ω) is {_first_maximum(W[W >= 0], A[W >= 0])}, πΔA(0) = {at(0, A):.3f}, maxima at "
            f"{peaks.round(1)} ({effort(record)})",
            flush=True,
        )
        records = [cache(current, **model, t=t, V=float(V), accuracy=0.05) for V in voltages]
        currents = np.array([record["I"] for record in records])
        slopes = np.diff(np.append(-currents[0], currents))  # the voltages are 1 apart
        middles = voltages - 0.5
        transport.plot(np.append(-middles[:0:-1], middles), np.append(slopes[:0:-1], slopes), "o-", ms=3)
        print(f"  dI/dV = {slopes.round(3)} is {_first_maximum(middles, slopes)} ({effort(records[0])})")
        transport.plot(0, 2 * record["conductance"], f"C{color}x")
        print(f"  at V = 0 the converged A(ω) gives {2 * record['conductance']:.3f}")
    whole.set(xlabel="ω / Δ", ylabel="πΔ A(ω)", xlim=(-15, 15), ylim=(0, None))
    near.set(xlabel="ω / Δ", xlim=(-3, 3), ylim=(0.05, 0.28))
    near.legend(fontsize=7, ncols=3)
    transport.set(xlabel="V / Δ", ylabel="dI/dV (e²/h)")
    return figure


def three_impurities(cache: Cache) -> Figure:
    """With `tier` set, the three share one hierarchy even if they are not coupled."""
    figure, (total, each) = panels(2)
    U, model = [np.pi, 3 * np.pi, 6 * np.pi], {"T": 0.75, "width": 50}
    cut = {"tier": 3, "n_pade": 3}
    together, apart = cache(spectrum, **model, U=U, **cut), cache(spectrum, **model, U=U, **SMOOTH)
    for i, u in enumerate(U):
        alone = cache(spectrum, **model, U=[u], **cut)["A"][0]
        print(
            f"impurity {i + 1}, t = 0, tier 3: πΔA is {abs(together['A'][i] - alone).max():.0e} from that of "
            f"one impurity, and {abs(alone - apart['A'][i]).max():.3f} from the converged one",
            flush=True,
        )
    joined = cache(spectrum, **model, U=U, t=-np.pi / 2, accuracy=0.05, n_poles=4, max_memory=1e9)
    for record, style, label in ((apart, "-", "t = 0"), (joined, "--", "t = −πΔ/2")):
        total.plot(W, record["A"].sum(axis=0), "k" + style, label=label)
        for i, A in enumerate(record["A"]):
            each.plot(W, A, f"C{i}{style}", label=f"impurity {i + 1}" if style == "-" else None)
        print(f"{label}: πΔA(0) = {[round(at(0, A), 3) for A in record['A']]} ({effort(record)})")
    for axes, name in ((total, "πΔ Σᵢ Aᵢ(ω)"), (each, "πΔ Aᵢ(ω)")):
        axes.set(xlabel="ω / Δ", ylabel=name, xlim=(-15, 15))
        axes.legend(fontsize=8)
    return figure
