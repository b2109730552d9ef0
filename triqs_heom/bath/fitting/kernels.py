"""The inner loops of a fit, compiled: with a few poles and a hundred points, NumPy's overhead would dominate.

Parameters are ordered as in `Factors`. A Jacobian has a row for each residual; one without rows is skipped.
"""

import math

from ...numerics.arrays import Array
from ...runtime.compiled import compiled
from ..precision import NEGLIGIBLE

CLOSEST = 0.25  # the least |p − q| / |p − q*| of two poles; below it their residues grow and cancel


@compiled
def _square(x: complex) -> float:
    return x.real * x.real + x.imag * x.imag


@compiled
def _inverse(x: complex) -> complex:
    scale = 1 / _square(x)
    return complex(scale * x.real, -scale * x.imag)


@compiled
def move(old: Array, amplitudes: Array, step: Array, new: Array, moved: Array) -> None:
    """Take a step, and re-expand the numerator in partial fractions of the new poles.

    Amplitudes have the shape (2, M, entries); `moved` must be zero.
    """
    _, count, entries = amplitudes.shape
    gauge = 1.0  # a far pole would otherwise rescale the whole spectrum as it moves
    for k in range(count):
        shift, widening = step[k - 2 * count], math.exp(step[k - count])
        new[k] = complex(old[k].real - old[k].imag * shift, old[k].imag * widening)
        gauge *= abs(new[k] - 1j) / abs(old[k] - 1j)
    for k in range(count):
        factor = gauge + 0j
        for j in range(count):
            if j != k:
                factor *= (new[k] - old[j]) * _inverse(new[k] - new[j])
        for j in range(count):
            transfer = factor if j == k else factor * (new[k] - old[k]) * _inverse(new[k] - old[j])
            for part in range(2):
                for entry in range(entries):
                    index = (part * count + j) * entries + entry
                    change = complex(step[index], step[amplitudes.size + index])
                    moved[part, k, entry] += transfer * (amplitudes[part, j, entry] + change)


@compiled
def walls(
    poles: Array, narrowest: float, sharpest: float, fastest: float, weight: float, out: Array, slopes: Array
) -> None:
    """By how much each pole is too narrow, too fast, and too close to others; zero if it is not."""
    count = len(poles)
    first = slopes.shape[1] - 2 * count
    for k in range(count):
        pole, width = poles[k], -poles[k].imag
        least = narrowest**2 + (sharpest * pole.real) ** 2
        narrow, fast, crowded = 0.5 * math.log(least / width**2), math.log(abs(pole) / fastest), 0.0
        # Each wall changes by Re(slope · δp), and δp = width · (shift − i δ ln width).
        if narrow > 0 and len(slopes):
            slopes[k, first + k] = weight * width * sharpest**2 * pole.real / least
            slopes[k, first + count + k] = -weight
        if fast > 0 and len(slopes):
            slope = weight * width * _inverse(pole)
            slopes[count + k, first + k], slopes[count + k, first + count + k] = slope.real, slope.imag
        for j in range(count):
            apart, across = pole - poles[j], pole - poles[j].conjugate()
            closeness = _square(apart) / _square(across) / CLOSEST**2
            if j != k and closeness < 1:
                crowded -= 0.5 * math.log(closeness)
                if len(slopes):
                    slope = weight * width * (_inverse(across) - _inverse(apart))
                    for row in (2 * count + k, 2 * count + j):
                        slopes[row, first + k] += slope.real
                        slopes[row, first + count + k] += slope.imag
        out[k], out[count + k] = weight * max(narrow, 0.0), weight * max(fast, 0.0)
        out[2 * count + k] = weight * crowded


@compiled
def forms(
    poles: Array, grid: Array, inverse: Array, density: Array, deviation: Array, fractions: Array, out: Array
) -> None:
    """Σ_ω w δS† A⁻¹ δS as quadratic forms: the mean, plus the squared moves of the poles; and the stiffness.

    `grid` is `Grid.table`, and `fractions` is room for 1/(ω − p). The others are A⁻¹, tr A and the error of
    the distribution function.
    """
    count, points, size = len(poles), len(density), inverse.shape[1]
    entries, square = count * size * size, 0.0
    for i in range(points):
        square += ((grid[2, i] + grid[3, i] * density[i]) * deviation[i]) ** 2
    typical = 0.3 * math.sqrt(square / points)
    for k in range(count):
        out[0, -1 - k, -1 - k] = out[0, -1 - count - k, -1 - count - k] = 1
        for i in range(points):
            fractions[k, i] = _inverse(grid[0, i] - poles[k])
    for left in range(count * size):
        for right in range(left + 1):
            k, a, j, b = left // size, left % size, right // size, right % size
            mean = greater = lesser = 0j
            for i in range(points):
                term = fractions[k, i].conjugate() * inverse[i, a, b] * fractions[j, i]
                mean += term
                weight = grid[2, i] + grid[3, i] * density[i]
                weight *= 2 * weight * abs(deviation[i]) + typical
                greater += complex(weight * grid[5, i] * term.real, weight * grid[5, i] * term.imag)
                lesser += complex(weight * grid[6, i] * term.real, weight * grid[6, i] * term.imag)
            for case in range(4 * size):
                form, part, column = case % 2, case // 2 % 2, case // 4
                value = (lesser if part else greater) if form else mean * (1 / points)
                if left == right:
                    value = complex(value.real * (1 + NEGLIGIBLE), 0)
                p, q = part * entries + left * size + column, part * entries + right * size + column
                r, s = p + 2 * entries, q + 2 * entries
                out[form, p, q] = out[form, q, p] = out[form, r, s] = out[form, s, r] = value.real
                out[form, r, q] = out[form, q, r] = value.imag
                out[form, p, s] = out[form, s, p] = -value.imag


