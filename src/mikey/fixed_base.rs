//! Multiplies a fixed element of a group by a secret scalar, with a table and in constant time.
//!
//! The method is the comb with signed digits. A scalar is rewritten as a sum of ±2^i, with a term
//! for every i. A *comb* is a set of `TEETH` of those positions, `SPACING` apart, and its part of
//! the table holds their sum for each choice of signs. So one addition deals with `TEETH` bits.
//! The combs are then moved by one position, at the cost of a doubling, `SPACING` times in all.

use crypto_bigint::{Choice, CtAssign, CtEq, U1024};
use zeroize::Zeroizing;

use super::field::{Fp, Scalar};

/// A group of order q, written as addition.
pub trait Group: Copy {
    /// An element in the form that is cheapest to add to another.
    type Entry: Copy + AsRef<[Fp]> + AsMut<[Fp]>;

    const IDENTITY: Self;

    fn add(&self, other: &Self) -> Self;
    fn double(&self) -> Self;
    fn negate(&self) -> Self;
    fn to_entries(elements: &[Self]) -> Vec<Self::Entry>;
    /// Adds `entry`, or subtracts it, in the same time.
    fn add_entry(&self, entry: &Self::Entry, subtract: Choice) -> Self;
}

/// Multiples of one element: 448 entries, which take 168 KiB for a point.
pub struct Table<G: Group> {
    /// `ENTRIES_PER_COMB` for each comb.
    entries: Vec<G::Entry>,
}

/// One more tooth saves an eighth of the additions, but doubles the entries that each must scan.
const TEETH: u32 = 7;
const COMBS: u32 = 7;
const SPACING: u32 = 21;
const POSITIONS: u32 = TEETH * COMBS * SPACING;
const _: () = assert!(POSITIONS >= U1024::BITS);

/// Only sums whose last tooth is positive are stored. The others are their negatives.
const ENTRIES_PER_COMB: usize = 1 << (TEETH - 1);

/// 2^POSITIONS − 1.
const ALL_POSITIONS: Scalar = {
    let high = Scalar::new(&U1024::ONE.shl_vartime(POSITIONS / 2));
    let low = Scalar::new(&U1024::ONE.shl_vartime(POSITIONS - POSITIONS / 2));
    Scalar::sub(&Scalar::mul(&high, &low), &Scalar::ONE)
};

impl<G: Group> Table<G> {
    pub fn new(base: &G) -> Self {
        let next_tooth = |tooth: &G| Some((0..SPACING).fold(*tooth, |tooth, _| tooth.double()));
        let teeth = std::iter::successors(Some(*base), next_tooth);
        let teeth = Vec::from_iter(teeth.take((TEETH * COMBS) as usize));
        let sums = Vec::from_iter(teeth.as_chunks().0.iter().flat_map(signed_sums));
        Self { entries: G::to_entries(&sums) }
    }

    pub fn multiply(&self, scalar: &Scalar) -> G {
        // If b = (scalar + 2^POSITIONS − 1) / 2, then the scalar is the sum of +2^i for each bit
        // of b that is set, and −2^i for each that is clear.
        let signs = Zeroizing::new((scalar + ALL_POSITIONS).div_by_2().retrieve());
        let mut sum = G::IDENTITY;
        for shift in (0..SPACING).rev() {
            sum = sum.double();
            for (comb, entries) in (0..).zip(self.entries.as_chunks().0) {
                let sign = |tooth| bit(&signs, (comb * TEETH + tooth) * SPACING + shift);
                let is_negated = sign(TEETH - 1) ^ 1;
                let index = (0..TEETH - 1).map(|tooth| (sign(tooth) ^ is_negated) << tooth).sum();
                sum =
                    sum.add_entry(&look_up::<G>(entries, index), Choice::from_u32_lsb(is_negated));
            }
        }
        sum
    }
}

/// One comb's entries. Bit n of an entry's index is set if tooth n is positive in it.
fn signed_sums<G: Group>(teeth: &[G; TEETH as usize]) -> Vec<G> {
    let [others @ .., last] = teeth;
    let mut sums = vec![others.iter().fold(*last, |sum, tooth| sum.add(&tooth.negate()))];
    for tooth in others {
        let from_minus_to_plus = tooth.double();
        let with_plus = Vec::from_iter(sums.iter().map(|sum| sum.add(&from_minus_to_plus)));
        sums.extend(with_plus);
    }
    sums
}

/// Reads every entry, so that the processor's cache does not reveal `wanted`.
fn look_up<G: Group>(entries: &[G::Entry; ENTRIES_PER_COMB], wanted: u32) -> G::Entry {
    let mut found = entries[0];
    for (index, entry) in (0u32..).zip(entries) {
        let is_wanted = index.ct_eq(&wanted);
        for (found, element) in found.as_mut().iter_mut().zip(entry.as_ref()) {
            found.ct_assign(element, is_wanted);
        }
    }
    found
}

/// The time depends only on `position`, which is public. Bits past the end are clear.
fn bit(integer: &U1024, position: u32) -> u32 {
    integer.bit_vartime(position).into()
}
