//! Points of SAKKE's curve y² = x³ − 3x, as they are sent (RFC 6508 4).

use crypto_bigint::CtEq;
use zeroize::DefaultIsZeroes;

use super::edwards::EdwardsPoint;
use super::field::{self, Fp};

/// A point of order q.
#[derive(Clone, Copy, Default)]
pub struct Point {
    pub x: Fp,
    pub y: Fp,
}

pub const POINT_OCTETS: usize = 1 + 2 * field::OCTETS;

/// The first octet of a point that is sent with both coordinates (RFC 5480 2.2).
const UNCOMPRESSED: u8 = 4;

impl Point {
    /// P (RFC 6509, appendix A).
    pub const GENERATOR: Self = Self {
        x: field::constant(
            "53FC09EE332C29AD0A7990053ED9B52A2B1A2FD60AEC69C698B2F204B6FF7CBF\
             B5EDB6C0F6CE2308AB10DB9030B09E1043D5F22CDB9DFA55718BD9E7406CE890\
             9760AF765DD5BCCB337C86548B72F2E1A702C3397A60DE74A7C1514DBA66910D\
             D5CFB4CC80728D87EE9163A5B63F73EC80EC46C4967E0979880DC8ABEAE63895",
        ),
        y: field::constant(
            "0A8249063F6009F1F9F1F0533634A135D3E82016029906963D778D821E141178\
             F5EA69F4654EC2B9E7F7F5E5F0DE55F66B598CCF9A140B2E416CFF0CA9E032B9\
             70DAE117AD547C6CCAD696B5B7652FE0AC6F1E80164AA989492D979FC5A4D5F2\
             13515AD7E9CB99A980BDAD5AD5BB4636ADB9B5706A67DCDE75573FD71BEF16D7",
        ),
    };

    /// Refuses a point that is not on the curve, or whose order is not q.
    pub fn decode(octets: &[u8]) -> Option<Self> {
        let ([x, y], []) = octets.strip_prefix(&[UNCOMPRESSED])?.as_chunks() else { return None };
        let point = Self { x: field::decode(x)?, y: field::decode(y)? };
        (point.is_on_curve() && point.to_edwards().has_order_q()).then_some(point)
    }

    pub fn encode(&self) -> [u8; POINT_OCTETS] {
        let mut octets = [UNCOMPRESSED; POINT_OCTETS];
        let (x, y) = octets[1..].split_at_mut(field::OCTETS);
        x.copy_from_slice(&field::encode(&self.x));
        y.copy_from_slice(&field::encode(&self.y));
        octets
    }

    pub fn from_edwards(point: EdwardsPoint) -> Self {
        let (x, y) = point.to_weierstrass();
        Self { x, y }
    }

    pub fn to_edwards(self) -> EdwardsPoint {
        EdwardsPoint::from_weierstrass(&self.x, &self.y)
    }

    fn is_on_curve(&self) -> bool {
        let Self { x, y } = self;
        y.square().ct_eq(&(x.square() * x - x.double() - x)).into()
    }
}

impl PartialEq for Point {
    fn eq(&self, other: &Self) -> bool {
        (self.x.ct_eq(&other.x) & self.y.ct_eq(&other.y)).into()
    }
}

impl DefaultIsZeroes for Point {}

#[cfg(test)]
mod tests {
    use crypto_bigint::U1024;

    use super::*;

    #[test]
    fn only_a_whole_point_on_the_curve_is_decoded() {
        let octets = Point::GENERATOR.encode();
        assert!(Point::decode(&octets) == Some(Point::GENERATOR));
        assert!(Point::decode(&octets[..256]).is_none());
        assert!(Point::decode(&[&octets[..], &[0]].concat()).is_none());
        for position in [0, 128, 256] {
            let mut changed = octets;
            changed[position] ^= 1;
            assert!(Point::decode(&changed).is_none());
        }
    }

    #[test]
    fn a_coordinate_must_be_below_p() {
        let y_plus_p = Point::GENERATOR.y.retrieve().wrapping_add(&Fp::MODULUS);
        let mut octets = Point::GENERATOR.encode();
        octets[129..].copy_from_slice(&y_plus_p.to_be_bytes());
        assert!(Point::decode(&octets).is_none());
    }

    #[test]
    fn points_of_even_order_are_refused() {
        // These are the points with a small x, and their orders were worked out separately.
        let with_x = |x: u64| {
            let x = Fp::new(&U1024::from_u64(x));
            // q = (p + 1) / 4, so this power is a square root.
            let point = Point { x, y: (x.square() * x - x.double() - x).pow(&field::Q) };
            assert!(point.is_on_curve());
            Point::decode(&point.encode())
        };
        let (order_2, order_2q, order_4q, order_q) = (0, 1, 5, 10);
        assert!([order_2, order_2q, order_4q].into_iter().all(|x| with_x(x).is_none()));
        assert!(with_x(order_q).is_some());
    }
}
