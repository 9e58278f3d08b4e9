//! Compiles the C. xtask has told the `cc` crate which flags the guest needs.

use std::env;

fn main() {
    println!("cargo::rerun-if-changed=src");
    let mut build = cc::Build::new();
    build.file("src/primes.c");
    // This package is built both ways, and C that returns a `double` needs `float = "hardware"`.
    if env::var_os("CARGO_CFG_PAWL_HARDWARE_FLOAT").is_some() {
        build.file("src/mean.c");
    }
    build.compile("examples");
}
