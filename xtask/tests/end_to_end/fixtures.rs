//! Nothing that goes wrong in a machine reads as a pass.

use std::fs;
use std::process::Command;

use crate::common::{Ran, XTASK, run, write};
use crate::xtask;

const ONLINE: &str = "[[step]]\nexpect = '2 cpus online'\n";

/// Runs a fixture on the selftest kernel, with `keys` after the usual ones.
fn selftest(test: &str, keys: &str) -> Ran {
    let (mut xtask, folder) = xtask(&["test", "probe.toml"]);
    let usual = format!("kernel = 'selftest'\nsmp = 2\ncmdline = 'test={test}'\n");
    write(folder.path().join("probe.toml"), usual + keys);
    run(&mut xtask)
}

#[track_caller]
fn assert_fails(test: &str, keys: &str, texts: &[&str]) {
    let usual = ["test probe ... FAILED", "test result: FAILED. 0 passed; 1 failed"];
    selftest(test, keys).expect(1, &[&usual, texts].concat());
}

#[test]
fn a_sound_run_passes() {
    let steps = "[[step]]\nexpect = '^selftest: nothing passed$'\n[[step]]\nmonitor = 'info cpus'\nexpect = 'CPU #1'";
    let ran =
        selftest("nothing", &format!("exit = 'success'\nforbid = ['absent']\n{ONLINE}{steps}"));
    let ran = ran.expect(0, &["test result: ok. 1 passed; 0 failed"]);
    assert!(ran.stdout.starts_with("\nrunning 1 test\ntest probe ... ok\n"), "{}", ran.stdout);
}

#[test]
fn a_panic_fails_even_where_a_step_expects_it() {
    let symbolized = ["the kernel panicked", "backtrace:", " at /", "tests/kernel/src/"];
    assert_fails("panic", "[[step]]\nexpect = 'pawl: panic'", &symbolized);
    assert_fails("panic", &format!("{ONLINE}[[step]]\nexpect = 'pawl: pa'"), &symbolized);
    assert_fails("panic", &format!("exit = 'success'\n{ONLINE}"), &["the kernel panicked"]);
    selftest("panic", &format!("exit = 'panic'\n{ONLINE}")).expect(0, &[]);
    assert_fails(
        "nothing",
        &format!("exit = 'panic'\n{ONLINE}"),
        &["expected: the kernel panicked"],
    );
}

#[test]
fn a_triple_fault_is_neither_a_power_off_nor_a_panic() {
    for exit in ["success", "panic", "refusal"] {
        assert_fails(
            "triple-fault",
            &format!("exit = '{exit}'\n{ONLINE}"),
            &["triple fault", "cpu 1: "],
        );
    }
}

#[test]
fn an_early_exit_fails() {
    let never = format!("{ONLINE}[[step]]\nexpect = 'never'");
    assert_fails(
        "nothing",
        &never,
        &[
            "probe.toml:6: step 2: the guest powered off",
            "expected: 'never'",
            "| selftest: nothing passed",
        ],
    );
    let quit = format!("exit = 'success'\n{ONLINE}[[step]]\nmonitor = 'quit'");
    assert_fails("hang", &quit, &["QEMU exited early (exit status: 0)"]);
    assert_fails(
        "nothing",
        &format!("qemu = ['-device', 'absent']\n{ONLINE}"),
        &["QEMU did not start", "absent"],
    );
}

#[test]
fn a_timeout_fails_and_shows_each_cpu() {
    let keys = format!("timeout = 1\nexit = 'success'\n{ONLINE}");
    assert_fails("hang", &keys, &["timed out after 1 s", "cpu 0: ", "cpu 1: "]);
}

#[test]
fn each_step_reads_on_from_the_last_match() {
    assert_fails("nothing", &format!("{ONLINE}{ONLINE}"), &["step 2: "]);
}

#[test]
fn forbidden_output_fails_even_after_the_last_step() {
    let keys = format!("exit = 'success'\nforbid = ['powering off$']\n{ONLINE}");
    assert_fails("nothing", &keys, &["the forbidden 'powering off$'"]);
}

#[test]
fn the_monitors_answer_is_judged() {
    let wrong = format!("{ONLINE}[[step]]\nmonitor = 'info cpus'\nexpect = 'CPU #2|cpus online'");
    assert_fails("hang", &wrong, &["the monitor answered `info cpus`", "CPU #1"]);
    assert_fails("hang", &format!("{ONLINE}[[step]]\nmonitor = 'inof pic'"), &["unknown command"]);
}

#[test]
fn a_refusal_to_boot_passes_only_where_it_is_expected() {
    for image in ["missing", "truncated", "corrupt"] {
        for (exit, status) in [("exit = 'refusal'", 0), ("exit = 'success'", 1), ("", 1)] {
            let (mut xtask, folder) = xtask(&["test", "image.toml"]);
            let keys =
                format!("image = '{image}'\nsmp = 1\n{exit}\n[[step]]\nexpect = 'cannot boot'");
            write(folder.path().join("image.toml"), keys);
            run(&mut xtask).expect(status, &["test image ... "]);
        }
    }
}

#[test]
fn a_failure_leaves_a_log_a_report_and_a_command_that_repeats_it() {
    let (mut xtask, folder) =
        xtask(&["test", "it's <odd>.toml", "--junit", "out/junit.xml", "--repeat", "2"]);
    let keys = format!("kernel = 'selftest'\ncmdline = 'test=nothing'\nsmp = [2, 3]\n{ONLINE}");
    write(folder.path().join("it's <odd>.toml"), keys);
    let ran = run(&mut xtask).expect(1, &["2 passed; 2 failed"]);

    let junit = fs::read_to_string(folder.path().join("out/junit.xml")).unwrap();
    assert!(
        junit.contains(r#"tests="4" failures="2""#)
            && junit.contains("&#60;odd&#62;::smp-3 (run 2)")
    );
    let after = |prefix| ran.stdout.lines().find_map(|line| line.strip_prefix(prefix)).unwrap();
    let log = after("last serial lines, of ").trim_end_matches(':');
    assert!(fs::read_to_string(log).unwrap().contains("pawl: 3 cpus online"));

    let script = format!("\"$0\" {}", after("repeat with: cargo xtask "));
    run(Command::new("sh").args(["-c", &script, XTASK]).current_dir(&folder))
        .expect(1, &["0 passed; 1 failed"]);
}
