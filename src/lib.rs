//! A group management server for mission-critical push-to-talk (MCPTT).
//!
//! The interfaces are the command line and the network, so the library exports only [`main`].
//! `docs/architecture.md` is the map of what is inside. Imports point down this list only.

// Edges
mod cli;
mod console;
mod http;
mod sip;

// Features
mod gmop;
mod keys;
mod manage;
mod peer;
mod subscription;

// Core
mod service;

// Infrastructure
mod auth;
mod client;
mod config;
mod listen;
mod log;
mod offload;
mod overload;
mod store;
mod sync;

// Rules
mod group;
mod roster;
mod usage;
mod validation;

// Protocol
mod mikey;
mod xcap;
mod xml;

#[cfg(test)]
mod layout_tests;

pub use cli::main;
