"""The inner loops of a fit, compiled: with a few poles and a hundred points, NumPy's overhead would dominate.

Parameters are ordered as in `Factors`. `slopes` has a row for each residual, and is skipped if it has none.
Its entries are complex: the derivative by a parameter's real part, plus i times that by its imaginary part.
"""

import math

import numpy as np

from ...numerics.arrays import SQRT_EPS, Array
from ...runtime.compiled import compiled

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
def forms(poles: Array, grid: Array, inverse: Array, errors: Array, fractions: Array, out: Array) -> None:
    """Σ_ω w δS† A⁻¹ δS as two quadratic forms: the metric and the stiffness of `normal_equations`.

    `inverse` is A⁻¹, `fractions` is room for 1/(ω − p), and the entries of `out` are like those of `slopes`.
    `errors` has the weight and the weighted error of the distribution function, and is overwritten.
    """
    count, points, size, square = len(poles), len(inverse), inverse.shape[1], 0.0
    for i in range(points):
        square += errors[1, i] ** 2 / points
    for i in range(points):  # S^> should vanish where the Fermi function is one, and S^< where it is zero
        stiffness = errors[0, i] * (2 * abs(errors[1, i]) + 0.3 * math.sqrt(square))
        errors[0, i], errors[1, i] = stiffness * grid[1, i] ** 8, stiffness * (1 - grid[1, i]) ** 8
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
                greater += errors[0, i] * term
                lesser += errors[1, i] * term
            for case in range(4 * size):
                form, part, column = case % 2, case // 2 % 2, case // 4
                value = (lesser if part else greater) if form else mean * (1 / points)
                if left == right:
                    value = complex(value.real * (1 + SQRT_EPS), 0)
                first = part * count * size**2 + column
                p, q = first + left * size, first + right * size
                out[form, 2 * p, q], out[form, 2 * p + 1, q] = value.conjugate(), 1j * value.conjugate()
                out[form, 2 * q, p], out[form, 2 * q + 1, p] = value, 1j * value


@compiled
def hybridization(
    poles: Array, amplitudes: Array, z: Array, weight: Array, work: Array, out: Array, slopes: Array
) -> None:
    """weight · Δ(z) as [z, row, column]. `work` holds zeros of the shape (M + 5, M, n, n)."""
    count, size, partners, residues, beyond = len(poles), amplitudes.shape[2], work[:2], work[2], work[3]
    fractions, overlaps = work[4, :, 0, 0], work[5:, :, 0, 0]
    for k in range(count):
        for j in range(count):
            overlaps[k, j] = -2j * math.pi * _inverse(poles[k] - poles[j].conjugate())
    for s, k, a, b in np.ndindex(amplitudes.shape):
        for j in range(count):
            partners[s, k, a, b] += overlaps[k, j] * amplitudes[s, j, b, a].conjugate()
        for c in range(size):
            residues[k, c, b] += amplitudes[s, k, c, a] * partners[s, k, a, b]
    for k, a, b, j in np.ndindex(count, size, size, count):
        beyond[k, a, b] += 0.5j / math.pi * overlaps[k, j] * residues[j, b, a].conjugate()  # Δ(p*)†

    def put(row: int, column: int, own: complex, other: complex) -> None:
        """A step x in the parameter changes the value by own · x + other · x*."""
        slopes[2 * row, column] = complex(own.real + other.real, other.imag - own.imag)
        slopes[2 * row + 1, column] = complex(own.imag + other.imag, own.real - other.real)

    for i, a, b in np.ndindex(out.shape):
        value, row = 0j, (i * size + a) * size + b
        for k in range(count):
            fractions[k] = weight[i] * _inverse(z[i] - poles[k])
            value += residues[k, a, b] * fractions[k]
        out[i, a, b] = value
        for k in range(count if len(slopes) else 0):
            for c in range(size):
                greater = lesser = image = 0j
                for j in range(count):
                    crossed = overlaps[j, k] * fractions[j]
                    greater += crossed * amplitudes[0, j, a, c]
                    lesser += crossed * amplitudes[1, j, a, c]
                    image += crossed * residues[j, a, b]
                for s in range(2):
                    first = (s * count + k) * size * size + c
                    own, other = fractions[k] * partners[s, k, c, b], lesser if s else greater
                    put(row, first + a * size, own, other if a == b else 0j)
                    if a != b:
                        put(row, first + b * size, 0j, other)
            gauge, width = _inverse(poles[k] - 1j), -poles[k].imag
            own = fractions[k] * (value * (1 / weight[i]) - beyond[k, a, b]) + gauge * value
            put(row, k - count, width * own, width * (0.5j / math.pi * image + gauge.conjugate() * value))


@compiled
def scalar_spectrum(
    poles: Array, amplitudes: Array, grid: Array, smoothness: float, work: Array, out: Array, slopes: Array
) -> None:
    """The weighted error of one orbital's distribution function, then the weighted curvature of ln A(ω).

    `grid` is `Target.grid`. The rows of `work` get 1/A, the weight, and the weighted error.
    """
    omega, fermi, inside, tails, bends = grid[0], grid[1], grid[2], grid[3], grid[4]
    count, points = len(poles), len(omega)
    for i in range(points):
        greater = lesser = 0j
        for k in range(count):
            fraction = _inverse(omega[i] - poles[k])
            greater += amplitudes[0, k, 0, 0] * fraction
            lesser += amplitudes[1, k, 0, 0] * fraction
        density = _square(greater) + _square(lesser)
        filled, tail = _square(lesser) / density, tails[i] * density
        weight, deviation = inside[i] + tail, filled - fermi[i]
        work[0, i], work[1, i] = 1 / density, weight
        out[i] = work[2, i] = weight * deviation
        if i >= 2:
            curvature = math.log(density * work[0, i - 1] ** 2 / work[0, i - 2])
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
