//! What an application's author relies on also works on the other architectures.

use fastrand::Rng;

use crate::analysis::Set;
use crate::common::{XTASK, run};
use crate::diagnosis::{assert_crashes_are_placed, assert_timeout_shows_the_threads};
use crate::projects::{application_workplace, command};

const PORTS: [&str; 2] = ["riscv64", "aarch64"];

#[test]
fn a_new_project_passes_its_fixtures_unchanged() {
    let (folder, target, _turn) = application_workplace();
    run(command(XTASK, &folder, &target).args(["new", "rover"])).expect(0, &[]);
    for arch in PORTS {
        let mut cargo = command(env!("CARGO"), &folder.join("rover"), &target);
        run(cargo.args(["xtask", "test", "--arch", arch])).expect(0, &["test ticks::smp-4 ... ok"]);
    }
}

#[test]
fn run_names_the_functions_files_and_lines_of_each_crash() {
    PORTS.into_iter().for_each(assert_crashes_are_placed);
}

#[test]
fn a_timeout_shows_the_threads() {
    PORTS.into_iter().for_each(assert_timeout_shows_the_threads);
}

#[test]
fn no_job_outlasts_its_bound() {
    for arch in PORTS {
        let set = Set::entangled(&mut Rng::with_seed(1), 1, false);
        assert_ne!(set.observe(&["--arch", arch]), []);
    }
}
