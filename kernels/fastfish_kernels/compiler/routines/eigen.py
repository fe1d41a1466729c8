"""Eigenvalues of many small real matrices: isolation, balancing, Hessenberg form, Francis QR steps.

A matrix is stored by rows, `ld` doubles apart.
"""

import math

from .support import Doubles, Integers, helper, shifted

_EPSILON = 2.0**-52


@helper
def _pair(a: float, b: float, c: float, d: float, real: Doubles, imag: Doubles) -> None:
    half, product = 0.5 * (a - d), b * c
    discriminant = half * half + product
    root = math.sqrt(abs(discriminant))
    if discriminant >= 0.0:
        far = half + math.copysign(root, half)
        real[0], real[1] = d + far, (d - product / far if far != 0.0 else d)
        imag[0] = imag[1] = 0.0
    else:
        real[0] = real[1] = d + half
        imag[0], imag[1] = root, -root


@helper
def _isolate(a: Doubles, ld: int, real: Doubles, imag: Doubles) -> int:
    """Removes each row or column that is zero off the diagonal, as for an absent species."""
    n, i = ld, ld - 1
    while i >= 0:
        row = column = 0.0
        for j in range(n):
            if j != i:
                row += abs(a[i * ld + j])
                column += abs(a[j * ld + i])
        if row != 0.0 and column != 0.0:
            i -= 1
            continue
        n -= 1
        real[n], imag[n] = a[i * ld + i], 0.0
        for j in range(n + 1):
            a[i * ld + j] = a[n * ld + j]
        for j in range(n):
            a[j * ld + i] = a[j * ld + n]
        i = n - 1
    return n


@helper
def _balance(a: Doubles, ld: int, n: int) -> None:
    changed = True
    while changed:
        changed = False
        for i in range(n):
            row = column = 0.0
            for j in range(n):
                if j != i:
                    row += abs(a[i * ld + j])
                    column += abs(a[j * ld + i])
            if 0.0 < min(row, column) < 0.25 * max(row, column) and row + column < math.inf:
                changed = True
                scale = math.sqrt(row) / math.sqrt(column)
                for j in range(n):
                    if j != i:
                        a[i * ld + j] /= scale
                        a[j * ld + i] *= scale


@helper
def _hessenberg(a: Doubles, ld: int, n: int) -> None:
    for k in range(1, n - 1):
        best = k
        for i in range(k + 1, n):
            if abs(a[i * ld + k - 1]) > abs(a[best * ld + k - 1]):
                best = i
        if best != k:
            for j in range(n):
                a[best * ld + j], a[k * ld + j] = a[k * ld + j], a[best * ld + j]
            for j in range(n):
                a[j * ld + best], a[j * ld + k] = a[j * ld + k], a[j * ld + best]
        for i in range(k + 1, n):
            if a[i * ld + k - 1] != 0.0:
                ratio = a[i * ld + k - 1] / a[k * ld + k - 1]
                a[i * ld + k - 1] = 0.0
                for j in range(k, n):
                    a[i * ld + j] -= ratio * a[k * ld + j]
                for j in range(n):
                    a[j * ld + k] += ratio * a[j * ld + i]


