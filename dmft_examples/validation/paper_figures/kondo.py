"""Figure 3: the scaling of the conductance, and the logarithmic tail of the Kondo peak."""

from typing import Any

import numpy as np
from calculations import SMOOTH, Cache, W, at, current, effort, panels, solved, spectrum
from matplotlib.figure import Figure

from triqs_heom.gf import MeshReFreq

_ACCURACY = 5e-3


def kondo_temperature(U: float) -> float:
    return float(np.sqrt(U / 2) * np.exp(-np.pi * U / 8 + np.pi / (2 * U)))


def asymmetric_kondo_temperature(level: float, U: float) -> float:
    """That of Krishna-murthy, Wilkins and Wilson, as the paper quotes it."""
    shifted = level
    for _ in range(50):
        shifted = level - np.log(-U / shifted) / np.pi
    exchange = 2 / np.pi * (1 / abs(level) + 1 / abs(level + U))
    potential = (1 / abs(level) - 1 / abs(level + U)) / (2 * np.pi)
    coupling = exchange / (1 + (np.pi * potential) ** 2)
    return float(0.182 * abs(shifted) * np.sqrt(coupling) * np.exp(-1 / coupling))


def admittance(**model: Any) -> dict[str, Any]:
    """In e²/h, at zero frequency and at a low one."""
    S = solved(**model, spectra=False)
    return {"Y": 2 * np.pi * S.admittance("L", mesh=MeshReFreq(0, 0.01 * model["T"], 2)).data}


def conductance(cache: Cache) -> Figure:
    figure, (plain, scaled) = panels(2)
    ratios, curves = [0.25, 0.5, 1, 2, 4, 8], {}
    for U in (1.2, 4, 6, 8):
        T = [ratio * kondo_temperature(U) for ratio in ratios]
        records = [cache(spectrum, T=x, U=[U], width=24, accuracy=_ACCURACY) for x in T]
        curves[U] = np.array([record["conductance"] for record in records])
        plain.semilogx(T, curves[U], "o-", label=f"U = {U} Δ")
        scaled.semilogx(ratios, curves[U], "o-")
        print(f"U = {U}: {curves[U].round(3)} e²/h at T/T_K = {ratios} (coldest: {effort(records[0])})")
    kondo = np.array([curves[U] for U in (4, 6, 8)])
    print(f"spread of U = 4, 6, 8 over their mean: {(np.ptp(kondo, axis=0) / kondo.mean(axis=0)).round(3)}")

    model = {"T": kondo_temperature(6), "U": [6], "width": 24, "accuracy": _ACCURACY}
    V = model["T"] / 20
    slope = cache(current, **model, V=V)["I"] / V
    Y = cache(admittance, **model)["Y"].real
    print(f"U = 6 at T_K: {curves[6][2]:.4f} from A(ω), {slope:.4f} from I/V, {Y.round(4)} as an admittance")
    plain.set(xlabel="T / Δ", ylabel="dI/dV (e²/h)", ylim=(0, 2))
    plain.legend(fontsize=8)
    scaled.set(xlabel="T / $T_K$", ylim=(0, 2))
    scaled.set_xticks(ratios, map(str, ratios))
    scaled.minorticks_off()
    return figure


def asymmetric_conductance(cache: Cache) -> Figure:
    """The paper's text gives ε = −0.2 meV, W = 2 meV and U up to 1.6 meV, but no Δ; we take 0.1 meV."""
    figure, (plain, scaled) = panels(2)
    level, ratios, curves = -2, [2, 4, 8, 16, 32, 64], []
    for U in (6, 8, 12, 16):
        T = [ratio * asymmetric_kondo_temperature(level, U) for ratio in ratios]
        records = [cache(spectrum, T=x, U=[U], levels=[level], width=20, accuracy=1e-2) for x in T]
        curves.append(np.array([record["conductance"] for record in records]))
        plain.semilogx(T, curves[-1], "o-", label=f"U = {U} Δ")
        scaled.semilogx(ratios, curves[-1], "o-")
        print(f"U = {U}: {curves[-1].round(3)} e²/h at T/T_K' = {ratios}, T_K' = {T[0] / ratios[0]:.4f}")
        print(f"  coldest: {effort(records[0])}")
    print(f"spread over the mean: {(np.ptp(curves, axis=0) / np.mean(curves, axis=0)).round(3)}")
    plain.set(xlabel="T / Δ", ylabel="dI/dV (e²/h)", ylim=(0, 2))
    plain.legend(fontsize=8)
    scaled.set(xlabel="T / $T_K'$", ylim=(0, 2))
    scaled.set_xticks(ratios, map(str, ratios))
    scaled.minorticks_off()
    return figure


def tail(cache: Cache) -> Figure:
    """Against the form of Dickens and Logan, as the paper quotes it."""
    figure, axes = panels(1)
    U, width = 6 * np.pi, 100
    unit = min(width, U / 2) * np.exp(-np.pi * U / 8)

    def analytic(x: np.ndarray) -> np.ndarray:
        square = (4 / np.pi * np.log(x)) ** 2
        return (1 / (square + 1) + 5 / (square + 25)) / 2

    x = np.array([50, 100, 150, 300, 500])
    for T in (0.4, 0.2, 0.1, 0.05):
        record = cache(spectrum, T=T, U=[U], width=width, **SMOOTH)
        axes.plot(W / unit, record["A"][0], label=f"T = {T} Δ")
        ratio = np.array([at(w, record["A"][0]) for w in x * unit]) / analytic(x)
        print(f"T = {T}: A / formula = {ratio.round(2)} at ω/ω_m = {x} ({effort(record)})")
    x = np.linspace(5, 700, 300)
    axes.plot(x, analytic(x), "k--", label="formula, T = 0")
    axes.set(xlabel="ω / $ω_m$", ylabel="πΔ A(ω)", xlim=(0, 700), ylim=(0, 0.16))
    axes.legend(fontsize=8)
    return figure
