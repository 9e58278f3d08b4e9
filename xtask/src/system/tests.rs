use pawl_abi::board::Device;
use pawl_abi::image::{Grant, Line, Polarity, Process, Region, Restart, Route, Trigger};
use pawl_abi::{CpuSet, Delivery, Gsi, Priority, Privileges};

use super::*;
use crate::error::BadInput;
use crate::host;

const STOCK: &str = r#"
region.input.size = 1
region.unused.size = 1
process.shell = { crate = ".", calls = ["console"] }
process.console = { crate = ".", serves = ["console"], devices = ["console"], regions.input = "write" }
"#;

fn load(text: &str) -> Result<System> {
    let folder = tempfile::tempdir().unwrap();
    let files = [("system.toml", text), ("stock.toml", STOCK), (OPTIONAL, ""), ("Cargo.toml", "")];
    for (name, text) in files {
        host::write(&folder.path().join(name), text).unwrap();
    }
    System::load(&folder.path().join("system.toml"), &folder.path().join("stock.toml"))
}

#[test]
fn every_key_reaches_the_image() {
    let system = load(
        r#"
        region.samples.size = "64KiB"
        [process.driver]
        crate = "."
        args = "é \"x\""
        priority = 7
        ceiling = 9
        cpus = "0,2-3"
        period = "1.5ms"
        budget = "200us"
        memory = "1MiB"
        stack = 8192
        restart = "on-failure"
        autostart = false
        privileges = ["power", "bus"]
        serves = ["adc"]
        calls = ["adc"]
        devices = ["rtc"]
        interrupts.b = { isa = 5 }
        interrupts.a = { gsi = 20, trigger = "level", polarity = "low", shared = true, delivery = "lowest", cpus = 1 }
        ports = { latch = 0x2005, adc = "0x300-0x307" }
        mmio.frame = { address = 0xfd00_0000, size = "16MiB" }
        pci.edu = { vendor = 0x1234, device = 0x11e8, instance = 1 }
        pci.net = { vendor = 1, device = 2, gsi = 17 }
        regions.samples = "read"
        "#,
    );
    let bytes = system.unwrap().image(&[b"program"]).unwrap();
    let Image { manifest, programs } = Image::decode(&bytes).unwrap();
    assert_eq!(programs, [b"program"]);
    assert_eq!(manifest.regions, [Region { name: "samples", size: 65_536 }]);
    let route = Route::DEFAULT;
    let expected = Process {
        name: "driver",
        program: 0,
        arguments: "é \"x\"",
        priority: Priority::new(7),
        ceiling: Priority::new(9),
        cpus: CpuSet::from_bits(0b1101),
        period: 1_500_000,
        budget: 200_000,
        memory: 1 << 20,
        stack: 8192,
        restart: Restart::OnFailure,
        autostart: false,
        privileges: Privileges::POWER | Privileges::BUS,
        grants: vec![
            Grant::Serve("adc"),
            Grant::Call("adc"),
            Grant::Device(Device::Rtc),
            Grant::Interrupt {
                name: "b",
                line: Line::Isa(5),
                trigger: None,
                polarity: None,
                shared: false,
                route,
            },
            Grant::Interrupt {
                name: "a",
                line: Line::Gsi(Gsi(20)),
                trigger: Some(Trigger::Level),
                polarity: Some(Polarity::Low),
                shared: true,
                route: Route { delivery: Delivery::Lowest, cpus: CpuSet::from_bits(0b10) },
            },
            Grant::Ports { name: "latch", first: 0x2005, last: 0x2005 },
            Grant::Ports { name: "adc", first: 0x300, last: 0x307 },
            Grant::Mmio { name: "frame", address: 0xfd00_0000, size: 16 << 20 },
            Grant::Pci { name: "edu", vendor: 0x1234, device: 0x11e8, instance: 1, route },
            Grant::Pci { name: "net", vendor: 1, device: 2, instance: 0, route },
            Grant::Interrupt {
                name: "net",
                line: Line::Gsi(Gsi(17)),
                trigger: Some(Trigger::Level),
                polarity: None,
                shared: true,
                route,
            },
            Grant::Region { name: "samples", writable: false },
        ],
    };
    assert_eq!(manifest.processes, [expected]);
}

