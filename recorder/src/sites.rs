//! Where operations come from. An *origin* is the address of a caller's location, or a site that a front end has named.

use crate::operation::Key;
use advm_vm::Site;
use rustc_hash::FxHashMap;
use std::cell::RefCell;
use std::panic::Location;
use std::rc::Rc;

const CACHED: usize = 128;
/// A site's number has 24 bits beside an opcode.
pub(crate) const MOST_SITES: usize = 1 << 24;

/// A site that has been looked up once. It holds until the thread's outermost recording ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SiteId(u32);

/// Addresses are even.
#[inline(always)]
pub(crate) fn origin(named: Option<SiteId>, caller: &'static Location<'static>) -> u64 {
    named.map_or(std::ptr::from_ref(caller).expose_provenance() as u64, |id| u64::from(id.0) << 1 | 1)
}

/// The sites that a front end has named on this thread.
#[derive(Clone, Default)]
pub(crate) struct Names(Rc<RefCell<Named>>);

#[derive(Default)]
struct Named {
    sites: Vec<Site>,
    ids: FxHashMap<Site, SiteId>,
}

impl Names {
    pub fn id(&self, site: &Site) -> SiteId {
        let Named { sites, ids } = &mut *self.0.borrow_mut();
        ids.get(site).copied().unwrap_or_else(|| {
            let id = SiteId(sites.len() as u32);
            sites.push(site.clone());
            ids.insert(site.clone(), id);
            id
        })
    }

    /// For what [`origin`] has returned.
    pub fn site(&self, origin: u64) -> Site {
        if origin % 2 == 1 {
            return self.0.borrow().sites.get(origin as usize / 2).cloned().unwrap_or_else(|| Site::new("", 0, 0));
        }
        // SAFETY: an even origin is the exposed address of a location, which is static.
        let caller = unsafe { &*std::ptr::with_exposed_provenance::<Location<'static>>(origin as usize) };
        Site::new(caller.file(), caller.line(), caller.column())
    }
}

/// The sites of one program, and numbers for its labels.
pub(crate) struct Sites {
    pub names: Names,
    pub list: Vec<Site>,
    numbers: FxHashMap<u64, u32>,
    labels: FxHashMap<Key, Label>,
    cache: Box<[(Key, Label); CACHED]>,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Label {
    pub number: u32,
    pub site: u32,
}

impl Sites {
    pub fn new(names: Names) -> Sites {
        let cache = Box::new([Default::default(); CACHED]);
        Sites { names, list: Vec::new(), numbers: FxHashMap::default(), labels: FxHashMap::default(), cache }
    }

    pub fn number(&mut self, origin: u64) -> u32 {
        *self.numbers.entry(origin).or_insert_with(|| {
            self.list.push(self.names.site(origin));
            self.list.len() as u32 - 1
        })
    }

    #[inline(always)]
    pub fn label(&mut self, key: Key) -> Label {
        let line = (key.label().0.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> (64 - CACHED.ilog2())) as usize;
        if self.cache[line].0 != key.label() {
            self.cache[line] = (key.label(), self.look_up(key.label()));
        }
        self.cache[line].1
    }

    #[inline(never)]
    fn look_up(&mut self, key: Key) -> Label {
        self.labels.get(&key).copied().unwrap_or_else(|| {
            let label = Label { number: self.labels.len() as u32, site: self.number(key.origin()) };
            *self.labels.entry(key).or_insert(label)
        })
    }
}
