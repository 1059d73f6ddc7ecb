//! Finds the filters that an object may match, at a cost that follows the matches and not the filters.
//!
//! A filter is reduced to terms (see the module `term`). All the equalities of a term are hashed together, so
//! `status = open AND room = X` sits under the pair and never piles up under `open`. Terms over the same
//! columns share a *shape*, and an object is looked up once per shape.
//!
//! A range is cut in two at the highest bit in which its ends differ. Each half then lies in one aligned cell
//! and touches that cell's inner edge, so it is one number in a sorted bucket, and a look-up reads only halves
//! that hold the value: one cell per cell size in use.

mod term;

use std::collections::BTreeSet;
use std::collections::hash_map::Entry;
use std::hash::{BuildHasher, Hash};
use std::hint::black_box;
use std::sync::Arc;

use foldhash::HashMap;
use foldhash::quality::RandomState;

use self::term::{Mode, Part, Term, rank, terms, width};
use crate::filter::Test;
use crate::{Change, Column, Datum, Effect, Filter, Object, Scalar};

/// Each shape costs a look-up per object. Past this many, new terms keep only their best part.
const SHAPES_MAX: usize = 128;

/// About how many filters stay in the processor's caches.
const CACHED_FILTERS: usize = 4096;

/// The columns of a term, in order, and how each is compared.
type Shape = Vec<(Column, Mode)>;

struct ShapeUse {
    shape: Shape,
    /// How many postings use each cell size, as a power of two. A term without a span counts under 0.
    postings: [u32; 64],
    /// Bit `n` says that `postings[n]` is not zero.
    levels: u64,
}

/// Where one filter stands in one bucket.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Posting {
    cell: u64,
    /// The posting is a candidate for a value whose own edge is at least this.
    edge: u64,
    shape: u32,
    level: u8,
}

enum Bucket {
    One(u64, u32),
    #[expect(clippy::box_collection, reason = "keeps the common one-filter bucket at 16 bytes")]
    Many(Box<BTreeSet<(u64, u32)>>),
}

struct Slot<T> {
    filter: Arc<Filter>,
    value: T,
    postings: Box<[Posting]>,
}

/// Filters, each with a value of the caller's.
pub struct FilterIndex<T> {
    slots: Vec<Option<Slot<T>>>,
    free: Vec<u32>,
    buckets: HashMap<u64, Bucket>,
    shapes: Vec<ShapeUse>,
    /// Seeded at random, so that nobody can choose filters whose cells collide.
    hasher: RandomState,
}

/// Names one filter in its index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Handle(u32);

impl<T> Default for FilterIndex<T> {
    fn default() -> Self {
        Self {
            slots: Vec::new(),
            free: Vec::new(),
            buckets: HashMap::default(),
            shapes: Vec::new(),
            hasher: RandomState::default(),
        }
    }
}

impl<T> FilterIndex<T> {
    pub fn insert(&mut self, filter: Arc<Filter>, value: T) -> Handle {
        let slot = self.free.pop().unwrap_or_else(|| {
            self.slots.push(None);
            (self.slots.len() - 1) as u32
        });
        let mut postings = Vec::new();
        for term in terms(&filter) {
            self.post(term, slot, &mut postings);
        }
        self.slots[slot as usize] = Some(Slot { filter, value, postings: postings.into() });
        Handle(slot)
    }

    pub fn remove(&mut self, Handle(slot): Handle) -> Option<T> {
        let removed = self.slots.get_mut(slot as usize)?.take()?;
        for posting in &removed.postings {
            if let Entry::Occupied(mut bucket) = self.buckets.entry(posting.cell) {
                let is_empty = match bucket.get_mut() {
                    Bucket::One(..) => true,
                    Bucket::Many(set) => set.remove(&(posting.edge, slot)) && set.is_empty(),
                };
                if is_empty {
                    bucket.remove();
                }
            }
            let shape = &mut self.shapes[posting.shape as usize];
            shape.postings[usize::from(posting.level)] -= 1;
            if shape.postings[usize::from(posting.level)] == 0 {
                shape.levels &= !(1 << posting.level);
            }
        }
        self.free.push(slot);
        Some(removed.value)
    }

