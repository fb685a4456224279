"""Each function's value, slopes and curvatures against mpmath, over the whole range of floats."""

import itertools

import mpmath as mp
import numpy as np
import pytest

import advm
from advm._array import apply

EPSILON = 2.0**-52
RANDOM = np.random.default_rng(1)
HUGE = [10.0**power * RANDOM.uniform(1, 10) for power in (-300, -200, -160, -100, -30, -17, -9, -4)]
HUGE += [1 / each for each in HUGE]
MODEST = list(np.geomspace(0.01, 750, 40) * RANDOM.uniform(0.95, 1.0, 40))
NEAR_ONE = [1 + side * 10.0**power for power in (-15, -9, -3) for side in (1, -1)]
POSITIVE = sorted(HUGE + MODEST + NEAR_ONE)
ANY = POSITIVE + [-each for each in POSITIVE]
SPARSE = POSITIVE[::7] + POSITIVE[-2:]
SIGNED = SPARSE + [-each for each in SPARSE[::3]]


def within(low, high, points=ANY):
    return [(x,) for x in points if low < x < high]


def pairs(first, second):
    return list(itertools.product(first, second))


def density(x):
    return mp.exp(-x * x / 2) / mp.sqrt(2 * mp.pi)


def probability(x):
    if abs(x) < 1e6:
        return mp.ncdf(x)
    tail = density(x) / abs(x) * mp.fsum(mp.fac2(2 * k - 1) / (-x * x) ** k for k in range(12))
    return tail if x < 0 else 1 - tail


def quantile(p):
    x = mp.mpf(float(advm.unguarded_value(apply("norm_cdf_inv", float(p)))))
    for _ in range(3):
        x -= (mp.ncdf(x) - p) / density(x)
    return x, 1 / density(x), x / density(x) ** 2


def log_probability(x):
    ratio = density(x) / probability(x)
    value = mp.log(probability(x)) if x < 0 else mp.log1p(-probability(-x))
    return value, ratio, -ratio * (x + ratio)


def bell(x):
    return 2 * mp.exp(-x * x) / mp.sqrt(mp.pi)


def logarithm(base):
    return lambda x: (mp.log(x, base), 1 / (x * mp.log(base)), -1 / (x * x * mp.log(base)))


def log_beta(a, b):
    both = [mp.psi(order, a + b) for order in (0, 1)]
    value = mp.loggamma(a) + mp.loggamma(b) - mp.loggamma(a + b)
    slopes = [mp.psi(0, each) - both[0] for each in (a, b)]
    return value, *slopes, mp.psi(1, a) - both[1], -both[1], mp.psi(1, b) - both[1]


def hypot(a, b):
    h = mp.hypot(a, b)
    return h, a / h, b / h, b * b / h**3, -a * b / h**3, a * a / h**3


def atan2(a, b):
    s = a * a + b * b
    return (
        mp.atan2(a, b),
        b / s,
        -a / s,
        -2 * a * b / s**2,
        (a * a - b * b) / s**2,
        2 * a * b / s**2,
    )


def power(a, b):
    y, ln = mp.exp(b * mp.log(a)), mp.log(a)
    return y, b * y / a, y * ln, b * (b - 1) * y / a**2, y / a * (1 + b * ln), y * ln * ln


def everywhere(*bounds):
    return within(*bounds) if bounds else within(-np.inf, np.inf)


