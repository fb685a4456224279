//! Every way for a value to steer the program is checked at replay.

use crate::support::{CLOSE, located_failure};
use advm::{Batch, Error, Mode, Retaping, Var, derive, record, select};
use advm_tests::{MODES, recorders, reloaded, vms};
use num_traits::{Float, NumCast, One, Signed, ToPrimitive, Zero};
use std::cell::Cell;
use std::hint::black_box;

const NAN: f64 = f64::NAN;
const INFINITY: f64 = f64::INFINITY;

/// Records at the first point. The second steers the same way, and the third does not.
fn assert_guarded(steer: fn(Var), line: u32, [recorded, same, different]: [f64; 3]) {
    for recorder in recorders() {
        let tape = recorder.record(&[recorded, 2.0], |x| {
            steer(x[0]);
            vec![x[1]]
        });
        let mut vm = reloaded(&tape.unwrap()).vm();
        for mode in MODES {
            let outcome = vm.run(mode, &[different, 3.0], &[1.0; 2], &[1.0]);
            let Err(Error::Guard(failure)) = outcome else { panic!("line {line} has no guard") };
            let site = failure.site.as_ref().map(|site| (site.file(), site.line()));
            assert_eq!(site, Some((file!(), line)));
            let outcome = vm.run(mode, &[same, 3.0], &[1.0; 2], &[1.0]);
            assert_eq!(outcome.map(|result| result.outputs[0]).ok(), Some(3.0), "line {line}");
        }
    }
}

macro_rules! guarded {
    ($x:ident => $steer:expr, $points:expr) => {
        assert_guarded(|$x| _ = black_box($steer), line!(), $points)
    };
}

#[test]
fn comparisons_are_guarded() {
    let one = [0.0, 0.5, 1.0];
    guarded!(x => x < 1.0, one);
    guarded!(x => 1.0 > x, one);
    guarded!(x => x >= 1.0, one);
    guarded!(x => x <= Var::constant(1.0), [0.0, 1.0, 1.5]);
    guarded!(x => x > x * x, [0.5, 0.25, 1.0]);
    guarded!(x => x == 1.0, one);
    guarded!(x => 1.0 != x, [1.0, 1.0, 0.5]);
    guarded!(x => x.partial_cmp(&1.0), one);
    guarded!(x => x.partial_cmp(&1.0), [2.0, 3.0, NAN]);
    guarded!(x => x.partial_cmp(&Var::constant(1.0)), [NAN, NAN, 2.0]);
    guarded!(x => x < 1.0, [2.0, NAN, 0.0]);
    guarded!(x => x >= 1.0, [2.0, 1.0, NAN]);
    guarded!(x => (x.greater(0.0) & !x.greater(1.0)).holds(), [0.5, 1.0, 2.0]);
    guarded!(x => (x.less(0.0) | x.equal(1.0)).holds(), [-1.0, 1.0, 2.0]);
}

#[test]
fn conversions_are_guarded() {
    guarded!(x => x.guarded_value(), [1.0, 1.0, 1.5]);
    guarded!(x => x.to_f64(), [0.0, 0.0, -0.0]);
    guarded!(x => x.to_f64(), [NAN, NAN, 0.0]);
    guarded!(x => x.to_f32(), [1.0, 1.0, 1.5]);
    guarded!(x => x.to_i64(), [2.25, 2.75, 3.0]);
    guarded!(x => x.to_i32(), [-0.5, 0.5, -1.0]);
    guarded!(x => x.to_u64(), [2.25, 2.75, NAN]);
    guarded!(x => x.to_usize(), [2.25, 2.75, 1.75]);
    guarded!(x => x.to_u8(), [2.25, 2.75, 300.0]);
    guarded!(x => x.to_i128(), [2.25, 2.75, 3.0]);
    guarded!(x => Float::integer_decode(x), [1.0, 1.0, 1.5]);
}

