//! What xtask does before it builds or boots anything: refusing bad input, and setting a machine
//! up. It runs here with nothing in its `PATH` but stand-ins for the package managers.

mod common;

use std::fs;
use std::io::Write;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use common::{XTASK, checkout, run, terminal, write};
use tempfile::TempDir;

const FIXTURE: &str = "kernel = 'selftest'\nsmp = [1, 2]\ntags = ['quick']\n[[step]]\nexpect = 'x'";

/// A machine that has only what a test puts there, and a checkout with one fixture.
struct Host(TempDir);

impl Host {
    fn new() -> Self {
        let host = Self(tempfile::tempdir().unwrap());
        for file in ["kernel/abi/Cargo.toml", "xtask/Cargo.toml", "bin/.keep", "calls"] {
            host.file(file, "");
        }
        host.file("tests/fixtures/sample.toml", FIXTURE);
        for path in ["", "bin", "calls"] {
            fs::set_permissions(host.root().join(path), fs::Permissions::from_mode(0o777)).unwrap();
        }
        host.install(Path::new(XTASK), "pawl");
        host
    }

    fn root(&self) -> &Path {
        self.0.path()
    }

    fn file(&self, path: &str, contents: impl AsRef<[u8]>) {
        write(self.root().join(path), contents);
    }

    /// Another process writes the program. If this one did, a fork on another thread could still
    /// hold it open for writing when it is to run.
    fn install(&self, program: &Path, name: &str) {
        run(Command::new("install").arg(program).arg(self.root().join(name))).expect(0, &[]);
    }

    /// A program that notes how it was called, then runs `script`.
    fn stand_in(&self, name: &str, script: &str) {
        self.file("script", format!("#!/bin/sh\necho {name} \"$@\" >>calls\n{script}"));
        self.install(&self.root().join("script"), &format!("bin/{name}"));
    }

    /// An apt whose package lists are `lists`, and which has no package that matches `lacks`.
    fn with_apt(lists: &str, lacks: &str) -> Self {
        let host = Self::new();
        host.stand_in("sudo", "exec \"$@\"");
        host.stand_in("rustup", "");
        let script = format!(
            r#"case "$*" in
            indextargets) [ -e updated ] && echo lists || echo {lists};;
            update) : >updated;;
            *{lacks}*) exit 100;;
            *--simulate*) [ -e updated ] && echo 'Remv qemu-utils [1]' || :;;
            esac"#
        );
        host.stand_in("apt-get", &script);
        host
    }

    /// xtask, run by a user who is not root.
    fn xtask(&self, arguments: &[&str]) -> Command {
        const NOBODY: u32 = 65_534;
        let mut xtask = Command::new(self.root().join("pawl"));
        xtask.args(arguments).current_dir(self.root()).env_clear();
        xtask
            .env("PATH", self.root().join("bin"))
            .env("CARGO_MANIFEST_DIR", self.root().join("xtask"));
        if self.root().metadata().unwrap().uid() == 0 {
            xtask.uid(NOBODY).gid(NOBODY);
        }
        xtask
    }

    /// The calls that would have changed the machine.
    fn changes(&self) -> Vec<String> {
        let calls = fs::read_to_string(self.root().join("calls")).unwrap();
        let is_change = |call: &&str| call.starts_with("sudo ") || call.starts_with("rustup ");
        calls.lines().filter(is_change).map(Into::into).collect()
    }
}

const UPDATE: &str = "sudo apt-get update";
const INSTALL_QEMU: &str = "sudo apt-get install --yes --no-install-recommends qemu-system-x86";
const DEBIAN_RUST: &str = "rustc-web cargo-web rust-web-src rust-web-clippy";

#[test]
fn a_missing_qemu_is_no_pass() {
    let ran =
        run(&mut Host::new().xtask(&["test", "sample", "--yes"])).expect(1, &["install QEMU"]);
    assert_eq!(ran.stdout, "");
}

#[test]
fn an_installation_that_installs_nothing_is_no_pass() {
    let host = Host::with_apt("lists", "nothing");
    run(&mut host.xtask(&["test", "sample", "--yes"]))
        .expect(1, &["still missing", "will remove: qemu-utils"]);
    assert_eq!(host.changes(), [UPDATE, &format!("{INSTALL_QEMU} {DEBIAN_RUST}")]);
}

