//! Adds points of SAKKE's curve, after mapping them to the twisted Edwards curve
//! −x² + y² = 1 + x²y², which has the same group.
//!
//! There, adding a table's entry takes 7 multiplications in place of 11. And one formula is right
//! for any two points of odd order, even equal or opposite ones, so nothing branches on a secret.
//! The formulas are those of Hisil, Wong, Carter and Dawson for extended coordinates, with a = −1
//! and d = 1.

use crypto_bigint::{Choice, CtEq, CtSelect};

use super::field::{self, Fp, Q};
use super::fixed_base::Group;

/// The point (x/z, y/z), with t = xy/z.
#[derive(Clone, Copy)]
pub struct EdwardsPoint {
    x: Fp,
    y: Fp,
    z: Fp,
    t: Fp,
}

/// The square root of −3 for which −2·S is a square.
const S: Fp = field::constant(
    "6EC2065E3B96C6C3FA90E5A4A5B625F1CEC40E7F736F516E33E23042D0B9F81D\
     AC1140B6EBE07DA54DBB23DE919EB5D4B9D589B0B2A0120A6F530C25466A22A8\
     D62E1D53E4958B3E07C2581F698B6F23435F3B69A1602E31991C277DD463A215\
     3C83F9B4D34A34F5C394033673619D3F4D5228F190710176AB0564F63CB03931",
);

/// A square root of −2·S.
const K: Fp = field::constant(
    "4C32F1884EE6E53A303DC4C051913488681786E7A1B210F72AE8BCF61AA8F77C\
     55A3C3E4A46EDEBF8ABECB3F862D7F143D847F48D5C56D9CB40E3AA87A8F7FF6\
     F7C89627AED1ADF6A97D1AD7408170A84C58D51B3A7A2F0AEB21B5D78A245104\
     B788AC3736DC1ED20A838A8FD5AA89FCB4BB9515A3C86A84D17B5F5D6E2609FE",
);

impl EdwardsPoint {
    /// Maps a point of y² = x³ − 3x to (K·x / y, (x − S) / (x + S)).
    pub fn from_weierstrass(x: &Fp, y: &Fp) -> Self {
        Self::from_fractions([&(K * x), y], [&(x - S), &(x + S)])
    }

    /// The inverse map. The identity has no coordinates there, and gives (0, 0).
    pub fn to_weierstrass(self) -> (Fp, Fp) {
        let Self { x, y, z, .. } = self;
        let common = S * (z + y) * field::invert(&((z - y) * x));
        (common * x, common * K * z)
    }

    /// The steps depend only on q, so the point may be a secret.
    pub fn has_order_q(&self) -> bool {
        let mut multiple = Self::IDENTITY;
        for position in (0..Q.bit_width_vartime()).rev() {
            multiple = multiple.double();
            if Q.bit_vartime(position) {
                multiple = multiple.add(self);
            }
        }
        // Where the formulas fail, on a point of even order, every coordinate becomes zero.
        let Self { x, y, z, .. } = multiple;
        (x.ct_eq(&Fp::ZERO) & y.ct_eq(&z) & z.ct_ne(&Fp::ZERO)).into()
    }

    /// Each coordinate is given as a numerator and a denominator.
    fn from_fractions([x, x_below]: [&Fp; 2], [y, y_below]: [&Fp; 2]) -> Self {
        Self { x: x * y_below, y: y * x_below, z: x_below * y_below, t: x * y }
    }

    /// Adds the point that has these values of y + x, y − x and 2t. `zz` is z times its z.
    fn add_parts(&self, [sum, difference, twice_t]: [&Fp; 3], zz: &Fp) -> Self {
        let sums = (self.y + self.x) * sum;
        let differences = (self.y - self.x) * difference;
        let (tt, zz) = (self.t * twice_t, zz.double());
        Self::from_fractions(
            [&(sums - differences), &(zz + tt)],
            [&(sums + differences), &(zz - tt)],
        )
    }
}

impl Group for EdwardsPoint {
    /// y + x, y − x and 2xy, where z is 1.
    type Entry = [Fp; 3];

    const IDENTITY: Self = Self { x: Fp::ZERO, y: Fp::ONE, z: Fp::ONE, t: Fp::ZERO };

    fn add(&self, other: &Self) -> Self {
        let Self { x, y, z, t } = other;
        self.add_parts([&(y + x), &(y - x), &t.double()], &(self.z * z))
    }

    fn double(&self) -> Self {
        let (xx, yy, zz) = (self.x.square(), self.y.square(), self.z.square());
        let (twice_xy, difference) = ((self.x * self.y).double(), yy - xx);
        Self::from_fractions([&twice_xy, &difference], [&(yy + xx), &(zz.double() - difference)])
    }

    fn negate(&self) -> Self {
        Self { x: -self.x, t: -self.t, ..*self }
    }

    fn to_entries(points: &[Self]) -> Vec<Self::Entry> {
        let inverses = field::invert_all(&Vec::from_iter(points.iter().map(|point| point.z)));
        let entry = |(point, z_inverse): (&Self, Fp)| {
            let (x, y) = (point.x * z_inverse, point.y * z_inverse);
            [y + x, y - x, (x * y).double()]
        };
        points.iter().zip(inverses).map(entry).collect()
    }

    fn add_entry(&self, [sum, difference, twice_t]: &Self::Entry, subtract: Choice) -> Self {
        // Negating x exchanges y + x with y − x.
        let parts = [
            &sum.ct_select(difference, subtract),
            &difference.ct_select(sum, subtract),
            &twice_t.ct_select(&-twice_t, subtract),
        ];
        self.add_parts(parts, &self.z)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_constants_are_the_roots_that_they_claim_to_be() {
        assert_eq!(S.square(), -(Fp::ONE.double() + Fp::ONE));
        assert_eq!(K.square(), -S.double());
    }
}
