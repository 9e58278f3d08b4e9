//! The shell: it reads commands from the console, and carries them out.

#![no_std]
#![cfg_attr(not(test), no_main)]
#![forbid(unsafe_code)]

extern crate alloc;

mod command;
mod editor;
mod keys;
mod line;
mod load;
mod network;
mod report;

use core::convert::Infallible;

use command::{Command, quote};
use editor::{Editor, LINE_LIMIT, PROMPT, TooLong};
use load::Loads;
use pawl::prelude::*;
use pawl::services::console::{Input, Output};
use pawl::services::supervisor::Supervisor;
use pawl::{CpuId, CpuSet, Delivery, Error, Gsi, Priority, Result, process, system};

pawl::main!(main);

/// The process through which the shell reads and writes.
const CONSOLE: &str = "console";

/// The lines that a command prints, or why it failed.
type Outcome = Result<Vec<String>, String>;

struct Shell {
    input: Input,
    output: Output,
    loads: Loads,
}

fn main() -> Result<Infallible> {
    let mut shell =
        Shell { input: Input::open()?, output: Output::open()?, loads: Loads::default() };
    let mut editor = Editor::default();
    let mut screen = String::from(PROMPT);
    loop {
        shell.show(&mut screen)?;
        for byte in shell.input.read()? {
            if let Some(line) = editor.feed(byte, &mut screen) {
                shell.show(&mut screen)?;
                screen.extend(shell.respond(line).into_iter().map(|line| line + "\n"));
                screen += PROMPT;
            }
        }
    }
}

impl Shell {
    fn show(&self, text: &mut String) -> Result<()> {
        self.output.write(core::mem::take(text).as_bytes())
    }

    fn respond(&mut self, line: Result<String, TooLong>) -> Vec<String> {
        let Ok(line) = line else {
            return vec![format!("the line was ignored: it exceeds {LINE_LIMIT} characters")];
        };
        let name = line.split_whitespace().next().unwrap_or_default();
        match command::parse(&line).map(|command| self.execute(command)) {
            Ok(Ok(lines)) => lines,
            Ok(Err(cause)) => vec![format!("{name}: {cause}")],
            Err(misuse) => vec![misuse],
        }
    }

    fn execute(&mut self, command: Command) -> Outcome {
        let lines = match command {
            Command::Nothing => Ok(Vec::new()),
            Command::Help => Ok(report::help()),
            Command::Echo(text) => Ok(vec![text.into()]),
            Command::Uptime => Ok(report::uptime()),
            Command::Date => report::date(),
            Command::Log => system::log(),
            Command::Cpus => Ok(report::cpus()),
            Command::Threads => report::threads(),
            Command::Jobs => report::jobs(),
            Command::Memory => report::memory(),
            Command::Pci => report::pci(),
            Command::Network => return network::status(),
            Command::Ping(address) => return network::ping(address),
            Command::Interrupts => report::interrupts(),
            Command::Route(gsi, delivery, cpus) => return route(gsi, delivery, cpus),
            Command::Load(cpu, priority) => return self.load(cpu, priority),
            Command::LoadOff => {
                self.loads.stop_all();
                Ok(Vec::new())
            }
            Command::Start(name) => return supervise(name, "started", Supervisor::start),
            Command::Stop(CONSOLE) => {
                return Err("nothing could start the console again; use `restart console`".into());
            }
            Command::Stop(name) => return supervise(name, "stopped", Supervisor::stop),
            Command::Restart(name) => {
                if name == CONSOLE {
                    // Without the pause, the restart works all the same.
                    let _ = self.input.pause();
                }
                return supervise(name, "restarted", Supervisor::restart);
            }
            Command::Reboot => Err(system::reboot()),
            Command::PowerOff => Err(system::power_off()),
        };
        lines.map_err(|error| error.to_string())
    }

    fn load(&mut self, cpu: CpuId, priority: Priority) -> Outcome {
        require_online(CpuSet::only(cpu))?;
        let me = process::info();
        let closed = self.loads.closed_to(me.priority) | CpuSet::only(cpu);
        if priority >= me.priority && closed.covers(me.cpus) {
            let level = me.priority;
            let mut warning =
                format!("load: this leaves no CPU to the shell, at priority {level}\n");
            self.show(&mut warning).map_err(|error| error.to_string())?;
        }
        self.loads.start(cpu, priority).map_err(|error| error.to_string())?;
        Ok(Vec::new())
    }
}

fn require_online(cpus: CpuSet) -> Result<(), String> {
    let online: CpuSet = system::cpus().iter().map(|cpu| cpu.id).collect();
    match cpus.iter().find(|&cpu| !online.contains(cpu)) {
        Some(cpu) => Err(format!("cpu {cpu} is not online; this machine has cpus {online}")),
        None => Ok(()),
    }
}

fn route(gsi: Gsi, delivery: Delivery, cpus: CpuSet) -> Outcome {
    require_online(cpus)?;
    match system::route(gsi, delivery, cpus) {
        Ok(()) => Ok(Vec::new()),
        Err(Error::NotFound) => Err(format!("gsi {gsi} is not routed; `irq` lists those that are")),
        Err(error) => Err(error.to_string()),
    }
}

fn supervise(name: &str, done: &str, request: fn(&Supervisor, &str) -> Result<()>) -> Outcome {
    let processes = system::processes().map_err(|error| error.to_string())?;
    let names: Vec<&str> = processes.iter().map(|process| process.name()).collect();
    if !names.contains(&name) {
        return Err(format!("no process is named {}; there are {}", quote(name), names.join(", ")));
    }
    match Supervisor::open().and_then(|supervisor| request(&supervisor, name)) {
        Ok(()) => Ok(vec![format!("{done} {name}")]),
        Err(Error::Busy) => Err(format!("{name} is already running")),
        Err(Error::Denied) => Err("the supervisor cannot stop itself".into()),
        Err(error) => Err(format!("{name}: {error}")),
    }
}