@compiled
def scalar_hybridization(
    poles: Array,
    amplitudes: Array,
    z: Array,
    delta: Array,
    weight: Array,
    work: Array,
    out: Array,
    slopes: Array,
) -> None:
    """The weighted misfit of one orbital's Δ(z), real parts first. `work` has the shape (M + 5, M)."""
    count, points = len(poles), len(z)
    partners, residues, beyond, fractions, overlaps = work[:2], work[2], work[3], work[4], work[5:]
    for k in range(count):
        greater = lesser = 0j
        for j in range(count):
            overlaps[j, k] = _inverse(poles[k] - poles[j].conjugate())
            greater += overlaps[j, k] * amplitudes[0, j, 0, 0].conjugate()
            lesser += overlaps[j, k] * amplitudes[1, j, 0, 0].conjugate()
        partners[0, k], partners[1, k] = -2j * math.pi * greater, -2j * math.pi * lesser
        residues[k] = amplitudes[0, k, 0, 0] * partners[0, k] + amplitudes[1, k, 0, 0] * partners[1, k]
    for k in range(count):
        beyond[k] = 0  # Δ(p*)*
        for j in range(count):
            beyond[k] += residues[j].conjugate() * overlaps[j, k]
    for i in range(points):
        value = 0j
        for k in range(count):
            fractions[k] = weight[i] * _inverse(z[i] - poles[k])
            value += residues[k] * fractions[k]
        out[i], out[points + i] = (
            value.real - weight[i] * delta[i, 0, 0].real,
            value.imag - weight[i] * delta[i, 0, 0].imag,
        )
        for k in range(count if len(slopes) else 0):
            greater = lesser = image = 0j
            for j in range(count):
                crossed = overlaps[k, j] * fractions[j]
                greater += crossed * amplitudes[0, j, 0, 0]
                lesser += crossed * amplitudes[1, j, 0, 0]
                image += crossed * residues[j]
            for part in range(3):
                if part < 2:
                    own, other = (
                        fractions[k] * partners[part, k],
                        -2j * math.pi * (lesser if part else greater),
                    )
                    first, second = part * count + k, (2 + part) * count + k
                    along, across = own + other, 1j * (own - other)
                else:  # moving p multiplies the spectrum by 1 + δp/(ω − p) + c.c.
                    gauge = _inverse(poles[k] - 1j)
                    own = fractions[k] * (value * (1 / weight[i]) - beyond[k]) + gauge * value
                    other = image + gauge.conjugate() * value
                    first, second = 4 * count + k, 5 * count + k
                    along, across = -poles[k].imag * (own + other), 1j * poles[k].imag * (own - other)
                slopes[i, first], slopes[points + i, first] = along.real, along.imag
                slopes[i, second], slopes[points + i, second] = across.real, across.imag


@compiled
def scalar_spectrum(
    poles: Array, amplitudes: Array, grid: Array, smoothness: float, work: Array, out: Array, slopes: Array
) -> None:
    """The weighted error of one orbital's distribution function, then the weighted curvature of ln A(ω).

    `grid` is `Grid.table`. The rows of `work` get A(ω) and the unweighted error.
    """
    count, points = len(poles), grid.shape[1]
    for i in range(points):
        greater = lesser = 0j
        for k in range(count):
            fraction = _inverse(grid[0, i] - poles[k])
            greater += amplitudes[0, k, 0, 0] * fraction
            lesser += amplitudes[1, k, 0, 0] * fraction
        occupied = _square(lesser)
        density = _square(greater) + occupied
        filled, tail = occupied / density, grid[3, i] * density
        weight, deviation = grid[2, i] + tail, filled - grid[1, i]
        work[0, i], work[1, i], out[i] = density, deviation, weight * deviation
        if i >= 2:
            out[points + i - 2] = (
                smoothness * grid[4, i - 1] * math.log(density * work[0, i - 2] / work[0, i - 1] ** 2)
            )
        for k in range(count if len(slopes) else 0):
            fraction = _inverse(grid[0, i] - poles[k])
            for part in range(3):
                # The derivatives of ln A, as one complex number, and their effect on the weighted error.
                if part < 2:
                    slope = 2 / density * (lesser if part else greater) * fraction.conjugate()
                    first, second = part * count + k, (2 + part) * count + k
                    effect = tail * deviation + weight * (part - filled)
                else:
                    slope = -2 * poles[k].imag * (fraction + _inverse(poles[k] - 1j))
                    first, second, effect = 4 * count + k, 5 * count + k, tail * deviation
                slopes[i, first], slopes[i, second] = effect * slope.real, effect * slope.imag
                for row in range(max(i - 2, 0), min(i + 1, points - 2)):
                    stencil = smoothness * grid[4, row + 1] * (-2 if row == i - 1 else 1)
                    slopes[points + row, first] += stencil * slope.real
                    slopes[points + row, second] += stencil * slope.imag
