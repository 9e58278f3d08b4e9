//! `xtask madt --json` against the tables of real machines: each `NAME.bin` in the folder that
//! `PAWL_MADT_CORPUS` names must read as the `NAME.json` beside it.

use std::path::Path;
use std::process::{Command, ExitCode};
use std::{env, fs};

use libtest_mimic::{Arguments, Failed, Trial};
use serde_json::Value;

fn main() -> ExitCode {
    let trials = match env::var_os("PAWL_MADT_CORPUS") {
        None => vec![
            Trial::test("madt_corpus (set PAWL_MADT_CORPUS)", || Err("no corpus".into()))
                .with_ignored_flag(true),
        ],
        Some(folder) => {
            // Cargo runs this in the package's folder, and the user in the workspace's.
            let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(folder);
            let files = fs::read_dir(folder).expect("PAWL_MADT_CORPUS names a folder");
            let tables = files
                .map(|file| file.unwrap().path())
                .filter(|path| path.extension().is_some_and(|kind| kind == "bin"));
            let trial = |table: std::path::PathBuf| {
                let name = format!("madt_corpus::{}", table.file_stem().unwrap().display());
                Trial::test(name, move || agrees(&table))
            };
            tables.map(trial).collect()
        }
    };
    assert!(!trials.is_empty(), "PAWL_MADT_CORPUS has no .bin file");
    libtest_mimic::run(&Arguments::from_args(), trials).exit_code()
}

fn agrees(table: &Path) -> Result<(), Failed> {
    let output =
        Command::new(env!("CARGO_BIN_EXE_xtask")).args(["madt", "--json"]).arg(table).output()?;
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let expected: Value = serde_json::from_slice(&fs::read(table.with_extension("json"))?)?;
    assert_eq!(serde_json::from_slice::<Value>(&output.stdout)?, expected);
    Ok(())
}
