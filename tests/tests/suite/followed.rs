//! Plain loops whose trips are alike, which the recorder follows and the VM runs as it does declared ones.

use crate::allocation::peak_bytes;
use crate::jet::Jet;
use crate::support::{CLOSE, assert_agrees, failure, query, scattered};
use advm::{Mode, Recorder, Schedule, Tape, Var, record};
use advm_tests::{MODES, Tolerance, vms};
use proptest::prelude::*;
use proptest::strategy::ValueTree;
use std::ops::{Add, Mul, Sub};

trait Number: Copy + From<f64> + Add<Output = Self> + Sub<Output = Self> + Mul<Output = Self> {}
impl<T: Copy + From<f64> + Add<Output = T> + Sub<Output = T> + Mul<Output = T>> Number for T {}

fn followed_loops(tape: &Tape) -> usize {
    let mut listing = Vec::new();
    tape.vm().disasm(None, &mut listing).unwrap();
    String::from_utf8(listing).unwrap().lines().filter(|line| line.trim_start().starts_with("loop x")).count()
}

#[derive(Clone, Copy, Debug)]
enum Operand {
    Constant,
    /// It changes every so many trips.
    Data(usize),
    Shared(usize),
    /// An input that moves on every so many trips.
    Value(usize),
    /// A step of so many trips before.
    Step(usize, usize),
}

#[derive(Clone, Debug)]
struct Program {
    trips: usize,
    /// An operator and its operands. Each comes several times in a trip.
    steps: Vec<(u8, [Operand; 2])>,
    copies: usize,
    /// Steps that are summed, and whether with a minus.
    sums: Vec<(usize, bool)>,
    /// Steps that are outputs in the last so many trips.
    kept: Vec<(usize, usize)>,
}

impl Program {
    fn run<T: Number>(&self, x: &[T]) -> Vec<T> {
        let (noise, len) = (scattered(1000, 3), self.steps.len() * self.copies);
        let (mut history, mut sums) = (Vec::<T>::new(), vec![x[0] * x[1]; self.sums.len()]);
        for trip in 0..self.trips {
            for (at, &(operator, operands)) in self.steps.iter().cycle().take(len).enumerate() {
                let [a, b] = operands.map(|operand| match operand {
                    Operand::Constant => T::from(noise[at % 1000]),
                    Operand::Data(every) => T::from(noise[(trip / every * 7 + at % 3) % 1000]),
                    Operand::Shared(input) => x[(input + at) % x.len()],
                    Operand::Value(every) if at < self.steps.len() => x[trip / every * 5 % x.len()],
                    Operand::Value(_) => history[history.len() - 1],
                    Operand::Step(0, _) if at == 0 => x[1],
                    Operand::Step(0, step) => history[trip * len + at - 1 - step % at],
                    Operand::Step(lag, step) => {
                        trip.checked_sub(lag).map_or(x[2], |own| history[own * len + (at + step) % len])
                    }
                });
                history.push([|a, b| a + b, |a, b| a - b, |a, b| a * b][usize::from(operator)](a, b) * T::from(0.45));
            }
            for (sum, &(step, subtracts)) in sums.iter_mut().zip(&self.sums) {
                let term = history[trip * len + len - 1 - step % len];
                *sum = if subtracts { *sum - term } else { term + *sum };
            }
        }
        for &(step, last) in &self.kept {
            sums.extend((self.trips.saturating_sub(last)..self.trips).map(|trip| history[trip * len + step % len]));
        }
        sums
    }
}

fn programs() -> impl Strategy<Value = Program> {
    let operand = |lags: u32| {
        prop_oneof![
            2 => Just(Operand::Constant),
            2 => prop_oneof![Just(1), 1..60usize].prop_map(Operand::Data),
            3 => (0..4usize).prop_map(Operand::Shared),
            1 => prop_oneof![Just(1), 1..60usize].prop_map(Operand::Value),
            10 => (0..3usize).prop_map(|step| Operand::Step(0, step)),
            lags => (1..4usize, 0..3usize).prop_map(|(lag, step)| Operand::Step(lag, step)),
        ]
    };
    let steps =
        (0..4u32).prop_flat_map(move |lags| prop::collection::vec((0..3u8, [operand(lags * lags), operand(0)]), 1..7));
    let sums = prop::collection::vec((0..5usize, any::<bool>()), 1..3);
    let kept = prop::collection::vec((0..50usize, prop_oneof![1..4usize, Just(1000)]), 0..2);
    (40..130usize, steps, prop_oneof![3 => 1..12usize, 1 => 50..70usize], sums, kept).prop_map(
        |(trips, steps, copies, sums, kept)| {
            // The first operations of a recording are merged, and so are not alike.
            Program { trips: trips + 3000 / (steps.len() * copies), steps, copies, sums, kept }
        },
    )
}