@helper
def _francis_step(a: Doubles, ld: int, n: int, first: float, second: float, coupling: float) -> None:
    """Shifts by the eigenvalues of a 2 x 2 matrix, given as its diagonal and the product of the rest."""
    x = (a[0] - first) * (a[0] - second) - coupling + a[1] * a[ld]
    y = a[ld] * ((a[0] - first) + (a[ld + 1] - second))
    z = a[ld] * a[2 * ld + 1]
    for k in range(n - 1):
        three = k < n - 2
        if k > 0:
            x, y = a[k * ld + k - 1], a[(k + 1) * ld + k - 1]
            z = a[(k + 2) * ld + k - 1] if three else 0.0
        size = abs(x) + abs(y) + abs(z)
        if size == 0.0:
            continue
        unit = 1.0 if size > 1e-100 else size
        if unit != 1.0:
            x, y, z = x / unit, y / unit, z / unit
        norm = math.copysign(math.sqrt(x * x + y * y + z * z), x)
        v, w, tau = y / (x + norm), z / (x + norm), (x + norm) / norm
        if k > 0:
            a[k * ld + k - 1] = -norm * unit
            a[(k + 1) * ld + k - 1] = 0.0
            if three:
                a[(k + 2) * ld + k - 1] = 0.0
        for j in range(k, n):
            at = k * ld + j
            push = tau * (a[at] + v * a[at + ld] + (w * a[at + 2 * ld] if three else 0.0))
            a[at] -= push
            a[at + ld] -= push * v
            if three:
                a[at + 2 * ld] -= push * w
        for i in range(min(n, k + 4)):
            at = i * ld + k
            push = tau * (a[at] + v * a[at + 1] + (w * a[at + 2] if three else 0.0))
            a[at] -= push
            a[at + 1] -= push * v
            if three:
                a[at + 2] -= push * w


@helper
def _reduce(a: Doubles, ld: int, n: int, real: Doubles, imag: Doubles) -> None:
    """Takes eigenvalues off the foot of a Hessenberg matrix of norm 1. Those it cannot find stay NaN."""
    sweeps = 0
    while n > 0 and sweeps < 300:
        top = n - 1
        while top > 0:
            at = top * ld + top
            beside = abs(a[at]) + abs(a[at - ld - 1]) if sweeps < 30 else 1.0
            if abs(a[at - 1]) <= _EPSILON * max(beside, _EPSILON):
                a[at - 1] = 0.0
                break
            top -= 1
        foot = (n - 1) * (ld + 1)
        if top == n - 1:
            real[top], imag[top] = a[foot], 0.0
        elif top == n - 2:
            _pair(a[foot - ld - 1], a[foot - ld], a[foot - 1], a[foot], shifted(real, top), shifted(imag, top))
        else:
            sweeps += 1
            first = a[foot]
            second = a[foot - ld - 1]
            coupling = a[foot - 1] * a[foot - ld]
            if sweeps % 10 == 0:  # an unrelated shift breaks a symmetric stalemate
                size = abs(a[foot - 1]) + abs(a[foot - ld - 2])
                first = second = a[foot] + 0.75 * size
                coupling = -0.4375 * size * size
            _francis_step(shifted(a, top * (ld + 1)), ld, n - top, first, second, coupling)
            continue
        n, sweeps = top, 0


def eigenvalues(
    size: int, count: int, entries: Integers, n_entries: int, values: Doubles, a: Doubles, out: Doubles
) -> None:
    """Finds the eigenvalues of `count` matrices.

    `entries` pairs a row of `values` with a place in the matrix. `a` is scratch, with room for size + 2 rows.

    `out` gets, for each eigenvalue, a row of real parts and a row of imaginary parts.
    """
    real, imag = shifted(a, size * size), shifted(a, size * size + size)
    for point in range(count):
        for k in range(size * size):
            a[k] = 0.0
        for k in range(size):
            real[k] = imag[k] = math.nan
        for k in range(n_entries):
            a[entries[2 * k + 1]] = values[entries[2 * k] * count + point]
        n = _isolate(a, size, real, imag)
        if n == 2:
            _pair(a[0], a[1], a[size], a[size + 1], real, imag)
        elif n > 2:
            _balance(a, size, n)
            norm = 0.0
            for i in range(n):
                for j in range(n):
                    norm += abs(a[i * size + j])
            if norm < math.inf:
                shrink = 1.0 / norm
                for k in range(n * size):
                    a[k] *= shrink
                _hessenberg(a, size, n)
                _reduce(a, size, n, real, imag)
                for k in range(n):
                    real[k] *= norm
                    imag[k] *= norm
        for k in range(size):
            out[2 * k * count + point], out[(2 * k + 1) * count + point] = real[k], imag[k]
