//! `run` and `build`: statuses, streams, the terminal, and QEMU's lifetime.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, Stdio};

use crate::common::{run, terminal, write};
use crate::xtask;

/// Ends a run that would otherwise hang the test.
const TIMEOUT: &str = "--timeout=120";

fn selftest(test: &str) -> (Command, tempfile::TempDir) {
    let (mut xtask, folder) =
        xtask(&["run", "--kernel=selftest", "--smp=2", &format!("--cmdline=test={test}")]);
    // A shell starts a background job with SIGINT ignored, and its children inherit that.
    // SAFETY: the one call in the closure is async-signal-safe.
    unsafe {
        xtask.pre_exec(|| {
            libc::signal(libc::SIGINT, libc::SIG_DFL);
            Ok(())
        });
    }
    (xtask, folder)
}

/// Reads a stream until it has had `text`.
fn read_until(stream: &mut impl Read, text: &str) {
    let mut seen = Vec::new();
    while !seen.ends_with(text.as_bytes()) {
        let mut byte = [0];
        assert_eq!(stream.read(&mut byte).unwrap(), 1, "no `{text}` in {}", seen.escape_ascii());
        seen.extend(byte);
    }
}

fn signal(process: &Child, signal: i32) {
    // SAFETY: the child has not been waited for, so the id is still its own.
    assert_eq!(unsafe { libc::kill(process.id() as i32, signal) }, 0);
}

#[test]
fn the_status_says_how_the_machine_ended() {
    let ran = run(selftest("nothing").0.arg(TIMEOUT).current_dir("/")).expect(0, &[]);
    assert!(ran.stdout.trim_end().ends_with("pawl: powering off"), "{}", ran.stdout);
    let ran =
        run(selftest("panic").0.arg(TIMEOUT).current_dir("/")).expect(1, &["the kernel panicked"]);
    assert!(
        ran.stdout.trim_end().ends_with("pawl: halted") && ran.stderr.contains("tests/kernel/src/")
    );
    run(selftest("triple-fault").0.arg(TIMEOUT).current_dir("/")).expect(1, &["triple fault"]);
    run(selftest("hang").0.arg("--timeout=1").current_dir("/"))
        .expect(1, &["timed out", "cpu 1: "]);
    run(selftest("nothing").0.arg("--cpu=absent").current_dir("/"))
        .expect(2, &["QEMU did not start"]);
}

#[test]
fn a_kernel_that_cannot_power_off_still_ends_the_run() {
    let (mut xtask, _folder) = xtask(&["run", TIMEOUT, "--machine=pc,acpi=off"]);
    run(&mut xtask).expect(1, &["cannot switch this machine off", "the kernel refused to boot"]);
}

#[test]
fn piped_input_is_not_lost() {
    let (mut xtask, folder) = xtask(&["run", TIMEOUT]);
    let words: Vec<_> = (0..700).map(|line| format!("{line:0100}")).collect();
    let script =
        String::from_iter(words.iter().map(|word| format!("echo {word}\n"))) + "poweroff\n";
    let input = File::open(write(folder.path().join("input"), script)).unwrap();
    let ran = run(xtask.stdin(input)).expect(0, &[]);
    assert_eq!(Vec::from_iter(ran.stdout.lines().filter(|line| line.starts_with("000"))), words);
}

#[test]
fn piped_output_has_no_cursor_movements() {
    let (mut xtask, folder) = xtask(&["run", TIMEOUT]);
    let script = "echo ac\x1b[Db\necho x\x7fy\nrestart clock\npoweroff\n";
    let input = File::open(write(folder.path().join("input"), script)).unwrap();
    let ran = run(xtask.stdin(input)).expect(0, &[]);
    let text = ran.stdout.replace("\r\n", "\n");
    assert!(text.contains("\nabc\n") && text.contains("\ny\n"), "{text}");
    assert!(!text.contains(['\x1b', '\x08', '\r']), "{text:?}");
}

