//! What a user does in an application project: the tutorial, unit tests and plain Cargo.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::MutexGuard;

use crate::common::{Ran, XTASK, checkout, run, write};
use crate::projects::{application_workplace, command};

/// A test, which passes if `sum` is 2.
fn unit_test(name: &str, sum: u32) -> String {
    format!("\n#[test]\nfn {name}() {{\n    assert_eq!([1, 1].iter().sum::<u32>(), {sum});\n}}\n")
}

pub struct Project {
    folder: PathBuf,
    target: PathBuf,
    _turn: MutexGuard<'static, ()>,
}

impl Project {
    /// As today's `new` writes it.
    pub fn new() -> Self {
        let (parent, target, _turn) = application_workplace();
        run(command(XTASK, &parent, &target).args(["new", "app"])).expect(0, &[]);
        Self { folder: parent.join("app"), target, _turn }
    }

    /// As the last release's `new` wrote it.
    fn released() -> Self {
        let (parent, target, _turn) = application_workplace();
        let project = Self { folder: parent.join("robot"), target, _turn };
        project.unpack(&checkout().join("tests/release/project"), Path::new(""));
        project
    }

    fn unpack(&self, stored: &Path, below: &Path) {
        for entry in fs::read_dir(stored.join(below)).unwrap() {
            let path = below.join(entry.unwrap().file_name());
            if stored.join(&path).is_dir() {
                self.unpack(stored, &path);
            } else {
                let text = fs::read_to_string(stored.join(&path)).unwrap();
                let text = text.replace("@PAWL@", checkout().to_str().unwrap());
                self.write(path.to_str().unwrap().trim_end_matches(".in"), &text);
            }
        }
    }

    pub fn read(&self, path: &str) -> String {
        fs::read_to_string(self.folder.join(path)).unwrap()
    }

    pub fn write(&self, path: &str, text: &str) {
        write(self.folder.join(path), text);
    }

    pub fn cargo(&self, arguments: &str) -> Ran {
        run(command(env!("CARGO"), &self.folder, &self.target).args(arguments.split(' ')))
    }
}

#[test]
fn a_released_project_builds_and_passes() {
    let project = Project::released();
    project.cargo("xtask test").expect(0, &["total: 2 passed, 0 failed"]);
    project.cargo("xtask build --out=out").expect(0, &["out/system.img"]);
    project.cargo("xtask check").expect(0, &[]);
    project.cargo("test").expect(0, &[]);
}

#[test]
fn a_released_project_has_its_unit_tests_run() {
    let project = Project::released();
    let program = project.read("src/main.rs");
    project.write("src/main.rs", &format!("{program}mod logic;{}", unit_test("root", 2)));
    project.write("src/logic.rs", &unit_test("inner", 2));
    project.write("src/bin/untested.rs", &program);
    project.cargo("xtask test host").expect(0, &["total: 2 passed, 0 failed"]);

    project.write("src/main.rs", &format!("{program}mod logic;{}", unit_test("root", 3)));
    project.cargo("xtask test host").expect(1, &["panicked at src/main.rs:", "1 passed, 1 failed"]);
    let conditional = program.replace("no_main", "cfg_attr(not(test), no_main)");
    project.write("src/main.rs", &(conditional + &unit_test("root", 3)));
    project.cargo("xtask test host").expect(1, &["test root ... FAILED"]);
}

#[test]
fn a_crate_without_tests_need_not_build_on_the_host() {
    let project = Project::released();
    let refusal = "#[cfg(not(target_os = \"none\"))]\ncompile_error!(\"guest only\");\n";
    project.write("src/main.rs", &(project.read("src/main.rs") + refusal));
    project.cargo("xtask test").expect(0, &["total: 2 passed, 0 failed"]);
}

#[test]
fn plain_cargo_acts_on_the_application() {
    let project = Project::new();
    let program = project.read("src/main.rs");
    let without_harness = program.replace("cfg_attr(not(test), no_main)", "no_main");
    for other in [None, Some(&program), Some(&without_harness)] {
        if let Some(other) = other {
            project.write("src/bin/other.rs", other);
        }
        project.write("src/main.rs", &format!("{program}const _: u8 = \"text\";"));
        for subcommand in ["check", "build"] {
            project.cargo(subcommand).expect(101, &["mismatched types"]);
        }
        project.write("src/main.rs", &(program.clone() + &unit_test("sums", 2)));
        project.cargo("build").expect(0, &[]);
        project.cargo("test").expect(0, &["test sums ... ok"]);
    }
    project.cargo("xtask check").expect(0, &[]);

    project.write("src/bin/other.rs", &(without_harness + &unit_test("wrong", 3)));
    project.cargo("test").expect(101, &["keeps this program's tests from running"]);
    project.cargo("xtask test host").expect(1, &["test wrong ... FAILED", "1 passed, 1 failed"]);

    project.cargo("add --offline log").expect(0, &[]);
    assert!(project.read("Cargo.toml").contains("\nlog = "));
    assert!(!project.read("xtask/Cargo.toml").contains("\nlog = "));
}

#[test]
fn a_new_projects_fixture_fails_on_a_late_panic() {
    let project = Project::new();
    let program = project.read("src/main.rs");
    let (head, tail) = program.split_once("lateness.as_micros());").unwrap();
    let panicking = format!("{head}lateness.as_micros()); assert!(round < 3, \"too far\");{tail}");
    project.write("src/main.rs", &panicking);
    project
        .cargo("xtask test ticks")
        .expect(1, &["`app` crashed", "too far", "0 passed; 2 failed"]);
}

#[test]
fn the_tutorial_passes_in_a_new_project() {
    let project = Project::new();
    let tutorial = include_str!("../../../docs/tutorial.md");
    let blocks = tutorial.split("```").skip(1).step_by(2);
    let listings =
        blocks.filter_map(|block| block.strip_prefix("rust\n").or(block.strip_prefix("toml\n")));
    let files = ["src/bin/driver.rs", "src/main.rs", "system.toml", "tests/fixtures/driver.toml"];
    files.into_iter().zip(listings).for_each(|(path, listing)| project.write(path, listing));
    fs::remove_file(project.folder.join("tests/fixtures/ticks.toml")).unwrap();
    project.cargo("xtask check").expect(0, &[]);
    project.cargo("xtask test").expect(0, &["test driver::smp-4 ... ok", "total: 2 passed"]);
    project.cargo("test").expect(0, &[]);

    project.cargo("xtask analyze").expect(1, &["No bound for `app`", "costs.factorial = "]);
    let mut system = fs::read_to_string(project.folder.join("system.toml")).unwrap();
    let (_, changes) = tutorial.split_once("```diff\n").unwrap();
    for change in changes.split_once("```").unwrap().0.split("\n\n") {
        let table = change.lines().next().unwrap().trim();
        system = system.replace(table, &change.trim().replace("\n+", "\n"));
    }
    project.write("system.toml", &system);
    let (_, table) = tutorial.split_once("```text\nTASK").unwrap();
    let table = table.split_once("```").unwrap().0;
    project.cargo("xtask analyze").expect(0, &[table, "Every deadline is met on 4 CPUs"]);

    // The device works in the host's time, so only the execution repeats.
    let jobs = r#"
        smp = 1
        icount = true
        qemu = ["-device", "edu"]
        step = [
            { expect = 'app: exited with code 0$' },
            { send = "jobs\n", expect = '^app jobs 4 missed \d+ execution \d\d?(\.\d+)?us budget 20000us ' },
        ]"#;
    project.write("tests/fixtures/jobs.toml", jobs);
    project.cargo("xtask test jobs").expect(0, &["1 passed"]);
}