#: The points, and the value, the slopes and the upper triangle of the Hessian.
FUNCTIONS = {
    "sqrt": (within(0, np.inf), lambda x: (mp.sqrt(x), x**-0.5 / 2, -(x**-1.5) / 4)),
    "cbrt": (within(0, np.inf), lambda x: (y := mp.cbrt(x), y / x / 3, -2 * y / x**2 / 9)),
    "reciprocal": (everywhere(), lambda x: (1 / x, -(x**-2), 2 * x**-3)),
    "exp": (everywhere(), lambda x: (mp.exp(x),) * 3),
    "exp2": (everywhere(), lambda x: [mp.exp(x * mp.ln2) * mp.ln2**k for k in range(3)]),
    "expm1": (everywhere(), lambda x: (mp.expm1(x), mp.exp(x), mp.exp(x))),
    "ln": (within(0, np.inf), logarithm(mp.e)),
    "log2": (within(0, np.inf), logarithm(2)),
    "log10": (within(0, np.inf), logarithm(10)),
    "log1p": (within(-1, np.inf), lambda x: (mp.log1p(x), 1 / (1 + x), -((1 + x) ** -2))),
    "sin": (everywhere(), lambda x: (mp.sin(x), mp.cos(x), -mp.sin(x))),
    "cos": (everywhere(), lambda x: (mp.cos(x), -mp.sin(x), -mp.cos(x))),
    "tan": (everywhere(), lambda x: (y := mp.tan(x), 1 + y * y, 2 * y * (1 + y * y))),
    "asin": (within(-1, 1), lambda x: (mp.asin(x), s := (1 - x * x) ** -0.5, x * s**3)),
    "acos": (within(-1, 1), lambda x: (mp.acos(x), s := -((1 - x * x) ** -0.5), x * s**3)),
    "atan": (everywhere(), lambda x: (mp.atan(x), s := 1 / (1 + x * x), -2 * x * s * s)),
    "sinh": (everywhere(), lambda x: (mp.sinh(x), mp.cosh(x), mp.sinh(x))),
    "cosh": (everywhere(), lambda x: (mp.cosh(x), mp.sinh(x), mp.cosh(x))),
    "tanh": (everywhere(), lambda x: (y := mp.tanh(x), s := mp.sech(x) ** 2, -2 * y * s)),
    "asinh": (everywhere(), lambda x: (mp.asinh(x), s := (1 + x * x) ** -0.5, -x * s**3)),
    "acosh": (within(1, np.inf), lambda x: (mp.acosh(x), s := (x * x - 1) ** -0.5, -x * s**3)),
    "atanh": (within(-1, 1), lambda x: (mp.atanh(x), s := 1 / (1 - x * x), 2 * x * s * s)),
    "erf": (
        everywhere(),
        lambda x: (2 * probability(x * mp.sqrt(2)) - 1, bell(x), -2 * x * bell(x)),
    ),
    "erfc": (everywhere(), lambda x: (2 * probability(-x * mp.sqrt(2)), -bell(x), 2 * x * bell(x))),
    "norm_cdf": (everywhere(), lambda x: (probability(x), density(x), -x * density(x))),
    "norm_cdf_inv": (within(0, 1), quantile),
    "ln_norm_cdf": (everywhere(), log_probability),
    "lgamma": (within(-40, np.inf), lambda x: (mp.loggamma(x).real, mp.psi(0, x), mp.psi(1, x))),
    "logistic": (
        everywhere(),
        lambda x: (1 / (1 + mp.exp(-x)), s := mp.sech(x / 2) ** 2 / 4, -s * mp.tanh(x / 2)),
    ),
    "divide": (
        pairs(SIGNED, SIGNED),
        lambda a, b: (a / b, 1 / b, -a / b**2, 0, -(b**-2), 2 * a / b**3),
    ),
    "pow": (pairs(SPARSE, [-30.5, -2.5, -0.3, 1e-9, 0.7, 1.5, 7.0, 90.1]), power),
    "hypot": (pairs(SIGNED, SIGNED), hypot),
    "atan2": (pairs(SIGNED, SIGNED), atan2),
    "ln_beta": (pairs(SPARSE[1:-1], [1e-30, 0.3, 2.5, 9.9, 31.7, 1e18]), log_beta),
}
#: Digits that the formulas above lose for each order of magnitude of their arguments.
DIGITS = {"lgamma": 0, "ln_beta": 1, "ln_norm_cdf": 4}
#: In units of EPSILON: of the result, and of what such a relative change of an argument does.
BOUND = 8
#: For the derivatives of these.
WIDER_BOUNDS = {"pow": 64, "norm_cdf_inv": 1024}
LARGEST, SMALLEST = 1e300, 1e-290


def comparisons(name):
    """The point, the number of the result, advm's, the right one, and the scale of an error."""
    points, exact = FUNCTIONS[name]
    tape = advm.record(lambda x: apply(name, *x), [0.5 + (name == "acosh")] * len(points[0]))
    for point in points:
        orders = np.log10(np.abs(point))
        with mp.workdps(45 + int(DIGITS.get(name, 3) * max(*abs(orders), np.ptp(orders)))):
            at = [mp.mpf(each) for each in point]
            expected = exact(*at)
            if abs(expected[0]) > LARGEST:
                continue
            value, slopes = tape.value_and_gradient(point)
            found = [value, *slopes, *tape.hessian(point)[np.triu_indices(len(point))]]
            # A mixed curvature is made of terms like the other results, so those must be in range.
            sizes = [abs(each) for each in expected]
            if len(point) == 2 and (min(sizes[:3]) < SMALLEST or max(sizes) > LARGEST):
                del found[3:]
            nudged = [
                exact(*(x * (1 - mp.mpf(10) ** -20 * (k == moved)) for k, x in enumerate(at)))
                for moved in range(len(at))
            ]
            for k, (own, right) in enumerate(zip(found, expected, strict=False)):
                swing = sum(abs(other[k] - right) for other in nudged) * 1e20
                if abs(right) < LARGEST:
                    size = abs(right) + min(swing, 3000 * abs(right) + 1) + SMALLEST
                    yield point, k, own, right, size


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_and_its_derivatives_are_within_the_stated_bound(name):
    checked = list(comparisons(name))
    wrong = [
        (point, k, own, float(right))
        for point, k, own, right, size in checked
        if not abs(own - right) <= (WIDER_BOUNDS.get(name, BOUND) if k else BOUND) * EPSILON * size
    ]
    assert wrong == []
    assert len(checked) > 40