#[test]
fn classifications_are_guarded() {
    guarded!(x => Float::is_nan(x), [1.0, INFINITY, NAN]);
    guarded!(x => Float::is_infinite(x), [INFINITY, -INFINITY, NAN]);
    guarded!(x => Float::is_finite(x), [1.0, -1e308, NAN]);
    guarded!(x => Float::is_normal(x), [1.0, -2.0, 1e-310]);
    guarded!(x => Float::is_subnormal(x), [1e-310, -1e-320, 0.0]);
    guarded!(x => Float::classify(x), [1.0, -2.0, 0.0]);
    guarded!(x => Float::classify(x), [INFINITY, -INFINITY, NAN]);
    guarded!(x => Float::is_sign_positive(x), [1.0, 0.0, -0.0]);
    guarded!(x => Float::is_sign_negative(x), [-1.0, -0.0, 0.0]);
    guarded!(x => Signed::is_positive(&x), [1.0, 2.0, -1.0]);
    guarded!(x => Signed::is_negative(&x), [1.0, 2.0, -1.0]);
    guarded!(x => x.is_zero(), [0.0, -0.0, 1.0]);
    guarded!(x => x.is_one(), [0.0, 2.0, 1.0]);
}

#[test]
fn a_cast_through_num_traits_never_freezes_a_value_silently() {
    let tape = record(&[2.0], |x| vec![<Var as NumCast>::from(x[0]).unwrap() * 3.0]).unwrap();
    match tape.vm().gradient(&[5.0]) {
        Ok(gradient) => assert_eq!(gradient, [3.0]),
        Err(error) => assert!(matches!(error, Error::Guard(_))),
    }
}

#[test]
fn instructions_that_choose_leave_no_guard() {
    let tape = record(&[0.5], |x| {
        let x = x[0];
        black_box(x.unguarded_value());
        vec![select(x.less(0.0), 1.0, x), x.min(0.0), x.max(0.0), x.abs(), x.floor(), x.clamp(0.0, 1.0), x.signum()]
    });
    let tape = tape.unwrap();
    assert_eq!(tape.inspect().guards, 0);
    assert_eq!(tape.vm().primal(&[-1.5]).unwrap().outputs, [1.0, -1.5, 0.0, 1.5, -2.0, 0.0, -1.0]);
}

fn rectified(x: &[Var]) -> Vec<Var> {
    vec![x.iter().map(|&x| if x > 0.0 { x * x } else { -x }).sum()]
}

#[test]
fn a_guard_in_a_map_reports_the_values_of_its_own_element() {
    let tape = record(&[1.0; 50], rectified).unwrap();
    for mut vm in vms(&tape) {
        for element in [0, 7, 8, 30, 49] {
            let mut x = [2.0; 50];
            x[element] = -3.5;
            let Error::Guard(failure) = located_failure(vm.gradient(&x), &["-3.5"]) else { panic!("not a guard") };
            assert_eq!((failure.left, failure.comparison, failure.right, failure.recorded), (0.0, "<", -3.5, true));
        }
        assert_eq!(vm.gradient(&[2.0; 50]).unwrap(), [4.0; 50]);
    }
}

#[test]
fn a_guard_on_a_parameter_is_checked() {
    let tape = advm::Recorder::new().record_named(|ports| {
        let (x, strike) = (ports.input("x", 1.0), ports.parameter("strike", 2.0));
        ports.output("y", if strike > 0.0 { x } else { -x });
    });
    let mut vm = tape.unwrap().vm();
    vm.set_parameter("strike", &[-1.0]).unwrap();
    located_failure(vm.primal(&[1.0]), &["guard"]);
}

#[test]
fn guards_hold_under_every_driver_and_in_derived_tapes() {
    let tape = record(&[1.0], rectified).unwrap();
    let (mut vm, x) = (tape.vm(), [-1.0]);
    located_failure(vm.jacobian(&x), &["guard"]);
    located_failure(vm.hessian(&x, &[1.0]), &["guard"]);
    located_failure(vm.linearize(&x), &["guard"]);
    located_failure(advm::SparseHessian::new(&tape).unwrap().evaluate(&mut vm, &x, &[1.0]), &["guard"]);
    for mode in [Mode::Tangent, Mode::Adjoint] {
        located_failure(derive(&tape, mode).unwrap().vm().primal(&[-1.0, 1.0]), &["guard"]);
    }
}

