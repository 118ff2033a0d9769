"""One pass over the rows: the loss, moments and their derivatives per environment."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numba.extending import overload

from iqreg._parallel import thread_count
from iqreg._typing import Floats, Ints
from iqreg.core import uncompiled
from iqreg.core.data import Data, Spec
from iqreg.core.jit import OPTIONS, compiled_later, compiled_or, current_form, internal
from iqreg.core.kernels import smooth

BLOCK = 256  # rows per block, so that a block of features stays in the fastest cache
_NEGLIGIBLE = 1e-12  # a kernel weight; the Gaussian falls to it at 7.3 bandwidths


@internal
def slot(data: Data, e: int, a: int) -> int:
    """Where the a-th column's coefficient in environment e sits among the unknowns."""
    if not data.env_intercepts:
        return a
    return e if a == 0 else len(data.omega) - 1 + a


@internal
def load(data: Data, e: int, f: int, lo: int, n: int, out: Floats) -> None:
    """Write feature f of rows lo:lo + n to ``out``."""
    x = data.x[data.source[f]]
    centre, factor = data.centre[f], data.factor[f]
    low, high = data.low[e, f], data.high[e, f]
    for i in range(n):
        out[i] = min(max((x[np.uint64(lo + i)] - centre) * factor, low), high)


@internal
def add_gram(z: Floats, d: Floats, n: int, m: int, k: int, out: Floats) -> None:
    """Add the lower triangle of z[:m] diag(d) z[:k]' in 3 x 3 tiles held in registers."""
    for a in range(0, m, 3):
        a0, a1, a2 = z[a], z[a + 1], z[a + 2]
        for b in range(0, min(a + 1, k), 3):
            b0, b1, b2 = z[b], z[b + 1], z[b + 2]
            s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = 0.0
            for i in range(n):
                u0, u1, u2 = a0[i] * d[i], a1[i] * d[i], a2[i] * d[i]
                s00, s01, s02 = s00 + u0 * b0[i], s01 + u0 * b1[i], s02 + u0 * b2[i]
                s10, s11, s12 = s10 + u1 * b0[i], s11 + u1 * b1[i], s12 + u1 * b2[i]
                s20, s21, s22 = s20 + u2 * b0[i], s21 + u2 * b1[i], s22 + u2 * b2[i]
            tile = (s00, s01, s02, s10, s11, s12, s20, s21, s22)
            for c in range(9):
                out[a + c // 3, b + c % 3] += tile[c]


@internal
def _keep_near(z: Floats, m: int, rows: Floats, n: int, near: Ints) -> int:
    """Move the rows flagged ``near`` the fit to the front, if they are few; return how many.

    The others add nothing to the second derivatives, which are most of the work.
    """
    count = 0
    for i in range(n):
        count += near[i]
    if count * (m + 24) > n * m:
        return n
    count = 0
    for i in range(n):
        flagged = near[i]
        near[count] = i
        count += flagged
    for a in range(m + 2):
        values = z[a] if a < m else rows[2 + a - m]
        for i in range(count):
            values[i] = values[np.uint64(near[i])]
    return count


@compiled_or(uncompiled.accumulate)
def accumulate(
    data: Data,
    spec: Spec,
    features: Ints,
    k: int,
    theta: Floats,
    dual: Floats,
    e: int,
    lo: int,
    hi: int,
    out: Floats,
) -> None:
    """Write to ``out`` the sums over rows lo:hi of environment e.

    The first k of the m ``features`` are regressors. ``out`` is (3, m + 2, m + 2):
    out[0] holds the Jacobian of the moments, out[1] their second derivatives weighted
    by ``dual`` (both as lower triangles), out[2, 0] the moments and out[2, 1, 0] the loss.
    """
    m = len(features)
    z = np.empty((m + 2, BLOCK))
    rows = np.empty((4, BLOCK))
    r, near = np.empty(BLOCK), np.empty(BLOCK, np.int64)
    loss, score, density, slope = rows[0], rows[1], rows[2], rows[3]
    z[m:] = 0.0
    out[:] = 0.0
    curved = False
    for a in range(m):
        curved |= dual[e, a] != 0
    for start in range(lo, hi, BLOCK):
        n = min(BLOCK, hi - start)
        y, w = data.y[start:], data.w[start:]
        for i in range(n):
            r[i] = y[i]
        for a in range(m):
            load(data, e, features[a], start, n, z[a])
        for a in range(k):
            b = theta[slot(data, e, a)]
            for i in range(n):
                r[i] -= b * z[a, i]
        smooth(spec.kernel, r, n, spec.tau, spec.h, rows)
        total = 0.0
        for i in range(n):
            total += w[i] * loss[i]
            near[i] = density[i] * spec.h > _NEGLIGIBLE
            slope[i] *= w[i]
            score[i] *= w[i]
            density[i] *= w[i]
        out[2, 1, 0] += total
        for a in range(m):
            total = 0.0
            for i in range(n):
                total += score[i] * z[a, i]
            out[2, 0, a] += total
        n = _keep_near(z, m, rows, n, near)
        add_gram(z, density, n, m, k, out[0])
        if curved:
            r[:] = 0.0
            for a in range(m):
                u = dual[e, a]
                if u != 0:
                    for i in range(n):
                        r[i] += u * z[a, i]
            for i in range(n):
                r[i] *= slope[i]
            add_gram(z, r, n, k, k, out[1])


def sweep(
    data: Data, spec: Spec, features: Ints, k: int, theta: Floats, dual: Floats, sums: Floats
) -> None:
    """Fill sums[e] for every environment; from Python, in threads over chunks of rows.

    The chunks do not depend on the number of threads, so neither does the result.
    """
    if len(data.y) <= max(32768, 2048 * len(data.omega)) and len(features) < 100:
        return _sweep_serially(data, spec, features, k, theta, dual, sums)
    size = int(np.clip(2e8 / (len(features) + 2) ** 2, BLOCK, 32768))
    chunks = [
        (e, lo, min(lo + size, int(end)))
        for e, end in enumerate(data.starts[1:])
        for lo in range(data.starts[e], end, size)
    ]

    add_up = current_form(accumulate)

    def work(chunk: tuple[int, int, int]) -> Floats:
        out = np.empty(sums.shape[1:])
        add_up(data, spec, features, k, theta, dual, *chunk, out)
        return out

    sums[:] = 0.0
    threads = thread_count() if len(data.y) > max(2048 * len(chunks), size) else 1
    with ThreadPoolExecutor(threads) as pool:
        parts = pool.map(work, chunks) if threads > 1 else map(work, chunks)
        for chunk, part in zip(chunks, parts, strict=True):
            sums[chunk[0]] += part


def _serial(
    data: Data, spec: Spec, features: Ints, k: int, theta: Floats, dual: Floats, sums: Floats
) -> None:
    for e in range(len(data.omega)):
        lo, hi = data.starts[e], data.starts[e + 1]
        accumulate(data, spec, features, k, theta, dual, e, lo, hi, sums[e])


_sweep_serially = compiled_later(_serial)


@overload(sweep, jit_options=OPTIONS, strict=False)
def _sweep_in_compiled_code(*_: Any) -> Any:
    return _serial
