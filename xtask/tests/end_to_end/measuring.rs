//! `bench`, `torture` and `trace`.

use std::collections::BTreeSet;
use std::fs;

use serde_json::Value;

use crate::common::run;
use crate::xtask;

#[test]
fn two_benchmark_runs_agree_exactly() {
    let measure = || {
        let (mut xtask, folder) =
            xtask(&["bench", "ipc.round_trip_64b", "--json", "figures.json", "--svg", "."]);
        run(&mut xtask).expect(0, &["seL4", "2,844"]);
        assert!(folder.path().join("comparison.svg").is_file());
        fs::read_to_string(folder.path().join("figures.json")).unwrap()
    };
    let first = measure();
    assert_eq!(first, measure());
    let json: Value = serde_json::from_str(&first).unwrap();
    assert_eq!(json["unit"], "instructions");
    assert!(json["results"]["ipc.round_trip_64b"]["samples"].as_u64().unwrap() >= 2000);
}

#[test]
fn a_benchmark_filter_that_matches_nothing_is_no_pass() {
    let (mut xtask, _folder) = xtask(&["bench", "absent"]);
    run(&mut xtask).expect(2, &["no benchmark's name has `absent`"]);
}

#[test]
fn a_torture_seed_replays_exactly() {
    let torture = || {
        let (mut xtask, _folder) =
            xtask(&["torture", "--phase=kernel", "--seconds=1", "--smp=2", "--icount", "--seed=7"]);
        run(&mut xtask).expect(0, &["seed 7\n", "torture: passed"]).stdout
    };
    assert_eq!(torture(), torture());
}

#[test]
fn a_trace_ends_cleanly_while_the_console_is_busy() {
    let (mut xtask, folder) = xtask(&["trace", "--seconds=0.5", "--out=trace.json"]);
    let input = folder.path().join("input");
    fs::write(&input, "help\n".repeat(2000)).unwrap();
    let ran = run(xtask.stdin(fs::File::open(input).unwrap())).expect(0, &[]);
    let last_words = &ran.stderr[ran.stderr.find("pawl: trace cpu 0").unwrap()..];
    let is_from_the_trace = last_words.lines().map(|line| line.starts_with("pawl: trace "));
    assert_eq!(Vec::from_iter(is_from_the_trace), [true; 5], "{last_words}");
}

#[test]
fn a_trace_has_a_track_for_each_cpu_with_names_and_arrows() {
    let (mut xtask, folder) =
        xtask(&["trace", "--smp=2", "--icount", "--seconds=0.2", "--out=trace.json"]);
    let ran = run(&mut xtask).expect(0, &[]);
    assert!(ran.stdout.starts_with("trace.json: ") && ran.stdout.ends_with(" 0 dropped\n"));

    let trace: Value =
        serde_json::from_slice(&fs::read(folder.path().join("trace.json")).unwrap()).unwrap();
    let events = trace["traceEvents"].as_array().unwrap();
    let of = |phase: &'static str| events.iter().filter(move |event| event["ph"] == phase);
    let tracks = Vec::from_iter(of("M").filter_map(|event| event["args"]["name"].as_str()));
    assert_eq!(tracks, ["Pawl", "CPU 0", "CPU 1"]);
    let slices = BTreeSet::from_iter(of("B").filter_map(|event| event["name"].as_str()));
    for process in ["supervisor", "console", "shell"] {
        assert!(slices.iter().any(|name| name.starts_with(process)), "{slices:?}");
    }
    assert!(!slices.iter().any(|name| name.starts_with("thread ")), "{slices:?}");
    assert_eq!(of("B").count(), of("E").count());
    assert!(of("s").count() > 0);
    for (from, to) in of("s").zip(of("f")) {
        assert!(from["id"] == to["id"] && from["ts"].as_f64() <= to["ts"].as_f64());
    }
}
