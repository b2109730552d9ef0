"""The inner loops of a fit, compiled: with a few poles and a hundred points, NumPy's overhead would dominate.

Parameters are ordered as in `Factors`. `slopes` has a row for each residual, and is skipped if it has none.
Its entries are complex: the derivative by a parameter's real part, plus i times that by its imaginary part.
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
def move(old: Array, moves: Array, new: Array, transfer: Array) -> None:
    """Move the poles. `transfer` takes the amplitudes to those that have the same numerator at `new`."""
    count, gauge = len(old), 1.0  # without the gauge, a far pole would rescale the whole spectrum as it moves
    for k in range(count):
        new[k] = complex(old[k].real - old[k].imag * moves[k].real, old[k].imag * math.exp(-moves[k].imag))
        gauge *= abs(new[k] - 1j) / abs(old[k] - 1j)
    for k in range(count):
        factor = gauge + 0j
        for j in range(count):
            if j != k:
                factor *= (new[k] - old[j]) * _inverse(new[k] - new[j])
        for j in range(count):
            transfer[k, j] = factor if j == k else factor * (new[k] - old[k]) * _inverse(new[k] - old[j])


@compiled
def walls(
    poles: Array, narrowest: float, sharpest: float, fastest: float, weight: float, out: Array, slopes: Array
) -> None:
    """By how much each pole is too narrow, too fast, and too close to others; zero if it is not."""
    count = len(poles)
    for k in range(count):
        pole, width, column = poles[k], -poles[k].imag, k - count
        least = narrowest**2 + (sharpest * pole.real) ** 2
        narrow, fast, crowded = 0.5 * math.log(least / width**2), math.log(abs(pole) / fastest), 0.0
        if narrow > 0 and len(slopes):
            slopes[k, column] = weight * complex(width * sharpest**2 * pole.real / least, 1)
        if fast > 0 and len(slopes):
            slopes[count + k, column] = weight * width * _inverse(pole).conjugate()
        for j in range(count):
            apart, across = pole - poles[j], pole - poles[j].conjugate()
            closeness = _square(apart) / _square(across) / CLOSEST**2
            if j != k and closeness < 1:
                crowded -= 0.5 * math.log(closeness)
                if len(slopes):
                    slope = weight * width * (_inverse(across) - _inverse(apart)).conjugate()
                    slopes[2 * count + k, column] += slope
                    slopes[2 * count + j, column] += slope
        out[k], out[count + k] = weight * max(narrow, 0.0), weight * max(fast, 0.0)
        out[2 * count + k] = weight * crowded


@compiled
def forms(
    poles: Array, grid: Array, inverse: Array, weight: Array, deviation: Array, fractions: Array, out: Array
) -> None:
    """Σ_ω w δS† A⁻¹ δS as two quadratic forms: the metric and the stiffness of `Residuals.forms`.

    `grid` is `Grid.table`, and `fractions` is room for 1/(ω − p). `inverse` is A⁻¹, and `deviation` the error
    of the distribution function, with its `weight`. The entries of `out` are complex, like those of `slopes`.
    """
    count, points, size, square = len(poles), len(weight), inverse.shape[1], 0.0
    for i in range(points):
        square += (weight[i] * deviation[i]) ** 2
    typical = 0.3 * math.sqrt(square / points)
    for k in range(count):
        out[0, -2 - 2 * k, -1 - k], out[0, -1 - 2 * k, -1 - k] = 1, 1j
        for i in range(points):
            fractions[k, i] = _inverse(grid[0, i] - poles[k])
    for left in range(count * size):
        for right in range(left + 1):
            k, a, j, b = left // size, left % size, right // size, right % size
            mean = greater = lesser = 0j
            for i in range(points):
                term = fractions[k, i].conjugate() * inverse[i, a, b] * fractions[j, i]
                mean += term
                stiffness = weight[i] * (2 * weight[i] * abs(deviation[i]) + typical)
                greater += stiffness * grid[5, i] * term
                lesser += stiffness * grid[6, i] * term
            for case in range(4 * size):
                form, part, column = case % 2, case // 2 % 2, case // 4
                value = (lesser if part else greater) if form else mean * (1 / points)
                if left == right:
                    value = complex(value.real * (1 + NEGLIGIBLE), 0)
                first = part * count * size**2 + column
                p, q = first + left * size, first + right * size
                out[form, 2 * p, q], out[form, 2 * p + 1, q] = value.conjugate(), 1j * value.conjugate()
                out[form, 2 * q, p], out[form, 2 * q + 1, p] = value, 1j * value


@compiled
def scalar_hybridization(
    poles: Array, amplitudes: Array, z: Array, weight: Array, work: Array, out: Array, slopes: Array
) -> None:
    """weight · Δ(z) for one orbital, as complex numbers. `work` has the shape (M + 5, M)."""
    count = len(poles)
    partners, residues, beyond, fractions, overlaps = work[:2], work[2], work[3], work[4], work[5:]
    for k in range(count):
        greater = lesser = 0j
        for j in range(count):
            overlaps[j, k] = _inverse(poles[k] - poles[j].conjugate())
            greater += overlaps[j, k] * amplitudes[0, j].conjugate()
            lesser += overlaps[j, k] * amplitudes[1, j].conjugate()
        partners[0, k], partners[1, k] = -2j * math.pi * greater, -2j * math.pi * lesser
        residues[k] = amplitudes[0, k] * partners[0, k] + amplitudes[1, k] * partners[1, k]
    for k in range(count):
        beyond[k] = 0  # Δ(p*)*
        for j in range(count):
            beyond[k] += residues[j].conjugate() * overlaps[j, k]
    for i in range(len(z)):
        value = 0j
        for k in range(count):
            fractions[k] = weight[i] * _inverse(z[i] - poles[k])
            value += residues[k] * fractions[k]
        out[i] = value
        for k in range(count if len(slopes) else 0):
            greater = lesser = image = 0j
            for j in range(count):
                crossed = overlaps[k, j] * fractions[j]
                greater += crossed * amplitudes[0, j]
                lesser += crossed * amplitudes[1, j]
                image += crossed * residues[j]
            for part in range(3):  # a step x in a parameter changes the value by own · x + other · x*
                if part < 2:
                    own = fractions[k] * partners[part, k]
                    other = -2j * math.pi * (lesser if part else greater)
                else:
                    gauge, width = _inverse(poles[k] - 1j), -poles[k].imag
                    own = width * (fractions[k] * (value * (1 / weight[i]) - beyond[k]) + gauge * value)
                    other = width * (image + gauge.conjugate() * value)
                slopes[2 * i, part * count + k] = own.conjugate() + other
                slopes[2 * i + 1, part * count + k] = 1j * (own.conjugate() - other)


@compiled
def scalar_spectrum(
    poles: Array, amplitudes: Array, grid: Array, smoothness: float, work: Array, out: Array, slopes: Array
) -> None:
    """The weighted error of one orbital's distribution function, then the weighted curvature of ln A(ω).

    `grid` is `Grid.table`. The rows of `work` get A(ω) and the unweighted error.
    """
    omega, fermi, inside, tails, bends = grid[0], grid[1], grid[2], grid[3], grid[4]
    count, points, densities = len(poles), len(omega), work[0]
    for i in range(points):
        greater = lesser = 0j
        for k in range(count):
            fraction = _inverse(omega[i] - poles[k])
            greater += amplitudes[0, k] * fraction
            lesser += amplitudes[1, k] * fraction
        density = _square(greater) + _square(lesser)
        filled, tail = _square(lesser) / density, tails[i] * density
        weight, deviation = inside[i] + tail, filled - fermi[i]
        densities[i], work[1, i], out[i] = density, deviation, weight * deviation
        if i >= 2:
            curvature = math.log(density * densities[i - 2] / densities[i - 1] ** 2)
            out[points + i - 2] = smoothness * bends[i - 1] * curvature
        for k in range(count if len(slopes) else 0):
            fraction = _inverse(omega[i] - poles[k])
            for part in range(3):  # the slope of ln A, and its effect on the weighted error
                if part < 2:
                    slope = 2 / density * (lesser if part else greater) * fraction.conjugate()
                    effect = tail * deviation + weight * (part - filled)
                else:
                    slope = -2 * poles[k].imag * (fraction + _inverse(poles[k] - 1j)).conjugate()
                    effect = tail * deviation
                slopes[i, part * count + k] = effect * slope
                for row in range(max(i - 2, 0), min(i + 1, points - 2)):
                    stencil = smoothness * bends[row + 1] * (-2 if row == i - 1 else 1)
                    slopes[points + row, part * count + k] += stencil * slope
