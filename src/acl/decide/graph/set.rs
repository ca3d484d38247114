//! A set of groups that fits in one machine word.

use std::ops::{BitOr, BitOrAssign};

/// A set of groups, with one bit for each index in the graph.
#[derive(Clone, Copy, Default)]
pub(super) struct GroupSet(u64);

impl GroupSet {
    pub const EMPTY: Self = Self(0);
    /// Every index must be below this number.
    pub const CAPACITY: usize = u64::BITS as usize;

    /// The set of all indexes below `count`.
    pub fn all(count: usize) -> Self {
        (0..count).fold(Self::EMPTY, Self::with)
    }

    pub fn with(self, index: usize) -> Self {
        Self(self.0 | 1 << index)
    }

    pub fn insert(&mut self, index: usize) {
        *self = self.with(index);
    }

    pub fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    pub fn contains(self, index: usize) -> bool {
        self.0 >> index & 1 == 1
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn len(self) -> u32 {
        self.0.count_ones()
    }

    /// The indexes in the set, from the lowest.
    pub fn iter(self) -> impl Iterator<Item = usize> {
        let mut bits = self.0;
        std::iter::from_fn(move || {
            let lowest = (bits != 0).then(|| bits.trailing_zeros() as usize);
            bits &= bits.wrapping_sub(1);
            lowest
        })
    }
}

impl BitOr for GroupSet {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitOrAssign for GroupSet {
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}