#[test]
fn stock_processes_come_first_with_their_regions_and_programs_are_shared() {
    let system = load("stock = ['console', 'shell']\nprocess.z.crate = '.'\nprocess.a.crate = '.'");
    let bytes = system.unwrap().image(&[b"one", b"two", b"one", b"six"]).unwrap();
    let Image { manifest, programs } = Image::decode(&bytes).unwrap();
    let order: Vec<_> = manifest.processes.iter().map(|one| (one.name, one.program)).collect();
    assert_eq!(order, [("shell", 0), ("console", 1), ("z", 0), ("a", 2)]);
    assert_eq!(programs, [b"one", b"two", b"six"]);
    assert_eq!(manifest.regions, [Region { name: "input", size: 1 }]);
}

#[test]
fn a_stock_process_takes_the_keys_that_are_given_and_keeps_the_rest() {
    let system = load(
        "stock = ['console', 'shell']
        region.extra.size = 1
        process.console = { cpus = [0, '2-3'], float = 'hardware', regions.extra = 'read' }
        process.shell = { priority = 7, calls = [] }",
    );
    let system = system.unwrap();
    let floats = Vec::from_iter(system.programs().map(|program| program.float));
    assert_eq!(floats, [Float::Software, Float::Hardware]);
    let [shell, console] = &system.manifest().processes[..] else { panic!("not two processes") };
    assert_eq!((shell.priority.get(), shell.cpus, shell.grants.len()), (7, CpuSet::ALL, 0));
    assert_eq!((console.priority.get(), console.cpus.bits()), (100, 0b1101));
    let mut grants = Vec::from_iter(console.grants.iter().map(Grant::name));
    grants.sort_unstable();
    assert_eq!(grants, ["console", "console", "extra", "input"]);
}

#[test]
fn the_manuals_examples_are_valid() {
    let blocks = include_str!("../../../docs/system.md").split("```");
    let examples = String::from_iter(blocks.filter_map(|block| block.strip_prefix("toml")));
    let folder = tempfile::tempdir().unwrap();
    let implied = "[process.driver]\ncrate = 'sampler'\n[region.settings]\nsize = 1";
    host::write(&folder.path().join("system.toml"), examples + implied).unwrap();
    host::write(&folder.path().join("sampler/Cargo.toml"), "").unwrap();
    let stock = Path::new(env!("CARGO_MANIFEST_DIR")).join("../userland/system.toml");
    let system = System::load(&folder.path().join("system.toml"), &stock).unwrap();
    assert_eq!(system.programs().count(), 7);
}