    pub fn get_mut(&mut self, Handle(slot): Handle) -> Option<&mut T> {
        Some(&mut self.slots.get_mut(slot as usize)?.as_mut()?.value)
    }

    /// The value of each filter whose result `change` touches, with what it does to that result.
    pub fn route<'a>(&'a self, change: &'a Change) -> impl Iterator<Item = (&'a T, Effect)> {
        self.candidates(change.before.iter().chain(&change.after))
            .filter_map(|slot| Some((&slot.value, change.effect_on(&slot.filter)?)))
    }

    /// How many filters are tested for `object`, whether or not they match.
    pub fn candidate_count(&self, object: &Object) -> usize {
        self.candidates([object].into_iter()).count()
    }

    fn candidates<'a>(&self, objects: impl Iterator<Item = &'a Object>) -> impl Iterator<Item = &Slot<T>> {
        // Cells first and buckets after, so that the processor can overlap the misses of a large table.
        let mut probes = Vec::with_capacity(64);
        for object in objects {
            for (at, shape) in self.shapes.iter().enumerate().filter(|(_, shape)| shape.levels != 0) {
                self.probe(object, &shape.shape, shape.levels, at as u64, 0, &mut probes);
            }
        }
        let mut found = Vec::with_capacity(32);
        for (cell, edge) in probes {
            match self.buckets.get(&cell) {
                Some(Bucket::One(least, slot)) if *least <= edge => found.push(*slot),
                Some(Bucket::Many(set)) => {
                    found.extend(set.iter().take_while(|(least, _)| *least <= edge).map(|(_, slot)| slot))
                }
                _ => {}
            }
        }
        found.sort_unstable();
        found.dedup();
        let slots: Vec<&Slot<T>> =
            found.into_iter().filter_map(|slot| self.slots[slot as usize].as_ref()).collect();
        if self.slots.len() > CACHED_FILTERS {
            slots.chunks(16).for_each(|slots| warm(slots.iter().map(|slot| &*slot.filter).collect()));
        }
        slots.into_iter()
    }

    /// Lists the cells in which terms of one shape can stand that `object` satisfies, each with the object's edge.
    fn probe(
        &self,
        object: &Object,
        rest: &[(Column, Mode)],
        levels: u64,
        hash: u64,
        point: u64,
        probes: &mut Vec<(u64, u64)>,
    ) {
        let Some(((column, mode), rest)) = rest.split_first() else {
            let mut left = levels;
            while left != 0 {
                probes.push(self.place(hash, left.trailing_zeros() as u8, point));
                left &= left - 1;
            }
            return;
        };
        for value in object.values(column) {
            let point = if let Mode::Span(skip) = mode { rank(value, column.kind, *skip) } else { point };
            if let Some(hash) = self.mix(hash, *mode, value) {
                self.probe(object, rest, levels, hash, point, probes);
            }
        }
    }

    fn post(&mut self, mut term: Term<'_>, slot: u32, postings: &mut Vec<Posting>) {
        let shape = self.shape_for(&mut term);
        let hash = term
            .iter()
            .fold(u64::from(shape), |hash, part| self.mix(hash, part.mode, part.value).unwrap_or(hash));
        let span = term.iter().find(|part| matches!(part.mode, Mode::Span(_)));
        let (low, high) = span.map_or((0, 0), |part| part.span);
        let level = (low ^ high).checked_ilog2().unwrap_or(0) as u8;
        for end in [Some(low), (high != low).then_some(high)].into_iter().flatten() {
            let (cell, edge) = self.place(hash, level, end);
            let is_new = match self.buckets.entry(cell) {
                Entry::Vacant(bucket) => {
                    bucket.insert(Bucket::One(edge, slot));
                    true
                }
                Entry::Occupied(mut bucket) => bucket.get_mut().insert(edge, slot),
            };
            if is_new {
                let used = &mut self.shapes[shape as usize];
                used.postings[usize::from(level)] += 1;
                used.levels |= 1 << level;
                postings.push(Posting { cell, edge, shape, level });
            }
        }
    }

    /// The number of the term's shape. The term is put in the shape's order, and cut down if shapes have run out.
    fn shape_for(&mut self, term: &mut Term<'_>) -> u32 {
        term.sort_by_key(|part| part.column);
        let fits = |used: &ShapeUse| {
            used.shape
                .iter()
                .map(|(column, mode)| (column, *mode))
                .eq(term.iter().map(|part| (part.column, part.mode)))
        };
        if let Some(at) = self.shapes.iter().position(fits) {
            return at as u32;
        }
        let unused = self.shapes.iter().position(|used| used.levels == 0);
        if unused.is_none() && self.shapes.len() >= SHAPES_MAX && term.len() > 1 {
            term.sort_by_key(width);
            term.truncate(1);
            return self.shape_for(term);
        }
        let shape = term.iter().map(|part: &Part<'_>| (part.column.clone(), part.mode)).collect();
        let at = unused.unwrap_or_else(|| {
            self.shapes.push(ShapeUse { shape: Shape::new(), postings: [0; 64], levels: 0 });
            self.shapes.len() - 1
        });
        self.shapes[at].shape = shape;
        at as u32
    }

    /// The cell of size `2^level` that holds `point`, and the point's edge: how near it lies to the cell's twin.
    fn place(&self, hash: u64, level: u8, point: u64) -> (u64, u64) {
        let number = point >> level;
        (self.hash((hash, level, number)), if number & 1 == 0 { point } else { !point })
    }

    /// Adds the part of `value` that `mode` compares for equality; `None` if the value is too short for it.
    fn mix(&self, hash: u64, mode: Mode, value: Datum<'_>) -> Option<u64> {
        Some(match (mode, value) {
            (Mode::Equal, Datum::Bool(flag)) => self.hash((hash, flag)),
            (Mode::Equal, Datum::Number(number)) => self.hash((hash, number.to_bits())),
            (Mode::Equal, Datum::Text(text)) => self.hash((hash, text)),
            (Mode::Prefix(bytes) | Mode::Span(bytes), Datum::Text(text)) => {
                self.hash((hash, text.as_bytes().get(..bytes)?))
            }
            (Mode::Prefix(_) | Mode::Span(_), _) => hash,
        })
    }

    fn hash(&self, value: impl Hash) -> u64 {
        self.hasher.hash_one(value)
    }
}

