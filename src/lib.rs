pub mod group;
pub mod usage;
pub mod validation;
pub mod xcap;
pub mod xml;