#[test]
fn a_fault_is_refused_with_its_line_and_cause() {
    let preamble = "stock = ['console']\n[process.app]\ncrate = '.'\n";
    for (fault, line, cause) in [
        ("priorty = 3", 4, "unknown key `priorty`"),
        ("priorty = 3", 4, "did you mean `priority`?"),
        ("calls = ['consol']", 4, "did you mean `console`?"),
        ("regions.inptu = 'read'", 4, "did you mean `input`?"),
        ("regions.none = 'read'", 4, "add `[region.none]` with a `size`"),
        ("float = true", 4, "expected \"software\" or \"hardware\""),
        ("budget = '2ms'", 4, "give the process one"),
        ("period = '1.5ms'\nbudget = '2ms'", 5, "2ms is more than the period of 1500us"),
        ("cpus = []", 4, "has no CPU"),
        ("cpus = [0, 64]", 4, "from 0 to 63"),
        ("cpus = true", 4, "such as 1, [0, 1] or"),
        ("[process.console]\nwatchdog = '1s'", 4, "never checks in"),
        ("[process.console]\nbin = 'x'", 4, "takes no `bin`"),
        ("[process.console]\n\nceiling = 1", 6, "at least the priority"),
        ("[process.console]\n\ncalls = ['none']", 6, "serves `none`"),
        ("[process.consoel]\ncpus = 0", 4, "did you mean the stock process `console`?"),
        ("[process.shell]\ncpus = 0", 4, "list it in `stock`"),
        ("priority = ", 4, "priority ="),
        ("priority = 256", 4, "from 1 to 255"),
        ("priority = 0", 4, "from 1 to 255"),
        ("priority = 9\nceiling = 8", 5, "at least the priority"),
        ("cpus = '64'", 4, "from 0 to 63"),
        ("period = 5", 4, "not a duration"),
        ("period = '1us'", 4, "at least 10000ns"),
        ("period = '1ms'\nbudget = '2ms'", 5, "to the period"),
        ("period = '1ms'\nbudget = '0ms'", 5, "budget is out of range"),
        ("stack = '8MiB'", 4, "from 4KiB to 4MiB"),
        ("memory = '4KiB'", 4, "more than the stack"),
        ("restart = 'often'", 4, "`never`, `on-failure`, `always`"),
        ("watchdog = '0s'", 4, "at least 1ms"),
        ("watchdog = '1s'", 4, "list \"supervisor\" in `stock`"),
        ("watchdog = '1s'\nprivileges = ['supervise']", 4, "another process"),
        ("privileges = ['root']", 4, "unknown name `root`"),
        ("calls = [\n'console',\n'clock']", 6, "serves `clock`"),
        ("serves = ['console']", 4, "already claimed by `console`"),
        ("ports.uart = '0x3f0-0x3f8'", 4, "already claimed by `console`"),
        ("ports.wide = 65536", 4, "not a port"),
        ("interrupts.uart = { isa = 4 }", 4, "already claimed by `console`"),
        ("interrupts.line = { isa = 16 }", 4, "from 0 to 15"),
        ("interrupts.line = { isa = 5, gsi = 5 }", 4, "either `isa` or `gsi`"),
        ("pci.net = { vendor = 1, device = 2, gsi = 4 }", 4, "already claimed by `console`"),
        ("mmio.odd = { address = 1, size = 1 }", 4, "a multiple of 4096"),
        ("regions.none = 'read'", 4, "no such service or region"),
        ("[region.empty]\nsize = 0", 5, "from 1 to 64GiB"),
        ("[region.input]\nsize = 1", 4, "used twice"),
        ("[process.console]\ncrate = '.'", 4, "used twice"),
        ("[process.'a b']\ncrate = '.'", 4, "ASCII letters"),
        ("[process.b]", 4, "missing key `crate`"),
        ("[process.b]\ncrate = 'nowhere'", 5, "no Cargo.toml"),
        (
            "privileges = ['supervise']\n[process.b]\ncrate = '.'\nprivileges = ['supervise']",
            7,
            "only one",
        ),
    ] {
        assert_refused(&format!("{preamble}{fault}"), line, cause);
    }
    assert_refused("", 1, "add a table `[process.NAME]`");
    assert_refused("[process.shell]\ncpus = 0", 1, "list it in `stock`");
    assert_refused("\nstock = ['shel']", 2, "there are shell, console");
    assert_refused("\n\nstock = ['shell']", 3, "serves `console`");
}

#[test]
fn a_grant_that_only_a_pc_can_have_is_refused_for_other_boards() {
    for (grant, cause) in [
        ("ports.latch = 0x2005", "`latch`: ARCH has no I/O ports"),
        ("interrupts.line = { isa = 5 }", "`line`: ARCH has no ISA lines"),
    ] {
        let system = load(&format!("[process.a]\ncrate = '.'\n{grant}")).unwrap();
        system.check_grants(Arch::X86_64).unwrap();
        for arch in [Arch::Riscv64, Arch::Aarch64] {
            let error = system.check_grants(arch).unwrap_err();
            let message = &error.downcast_ref::<BadInput>().expect("exit status 2").0;
            assert!(message.contains("system.toml:3: "), "{message}");
            assert!(message.contains(&cause.replace("ARCH", &arch.to_string())), "{message}");
        }
    }
}

fn assert_refused(text: &str, line: usize, cause: &str) {
    let error = load(text).err().unwrap_or_else(|| panic!("accepted: {text}"));
    let message = &error.downcast_ref::<BadInput>().expect("exit status 2").0;
    assert!(message.contains(&format!("system.toml:{line}: ")), "{text}\n{message}");
    assert!(message.contains(cause), "{text}\n{message}");
}
