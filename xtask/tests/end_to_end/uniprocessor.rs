//! The kernel that is built for one CPU. Its code is read with binutils, which Rust's linker needs too.

use std::fs;
use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

use crate::common::run;
use crate::xtask;

/// The crates that lock the bus, each time to set something up once: `spin`'s `Once`, and the logger.
const SET_UP_ONCE: [&str; 2] = ["/src/once.rs:", "/log-"];
/// The IOMMU reads its tables beside the CPU, so their updates need a fence on any machine.
const FENCED_FOR_A_DEVICE: &str = "/iommu.rs:";

fn build(options: &[&str]) -> TempDir {
    let (mut xtask, folder) = xtask(&["build", "--out=."]);
    run(xtask.args(options)).expect(0, &[]);
    folder
}

/// Whether an instruction, in Intel's syntax, locks the bus or waits for the store buffer.
fn locks_the_bus(instruction: &str) -> bool {
    let has = |mnemonic| instruction.split_whitespace().any(|word| word == mnemonic);
    has("lock") || has("mfence") || has("xchg") && instruction.contains("PTR")
}

/// Each such instruction in a kernel, with the source lines through which it was inlined.
fn bus_locks(kernel: &Path) -> Vec<String> {
    let mut objdump = Command::new("objdump");
    objdump.args(["--disassemble", "--section=.text", "--no-show-raw-insn", "-Mintel"]).arg(kernel);
    let code = run(&mut objdump).expect(0, &["sysret"]).stdout;
    let instructions = code.lines().filter_map(|line| line.split_once(":\t"));
    let addresses = instructions.filter(|(_, text)| locks_the_bus(text)).map(|(at, _)| at.trim());
    let mut addr2line = Command::new("addr2line");
    addr2line.args(["--addresses", "--inlines", "--exe"]).arg(kernel).args(addresses);
    run(&mut addr2line).expect(0, &[]).stdout.split("0xffff").skip(1).map(String::from).collect()
}

/// It covers the whole kernel, and so every path of a call, a wake-up, a yield and an interrupt.
#[test]
fn it_locks_no_bus_and_runs_the_same_image() {
    let [smp, uniprocessor] = [&[][..], &["--uniprocessor"]].map(build);
    let recurring = |folder: &TempDir| {
        let mut places = bus_locks(&folder.path().join("kernel.elf"));
        places.retain(|place| !SET_UP_ONCE.iter().any(|file| place.contains(file)));
        places.retain(|place| !place.lines().nth(1).unwrap_or("").contains(FENCED_FOR_A_DEVICE));
        places
    };
    assert!(recurring(&smp).len() > 100, "the search misses the locks of the SMP kernel");
    let places = recurring(&uniprocessor);
    assert!(places.is_empty(), "these need `pawl_sync::atomic`:\n{}", places.join("\n"));
    let image = |folder: &TempDir| fs::read(folder.path().join("system.img")).unwrap();
    assert!(image(&smp) == image(&uniprocessor), "the images differ");
}

#[test]
fn only_the_fixtures_that_need_one_cpu_are_chosen() {
    let (mut xtask, _folder) = xtask(&["test", "--uniprocessor", "--list"]);
    let list = run(&mut xtask).expect(0, &["ipc-paths::smp-1:", "uniprocessor-boot:"]).stdout;
    for absent in [": suite", "ipc-paths::smp-4", "kernel-routes-2", "uniprocessor-false"] {
        assert!(!list.contains(absent), "{absent} is in:\n{list}");
    }
}
