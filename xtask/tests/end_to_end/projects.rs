//! Pawl away from its checkout: applications, release archives and packages.
//!
//! Each test keeps its paths and its Cargo target from one run to the next, so that only the first
//! pays for the builds.

use std::env;
use std::fs::{self, File};
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::common::{Ran, XTASK, checkout, run, write};

/// An empty folder outside the checkout, and the target folder that goes with it.
fn workplace(name: &str) -> (PathBuf, PathBuf) {
    let target = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
    let key = target.to_string_lossy().replace(|c: char| !c.is_ascii_alphanumeric(), "-");
    let folder = env::temp_dir().join(format!("pawl test{key}"));
    let _ = fs::remove_dir_all(&folder);
    fs::create_dir_all(&folder).unwrap();
    (folder, target)
}

/// The workplace that the tests of applications share, so that Pawl is built once for all. They
/// take turns, since each project's xtask is built to the same file.
pub fn application_workplace() -> (PathBuf, PathBuf, MutexGuard<'static, ()>) {
    static TURN: Mutex<()> = Mutex::new(());
    let turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
    let (folder, target) = workplace("new");
    (folder, target, turn)
}

/// Copies the working tree, with its files' times, so that Cargo finds an earlier build fresh.
fn copy_checkout(to: &Path) {
    fs::create_dir_all(to).unwrap();
    let entries = fs::read_dir(checkout()).unwrap().map(|entry| entry.unwrap().path());
    let source = entries.filter(|path| !path.ends_with("target") && !path.ends_with(".git"));
    run(Command::new("cp").arg("-a").args(source).arg(to)).expect(0, &[]);
}

pub fn command(program: impl AsRef<Path>, folder: &Path, target: &Path) -> Command {
    let mut command = Command::new(program.as_ref());
    command.current_dir(folder).env("CARGO_TARGET_DIR", target);
    command
}

/// Boots with `input` typed on the serial line.
fn boot(command: &mut Command, folder: &Path, input: &str) -> Ran {
    let input = File::open(write(folder.join("input"), input)).unwrap();
    run(command.args(["run", "--timeout=120"]).stdin(input))
}

#[test]
fn a_new_project_works_by_path_and_by_git() {
    let (folder, target, _turn) = application_workplace();
    let repository = folder.join("pawl repository");
    copy_checkout(&repository);
    // With a fixed date, the same tree is the same commit, which Cargo has built already.
    let commit = "-c user.name=test -c user.email=test@localhost commit --quiet --message=test";
    for arguments in ["init --quiet", "add --all", commit] {
        let mut git = command("git", &repository, &target);
        git.envs(["GIT_AUTHOR_DATE", "GIT_COMMITTER_DATE"].map(|name| (name, "2026-01-01T00:00Z")));
        run(git.env("GIT_CONFIG_GLOBAL", "/dev/null").args(arguments.split(' '))).expect(0, &[]);
    }

    let url = format!("file://{}", repository.display());
    for (name, options, source) in
        [("by path", &[][..], "path = "), ("by git", &["--git", &url], "git = ")]
    {
        run(command(XTASK, &folder, &target).args(["new", name]).args(options)).expect(0, &[]);
        let project = folder.join(name);
        assert!(fs::read_to_string(project.join("Cargo.toml")).unwrap().contains(source));
        let cargo_xtask = || {
            let mut cargo = command(env!("CARGO"), &project, &target);
            cargo.arg("xtask");
            cargo
        };
        run(cargo_xtask().arg("test"))
            .expect(0, &["test ticks::smp-4 ... ok", "total: 2 passed, 0 failed"]);
        run(cargo_xtask().arg("check")).expect(0, &[]);
        run(cargo_xtask().args(["analyze", "--smp=1", "--observe=0.5"]))
            .expect(0, &["Every deadline is met", "EXECUTION"]);
        boot(&mut cargo_xtask(), &folder, "ps\npoweroff\n").expect(0, &["pawl> ps"]);
        run(cargo_xtask().args(["build", "--out=out"])).expect(0, &["out/system.img"]);
        run(cargo_xtask().args(["trace", "--icount", "--seconds=0.3", "--out=trace.json"]))
            .expect(0, &[]);
        let trace = fs::read_to_string(project.join("trace.json")).unwrap();
        assert!(trace.contains(&format!("\"name\":\"{}", name.replace(' ', "-"))));
    }
}

#[test]
fn a_release_works_with_its_checkout_gone() {
    let (folder, target) = workplace("dist");
    let source = folder.join("checkout");
    copy_checkout(&source);
    let mut dist = command(XTASK, &folder, &target);
    let archive =
        run(dist.args(["dist", "--out=."]).env("CARGO_MANIFEST_DIR", source.join("xtask")));
    let archive = archive.expect(0, &[concat!("pawl-", env!("CARGO_PKG_VERSION"), "-")]).stdout;
    fs::remove_dir_all(source).unwrap();
    run(command("tar", &folder, &target).args(["-xf", archive.trim()])).expect(0, &[]);
    let pawl = folder.join(archive.trim().strip_suffix(".tar.gz").unwrap()).join("pawl");

    let qemu = run(Command::new("sh").args(["-c", "command -v qemu-system-x86_64"])).stdout;
    let tools = folder.join("bin");
    fs::create_dir(&tools).unwrap();
    symlink(qemu.trim(), tools.join("qemu-system-x86_64")).unwrap();
    let with_only_qemu = || {
        let mut pawl = Command::new(&pawl);
        pawl.current_dir(&folder).env_clear().env("PATH", &tools).env("HOME", &folder);
        pawl
    };
    boot(&mut with_only_qemu(), &folder, "cpus\npoweroff\n").expect(0, &["cpu 3 apic 3"]);
    write(folder.join("small.toml"), "stock = ['supervisor', 'console', 'clock', 'pci', 'shell']");
    write(folder.join("stock.toml"), "[[step]]\nsend = \"echo a1\\n\"\nexpect = '^a1$'");
    write(folder.join("own.toml"), "system = 'small.toml'\n[[step]]\nexpect = 'pawl> '");
    run(with_only_qemu().args(["test", "stock.toml", "own.toml"])).expect(0, &["2 passed"]);
    run(with_only_qemu().args(["run", "--checking"])).expect(1, &["needs Rust"]);

    run(command(&pawl, &folder, &target).args(["new", "my app"])).expect(0, &[]);
    run(command(&pawl, &folder.join("my app"), &target).args(["test", "ticks"]))
        .expect(0, &["2 passed"]);
}

#[test]
fn the_libraries_can_be_packaged() {
    // Cargo takes a packaged crate to be immutable, and in a used folder would verify against an old one.
    let target = tempfile::tempdir().unwrap();
    let mut cargo = command(env!("CARGO"), checkout(), target.path());
    let packages = ["pawl-abi", "pawl-sync", "pawl"];
    cargo.args(["package", "--allow-dirty"]).args(packages.map(|name| format!("--package={name}")));
    run(&mut cargo).expect(0, &["Verifying pawl v", "Verifying pawl-sync v"]);
}
