pub mod xcap;
pub mod xml;
