//! Where operations come from. A site and an opcode together are an operation's *class*.

use advm_ir::elemental::Op;
use advm_vm::Site;
use rustc_hash::FxHashMap;
use std::panic::Location;

const CACHED: usize = 256;
/// A class has 24 bits beside its opcode.
const MOST_CLASSES: usize = 1 << 24;

/// A site that has been looked up once. It holds until the thread's outermost recording ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SiteId(u32);

/// The sites that a front end has named on this thread.
#[derive(Default)]
pub(crate) struct NamedSites {
    sites: Vec<Site>,
    ids: Option<FxHashMap<Site, SiteId>>,
    pub current: Option<SiteId>,
}

impl NamedSites {
    pub const fn new() -> NamedSites {
        NamedSites { sites: Vec::new(), ids: None, current: None }
    }

    pub fn id(&mut self, site: &Site) -> SiteId {
        let ids = self.ids.get_or_insert_default();
        ids.get(site).copied().unwrap_or_else(|| {
            let id = SiteId(self.sites.len() as u32);
            self.sites.push(site.clone());
            ids.insert(site.clone(), id);
            id
        })
    }
}

/// The site of an operation: the one that a front end has set, or else the caller's.
#[derive(Clone, Copy)]
pub(crate) struct Origin<'a> {
    pub named: &'a NamedSites,
    pub caller: &'static Location<'static>,
}

impl Origin<'_> {
    /// Addresses are even.
    #[inline(always)]
    fn key(self) -> u64 {
        self.named.current.map_or(std::ptr::from_ref(self.caller).addr() as u64, |id| u64::from(id.0) << 1 | 1)
    }

    pub fn site(self) -> Site {
        let named = self.named.current.and_then(|id| self.named.sites.get(id.0 as usize));
        named.cloned().unwrap_or_else(|| Site::new(self.caller.file(), self.caller.line(), self.caller.column()))
    }
}

/// The number of a class, above its opcode.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Class(pub u32);

impl Class {
    #[inline(always)]
    pub fn op(self) -> Op {
        Op::from_code(self.0 as u8).unwrap_or(Op::Copy)
    }

    /// A bit for each operand with a slope, and whether it is a guard.
    #[inline(always)]
    pub fn traits(self) -> (u8, bool) {
        static TRAITS: [(u8, bool); 256] = {
            let (mut traits, mut code) = ([(0, false); 256], 0);
            while code < Op::ALL.len() {
                traits[code] = (Op::ALL[code].differentiable(), Op::ALL[code].is_guard());
                code += 1;
            }
            traits
        };
        TRAITS[usize::from(self.0 as u8)]
    }

    #[inline(always)]
    pub fn number(self) -> usize {
        (self.0 >> 8) as usize
    }
}

pub(crate) struct Classes {
    pub sites: Vec<Site>,
    /// The site of each class.
    pub class_sites: Vec<u32>,
    /// There were more classes than fit.
    pub overflowed: bool,
    site_numbers: FxHashMap<u64, u32>,
    classes: FxHashMap<u64, Class>,
    cache: Box<[Line; CACHED]>,
}

/// A class that was met lately.
#[derive(Clone, Copy, Default)]
pub(super) struct Line {
    key: u64,
    pub class: Class,
    /// Nobody looks whether its operations repeat.
    pub is_unwatched: bool,
}

impl Default for Classes {
    fn default() -> Classes {
        Classes {
            sites: Vec::new(),
            class_sites: Vec::new(),
            overflowed: false,
            site_numbers: FxHashMap::default(),
            classes: FxHashMap::default(),
            cache: Box::new([Line::default(); CACHED]),
        }
    }
}

impl Classes {
    #[inline(always)]
    fn key(origin: Origin<'_>, op: Op) -> (u64, usize) {
        let key = origin.key() << 8 | op as u64;
        (key, (key.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> (64 - CACHED.ilog2())) as usize)
    }

    #[inline(always)]
    pub(super) fn cached(&self, origin: Origin<'_>, op: Op) -> Option<Line> {
        let (key, line) = Self::key(origin, op);
        Some(self.cache[line]).filter(|line| line.key == key)
    }

    #[inline(always)]
    pub(super) fn line(&mut self, origin: Origin<'_>, op: Op) -> &mut Line {
        let (key, line) = Self::key(origin, op);
        if self.cache[line].key != key {
            self.cache[line] = Line { key, class: self.look_up(key, origin), is_unwatched: false };
        }
        &mut self.cache[line]
    }

    pub fn watch_all(&mut self) {
        self.cache.iter_mut().for_each(|line| line.is_unwatched = false);
    }

    #[inline(never)]
    fn look_up(&mut self, key: u64, origin: Origin<'_>) -> Class {
        if let Some(&class) = self.classes.get(&key) {
            return class;
        }
        self.overflowed |= self.class_sites.len() == MOST_CLASSES;
        let (class, site) = (Class((self.class_sites.len() as u32) << 8 | key as u8 as u32), self.site_number(origin));
        self.class_sites.push(site);
        self.classes.insert(key, class);
        class
    }

    pub fn site_number(&mut self, origin: Origin<'_>) -> u32 {
        *self.site_numbers.entry(origin.key()).or_insert_with(|| {
            self.sites.push(origin.site());
            self.sites.len() as u32 - 1
        })
    }
}
