//! Third-party crates and C in an application project: each mistake fails the build with its reason.

use std::fs;
use std::process::Command;

use pawl_abi::image::Image;

use crate::applications::Project;
use crate::common::{Ran, checkout, run};
use crate::xtask;

const HARDWARE: &str = "float = \"hardware\"";

/// Rewrites the project, whose `main` has `body`, and runs a fixture that expects `result 42`.
fn test(project: &Project, manifest: &str, process: &str, body: &str) -> Ran {
    project.write("Cargo.toml", manifest);
    project.write("system.toml", &format!("[process.app]\ncrate = \".\"\n{process}\n"));
    project.write(
        "src/main.rs",
        &format!(
            "#![no_std]\n#![no_main]\npawl::main!(main);\n\
             fn main() {{ pawl::println!(\"result {{}}\", {{ {body} }}); }}\n"
        ),
    );
    project.write("result.toml", "smp = 1\n[[step]]\nexpect = '^result 42$'\n");
    project.cargo("xtask test ./result.toml")
}

fn with_dependencies(manifest: &str, lines: &str) -> String {
    manifest.replace("[workspace]", &format!("{lines}\n[workspace]"))
}

fn with_feature(manifest: &str, name: &str) -> String {
    manifest.replace("pawl = {", &format!("pawl = {{ features = [\"{name}\"],"))
}

#[test]
fn c_that_passes_a_double_is_right_or_refused() {
    let project = Project::new();
    let manifest =
        with_dependencies(&project.read("Cargo.toml"), "[build-dependencies]\ncc = \"1\"");
    project.write(
        "build.rs",
        r#"fn main() {
            println!("cargo::rerun-if-changed=a.c");
            cc::Build::new().file("a.c").compile("a");
        }"#,
    );
    let call =
        |signature| format!("unsafe extern \"C\" {{ safe fn twice{signature}; }} twice(21.0)");

    project.write("a.c", "double twice(double x) { return 2 * x; }");
    test(&project, &manifest, "", &call("(x: f64) -> f64"))
        .expect(1, &["help: Rust and C", HARDWARE]);
    project.cargo("xtask cargo clippy").expect(0, &[]);

    project.write("a.c", "int twice(double x) { return 2 * x; }");
    let body = call("(x: f64) -> i32");
    test(&project, &manifest, "", &body).expect(1, &["`app` passes", "`twice` in a.c", HARDWARE]);
    test(&project, &manifest, HARDWARE, &body).expect(0, &["1 passed"]);

    // Behind a pointer, both agree.
    project.write("a.c", "int twice(const double *x) { return 2 * *x; }");
    let body = call("(x: &f64) -> i32").replace("21.0", "&21.0");
    test(&project, &manifest, "", &body).expect(0, &["1 passed"]);
}

#[test]
fn crates_that_take_pawl_for_linux_are_refused() {
    const REASON: &str = "crates see `target_os = \"linux\"`";
    let project = Project::new();
    let manifest = project.read("Cargo.toml");
    for (dependency, body, sign) in [
        (
            "libc = { version = \"0.2\", default-features = false }",
            "unsafe { libc::getpid() }",
            "lld",
        ),
        ("", "extern crate std; std::process::id()", "duplicate lang item"),
        (
            "rustix = { version = \"1\", default-features = false, features = [\"process\"] }",
            "rustix::process::getuid().as_raw()",
            "`app` makes Linux's system calls, through rustix::",
        ),
    ] {
        let manifest = with_dependencies(&manifest, dependency);
        test(&project, &manifest, HARDWARE, body).expect(1, &[sign, REASON]);
    }
}

#[test]
fn getrandom_asks_for_its_feature_and_then_works_with_hardware_float() {
    let project = Project::new();
    let manifest = with_dependencies(&project.read("Cargo.toml"), "getrandom = \"0.4\"");
    let body = "41 + u8::from(getrandom::u64().unwrap() != getrandom::u64().unwrap())";
    test(&project, &manifest, HARDWARE, body)
        .expect(1, &["enable the feature `getrandom` of `pawl`"]);
    test(&project, &with_feature(&manifest, "getrandom"), HARDWARE, body).expect(0, &["1 passed"]);
}

#[test]
fn the_stock_programs_do_not_change_beside_one_with_features() {
    let programs = |system: &str| {
        let (mut build, folder) = xtask(&["build", "--out=out", "--system"]);
        run(build.arg(checkout().join(system))).expect(0, &[]);
        let bytes = fs::read(folder.path().join("out/system.img")).unwrap();
        Vec::from_iter(Image::decode(&bytes).unwrap().programs.iter().map(|one| one.to_vec()))
    };
    let (stock, beside) =
        (programs("userland/system.toml"), programs("userland/examples/async.toml"));
    assert_eq!(stock.iter().filter(|program| beside.contains(program)).count(), stock.len());
}

#[test]
fn the_stock_system_needs_none_of_the_optional_crates() {
    let mut tree = Command::new(env!("CARGO"));
    tree.args(["tree", "--edges=normal,build", "--prefix=none"]).current_dir(checkout());
    let needed = run(&mut tree).expect(0, &["pawl-shell v", "xtask v"]).stdout;
    for name in ["cc ", "critical-section", "embassy", "embedded-io", "getrandom"] {
        assert!(!needed.lines().any(|line| line.starts_with(name)), "{name} is needed");
    }
}