#[test]
fn qemu_dies_with_xtask() {
    for fatal in [libc::SIGINT, libc::SIGTERM, libc::SIGKILL] {
        let (mut xtask, _folder) = selftest("hang");
        let mut xtask = xtask
            .arg(TIMEOUT)
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        read_until(xtask.stdout.as_mut().unwrap(), "cpus online");
        let children = fs::read_to_string(format!("/proc/{0}/task/{0}/children", xtask.id()));
        let qemu: i32 = children.unwrap().trim().parse().unwrap();
        // SAFETY: the call takes two numbers, and returns a new descriptor if it is not negative.
        let qemu = unsafe {
            let descriptor = libc::syscall(libc::SYS_pidfd_open, qemu, 0);
            assert!(descriptor >= 0);
            OwnedFd::from_raw_fd(descriptor as i32)
        };

        signal(&xtask, fatal);
        assert_eq!(xtask.wait().unwrap().signal(), Some(fatal));
        let mut exit = libc::pollfd { fd: qemu.as_raw_fd(), events: libc::POLLIN, revents: 0 };
        // SAFETY: the pointer is to one entry.
        assert_eq!(unsafe { libc::poll(&mut exit, 1, 60_000) }, 1, "QEMU outlived signal {fatal}");
    }
}

#[test]
fn the_terminal_is_restored_on_every_exit() {
    for fatal in [None, Some(libc::SIGINT), Some(libc::SIGTERM), Some(libc::SIGHUP)] {
        let (mut user, program) = terminal();
        let settings =
            || run(Command::new("stty").arg("-a").stdin(program.try_clone().unwrap())).stdout;
        let (before, (mut xtask, _folder)) = (settings(), xtask(&["run", TIMEOUT]));
        xtask.stdin(program.try_clone().unwrap()).stdout(Stdio::piped()).stderr(Stdio::null());
        let mut xtask = xtask.spawn().unwrap();
        read_until(xtask.stdout.as_mut().unwrap(), "pawl> ");
        assert!(settings().contains("-icanon") && !before.contains("-icanon"));
        match fatal {
            Some(fatal) => signal(&xtask, fatal),
            None => user.write_all(b"poweroff\r").unwrap(),
        }
        assert_eq!(xtask.wait().unwrap().success(), fatal.is_none());
        assert_eq!(settings(), before, "{fatal:?}");
    }
}

#[test]
fn the_machine_waits_for_a_debugger_on_loopback() {
    let (mut xtask, _folder) = selftest("nothing");
    let mut xtask = xtask
        .args(["--gdb", TIMEOUT])
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut notes = BufReader::new(xtask.stderr.take().unwrap()).lines().map(Result::unwrap);
    let hint = notes.find(|line| line.contains("'target remote ")).unwrap();
    let address = hint.trim_end_matches('\'').rsplit(' ').next().unwrap();
    assert!(address.starts_with("127.0.0.1:"), "{hint}");

    // In GDB's protocol: read all registers, among them the reset vector, then continue.
    let mut debugger = TcpStream::connect(address).unwrap();
    debugger.write_all(b"$g#67").unwrap();
    read_until(&mut debugger, "f0ff0000");
    debugger.write_all(b"+$c#63").unwrap();
    assert!(xtask.wait().unwrap().success());
}

#[test]
fn plain_qemu_boots_what_build_writes() {
    let (mut xtask, folder) = xtask(&["build", "--out", "out", "--iso"]);
    assert_eq!(
        run(&mut xtask).expect(0, &[]).stdout,
        "out/kernel.elf\nout/system.img\nout/pawl.iso\n"
    );
    for media in ["-kernel kernel.elf -initrd system.img", "-cdrom pawl.iso"] {
        let line =
            format!("120 qemu-system-x86_64 -M q35 -nic none -display none -serial stdio {media}");
        let mut qemu = Command::new("timeout");
        qemu.args(line.split(' ')).current_dir(folder.path().join("out"));
        let mut qemu = qemu.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        read_until(qemu.stdout.as_mut().unwrap(), "pawl> ");
        qemu.stdin.as_mut().unwrap().write_all(b"poweroff\n").unwrap();
        assert!(qemu.wait().unwrap().success());
    }
}
