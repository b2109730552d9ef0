"""Tables S1 and S2: the occupation, tier by tier, with the paper's own Padé poles."""

from calculations import ASYMMETRIC, Cache, effort, occupation

# For each temperature and tier: Padé poles, occupation, unknowns and CPU seconds of the paper.
PAPER = {
    1.5: [
        (4, 0.49156, 352, 1.6),
        (4, 0.47980, 4512, 1.6),
        (4, 0.47602, 29152, 2.3),
        (4, 0.47650, 188032, 8.4),
        (4, 0.47649, 868096, 39.7),
        (4, 0.47649, 3920896, 239.9),
    ],
    0.075: [
        (15, 0.50000, 1056, 1.6),
        (15, 0.49163, 42528, 3.1),
        (15, 0.47832, 774688, 53.4),
        (15, 0.48224, 14678816, 1252.3),
        (12, 0.48226, 67721088, 9004.9),
    ],
}


def occupations(cache: Cache) -> None:
    print("| T | tier | n, paper | n | unknowns, paper | unknowns | seconds, paper | core-seconds |")
    for T, rows in PAPER.items():
        for tier, (n_pade, n, unknowns, seconds) in enumerate(rows, 1):
            ours = cache(occupation, T=T, **ASYMMETRIC, tier=tier, n_pade=n_pade)
            print(
                f"| {T} | {tier} | {n:.5f} | {ours['n']:.5f} | {unknowns:,} | {int(ours['unknowns']):,} "
                f"| {seconds} | {ours['seconds']:.1f} |",
                flush=True,
            )
        for bath, poles in (("fitted bath", {}), ("30 Padé poles", {"n_pade": 30})):
            best = cache(occupation, T=T, **ASYMMETRIC, accuracy=1e-4, **poles)
            print(f"T = {T}, {bath} and automatic truncation: n = {best['n']:.5f} ({effort(best)})")