#[test]
fn guards_hold_inside_every_structure() {
    let inner = record(&[1.0], rectified).unwrap();
    type Closure<'a> = &'a dyn Fn(&[Var]) -> Vec<Var>;
    let structures: [Closure; 6] = [
        &|x| advm::call(&inner, x),
        &|x| advm::preaccumulate(|| rectified(x)),
        &|x| advm::preaccumulate_each(3, |_| rectified(x)).concat(),
        &|x| advm::repeat(3, x, |step, _| rectified(&[x[0] + 1.0 - step])),
        &|x| advm::Ensemble::new(21).sum(|member| rectified(&[x[0] + 1.0 - member.index() / 10.0])),
        // The results are unused, but the program could have gone another way.
        &|x| vec![x[0]; advm::repeat(2, x, |_, _| rectified(x)).len()],
    ];
    for structure in structures {
        let mut vm = record(&[2.0], structure).unwrap().vm();
        let (x, w) = ([-0.05], vec![1.0; vm.tape().outputs().len()]);
        for mode in MODES {
            located_failure(vm.run(mode, &x, &[1.0], &w), &["guard"]);
            let results = vm.batch(mode, &Batch::new(3, &[3.0, x[0], 4.0]).directions(&[1.0])).unwrap();
            assert_eq!(results.failures().iter().map(|(row, _)| *row).collect::<Vec<_>>(), [1]);
        }
    }
}

#[test]
fn retaping_follows_each_branch_and_remembers_its_tapes() {
    let recordings = Cell::new(0);
    let mut function = Retaping::new(|x: &[Var]| {
        recordings.set(recordings.get() + 1);
        rectified(x)
    });
    for x in [2.0, -1.0, 3.0, -4.0] {
        let expected = if x > 0.0 { [x * x, 2.0 * x, 2.0] } else { [-x, -1.0, 0.0] };
        assert_eq!(function.primal(&[x]).unwrap().outputs, [expected[0]]);
        assert_eq!(function.tangent(&[x], &[1.0]).unwrap().tangent, [expected[1]]);
        assert_eq!(function.adjoint(&[x], &[1.0]).unwrap().adjoint, [expected[1]]);
        assert_eq!(function.tangent_over_adjoint(&[x], &[1.0], &[1.0]).unwrap().tangent_over_adjoint, [expected[2]]);
    }
    assert_eq!(recordings.get(), 2);
}

#[test]
fn retaping_stays_right_with_more_paths_than_it_keeps() {
    let mut power = Retaping::new(|x: &[Var]| vec![(0..x[0].to_usize().unwrap()).map(|_| x[0]).product()]);
    for n in (1..40).chain(1..40) {
        let x = <f64 as From<i32>>::from(n) + 0.5;
        CLOSE.assert(power.adjoint(&[x], &[1.0]).unwrap().adjoint, &[(x - 0.5) * x.powi(n - 1)]);
    }
}

#[test]
fn a_cast_from_a_var_keeps_its_derivative() {
    fn cube<T: Float>(x: T) -> T {
        T::from(x).unwrap() * num_traits::cast(x).unwrap() * x * T::from(1u8).unwrap()
    }
    assert_eq!(record(&[1.0], |x| vec![cube(x[0])]).unwrap().vm().gradient(&[2.0]).unwrap(), [12.0]);
}

#[test]
fn a_loop_that_runs_no_step_keeps_the_guards_on_what_it_captures() {
    type Looping = fn(&[Var], &dyn Fn(Var, &[Var]) -> Vec<Var>) -> Vec<Var>;
    let loops: [Looping; 3] = [
        |state, body| advm::repeat_while(9, state, |y| y[0].greater(1.0), body),
        |state, body| advm::repeat(0, state, body),
        |state, body| advm::repeat_while(9, state, |y| y[0].greater(1.0), |_, y| advm::repeat(2, y, body)),
    ];
    for (recorder, looping) in recorders().iter().flat_map(|recorder| loops.map(|own| (recorder, own))) {
        let tape = recorder.record(&[0.5, 3.0], |x| {
            let sign = Cell::new(0.0);
            let end = looping(&x[..1], &|_, y| {
                sign.set(if x[1] * 2.0 > 0.0 { 1.0 } else { -1.0 });
                vec![y[0] * 0.5]
            });
            vec![end[0] * sign.get()]
        });
        let mut vm = reloaded(&tape.unwrap()).vm();
        assert_eq!(vm.primal(&[0.25, 1.0]).unwrap().outputs, [0.25]);
        for mode in MODES {
            assert!(matches!(located_failure(vm.run(mode, &[0.25, -1.0], &[1.0; 2], &[1.0]), &[]), Error::Guard(_)));
        }
    }
}
