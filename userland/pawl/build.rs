//! Sets `pawl_guest` when the crate is built to run on Pawl, rather than for a host's tests and docs.

use std::env;

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-check-cfg=cfg(pawl_guest, pawl_hardware_float)");
    let bare_metal = env::var("CARGO_CFG_TARGET_OS").is_ok_and(|os| os == "none");
    if bare_metal || env::var_os("CARGO_CFG_PAWL_HARDWARE_FLOAT").is_some() {
        println!("cargo::rustc-cfg=pawl_guest");
    }
}