#[test]
fn random_loops_agree_with_dual_numbers_and_keep_their_bits() {
    let mut runner = proptest::test_runner::TestRunner::deterministic();
    let (x, mut followed) = (scattered(6, 1), 0);
    let cases = std::env::var("PROPTEST_CASES").map_or(60, |cases| cases.parse().unwrap());
    for case in 0..cases {
        let program = programs().new_tree(&mut runner).unwrap().current();
        let window = 4 * (64 + case % 7 + 2 * program.steps.len() * program.copies);
        let tape = Recorder::new().window(window).record(&x, |x| program.run(x)).unwrap();
        followed += usize::from(followed_loops(&tape) > 0);
        let (tape, query) = (advm_tests::reloaded(&tape), query(&tape, &scattered(6, 2)));
        let (expected, _) = crate::jet::differentiate(|x| program.run::<Jet>(x), &query);
        for mut vm in vms(&tape) {
            Tolerance::Bits.assert(vm.primal(&query.x).unwrap().outputs, &program.run(&query.x));
            assert_eq!(query.check(&mut vm, &expected, CLOSE), Ok(()), "{program:?}");
            let mut linear = vm.linearize(&query.x).unwrap();
            CLOSE.assert(linear.tangent(&query.v).unwrap(), &expected.tangent);
            CLOSE.assert(linear.adjoint(&query.w).unwrap(), &expected.adjoint);
        }
        let mut vm = tape.vm();
        let (alone, points) = (vm.adjoint(&query.x, &query.w).unwrap().adjoint.to_vec(), query.x.repeat(9));
        let batch = vm.batch(Mode::Adjoint, &advm::Batch::new(9, &points).weights(&query.w)).unwrap();
        Tolerance::Bits.assert(batch.get(8).unwrap().adjoint, &alone);
        for slack in [0, 30_000] {
            crate::support::tighten(&mut vm, slack);
            assert_eq!(query.check(&mut vm, &expected, CLOSE), Ok(()), "{program:?}");
        }
    }
    assert!(3 * followed > cases, "only {followed} loops were followed");
}

fn diffuse<T: Number>(x: &[T], steps: usize) -> Vec<T> {
    let step =
        |u: Vec<T>, _| (0..u.len()).map(|i| u[i] + (u[(i + 1) % u.len()] - u[i]) * u[i] * T::from(0.1)).collect();
    (0..steps).fold(x.to_vec(), step)
}

#[test]
fn more_steps_take_no_more_memory_to_record_and_no_larger_a_file() {
    let x = scattered(100, 0);
    let [short, long] = [1000, 10_000].map(|steps| {
        let mut bytes = 0;
        [peak_bytes(|| bytes = record(&x, |x| diffuse(x, steps)).unwrap().to_bytes().unwrap().len() as u64), bytes]
    });
    assert!(long[0] < 2 * short[0] && long[1] < 2 * short[1], "{short:?} {long:?}");
}

#[test]
fn a_long_loop_is_checkpointed_binomially_and_is_no_structure() {
    let x: Vec<f64> = scattered(100, 0).iter().map(|x| x.abs()).collect();
    let tape = record(&x, |x| diffuse(x, 5000)).unwrap();
    let (mut vm, query) = (tape.vm(), query(&tape, &x));
    let expected = query.run(&mut vm, Mode::Adjoint).unwrap();
    let least = vm.plan(Mode::Adjoint).unwrap().minimum_bytes;
    vm.set_memory(least + 1000);
    let plan = vm.plan(Mode::Adjoint).unwrap();
    assert!(plan.strategy.starts_with("binomial") && plan.structures.is_empty(), "{plan:?}");
    expected.compare(&query.run(&mut vm, Mode::Adjoint).unwrap(), Mode::Adjoint, Tolerance::Bits).unwrap();
    assert!(tape.members().is_none() && (2_000_000..2_000_100).contains(&tape.inspect().operations));
}

fn mean_square<T: Number>(x: &[T]) -> Vec<T> {
    let term = |noise: f64| x[0] + x[1] * T::from(noise);
    vec![scattered(200_003, 0).into_iter().map(term).fold(T::from(0.0), |total, y| total + y * y)]
}

#[test]
fn independent_trips_give_the_bits_of_the_source_on_any_number_of_threads() {
    let tape = record(&[1.0, 2.0], mean_square).unwrap();
    let query = query(&tape, &[0.3, -0.7]);
    assert_eq!(followed_loops(&tape), 1);
    for mut vm in vms(&tape) {
        for mode in MODES {
            vm.set_threads(1);
            let alone = query.run(&mut vm, mode).unwrap();
            Tolerance::Bits.assert(&alone.outputs, &mean_square(&query.x));
            vm.set_threads(3);
            alone.compare(&query.run(&mut vm, mode).unwrap(), mode, Tolerance::Bits).unwrap();
        }
    }
}

#[test]
fn a_guard_in_a_followed_loop_keeps_its_line_and_its_values() {
    let line = line!() + 1;
    let positive = |y: Var| if y > 0.0 { y } else { -y };
    let tape = record(&[1e6], |x| vec![(0..100_000).map(|k| positive(x[0] - f64::from(k))).sum()]).unwrap();
    assert_eq!(followed_loops(&tape), 1);
    for mut vm in vms(&tape) {
        assert_eq!(failure(vm.gradient(&[70_000.5]), &["-0.5"]).site().unwrap().line(), line);
        assert_eq!(vm.gradient(&[2e6]).unwrap(), [100_000.0]);
    }
}

