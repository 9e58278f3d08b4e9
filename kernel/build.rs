//! Names the linker script of the target's architecture.

use std::env::var;
use std::path::Path;

fn main() {
    let root = var("CARGO_MANIFEST_DIR").expect("cargo sets it");
    let architecture = var("CARGO_CFG_TARGET_ARCH").expect("cargo sets it");
    let own = format!("{root}/src/arch/{architecture}/kernel.ld");
    let shared = format!("{root}/src/arch/devicetree/kernel.ld");
    let script = if Path::new(&own).exists() { own } else { shared };
    println!("cargo::rerun-if-changed={script}");
    println!("cargo::rustc-link-arg-bins=--script={script}");
    println!("cargo::metadata=linker_script={script}");
}
