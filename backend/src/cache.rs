//! The code of the kernels that this process has compiled, so that another tape with the same kernels compiles nothing.
//!
//! A kernel holds no slot and no constant, so equal kernels have equal code whichever tape they come from.

use crate::call::BackEnd;
use crate::transfer::Transfers;
use advm_ir::Result;
use advm_ir::block::{Kernels, StoredKernel};
use advm_ir::derive::{Recipe, Sweep, derive};
use advm_ir::kernel::Kernel;
use hashbrown::{Equivalent, HashMap};
use std::any::{Any, TypeId};
use std::sync::{Arc, LazyLock, Mutex, MutexGuard, PoisonError};

/// Past this the cache is emptied. Tapes keep the code that they use.
const MOST_BYTES: usize = 16 << 20;
/// Native code comes in whole pages, which also bounds the number of mappings.
const PAGE: usize = 4096;

/// Which code to compile.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Variant {
    pub recipe: Recipe,
    /// Each slot holds a multiple of [`LANES`](advm_ir::kernel::LANES) points, in place of one.
    pub in_points: bool,
}

impl Variant {
    /// Code that has no chain rule is the same whether or not zero absorbs.
    #[inline]
    pub fn new(recipe: Recipe, in_points: bool) -> Variant {
        let has_derivatives = recipe.dual || matches!(recipe.sweep, Sweep::Reverse(_) | Sweep::Push);
        Variant { recipe: Recipe { absorbs: recipe.absorbs && has_derivatives, ..recipe }, in_points }
    }
}

/// One form of one kernel, compiled.
pub(crate) struct Entry<B> {
    pub function: B,
    pub transfers: Option<Box<Transfers>>,
}

/// By kernel, then one by one and in lanes. A form that no map uses has none.
pub(crate) type Entries<B> = Vec<Option<Arc<Entry<B>>>>;

#[derive(PartialEq, Eq, Hash)]
struct Key<K> {
    kernel: K,
    in_lanes: bool,
    variant: Variant,
    back_end: TypeId,
}

impl Equivalent<Key<Kernel>> for Key<&Kernel> {
    fn equivalent(&self, other: &Key<Kernel>) -> bool {
        (self.kernel, self.in_lanes, self.variant, self.back_end)
            == (&other.kernel, other.in_lanes, other.variant, other.back_end)
    }
}

#[derive(Default)]
struct Cache {
    entries: HashMap<Key<Kernel>, Arc<dyn Any + Send + Sync>>,
    bytes: usize,
}

/// A forked process may have inherited the lock from a thread that it does not have, so it never waits.
fn cache() -> Option<MutexGuard<'static, Cache>> {
    static CACHE: LazyLock<(Mutex<Cache>, u32)> = LazyLock::new(|| (Mutex::default(), std::process::id()));
    let (cache, owner) = &*CACHE;
    let wait = || (*owner == std::process::id()).then(|| cache.lock().unwrap_or_else(PoisonError::into_inner));
    cache.try_lock().ok().or_else(wait)
}

/// For benchmarks that time compiling.
pub fn clear_kernel_cache() {
    cache().into_iter().for_each(|mut cache| *cache = Cache::default());
}

/// Derives and compiles the forms that are not known yet. Nothing if the back end cannot run them here.
pub(crate) fn compile<B: BackEnd>(kernels: &Kernels, variant: Variant) -> Result<Option<Entries<B>>> {
    fn key<K, B: BackEnd>(kernel: K, place: usize, variant: Variant) -> Key<K> {
        Key { kernel, in_lanes: place % 2 == 1, variant, back_end: TypeId::of::<B>() }
    }
    let (mut entries, mut missing): (Entries<B>, Vec<(usize, &StoredKernel, _)>) = (Vec::new(), Vec::new());
    let known = cache();
    for place in 0..2 * kernels.len() {
        let kernel = &kernels[place / 2];
        let form = kernel.form(place % 2 == 1);
        let entry =
            form.and(known.as_ref()).and_then(|known| known.entries.get(&key::<&Kernel, B>(kernel, place, variant)));
        missing.extend(form.filter(|_| entry.is_none()).map(|form| (place, kernel, form)));
        entries.push(entry.and_then(|entry| entry.clone().downcast().ok()));
    }
    drop(known);
    if missing.is_empty() {
        return Ok(Some(entries));
    }

    let codes = missing.iter().map(|&(_, kernel, form)| derive(kernel, kernel.tables(), form, variant.recipe));
    let Some(functions) = B::compile(&codes.collect::<Result<Vec<_>>>()?, variant.in_points) else { return Ok(None) };
    let mut bytes = PAGE;
    for (&(place, kernel, form), function) in missing.iter().zip(functions) {
        bytes += function.code_bytes() + 2 * size_of_val(&kernel.steps[..]) + 2 * size_of::<Key<Kernel>>();
        let transfers = Transfers::new(kernel.tables(), form, variant.recipe, variant.in_points);
        entries[place] = Some(Arc::new(Entry { function, transfers }));
    }
    if let Some(mut cache) = cache().filter(|_| bytes <= MOST_BYTES / 2) {
        if cache.bytes + bytes > MOST_BYTES {
            *cache = Cache::default();
        }
        cache.bytes += bytes;
        for (place, kernel, _) in missing {
            let entry = entries[place].clone().expect("it was just compiled");
            cache.entries.insert(key::<Kernel, B>((**kernel).clone(), place, variant), entry);
        }
    }
    Ok(Some(entries))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::interpreter::Interpreter;
    use advm_ir::block::{MAX_SLOTS, Sealer, Sketch, Table};
    use advm_ir::elemental::Op;
    use advm_ir::kernel::Value;

    /// A kernel for each function, of a slot and a constant that differ from table to table.
    fn table(functions: &[Op], slot: u32) -> Kernels {
        let (mut kernels, mut sealer, mut sketch) = (Kernels::default(), Sealer::default(), Sketch::default());
        sealer.start(&kernels, MAX_SLOTS, true);
        for &op in functions {
            sketch.start(1, false);
            let [x, c] = [sketch.slots(&[slot]), sketch.constant(slot.into())].map(Value::Column);
            let step = sketch.step(op, 1, [x, c, x]);
            sketch.result(step, &[slot + 1]);
            sketch.finish(&mut Table::Growing(&mut kernels), &mut sealer, &[0]).unwrap();
        }
        kernels
    }

    #[test]
    fn a_second_tape_compiles_only_the_kernels_and_sweeps_that_are_new() {
        let code = |functions: &[Op], slot, dual| -> Vec<_> {
            let variant = Variant::new(Recipe { sweep: Sweep::Primal, dual, absorbs: false }, false);
            compile::<Interpreter>(&table(functions, slot), variant).unwrap().unwrap().into_iter().flatten().collect()
        };
        let (first, second) = (code(&[Op::Mul, Op::Div], 3, false), code(&[Op::Sub, Op::Div, Op::Mul], 7, false));
        assert!(Arc::ptr_eq(&first[0], &second[2]) && Arc::ptr_eq(&first[1], &second[1]));
        let others = [&second[0], &code(&[Op::Mul], 3, true)[0]];
        assert!(others.iter().all(|other| first.iter().all(|own| !Arc::ptr_eq(own, other))));
    }
}
