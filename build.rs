//! These folders are embedded by macros that cannot notice a new file.

fn main() {
    println!("cargo::rerun-if-changed=migrations");
    println!("cargo::rerun-if-changed=schemas");
}