#[test]
fn with_nobody_to_ask_the_commands_are_only_printed() {
    let host = Host::with_apt("lists", "nothing");
    run(&mut host.xtask(&["test", "sample"]))
        .expect(1, &[UPDATE, INSTALL_QEMU, DEBIAN_RUST, "--yes"]);
    assert_eq!(host.changes(), [""; 0]);
}

#[test]
fn rustup_supplies_the_target_where_apt_turns_out_to_lack_it() {
    for lists in ["lists", ""] {
        let host = Host::with_apt(lists, "rustc-web");
        run(host.xtask(&["test", "sample"]).env("CI", "true")).expect(1, &[]);
        assert_eq!(host.changes(), [UPDATE, INSTALL_QEMU, "rustup target add x86_64-unknown-none"]);
    }
}

#[test]
fn a_terminal_is_asked_and_asked_again_about_removals() {
    for (answers, changes) in [("\n", 0), ("y\nn\n", 1), ("y\nyes\n", 2)] {
        let (host, (mut user, program)) = (Host::with_apt("lists", "nothing"), terminal());
        user.write_all(answers.as_bytes()).unwrap();
        run(host.xtask(&["test", "sample"]).stdin(program)).expect(1, &["Go ahead?"]);
        assert_eq!(host.changes().len(), changes, "{answers:?}");
    }
}

#[test]
fn an_installed_target_is_used_as_it_is() {
    let host = Host::with_apt("lists", "nothing");
    host.file("libraries/libcore-0.rlib", "");
    host.stand_in("rustc", "echo libraries");
    host.stand_in(
        "cargo",
        r#"echo "$* for $CARGO_BUILD_TARGET with $CARGO_ENCODED_RUSTFLAGS.$RUSTC_BOOTSTRAP""#,
    );
    let ran = run(host.xtask(&["cargo", "build", "-p", "x"]).env("RUSTC_BOOTSTRAP", "1"));
    let ran = ran
        .expect(0, &["build --profile=guest -p x for x86_64-unknown-none", "=rust-lld\x1f", ".\n"]);
    assert!(!ran.stdout.contains("sysroot") && host.changes().is_empty());
}

