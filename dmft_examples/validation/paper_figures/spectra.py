"""Spectra of one impurity: Figures 1 and 2, and their supplements."""

from typing import Any

import numpy as np
from calculations import ASYMMETRIC, N_TAU, SMOOTH, Cache, W, at, effort, panels, solved, spectrum
from diagonalization import with_fitted_bath
from matplotlib.figure import Figure

from triqs_heom.gf import MeshReFreq
from triqs_heom.operators import c
from triqs_heom.peers import DensityImpurity, Estimate, available_peers, solve_cthyb
from triqs_heom.peers.montecarlo import to_imaginary_time

_AXES = {"xlabel": "ω / Δ", "ylabel": "πΔ A(ω)"}
_FIGURE_2 = {"T": 0.2, "width": 50}
_BATCHES = {0.5: 1, 1: 1, 3: 4, 6: 18}  # for each U/πΔ, enough for a noise below 0.5% in G(β/2)


def both_routes(**model: Any) -> dict[str, Any]:
    S, mesh = solved(**model), MeshReFreq(-20, 20, 401)
    by_time = S.retarded(c("up", 0), mesh=mesh, route="time").data
    return {"time": -by_time.imag, "frequency": -S.evaluate(mesh)["up"].data[:, 0, 0].imag}


def _binned(G_tau: np.ndarray) -> np.ndarray:
    """Averages over tenths of β, which drop the part of the Monte Carlo noise that oscillates."""
    return ((G_tau[..., 1:] + G_tau[..., :-1]) / 2).reshape(*G_tau.shape[:-1], 10, -1).mean(axis=-1)


def monte_carlo(T: float, U: float, width: float, seed: int) -> dict[str, Any]:
    """One batch of chains. Spin flips are rare beside a local moment, so measurements are far apart."""
    iw = 1j * np.pi * T * (2 * np.arange(8192) + 1)
    impurity = DensityImpurity.hubbard(1 / T, U, U / 2, width / (iw + 1j * width))
    measurements = 50_000 if U > 5 else 15_000  # G(β/2) is small only beside a local moment
    peer = solve_cthyb(impurity, seed=seed, measurements=measurements, interval=200, n_measured=40)
    samples = peer.G_tau(N_TAU).samples.mean(axis=1)
    return {"G_tau": _binned((samples + samples[:, ::-1]) / 2)}  # by particle-hole symmetry


def sampled(cache: Cache, u: float) -> Estimate:
    """The binned G(τ) of CT-HYB for U = u πΔ."""
    batches = [cache(monte_carlo, **_FIGURE_2, U=u * np.pi, seed=seed) for seed in range(_BATCHES[u])]
    return Estimate(np.concatenate([batch["G_tau"] for batch in batches]))


def diagonalized(T: float, U: float, width: float) -> dict[str, Any]:
    """With five fitted bath sites; free of noise, where CT-HYB is slow to resolve the small G(β/2)."""
    result = with_fitted_bath(
        1 / T,
        np.full((2, 1, 1), -U / 2),
        lambda z: np.tile(width / (z + 1j * width), (2, 1, 1)),
        lambda c_dag, c: U * c_dag(0, 0) * c(0, 0) * c_dag(1, 0) * c(1, 0),
        5,
        1j * np.pi * T * (2 * np.arange(800) + 1),
        is_wide=True,
    )
    return {"G_tau": _binned(to_imaginary_time(result.G_iw[0, :, 0, 0], 1 / T, N_TAU))}


