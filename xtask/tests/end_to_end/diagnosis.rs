//! A mistake in a program leads its author to the place.

use crate::common::{Ran, checkout, run, write};
use crate::xtask;

/// A process that plays the role of its name.
fn process(name: &str, keys: &str) -> String {
    let programs = checkout().join("tests/programs");
    format!("[process.{name}]\ncrate = {programs:?}\nbin = 'mistakes'\n{keys}\n")
}

/// Runs a fixture with these keys on one CPU.
fn fixture(system: &str, keys: &str) -> Ran {
    fixture_on("x86_64", system, keys)
}

fn fixture_on(arch: &str, system: &str, keys: &str) -> Ran {
    let (mut xtask, folder) = xtask(&["test", "probe.toml", "--arch", arch]);
    write(folder.path().join("system.toml"), system);
    write(folder.path().join("probe.toml"), format!("system = 'system.toml'\nsmp = 1\n{keys}"));
    run(&mut xtask)
}

/// Asserts that the backtrace under `heading` has these functions in this order, each on the line of
/// the program that has this text.
#[track_caller]
fn assert_backtrace(output: &str, heading: &str, frames: &[(&str, &str)]) {
    let source = include_str!("../../../tests/programs/src/bin/mistakes/main.rs");
    let (_, rest) = output.split_once(heading).unwrap_or_else(|| panic!("no {heading}\n{output}"));
    let mut lines = rest.lines().skip(1).take_while(|line| line.starts_with("  "));
    for (function, text) in frames {
        let number = source.lines().position(|line| line.contains(text)).unwrap() + 1;
        let (name, place) = (format!(" mistakes::{function} at "), format!("main.rs:{number}"));
        let is_found = lines.any(|line| line.contains(&name) && line.ends_with(&place));
        assert!(is_found, "no{name}{place} under {heading}\n{output}");
    }
}

const OUTER: (&str, &str) = ("outer", "black_box(inner)()");

#[test]
fn run_names_the_functions_files_and_lines_of_each_crash() {
    assert_crashes_are_placed("x86_64");
}

pub fn assert_crashes_are_placed(arch: &str) {
    let (mut xtask, _folder) =
        xtask(&["run", "--arch", arch, "--smp=1", "--timeout=60", "--system"]);
    let ran = run(xtask.arg(checkout().join("tests/systems/mistakes.toml"))).expect(0, &[]);
    let check = |heading, frames: &[_]| assert_backtrace(&ran.stderr, heading, frames);
    check("the panic in thread panicker/worker:", &[("give_up", "on purpose"), OUTER]);
    check("the fault in thread faulter/worker:", &[("read_null", "fault::read(0)"), OUTER]);
    check("the fault in thread jumper/main:", &[("jump_to_null", "fault::call(0)"), OUTER]);
    check("the panic in thread hoarder/worker:", &[("hoard", "Vec::leak"), OUTER]);
    let recursion = [("recurse", "recurse(depth + 1)"), ("main", "\"recurser\" =>")];
    check("the fault in thread recurser/main:", &recursion);
    assert!(!ran.stdout.contains("mistakes::"), "standard output is the guest's alone");
}

#[test]
fn a_fixture_that_fails_at_the_first_word_of_a_panic_has_its_backtrace() {
    let keys = "forbid = ['panicked']\n[[step]]\nexpect = 'never'";
    let ran = fixture(&process("panicker", ""), keys).expect(1, &[]);
    assert_backtrace(&ran.stdout, "the panic in thread", &[("give_up", "on purpose"), OUTER]);
}

#[test]
fn a_crash_just_before_the_power_off_is_not_missed() {
    let system = process("hasty", "priority = 250\ncalls = ['frail']\nprivileges = ['power']")
        + &process("frail", "priority = 5\nserves = ['frail']");
    for (faults, cause) in [(0, "exited with code 7, before"), (1, "page fault, address 0x0")] {
        let keys = format!(
            "cmdline = 'faults={faults}'\ncrashes = []\nexit = 'success'\n[[step]]\nexpect = 'online'"
        );
        fixture(&format!("stock = ['supervisor']\n{system}"), &keys)
            .expect(1, &["`frail` crashed unexpectedly", cause]);
    }
}

#[test]
fn a_timeout_shows_the_threads_without_a_shell_and_beside_a_hog() {
    assert_timeout_shows_the_threads("x86_64");
}

pub fn assert_timeout_shows_the_threads(arch: &str) {
    let system = process("chicken", "priority = 255\nserves = ['chicken']\ncalls = ['egg']")
        + &process("egg", "priority = 255\nserves = ['egg']\ncalls = ['chicken']")
        + &process("hog", "priority = 255");
    let ran = fixture_on(arch, &system, "timeout = 8\n[[step]]\nexpect = 'never'")
        .expect(1, &["timed out"]);
    let (_, table) = ran.stdout.split_once("\nthreads:\n").expect(&ran.stdout);
    let has_row = |words: &[&str]| table.lines().any(|row| words.iter().all(|it| row.contains(it)));
    assert!(has_row(&["  chicken ", " blocked ", "/64K service egg held by egg/main "]), "{table}");
    assert!(has_row(&["  hog ", " 255 ready "]), "{table}");
}

#[test]
fn a_checking_build_catches_an_overflow_that_another_lets_pass() {
    let steps =
        |texts: [&str; 2]| texts.map(|text| format!("[[step]]\nexpect = '{text}'\n")).concat();
    let system = process("adder", "");
    fixture(&system, &steps(["assertions: false", "the sum is 0"])).expect(0, &[]);
    let checked = steps(["assertions: true", "attempt to add with overflow"]);
    fixture(&system, &format!("checking = true\n{checked}")).expect(0, &[]);
}