#[test]
fn the_systems_lld_links_where_rust_has_none() {
    let host = Host::new();
    host.file("rust/lib/libcore-0.rlib", "");
    host.stand_in("rustc", "echo rust/lib");
    host.stand_in("cargo", r#"echo "$CARGO_ENCODED_RUSTFLAGS""#);
    let build = || run(&mut host.xtask(&["cargo", "build"]));
    build().expect(0, &["install the `lld` package"]);
    host.stand_in("ld.lld", "");
    build().expect(0, &[&format!("-Clinker={}/bin/ld.lld\x1f", host.root().display())]);
    host.file("rust/bin/rust-lld", "");
    build().expect(0, &["-Clinker=rust/bin/rust-lld\x1f"]);
}

#[test]
fn the_oldest_rust_that_is_promised_is_the_one_in_ci() {
    let version = env!("CARGO_PKG_RUST_VERSION");
    let readme = include_str!("../../README.md");
    assert!(readme.contains(&format!("Rust {version} or later")));
    let workflow = fs::read_to_string(checkout().join(".github/workflows/ci.yml")).unwrap();
    assert!(workflow.contains(&format!("container: rust:{version}-")));
}

#[test]
fn a_project_without_a_system_is_not_taken_for_pawl() {
    let host = Host::new();
    host.file("app/Cargo.toml", "[workspace]\n[dependencies]\npawl = '0.1'");
    host.file("odd/Cargo.toml", "[workspace]");
    for project in ["app", "odd"] {
        host.file(&format!("{project}/tests/fixtures/own.toml"), FIXTURE);
        let xtask = |arguments| {
            let package = host.root().join(project).join("tools/xtask");
            run(host.xtask(arguments).env("CARGO_MANIFEST_DIR", package))
        };
        xtask(&["build"]).expect(2, &[&format!("cannot read {project}/system.toml")]);
        let listed = xtask(&["test", "--list"]).expect(0, &[]).stdout;
        assert_eq!(listed, "host: suite\nown::smp-1: test\nown::smp-2: test\n");
    }
    // Started without Cargo, it goes by the current folder.
    let mut direct = host.xtask(&["build"]);
    direct.env_remove("CARGO_MANIFEST_DIR").current_dir(host.root().join("app/tests"));
    run(&mut direct).expect(2, &["app/system.toml"]);
}

#[test]
fn no_fixture_is_passed_over_for_its_spelling_or_a_link() {
    let host = Host::new();
    host.file("more/LOUD.TOML", FIXTURE);
    let link = |target, name| symlink(target, host.root().join(name)).unwrap();
    link("../../more", "tests/fixtures/linked");
    link("../tests/fixtures", "more/back");
    let listed = run(&mut host.xtask(&["test", "--list", "smp-1"])).expect(0, &[]).stdout;
    assert_eq!(listed, "LOUD::smp-1: test\nsample::smp-1: test\n");
}

#[test]
fn a_selection_that_matches_nothing_is_no_pass() {
    let host = Host::new();
    for arguments in [
        &["test", "absent"][..],
        &["test", "sample", "absent"],
        &["test", ""],
        &["test", "absent.toml"],
        &["test", "kernel/"],
        &["test", "--tag", "absent"],
        &["test", "sample", "--skip", "smp"],
        &["test", "--exact", "sample"],
        &["test", "sample", "--repeat", "0"],
    ] {
        assert_eq!(
            run(&mut host.xtask(arguments)).expect(2, &["error"]).stdout,
            "",
            "{arguments:?}"
        );
    }
}

#[test]
fn a_suite_in_which_nothing_runs_is_no_pass() {
    let host = Host::new();
    host.stand_in("cargo", "echo 'test a ... ignored'; echo 'test result: ok. 0 passed; 0 failed'");
    run(&mut host.xtask(&["test", "loom::absent"])).expect(1, &["total: 0 passed, 1 failed"]);
}

#[test]
fn tests_are_selected_by_name_file_and_tag() {
    let host = Host::new();
    host.file("else where/other.toml", FIXTURE.replace("quick", "slow"));
    let list = |arguments: &[&str]| {
        run(host.xtask(&["test", "--list"]).args(arguments)).expect(0, &[]).stdout
    };
    let both = "sample::smp-1: test\nsample::smp-2: test\n";
    assert_eq!(list(&[]), format!("host: suite\nloom: suite\ntool: suite\n{both}"));
    assert_eq!(list(&["--tag", "quick"]), both);
    assert_eq!(list(&["sample", "tests/fixtures/sample.toml"]), both);
    assert_eq!(list(&["else where/", "--exact", "other::smp-2"]), "other::smp-2: test\n");
    assert_eq!(list(&["loom", "smp-2"]), "loom: suite\nsample::smp-2: test\n");
}

#[test]
fn a_bad_file_is_refused_before_anything_is_installed() {
    let host = Host::with_apt("lists", "nothing");
    host.file("regex.toml", "[[step]]\nexpect = '('");
    host.file("system.toml", "[process.a]\ncrate = 'xtask'\npriority = 300");
    host.file("uses.toml", "system = 'system.toml'\n[[step]]\nexpect = 'x'");
    host.file("system.img", "not one");
    host.file("stored.toml", "system = 'system.img'\n[[step]]\nexpect = 'x'");
    host.file("table.bin", b"APIC\x40\0\0\0");
    for (arguments, cause) in [
        (&["test", "regex.toml"][..], "regex.toml:2: regex parse error"),
        (&["test", "uses.toml"], "system.toml:3: `300` is out of range"),
        (&["test", "stored.toml"], "system.img: "),
        (&["run", "--system", "system.toml"], "system.toml:3: "),
        (&["build", "--system", "bin"], "cannot read bin"),
        (&["run", "--timeout", "0"], "not a number of seconds"),
        (&["madt", "table.bin"], "table.bin: offset 8 (0x8): truncated"),
        (&["test", "sample", "--junit", "calls/report.xml"], "cannot write calls/report.xml"),
        (&["bench", "--check"], "cannot read ci/bench.json"),
        (&["bench", "a seed=1"], "no benchmark's name"),
        (&["new", "inner"], "inside Pawl's checkout"),
    ] {
        run(host.xtask(arguments).arg("--yes")).expect(2, &[cause]);
    }
    assert_eq!(host.changes(), [""; 0]);
}

#[test]
fn new_overwrites_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let precious = write(folder.path().join("README.md"), "mine");
    for target in [folder.path(), &precious] {
        run(Command::new(XTASK).arg("new").arg(target).current_dir(checkout()))
            .expect(2, &["not an empty folder"]);
    }
    assert_eq!(fs::read_to_string(precious).unwrap(), "mine");
}