/// Reads the top of several filters level by level, so that their cache misses overlap. Testing one filter after
/// another would wait for each in turn.
fn warm(mut level: Vec<&Filter>) {
    for _ in 0..3 {
        let mut next = Vec::with_capacity(4 * level.len());
        for filter in level {
            match filter {
                Filter::And(parts) | Filter::Or(parts) => next.extend(parts.iter().take(4)),
                Filter::Test(_, Test::In(values)) => {
                    _ = black_box(matches!(values.first(), Some(Scalar::Text(_))))
                }
                Filter::Test(
                    _,
                    Test::Eq(Scalar::Text(text))
                    | Test::Gte(Scalar::Text(text))
                    | Test::Lt(Scalar::Text(text))
                    | Test::Prefix(text),
                ) => _ = black_box(text.bytes().next()),
                _ => {}
            }
        }
        level = next;
    }
}

impl Bucket {
    fn insert(&mut self, edge: u64, slot: u32) -> bool {
        match self {
            Self::Many(set) => set.insert((edge, slot)),
            Self::One(held_edge, held_slot) if (*held_edge, *held_slot) == (edge, slot) => false,
            Self::One(held_edge, held_slot) => {
                *self = Self::Many(Box::new(BTreeSet::from([(*held_edge, *held_slot), (edge, slot)])));
                true
            }
        }
    }
}
