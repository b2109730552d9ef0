"""Which modes are equivalent, so that their Green's functions need to be found only once."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from ..numerics.arrays import NEGLIGIBLE, Array
from ..runtime.deadline import check_deadline
from .polynomial import Polynomial, normal_ordered, relabel

_MOST_TRIES = 200  # permutations that are tested for each pair of modes


def equivalent_modes(operators: list[Polynomial], matrices: Array) -> list[tuple[int, tuple[int, ...]]]:
    """For each mode, the first mode equivalent to it and a permutation that takes that one to it.

    The permutation leaves each of the operators unchanged, and each of the `matrices`, of shape (k, N, N).
    """
    n_modes = matrices.shape[1]
    operators = [normal_ordered(operator) for operator in operators]
    terms = {monomial: x for monomial, x in operators[0].items() if monomial}
    scale = max(map(abs, terms.values()), default=0.0) or 1.0
    # How strongly two modes interact narrows the search before any polynomial is compared.
    strength = np.zeros((n_modes, n_modes))
    for monomial, coefficient in terms.items():
        modes = sorted({mode for _, mode in monomial})
        strength[np.ix_(modes, modes)] += abs(coefficient) / scale
    invariants = np.concatenate([x / (abs(x).max(initial=0) or 1) for x in (matrices, strength[None])])

    def is_symmetry(permutation: tuple[int, ...]) -> bool:
        pairs = ((operator, normal_ordered(relabel(operator, permutation))) for operator in operators)
        return all(abs(x.get(m, 0) - y.get(m, 0)) <= NEGLIGIBLE * scale for x, y in pairs for m in {*x, *y})

    found: list[tuple[int, tuple[int, ...]]] = []
    for mode in range(n_modes):
        candidates = (
            (first, permutation)
            for first in sorted({first for first, _ in found})
            for permutation in islice(_completions({}, first, [mode], invariants), _MOST_TRIES)
            if is_symmetry(permutation)
        )
        found.append(next(candidates, (mode, tuple(range(n_modes)))))
    return found


def _completions(
    image: dict[int, int], mode: int, choices: list[int], kept: Array
) -> Iterator[tuple[int, ...]]:
    """The permutations that extend `image`, send `mode` to one of `choices`, and leave `kept` unchanged."""
    everything = range(kept.shape[1])
    for choice in choices:
        check_deadline()
        trial = {**image, mode: choice}
        old, new = np.array(list(trial)), np.array(list(trial.values()))
        if abs(kept[:, old[:, None], old] - kept[:, new[:, None], new]).max() > NEGLIGIBLE:
            continue
        open_modes = [i for i in everything if i not in trial]
        if open_modes:
            yield from _completions(trial, open_modes[0], [i for i in everything if i not in new], kept)
        else:
            yield tuple(trial[i] for i in everything)