def tiers(cache: Cache) -> Figure:
    """Figure 1, its deviations from the converged result, and the two routes to it."""
    figure, (whole, near, deviation) = panels(3)
    model = {"T": 0.075, **ASYMMETRIC}
    best = cache(spectrum, **model, **SMOOTH)
    for tier in range(1, 6):
        record = cache(spectrum, **model, tier=tier, n_poles=10)
        for axes in (whole, near):
            axes.plot(W, record["A"][0], label=f"tier {tier}")
        distance = abs(record["A"][0] - best["A"][0])
        deviation.semilogy(W, distance)
        print(
            f"πΔA(0) = {at(0, record['A'][0]):.4f}, off by at most {distance.max():.4f}, "
            f"weight {record['weight']:.6f} ({effort(record)})"
        )
    print(f"automatic: πΔA(0) = {at(0, best['A'][0]):.4f}, weight {best['weight']:.6f} ({effort(best)})")
    for side in (W < -2, W > 2):
        print(f"peak at ω = {W[side][best['A'][0][side].argmax()]:.2f}")
    routes = cache(both_routes, **model, tier=4, n_poles=5)
    distance = abs(routes["time"] - routes["frequency"])
    print(f"tier 4 with 5 poles, time against frequency domain: {distance.max():.1e}")
    for axes in (whole, near):
        axes.plot(W, best["A"][0], "k--", lw=1, label="automatic")
    whole.set(**_AXES, xlim=(-15, 20), ylim=(0, 0.6))
    whole.legend(fontsize=7, ncols=2)
    near.set(**_AXES, xlim=(-1.5, 1.5), ylim=(0, 0.6))
    deviation.set(xlabel="ω / Δ", ylabel="deviation from automatic", xlim=(-15, 20), ylim=(1e-5, 1))
    return figure


def temperatures(cache: Cache) -> Figure:
    figure, (whole, near) = panels(2)
    for T in (0.075, 0.15, 0.3, 0.75, 1.5):
        record = cache(spectrum, T=T, **ASYMMETRIC, **SMOOTH)
        (A,) = record["A"]
        for axes in (whole, near):
            axes.plot(W, A, label=f"T = {T} Δ")
        heights = f"{A[W < -2].max():.3f} and {A[W > 2].max():.3f}"
        print(f"T = {T}: πΔA(0) = {at(0, A):.3f}, side peaks {heights} ({effort(record)})")
    whole.set(**_AXES, xlim=(-15, 20), ylim=(0, 0.5))
    near.set(**_AXES, xlim=(-1.5, 1.5), ylim=(0, 0.5))
    near.legend(fontsize=8)
    return figure


def interactions(cache: Cache) -> Figure:
    """Figure 2, and its G(τ) against CT-HYB."""
    figure, (spectra, damping, comparison) = panels(3)
    T, width = _FIGURE_2["T"], _FIGURE_2["width"]
    if not available_peers():
        print("No CT-HYB solver is installed, so G(τ) is not compared.")
    for color, u in enumerate(_BATCHES):
        record = cache(spectrum, T=T, U=[u * np.pi], width=width, **SMOOTH)
        spectra.plot(W, record["A"][0], label=f"U = {u} πΔ")
        near = abs(W) <= 2 * T
        loss = -record["Sigma"].imag
        misfit = np.polyval(np.polyfit(W[near] ** 2, loss[near], 1), W[near] ** 2) - loss[near]
        damping.plot(W, loss / at(0, loss))
        print(
            f"U = {u} πΔ: πΔA(0) = {at(0, record['A'][0]):.3f}; −Im Σ is {at(0, loss):.4f} at 0, "
            f"{at(2 * T, loss):.4f} at 2T, a parabola to {abs(misfit).max() / np.ptp(loss[near]):.0%} of its "
            f"rise ({effort(record)})"
        )
        exact = cache(diagonalized, T=T, U=u * np.pi, width=width)["G_tau"]
        distance = abs(_binned(record["G_tau"]) / exact - 1).max()
        print(f"  G(τ) differs from exact diagonalization by at most {distance:.3%}")
        if available_peers():
            peer = sampled(cache, u)
            ratio, noise = _binned(record["G_tau"]) / peer.mean - 1, abs(peer.error / peer.mean)
            comparison.errorbar(
                np.linspace(0.05, 0.95, 10), 100 * ratio, 100 * noise, color=f"C{color}", lw=1
            )
            worst = abs(ratio).argmax()
            print(
                f"  G(τ) differs from CT-HYB by at most {abs(ratio[worst]):.2%} ± {noise[worst]:.2%}; the "
                f"noise of its {len(peer.samples)} chains is at most {noise.max():.2%}"
            )
    spectra.set(**_AXES, xlim=(-15, 15), ylim=(0, 1))
    spectra.legend(fontsize=8)
    damping.set(xlabel="ω / Δ", ylabel="Im Σ(ω) / Im Σ(0)", xlim=(-0.8, 0.8), ylim=(0.8, 2.5))
    comparison.set(xlabel="τ / β", ylabel="G(τ) / CT-HYB − 1 (%)")
    return figure
