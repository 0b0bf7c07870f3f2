//! A group management server for mission-critical push-to-talk (MCPTT).
//!
//! The interfaces are the command line and the network, so the library exports only [`main`].
//! `docs/architecture.md` is the map of what is inside. Imports point down this list only.

// Edges
mod cli;
mod http;

// Application
mod gmop;
mod service;

// Infrastructure
mod auth;
mod client;
mod config;
mod offload;
mod store;

// Rules
mod group;
mod usage;
mod validation;

// Protocol
mod xcap;
mod xml;

pub use cli::main;
