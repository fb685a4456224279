//! `Vm::check` passes what is right, fails what is wrong, and says where a NaN began.

use crate::support::{CLOSE, failure};
use advm::{CheckOptions, CheckReport, Ensemble, External, Recorder, Var, external, record, register, repeat, select};
use num_traits::ToPrimitive;

fn check(x: &[f64], function: impl FnOnce(&[Var]) -> Var) -> CheckReport {
    let tape = record(&vec![2.0; x.len()], |x| vec![function(x)]).unwrap();
    tape.vm().check(x, &CheckOptions::default()).unwrap()
}

/// Asserts that the first finding has the words and points at the calling line.
#[track_caller]
fn assert_finds(report: &CheckReport, finite: bool, words: &[&str]) {
    let finding = report.findings.first().unwrap_or_else(|| panic!("{report}"));
    assert!(words.iter().all(|word| finding.message.contains(word)), "{report}");
    assert_eq!(finding.site.as_ref().map(|site| site.line()), Some(std::panic::Location::caller().line()));
    assert!(report.finite == finite && (finite || !report.passed()), "{report}");
}

#[test]
fn smooth_points_pass_at_any_scale() {
    let reports = [
        check(&[2.0, 3.0], |x| x[0].sqrt() * (x[1] - 1.0).abs()),
        check(&[1e-9, 1e12], |x| x[0].ln() * x[1]),
        check(&[0.0, 0.0], |x| x[0] * x[1] + x[0].powi(3)),
        check(&[0.5], |x| x[0].sin() + 1e9),
        check(&[3.0], |x| advm::find_root(x, |y| vec![y[0] * y[0] - x[0]])[0]),
    ];
    for report in reports {
        assert!(report.passed() && report.findings.is_empty(), "{report}");
        assert!(report.comparisons.iter().all(|comparison| comparison.error.is_some()), "{report}");
    }
}

#[test]
fn a_wrong_rule_fails_the_comparison_of_its_order() {
    for (name, slope, curvature, failing) in [("wrong_slope", 3.1, 6.2, "tangent"), ("wrong_bend", 3.0, 5.0, "Hessian")]
    {
        let set = |out: &mut [f64], value: f64| {
            out[0] = value;
            Ok(())
        };
        let cube = External::new(1, 1, move |x, y| set(y, x[0].powi(3)))
            .jacobian(move |x, out| set(out, slope * x[0] * x[0]))
            .hessian(move |x, w, out| set(out, curvature * x[0] * w[0]));
        register(name, cube);
        let report = check(&[1.5], |x| external(name, x)[0]);
        let failed: Vec<_> = report.comparisons.iter().filter(|c| c.error.unwrap() > c.tolerance).collect();
        assert!(!report.passed() && failed.len() == 1 && failed[0].name.starts_with(failing), "{report}");
    }
}

#[test]
fn the_origin_of_a_nan_is_named_with_its_operands() {
    assert_finds(&check(&[-1.0], |x| (x[0].sqrt() + 1.0).sin()), false, &["forward", "sqrt(-1.0)"]);
    assert_finds(&check(&[0.0], |x| x[0].sqrt().exp()), false, &["reverse", "sqrt(0.0)"]);
    assert_finds(&check(&[-1.0], |x| select(x[0].less(0.0), x[0], x[0].ln()) + x[0].sqrt()), false, &["sqrt"]);
    assert_finds(&check(&[1.5], |x| repeat(3, x, |k, _| vec![(x[0] - k).ln()])[0]), false, &["ln(-0.5)"]);
    assert_finds(&check(&[1.5], |x| Ensemble::new(3).sum(|m| vec![(x[0] - m.index()).ln()])[0]), false, &["-0.5"]);
}

#[test]
fn kinks_and_absorbed_slopes_are_told() {
    assert_finds(&check(&[0.0], |x| x[0].abs()), true, &["kink", "abs(0.0)"]);
    assert_finds(&check(&[1.0, 1.0], |x| x[0].max(x[1]) + x[0].min(x[1])), true, &["kink", "max"]);
    assert_finds(&check(&[0.0], |x| x[0].sqrt() * 0.0), true, &["absorbed", "sqrt"]);
}

#[test]
fn a_guard_within_a_step_skips_the_differences() {
    let report = check(&[1.0 + 1e-12], |x| if x[0] > 1.0 { x[0].sin() } else { x[0] });
    assert_eq!(report.comparisons.iter().filter(|comparison| comparison.skipped.is_some()).count(), 2, "{report}");
}

#[test]
fn a_step_must_be_positive() {
    let mut options = CheckOptions::default();
    options.step = 0.0;
    failure(record(&[1.0], <[Var]>::to_vec).unwrap().vm().check(&[1.0], &options), &["step"]);
}

#[test]
fn a_frozen_value_fails_and_is_named_by_its_line() {
    let (line, report) = (line!(), check(&[2.0], |x| x[0] * x[0].sin().to_f64().unwrap()));
    let lines: Vec<u32> = report.frozen.iter().map(|finding| finding.site.as_ref().unwrap().line()).collect();
    assert!(!report.passed() && lines == [line] && report.to_string().contains("stop_gradient"), "{report}");
    // The second value gains its derivative in the first step.
    let late = |x: &[Var]| repeat(2, &[x[0], 2.0.into()], |_, y| vec![y[0] * y[1].to_f64().unwrap() / 2.0, y[0]])[0];
    assert_eq!(check(&[2.0], late).frozen.len(), 1);
}

#[test]
fn a_value_without_a_derivative_may_be_frozen() {
    let tape = Recorder::new().record_named(|ports| {
        let (x, scale) = (ports.input("x", 2.5), ports.parameter("scale", 3.0));
        let frozen = [scale, x.floor(), x.stop_gradient()].map(|value| value.to_f64().unwrap());
        ports.output("y", x * x * frozen.iter().sum::<f64>());
    });
    let report = tape.unwrap().vm().check(&[2.5], &CheckOptions::default()).unwrap();
    assert!(report.passed() && report.comparisons.iter().all(|it| it.error.is_some()), "{report}");
}

#[test]
fn the_differences_hold_a_stopped_gradient_fixed() {
    let weighted = |x: Var| x.sin() * (x * x).stop_gradient();
    let mut vm = record(&[1.0], |x| vec![weighted(x[0])]).unwrap().vm();
    CLOSE.assert(vm.gradient(&[3.0]).unwrap(), &[9.0 * 3f64.cos()]);
    for report in [check(&[3.0], |x| weighted(x[0])), check(&[1.3], |x| repeat(3, x, |_, y| vec![weighted(y[0])])[0])] {
        assert!(report.passed() && report.comparisons.iter().all(|it| it.error.is_some()), "{report}");
    }
}

#[test]
fn a_skipped_comparison_fails_only_a_strict_check() {
    let mut options = CheckOptions::default();
    let tape = record(&[2.0], |x| vec![if x[0] > 1.0 { x[0].sin() } else { x[0] } + (x[0] - 3.0).max(0.0)]).unwrap();
    for strict in [false, true] {
        options.strict = strict;
        let passed = [2.0, 1.0 + 1e-12, 3.0].map(|x| tape.vm().check(&[x], &options).unwrap().passed());
        assert_eq!(passed, [true, !strict, !strict]);
    }
}
