//! Names the linker script of the target's architecture.

use std::env::var;

fn main() {
    let root = var("CARGO_MANIFEST_DIR").expect("cargo sets it");
    let architecture = var("CARGO_CFG_TARGET_ARCH").expect("cargo sets it");
    let script = format!("{root}/src/arch/{architecture}/kernel.ld");
    println!("cargo::rerun-if-changed={script}");
    println!("cargo::rustc-link-arg-bins=--script={script}");
    println!("cargo::metadata=linker_script={script}");
}
