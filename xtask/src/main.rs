//! `cargo xtask`, which a release archive ships as `pawl`.

fn main() -> std::process::ExitCode {
    pawl_xtask::main()
}
