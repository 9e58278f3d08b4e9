//! Links with the kernel's script.

fn main() {
    let script =
        std::env::var("DEP_PAWL_KERNEL_LINKER_SCRIPT").expect("the kernel's build names it");
    println!("cargo::rerun-if-changed={script}");
    println!("cargo::rustc-link-arg-bins=--script={script}");
}
