//! The two prime fields of SAKKE's parameter set 1 (RFC 6509, appendix A).

use crypto_bigint::modular::{ConstMontyForm, ConstMontyParams};
use crypto_bigint::{U1024, const_monty_params};

/// An integer modulo p, such as a coordinate.
pub type Fp = ConstMontyForm<FieldPrime, { U1024::LIMBS }>;

/// An integer modulo q, by which a point is multiplied.
pub type Scalar = ConstMontyForm<GroupOrder, { U1024::LIMBS }>;

/// The length of an encoded [`Fp`] or [`Scalar`].
pub const OCTETS: usize = 128;

/// The order of the group of points that SAKKE uses. The whole curve has 4q = p + 1 points.
pub const Q: U1024 = Scalar::MODULUS.get_copy();

const_monty_params!(
    FieldPrime,
    U1024,
    "997ABB1F0A563FDA65C61198DAD0657A416C0CE19CB48261BE9AE358B3E01A2E\
     F40AAB27E2FC0F1B228730D531A59CB0E791B39FF7C88A19356D27F4A666A6D0\
     E26C6487326B4CD4512AC5CD65681CE1B6AFF4A831852A82A7CF3C521C3C09AA\
     9F94D6AF56971F1FFCE3E82389857DB080C5DF10AC7ACE87666D807AFEA85FEB"
);

const_monty_params!(
    GroupOrder,
    U1024,
    "265EAEC7C2958FF69971846636B4195E905B0338672D20986FA6B8D62CF8068B\
     BD02AAC9F8BF03C6C8A1CC354C69672C39E46CE7FDF222864D5B49FD2999A9B4\
     389B1921CC9AD335144AB173595A07386DABFD2A0C614AA0A9F3CF14870F026A\
     A7E535ABD5A5C7C7FF38FA08E2615F6C203177C42B1EB3A1D99B601EBFAA17FB"
);

/// For constants only: it panics unless given 256 hex digits.
pub const fn constant(hex: &str) -> Fp {
    Fp::new(&U1024::from_be_hex(hex))
}

/// Refuses an integer that is not below p (RFC 6508 4).
pub fn decode(octets: &[u8; OCTETS]) -> Option<Fp> {
    let integer = U1024::from_be_slice(octets);
    (integer < *Fp::MODULUS).then(|| Fp::new(&integer))
}

/// Keeps leading zeros (RFC 6508 4).
pub fn encode<M: ConstMontyParams<{ U1024::LIMBS }>>(
    element: &ConstMontyForm<M, { U1024::LIMBS }>,
) -> [u8; OCTETS] {
    element.retrieve().to_be_bytes().into()
}

/// The big-endian integer in the last 128 of `octets`, modulo q.
pub fn scalar(octets: &[u8]) -> Scalar {
    let mut padded = zeroize::Zeroizing::new([0; OCTETS]);
    padded.iter_mut().rev().zip(octets.iter().rev()).for_each(|(to, from)| *to = *from);
    Scalar::new(&U1024::from_be_slice(&*padded))
}

/// Gives zero for zero, so that no caller has to branch on a secret.
pub fn invert(element: &Fp) -> Fp {
    element.invert().unwrap_or(Fp::ZERO)
}

/// Inverts many non-zero elements with one inversion and three multiplications each.
pub fn invert_all(elements: &[Fp]) -> Vec<Fp> {
    // First, each place gets the product of the elements before it.
    let mut product = Fp::ONE;
    let mut results = Vec::with_capacity(elements.len());
    for element in elements {
        results.push(product);
        product *= element;
    }
    let mut inverse_of_product = invert(&product);
    for (result, element) in results.iter_mut().zip(elements).rev() {
        *result *= inverse_of_product;
        inverse_of_product *= element;
    }
    results
}