#[test]
fn a_value_from_another_recording_is_refused_in_a_followed_loop() {
    let mut stale = Var::default();
    let leak = |x: &[Var]| {
        stale = x[0];
        x.to_vec()
    };
    record(&[1.0], leak).unwrap();
    let late = |y: Var, k: usize| (y * if k < 20_000 { y } else { stale }).sin();
    failure(record(&[0.5], |x| vec![(0..200_000).fold(x[0], late)]), &["outside its recording"]);
}

#[test]
fn a_followed_loop_inside_a_declared_one_captures_what_it_reads() {
    fn inner<T: Number>(y: T, x: &[T]) -> T {
        (0..100_000).fold(y, |y, k| y - y * y * x[usize::from(k > 70_000)] * T::from(1e-5))
    }
    let tape = record(&[0.5, 0.7], |x| advm::repeat(2, &x[..1], |_, y| vec![inner(y[0], x)])).unwrap();
    let (query, compact) = (query(&tape, &[0.4, 0.9]), Recorder::new().schedule(Schedule::Compact));
    let plain = compact.record(&[0.5, 0.7], |x| vec![inner(inner(x[0], x), x)]).unwrap();
    let expected = query.run(&mut plain.vm(), Mode::TangentOverAdjoint).unwrap();
    query.check(&mut tape.vm(), &expected, Tolerance::OfLargest(1e-10)).unwrap();
}

#[test]
fn the_terms_of_a_running_maximum_or_product_run_in_lanes() {
    for fold in [Var::max, Var::min, |a: Var, b: Var| a * b] {
        let tape = record(&scattered(500, 0), |x| vec![x.iter().map(|x| (x.sin() * 0.1).exp()).reduce(fold).unwrap()])
            .unwrap();
        let loops = tape.vm().execution(Mode::Adjoint).unwrap().loops;
        let in_lanes: u64 = loops.iter().filter(|own| own.in_lanes).map(|own| own.operations).sum();
        assert!(in_lanes >= 3 * 490, "{loops:?}");
    }
    fn product<T: Number>(x: &[T]) -> Vec<T> {
        vec![x.iter().fold(x[0], |all, &x| all * (x * x * x * x * x * T::from(0.1) + T::from(1.0)))]
    }
    assert_agrees(&record(&scattered(40, 0), product).unwrap(), &[&scattered(40, 1)], product::<Jet>);
}

#[test]
fn inputs_that_lie_whole_trips_back_are_not_taken_for_steps() {
    const PERIOD: usize = 5000;
    let trip = |x: &[Var]| {
        let y = (0..PERIOD - 2).fold(x[PERIOD - 1].cos(), |y, _| y * 1.0);
        let _passive = y.floor();
        y
    };
    let tape =
        record(&[0.5; 4 * PERIOD], |x| vec![x.chunks(PERIOD).map(trip).collect::<Vec<_>>().iter().sum()]).unwrap();
    let gradient = tape.vm().gradient(&[1.0; 4 * PERIOD]).unwrap().to_vec();
    CLOSE.assert(&[1, 2, 3, 4].map(|trips| gradient[trips * PERIOD - 1]), &[-1f64.sin(); 4]);
}

#[test]
fn an_error_in_the_middle_of_a_loop_is_returned() {
    let failing = |x: &[Var]| {
        let y = (0..20_000).fold(x[0], |y, _| y.sin());
        advm::external("missing", &[y]);
        let y = (0..400).fold(y, |y, _| y.cos());
        vec![(0..1100).fold(y, |product, _| product * y)]
    };
    failure(record(&[0.5], failing), &["missing"]);
}

/// Loops that all differ fill the table of kernels, after which each step is a map of its own.
#[test]
fn loops_keep_their_results_when_the_table_of_kernels_is_full() {
    fn crowded<T: Number>(x: &[T]) -> Vec<T> {
        let operators: [fn(T, T) -> T; 3] = [|a, b| a + b, |a, b| a - b, |a, b| a * b];
        let mut y = x[0];
        for number in 0..900 {
            let choices: Vec<usize> =
                scattered(150, number).iter().map(|noise| (noise.abs() * 1e3) as usize % 3).collect();
            for _ in 0..9 {
                y = choices.iter().fold(y, |y, &choice| operators[choice](y, x[1])) * T::from(1e-3);
            }
        }
        let (mut product, mut outputs) = (y, Vec::new());
        for &factor in x {
            product = product * factor;
            outputs.push(product * product);
        }
        outputs[x.len() - 1] = product;
        outputs
    }
    let x = scattered(16, 0);
    let tape = Recorder::new().schedule(Schedule::Compact).record(&x, crowded).unwrap();
    Tolerance::Bits.assert(tape.vm().primal(&x).unwrap().outputs, &crowded(&x));
    assert!(tape.inspect().instructions > 100_000, "{:?}", tape.inspect());
}
