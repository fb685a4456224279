mod tables;
mod wide;

use super::*;
use std::f64::consts::FRAC_PI_2;
use wide::{Truth, wide};

const SAMPLES: u32 = 3000;
const INFINITY: f64 = f64::INFINITY;
#[rustfmt::skip]
const SPECIAL: [f64; 20] = [
    0.0, 5e-324, 1e-310, f64::MIN_POSITIVE, 1e-20, 0.5, 1.0, 1.5, 2.0, 3.0, 707.9, 709.7, 720.0,
    745.1, 800.0, 9007199254740991.0, 1e22, f64::MAX, INFINITY, f64::NAN,
];

fn special() -> impl Iterator<Item = f64> {
    SPECIAL.into_iter().flat_map(|x| [x, -x])
}

fn between(low: f64, high: f64) -> impl Iterator<Item = f64> {
    (0..SAMPLES).map(move |k| low + (high - low) * uniform(low, high, f64::from(k)))
}

/// Positive numbers whose binary logarithms are spread evenly.
fn magnitudes(low: f64, high: f64) -> impl Iterator<Item = f64> {
    between(low, high).map(f64::exp2)
}

fn same(a: f64, b: f64) -> bool {
    a.to_bits() == b.to_bits() || (a.is_nan() && b.is_nan())
}

#[track_caller]
fn assert_ulps(bound: f64, truth: impl Into<Truth>, found: f64, arguments: &[f64]) {
    let ulps = truth.into().ulps(found);
    assert!(ulps <= bound, "{found:e} at {arguments:?} is {ulps} ulp off");
}

#[test]
fn exp_is_within_two_ulp() {
    let ends = between(-747.0, -707.0).chain(between(707.0, 711.0));
    for x in ends.chain(between(-708.0, 708.0)).chain(between(-1.0, 1.0)) {
        assert_ulps(2.0, wide::exp(wide(x)), exp(x), &[x]);
    }
}

#[test]
fn ln_is_within_two_ulp() {
    let near_one = magnitudes(-52.0, -1.0).flat_map(|d| [1.0 + d, 1.0 - d]);
    for x in near_one.chain(magnitudes(-1074.0, 1023.9)).chain(between(0.3, 3.0)) {
        assert_ulps(2.0, wide::ln(x), ln(x), &[x]);
    }
}

#[test]
fn tanh_is_within_two_ulp() {
    for x in magnitudes(-1074.0, 8.0).chain(between(-1.0, 1.0)).chain(between(-21.0, 21.0)) {
        assert_ulps(2.0, wide::tanh(x), tanh(x), &[x]);
    }
}

#[test]
fn sin_and_cos_are_within_two_ulp() {
    let near_zeros = magnitudes(0.0, 31.0).map(|k| k.round() * FRAC_PI_2);
    for x in near_zeros.chain(between(-7.0, 7.0)).chain(magnitudes(-40.0, 33.0)) {
        assert_ulps(2.0, wide::sin(x, 0), sin(x), &[x]);
        assert_ulps(2.0, wide::sin(x, 1), cos(x), &[x]);
    }
    for &[x, sine, cosine] in tables::HUGE_ANGLES {
        assert_ulps(1.0, wide(sine), sin(x), &[x]);
        assert_ulps(1.0, wide(cosine), cos(x), &[x]);
    }
}

#[test]
fn pow_is_within_two_ulp() {
    let near_one = magnitudes(-50.0, -1.0).map(|d| 1.0 - d);
    let bases = near_one.chain(between(0.6, 1.5)).chain(magnitudes(-1074.0, 1023.0));
    for x in bases {
        let y = (1460.0 * uniform(x, 0.0, 0.0) - 748.0) / x.ln();
        assert_ulps(2.0, wide::exp(wide::ln(x) * wide(y)), pow(x, y), &[x, y]);
    }
}

#[test]
fn whole_powers_are_exact() {
    for base in -300..=300_i64 {
        let powers = (0..53).map_while(|n| Some((n, base.checked_pow(n)?)));
        for (n, power) in powers.filter(|(_, power)| power.unsigned_abs() < 1 << 53) {
            assert_eq!(pow(base as f64, f64::from(n)), power as f64, "{base}^{n}");
        }
        assert_eq!(pow((base * base) as f64, 0.5), base.abs() as f64);
    }
    for x in magnitudes(-1074.0, 1023.0) {
        assert_eq!(pow(x, 1.0), x);
    }
}

