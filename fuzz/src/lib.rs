//! The protocol layer, built on its own. So `gms` need not export it, and fuzzing does not wait
//! for the server's dependencies.

#[path = "../../src/mikey/mod.rs"]
pub mod mikey;
#[path = "../../src/xcap/mod.rs"]
pub mod xcap;
#[path = "../../src/xml/mod.rs"]
pub mod xml;

#[path = "../../src/sip/protocol/mod.rs"]
pub mod sip;
