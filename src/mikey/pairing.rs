//! The Tate-Lichtenbaum pairing (RFC 6508 3.2), and the group PF_p in which its values lie.

use crypto_bigint::{Choice, CtSelect, U1024};

use super::curve::Point;
use super::field::{self, Fp, Q};
use super::fixed_base::Group;

/// An element of PF_p: a number in F_p[i], where i² = −1, up to a factor from F_p (RFC 6508 2.1).
#[derive(Clone, Copy)]
pub struct PairingValue {
    real: Fp,
    imaginary: Fp,
}

/// <`r`, `q`>, as an element of F_p. The steps depend on neither point.
pub fn pairing(r: &Point, q: &Point) -> Fp {
    let steps = Q.wrapping_sub(&U1024::ONE);
    let mut value = PairingValue::IDENTITY;
    let mut multiple = JacobianPoint { x: r.x, y: r.y, z: Fp::ONE };
    for position in (0..steps.bit_width_vartime() - 1).rev() {
        value = value.square().times(&multiple.double(q));
        if steps.bit_vartime(position) {
            value = value.times(&multiple.add(r, q));
        }
    }
    // The power (p + 1) / q is 4.
    value.square().square().representative()
}

impl PairingValue {
    pub fn from_representative(imaginary: Fp) -> Self {
        Self { real: Fp::ONE, imaginary }
    }

    /// The element of F_p that stands for this value when it is sent or hashed.
    pub fn representative(&self) -> Fp {
        self.imaginary * field::invert(&self.real)
    }

    fn times(&self, other: &Self) -> Self {
        let (reals, imaginaries) = (self.real * other.real, self.imaginary * other.imaginary);
        let all = (self.real + self.imaginary) * (other.real + other.imaginary);
        Self { real: reals - imaginaries, imaginary: all - reals - imaginaries }
    }

    fn square(&self) -> Self {
        let Self { real, imaginary } = self;
        Self {
            real: (real + imaginary) * (real - imaginary),
            imaginary: (real * imaginary).double(),
        }
    }
}

/// This group's operation is multiplication, so a table's "multiples" are powers.
impl Group for PairingValue {
    /// The representative.
    type Entry = [Fp; 1];

    const IDENTITY: Self = Self { real: Fp::ONE, imaginary: Fp::ZERO };

    fn add(&self, other: &Self) -> Self {
        self.times(other)
    }

    fn double(&self) -> Self {
        self.square()
    }

    /// A number times its conjugate lies in F_p, so the conjugate is the inverse.
    fn negate(&self) -> Self {
        Self { real: self.real, imaginary: -self.imaginary }
    }

    fn to_entries(values: &[Self]) -> Vec<Self::Entry> {
        let inverses = field::invert_all(&Vec::from_iter(values.iter().map(|value| value.real)));
        values.iter().zip(inverses).map(|(value, inverse)| [value.imaginary * inverse]).collect()
    }

    fn add_entry(&self, [entry]: &Self::Entry, subtract: Choice) -> Self {
        let (Self { real, imaginary }, entry) = (self, entry.ct_select(&-entry, subtract));
        Self { real: real - imaginary * entry, imaginary: imaginary + real * entry }
    }
}

/// The point (x/z², y/z³), which spares the RFC's division at each step.
///
/// Each step returns its line, evaluated at [i]`at`. The line is multiplied by its denominator,
/// which lies in F_p and so changes nothing in PF_p.
struct JacobianPoint {
    x: Fp,
    y: Fp,
    z: Fp,
}

impl JacobianPoint {
    fn double(&mut self, at: &Point) -> PairingValue {
        let Self { x, y, z } = *self;
        let (zz, twice_yy) = (z.square(), y.square().double());
        let third_of_rise = (x - zz) * (x + zz);
        // The tangent's gradient is `rise` over the new z.
        let rise = third_of_rise.double() + third_of_rise;
        let scaled_x = (x * twice_yy).double();
        self.x = rise.square() - scaled_x.double();
        self.y = rise * (scaled_x - self.x) - twice_yy.square().double();
        self.z = (y * z).double();
        PairingValue { real: rise * (at.x * zz + x) - twice_yy, imaginary: at.y * self.z * zz }
    }

    /// `other` must be neither this point nor its negative. That holds for every multiple of a
    /// point of order q that the pairing reaches.
    fn add(&mut self, other: &Point, at: &Point) -> PairingValue {
        let Self { x, y, z } = *self;
        let zz = z.square();
        // The line's gradient is `rise` over the new z.
        let (run, rise) = (other.x * zz - x, other.y * zz * z - y);
        let run_squared = run.square();
        let (run_cubed, scaled_x) = (run_squared * run, run_squared * x);
        self.x = rise.square() - run_cubed - scaled_x.double();
        self.y = rise * (scaled_x - self.x) - y * run_cubed;
        self.z = z * run;
        PairingValue { real: rise * (at.x + other.x) - other.y * self.z, imaginary: at.y * self.z }
    }
}