#[test]
fn special_arguments_agree_with_the_platform() {
    let check = |found: f64, expected: f64, arguments: &[f64]| {
        if expected.is_normal() {
            assert_ulps(2.0, wide(expected), found, arguments);
        } else {
            assert!(same(found, expected), "{found:e} at {arguments:?}");
        }
    };
    for x in special() {
        check(exp(x), x.exp(), &[x]);
        check(ln(x), x.ln(), &[x]);
        check(sin(x), x.sin(), &[x]);
        check(cos(x), x.cos(), &[x]);
        check(tanh(x), x.tanh(), &[x]);
        special().for_each(|y| check(pow(x, y), x.powf(y), &[x, y]));
    }
}

#[test]
fn the_normal_distribution_is_accurate_in_its_tails() {
    for &[x, p] in tables::NORM_CDF {
        assert_ulps(4.0, wide(p), norm_cdf(x), &[x]);
    }
    for &[p, x] in tables::QUANTILES {
        assert_ulps(4.0, wide(x), norm_cdf_inv(p), &[p]);
    }
    assert_eq!([-INFINITY, 0.0, INFINITY].map(norm_cdf), [0.0, 0.5, 1.0]);
    assert_eq!([0.0, 0.5, 1.0].map(norm_cdf_inv), [-INFINITY, 0.0, INFINITY]);
    let outside = [-1e-300, 1.1, INFINITY, -INFINITY, f64::NAN];
    assert!(outside.into_iter().map(norm_cdf_inv).all(f64::is_nan));
}

#[test]
fn quantiles_invert_the_distribution() {
    for x in between(-37.0, -3.0).chain(between(-4.0, -1.0)) {
        assert_ulps(6.0, wide(x), norm_cdf_inv(norm_cdf(x)), &[x]);
    }
}

#[test]
fn polygamma_matches_known_values() {
    for &[n, x, value] in tables::POLYGAMMA {
        assert_ulps(8.0 + n, wide(value), polygamma(n, x), &[n, x]);
    }
    assert_eq!(polygamma(0.0, 0.0), -INFINITY);
    assert_eq!(polygamma(1.0, -3.0), INFINITY);
    assert_eq!(polygamma(0.0, INFINITY), INFINITY);
    assert_eq!(polygamma(3.0, INFINITY), 0.0);
    assert_eq!(polygamma(1e15, 2.0), -INFINITY);
    for [n, x] in [[0.0, -3.0], [0.5, 1.0], [-1.0, 1.0], [INFINITY, 1.0], [f64::NAN, 1.0]] {
        assert!(polygamma(n, x).is_nan());
    }
}

#[test]
fn the_generator_is_threefry() {
    // The known answers of Random123.
    let zeros = [0xc2b6_e3a8_c2c6_9865, 0x6f81_ed42_f350_084d];
    assert_eq!(random::threefry::<f64>([0; 2], [0; 2]), zeros);
    let ones = [0xe02c_b7c4_d95d_277a, 0xd066_33d0_893b_8b68];
    assert_eq!(random::threefry::<f64>([!0; 2], [!0; 2]), ones);
    let first = ((zeros[0] >> 12) as f64 + 0.5) * f64::EPSILON;
    assert_eq!(uniform(0.0, 0.0, 0.0), first);
    assert_eq!(uniform(-0.0, -0.0, -0.0), first);
    assert!(uniform(0.0, f64::NAN, 0.0).is_nan());
}

#[test]
fn neighbouring_counters_give_independent_uniform_numbers() {
    for step in [[1.0, 0.0, 0.0], [0.0, 1.0, 0.0], [0.0, 0.0, 1.0]] {
        let cell = |k: u32| {
            let [seed, stream, draw] = step.map(|s| s * f64::from(k));
            (8.0 * uniform(seed, stream, draw)) as usize
        };
        let mut counts = [0.0_f64; 64];
        (0..64_000).for_each(|k| counts[8 * cell(2 * k) + cell(2 * k + 1)] += 1.0);
        let chi_squared: f64 = counts.iter().map(|n| (n - 1000.0).powi(2) / 1000.0).sum();
        assert!((30.0..110.0).contains(&chi_squared), "{chi_squared}");
    }
}
