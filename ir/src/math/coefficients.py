"""Prints coefficients.rs. Run `python coefficients.py | rustfmt > coefficients.rs`; needs mpmath."""

from collections.abc import Callable

import mpmath as mp  # type: ignore[import-untyped]

mp.mp.dps = 60


def fit(name: str, doc: str, function: Callable, low: float, high: float, terms: int) -> None:
    """Prints the Chebyshev interpolant of a function as powers, lowest first."""
    powers = mp.chebyfit(function, [low, high], terms)
    numbers = ", ".join(repr(float(c)) for c in reversed(powers))
    print(f"\n/// {doc}, on `[{low}, {high}]`.")
    print(f"pub const {name}: [f64; {terms}] = [{numbers}];")


def exp_rest(r: mp.mpf) -> mp.mpf:
    return (mp.expm1(r) - r) / r**2


def ln_rest(z: mp.mpf) -> mp.mpf:
    s = mp.sqrt(z)
    return (2 * mp.atanh(s) / s - 2) / z


def wide_ln_rest(z: mp.mpf) -> mp.mpf:
    u = mp.sqrt(z)
    return (2 * mp.atanh(u / 2) / u - 1 - z / 12) / z**2


def sin_rest(z: mp.mpf) -> mp.mpf:
    return (mp.sinc(mp.sqrt(z)) - 1) / z


def cos_rest(z: mp.mpf) -> mp.mpf:
    return (mp.cos(mp.sqrt(z)) - 1 + z / 2) / z**2


def quantile_centre(shifted: mp.mpf) -> mp.mpf:
    y = mp.sqrt(-mp.expm1(-(shifted + 3.125)))
    return mp.sqrt(8) * mp.erfinv(y) / y


def quantile_tail(shifted: mp.mpf) -> mp.mpf:
    w = (shifted + 0.40625) ** -4
    p = mp.exp(-w) / (2 + 2 * mp.sqrt(-mp.expm1(-w)))
    return mp.findroot(lambda x: mp.log(mp.ncdf(-x) / p), mp.sqrt(2 * w)) / mp.sqrt(w)


def digamma_rest(shifted: mp.mpf) -> mp.mpf:
    x = shifted + 1.5
    return mp.digamma(x) * x / (x - mp.findroot(mp.digamma, 1.46))


print("//! Polynomials, lowest power first. Written by `coefficients.py`.")
fit("EXP", "`(exp(r) - 1 - r) / r²`", exp_rest, -0.3466, 0.3466, 10)
fit("WIDE_EXP", "The same with one more term", lambda r: exp_rest(r + 1e-20), -0.3466, 0.3466, 11)
fit("LN", "`(2 atanh(s) - 2s) / s³` in `s²`", ln_rest, 0, 0.02944, 7)
fit("WIDE_LN", "`(2 atanh(u/2) - u - u³/12) / u⁵` in `u²`", wide_ln_rest, 0, 0.11776, 8)
fit("SIN", "`(sin(r) - r) / r³` in `r²`", sin_rest, 0, 0.6169, 6)
fit("COS", "`(cos(r) - 1 + r²/2) / r⁴` in `r²`", cos_rest, 0, 0.6169, 6)
fit("QUANTILE_CENTRE", "`Φ⁻¹(p) / (p - ½)` in `w - 3.125`", quantile_centre, -3.125, 3.125, 24)
fit("QUANTILE_TAIL", "`|Φ⁻¹(p)| / √w` in `w^-¼ - 0.40625`", quantile_tail, -0.215, 0.2263, 40)
fit("DIGAMMA", "`ψ(x) x / (x - root)` in `x - 1.5`", digamma_rest, -0.5, 0.5, 17)
