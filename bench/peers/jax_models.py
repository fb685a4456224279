"""The raced models of corpus/src, rewritten with arrays as a user of JAX would.

Each takes a size, and gives a function of the inputs and of passive data, along with that data.
"""

from collections.abc import Callable
from itertools import combinations
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import logsumexp
from numpy.typing import NDArray

Model = tuple[Callable[[Array, Any], Array], Any]


def scan(step: Callable[[Array, Any], Array], start: Array, items: Any, length: int) -> Array:
    """The last state. Recomputing each step on the way back is faster than storing its values."""
    body = jax.checkpoint(lambda state, item: (step(state, item), None), prevent_cse=False)
    state: Array = lax.scan(body, start, items, length)[0]
    return state


def hashes(count: int) -> NDArray[np.uint64]:
    h = np.arange(1, count + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    h ^= h >> np.uint64(29)
    return np.asarray(h * np.uint64(0xBF58476D1CE4E5B9))


def noise(count: int) -> NDArray[np.float64]:
    return ((hashes(count) >> np.uint64(11)).astype(np.float64) / 2.0**53 - 0.5) * 3.4641


def pde(steps: int) -> Model:
    dt, k = 1 / 298**2, np.arange(1.0, 298.0)

    def value(x: Array, times: Array) -> Array:
        strike, rate, vol = x[297:]
        diffusion, drift = 0.5 * (vol * k) ** 2, 0.5 * rate * k

        def step(u: Array, boundary: Array) -> Array:
            lo, hi = jnp.pad(u[:-1], (1, 0)), jnp.append(u[1:], boundary)
            change: Array = diffusion * (hi - 2 * u + lo) + drift * (hi - lo) - rate * u
            return u + dt * change

        return jnp.sum(scan(step, x[:297], 1 - strike * jnp.exp(-rate * times), steps))

    return value, np.arange(steps) * dt


def mc(paths: int) -> Model:
    def value(x: Array, z: Array) -> Array:
        spot, strike, rate, vol = x
        terminal = spot * jnp.exp(rate - 0.5 * vol * vol + vol * z)
        return jnp.exp(-rate) * jnp.mean(jnp.maximum(terminal - strike, 0))

    return value, noise(paths)


def libor(paths: int) -> Model:
    delta, maturities = 0.25, np.array([4, 8, 20, 28, 40]) - 1
    strikes = np.array([0.045, 0.05, 0.055])[:, None, None]
    lag = np.arange(80) - np.arange(40)[:, None] - 1
    # On a processor, XLA's running sum is slower than a product with a triangle of ones.
    triangle = np.tri(80)

    def step(rates: Array, now: tuple[Array, Array]) -> Array:
        vol, shock = now[0][:, None], now[1]
        scaled = delta * vol
        drift = triangle @ (scaled * rates / (1 + delta * rates))
        return rates * jnp.exp(scaled * drift + vol * (shock - 0.5 * scaled))

    def value(x: Array, shocks: Array) -> Array:
        vols = jnp.where(lag >= 0, x[80 + lag], 0)
        start = jnp.broadcast_to(x[:80, None], (80, paths))
        growth = 1 + delta * scan(step, start, (vols, shocks), 40)
        bonds = 1 / jnp.cumprod(growth[40:], axis=0)
        annuities = delta * jnp.cumsum(bonds, axis=0)
        swaps = jnp.maximum(1 - bonds[maturities] - strikes * annuities[maturities], 0)
        return jnp.mean(100 * swaps.sum(axis=(0, 1)) / jnp.prod(growth[:40], axis=0))

    return value, 0.5 * (0.3 + noise(40 * paths).reshape(paths, 40).T)


def burgers(steps: int) -> Model:
    dt, h, nu = 1e-4, 99.0, 1e-3 * 99.0**2

    def newton(y: Array, old: Array) -> Array:
        left, here, right = y[:-2], y[1:-1], y[2:]
        a = -h * here
        slope = jnp.where(a < 0, here - left, right - here)
        lower = jnp.where(a < 0, -dt * (nu - a), -dt * nu).at[0].set(0)
        upper = jnp.where(a < 0, -dt * nu, -dt * (nu + a)).at[-1].set(0)
        diagonal = 1 - dt * (-2 * nu + jnp.where(a < 0, a, -a) - h * slope)
        residual = here - old[1:-1] - dt * (nu * (left - 2 * here + right) + a * slope)
        change = lax.linalg.tridiagonal_solve(lower, diagonal, upper, residual[:, None])
        return y - jnp.pad(change[:, 0], 1)

    def value(x: Array, _: None) -> Array:
        # Here storing is faster than solving again.
        y = lax.scan(lambda y, _: (newton(newton(y, y), y), None), x, length=steps)[0]
        return jnp.sum(y * y)

    return value, None


def mlp(samples: int) -> Model:
    def value(x: Array, h: Array) -> Array:
        for weights in x.reshape(2, 64, 64):
            h = 1 / (1 + jnp.exp(h @ weights.T))
        return jnp.sum(h * h)

    return value, noise(64 * samples).reshape(samples, 64)


def sde(paths: int) -> Model:
    dt = 1e-3

    def step(s: Array, now: tuple[Array, Array, Array]) -> Array:
        t, p, dw = now
        return s + dt * p * jnp.sin(s * t) + p * jnp.cos(s * t) * dw

    def value(x: Array, dw: Array) -> Array:
        times = jnp.arange(1000) * dt
        return jnp.mean(scan(step, jnp.full(paths, x[0]), (times, x[1:], dw), 1000))

    return value, noise(1000 * paths).reshape(paths, 1000).T * dt**0.5


def mesh(side: int) -> Model:
    edges = []
    for node, z in enumerate(noise(side * side)):
        right, below = node % side + 1 < side, node // side + 1 < side
        diagonal = (node, node + side + 1) if z < 0 else (node + 1, node + side)
        edges += [(node, node + 1)] * right + [(node, node + side)] * below
        edges += [diagonal] * (right and below)

    def value(u: Array, data: tuple[Array, Array, Array]) -> Array:
        i, j, weight = data
        for _ in range(4):
            flux = (u[i] * u[j] + 4) * weight * (u[j] - u[i])
            u = u.at[i].add(flux).at[j].add(-flux)
        return jnp.sum(u * u)

    ends = np.argsort(hashes(side * side))[np.array(edges).T]
    return value, (ends[0], ends[1], 0.01 + 0.002 * noise(len(edges)))


def particles(count: int) -> Model:
    def value(x: Array, _: None) -> Array:
        squares = sum((axis[:, None] - axis) ** 2 for axis in x.reshape(count, 3).T)
        return -jnp.sum(jnp.tril(lax.rsqrt(squares + 0.01), -1))

    return value, None


def stencil(steps: int) -> Model:
    def step(u: Array, _: None) -> Array:
        c = u[1:-1, 1:-1]
        laplacian = u[1:-1, :-2] + u[1:-1, 2:] + u[:-2, 1:-1] + u[2:, 1:-1] - 4 * c
        return u + jnp.pad(0.1 * (laplacian + c - c * c * c), 1)

    def value(x: Array, _: None) -> Array:
        return jnp.sum(scan(step, x.reshape(64, 64), None, steps) ** 2)

    return value, None


def gmm(samples: int) -> Model:
    def value(x: Array, points: Array) -> Array:
        log_weights, means, log_precisions = jnp.split(x.reshape(8, 17), [1, 9], axis=1)
        scaled = (means[:, :, None] - points) * jnp.exp(log_precisions)[:, :, None]
        offsets = log_weights + log_precisions.sum(axis=1, keepdims=True)
        exponents = offsets - 0.5 * jnp.sum(scaled * scaled, axis=1)
        return jnp.sum(logsumexp(exponents, axis=0)) - samples * logsumexp(log_weights)

    return value, noise(1000 + 8 * samples)[1000:].reshape(samples, 8).T


def determinant(order: int) -> Model:
    """The same expansion, with each distinct minor computed once, a row at a time."""

    def value(x: Array, _: None) -> Array:
        minors, place = jnp.ones(1), dict.fromkeys(combinations(range(order), 0), 0)
        for size, row in enumerate(x.reshape(order, order)[::-1], start=1):
            subsets = list(combinations(range(order), size))
            rest = np.array([[place[s[:k] + s[k + 1 :]] for k in range(size)] for s in subsets])
            minors = (row[np.array(subsets)] * minors[rest]) @ (-1.0) ** np.arange(size)
            place = {subset: k for k, subset in enumerate(subsets)}
        return minors[0]

    return value, None


def huber(samples: int) -> Model:
    def value(x: Array, data: tuple[Array, Array]) -> Array:
        t, observed = data
        residual = ((x[3] * t + x[2]) * t + x[1]) * t + x[0] - observed
        distance = jnp.abs(residual)
        return jnp.sum(jnp.where(distance < 1, 0.5 * residual * residual, distance - 0.5))

    t, error, lot = (noise(3 * samples).reshape(samples, 3) * [0.5, 0.3, 1]).T
    outlier = np.where(lot < 0, 0, np.copysign(3, error))
    return value, (t, ((t + 1) * t + 1) * t + 1 + error + outlier)


def cameras(points: int) -> Model:
    def value(x: Array, data: tuple[Array, Array]) -> Array:
        seen_by, observed = data
        camera, point = x[:112].reshape(16, 7)[seen_by], x[112:].reshape(points, 3)
        angle = jnp.linalg.norm(camera[:, :3], axis=1, keepdims=True)
        axis, cosine = camera[:, :3] / angle, jnp.cos(angle)
        along = jnp.sum(axis * point, axis=1, keepdims=True) * (1 - cosine)
        turned = point * cosine + jnp.cross(axis, point) * jnp.sin(angle) + axis * along
        moved = turned + camera[:, 3:6]
        return jnp.sum((moved[:, :2] * (camera[:, 6:] + 1) / (moved[:, 2:] + 8) - observed) ** 2)

    seen_by = (hashes(points) >> np.uint64(32)).astype(np.int64) % 16
    return value, (seen_by, 0.1 * noise(2 * points).reshape(points, 2))


def nearest(samples: int) -> Model:
    def value(x: Array, data: Array) -> Array:
        return jnp.sum(jnp.min(jnp.sum((x.reshape(16, 5) - data[:, None]) ** 2, axis=2), axis=1))

    return value, noise(1000 + 5 * samples)[1000:].reshape(samples, 5)


def log_sum_exp(_: int) -> Model:
    return lambda x, _: logsumexp(x), None


def recurrent(steps: int) -> Model:
    def value(x: Array, signal: Array) -> Array:
        rows = x.reshape(6, 8)

        def step(state: Array, drive: Array) -> tuple[Array, Array]:
            state = jnp.tanh(drive + rows[:, :6] @ state)
            return state, state[0]

        guesses = lax.scan(step, jnp.zeros(6), jnp.outer(signal[:-1], rows[:, 6]) + rows[:, 7])[1]
        return jnp.sum((guesses - signal[1:]) ** 2)

    return value, noise(steps + 1)


def lorenz(steps: int) -> Model:
    def value(x: Array, _: None) -> Array:
        def rates(y: Array) -> Array:
            across = [x[3] * (y[1] - y[0]), y[0] * (x[4] - y[2]) - y[1], y[0] * y[1] - x[5] * y[2]]
            return jnp.stack(across)

        def step(y: Array, _: None) -> Array:
            first = rates(y)
            second = rates(y + first * dt / 2)
            third = rates(y + second * dt / 2)
            return y + (first + 2 * (second + third) + rates(y + third * dt)) * dt / 6

        return jnp.sum(scan(step, x[:3], None, steps) ** 2)

    dt = 1e-4
    return value, None


def spmv(products: int) -> Model:
    """Rows are padded with zeros to the longest."""

    def value(x: Array, data: tuple[Array, Array]) -> Array:
        columns, entries = data
        last = scan(lambda v, _: jnp.sum(v[columns] * entries, axis=1), x, None, products)
        return jnp.sum(last**2)

    lengths = (hashes(1000) >> np.uint64(40)).astype(np.int64) % 19
    columns = (hashes(19_000) >> np.uint64(32)).astype(np.int64).reshape(1000, 19) % 1000
    entries = 0.3 * noise(19_000).reshape(1000, 19) * (np.arange(19) <= lengths[:, None])
    return value, (columns, entries)


def tiny(_: int) -> Model:
    def value(x: Array, _: None) -> Array:
        valley = 100 * (x[1] - x[0] * x[0]) ** 2 + (x[0] - 1) ** 2
        wave = jnp.sin(x[2] * x[3] + x[0]) * jnp.exp(-0.5 * x[3] * x[1])
        return valley + wave / (x[2] * x[2] + x[1] * x[1] + 1)

    return value, None


MODELS: dict[str, Callable[[int], Model]] = {
    model.__name__.replace("_", ""): model
    for model in [pde, mc, libor, burgers, mlp, sde]
    + [mesh, particles, stencil, gmm, determinant, huber]
    + [cameras, nearest, log_sum_exp, recurrent, lorenz, spmv, tiny]
}
