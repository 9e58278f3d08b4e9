//! Turns the kernel's trace records into the JSON trace format that Perfetto opens.
//!
//! Each CPU is a track of slices, one for each run of a thread, with interrupts nested in them.

use std::collections::BTreeMap;

use pawl_abi::ProcessId;
use pawl_abi::trace::{IPI, Kind, Record, TIMER};
use serde_json::{Value, json};

/// The format puts every track in a process. This one stands for the machine.
const MACHINE: u32 = 1;

/// What one CPU recorded.
pub struct Buffer {
    /// Its records, as they lay in memory.
    pub records: Vec<Record>,
    /// How many more did not fit.
    pub dropped: u64,
}

/// The trace of CPUs 0 and up. `processes` are the names in the system's manifest.
pub fn convert(buffers: &[Buffer], processes: &[&str]) -> String {
    let mut trace = Trace {
        names: thread_names(buffers, processes),
        tracks: buffers.iter().map(|_| Track::default()).collect(),
        wakers: BTreeMap::new(),
        events: Vec::new(),
    };
    trace.emit("M", (0, 0), json!({ "name": "process_name", "args": { "name": "Pawl" } }));
    let mut records = Vec::new();
    for (cpu, buffer) in buffers.iter().enumerate() {
        let name = json!({ "name": format!("CPU {cpu}") });
        trace.emit("M", (cpu, 0), json!({ "name": "thread_name", "args": name }));
        records.extend(buffer.records.iter().map(|record| (cpu, record)));
    }
    records.sort_by_key(|(_, record)| record.time);
    for &(cpu, record) in &records {
        trace.record(cpu, record);
    }
    let end = records.last().map_or(0, |(_, record)| record.time);
    for (cpu, buffer) in buffers.iter().enumerate() {
        if buffer.dropped == 0 {
            trace.close((cpu, end));
        } else {
            // What ran after the buffer filled up is unknown, so the track ends there.
            let full = (cpu, buffer.records.iter().map(|record| record.time).max().unwrap_or(0));
            trace.instant(full, "buffer full", json!({ "dropped": buffer.dropped }));
            trace.close(full);
        }
    }
    format!("{{\"displayTimeUnit\":\"ns\",\"traceEvents\":[\n{}\n]}}\n", trace.events.join(",\n"))
}

/// A CPU, and a time in nanoseconds.
type Place = (usize, u64);

#[derive(Default)]
struct Track {
    has_thread: bool,
    open_interrupts: usize,
}

struct Trace {
    names: BTreeMap<u64, String>,
    tracks: Vec<Track>,
    /// Where each thread that has not run since was woken.
    wakers: BTreeMap<u64, Place>,
    events: Vec<String>,
}

impl Trace {
    fn record(&mut self, cpu: usize, &Record { time, subject, kind, detail }: &Record) {
        let here = (cpu, time);
        match Kind::from_raw(kind.into()) {
            Some(Kind::Switch) => self.switch(here, subject, detail),
            Some(Kind::Wake) => {
                self.wakers.insert(subject, here);
                self.instant(here, "wake", json!({ "thread": self.name(subject) }));
            }
            Some(Kind::InterruptEnter) => {
                let name = match subject {
                    TIMER => "timer".to_owned(),
                    IPI => "IPI".to_owned(),
                    gsi => format!("GSI {gsi}"),
                };
                self.tracks[cpu].open_interrupts += 1;
                self.emit("B", here, json!({ "name": name, "cat": "interrupt" }));
            }
            // Recording may have begun inside the interrupt.
            Some(Kind::InterruptExit) if self.tracks[cpu].open_interrupts > 0 => {
                self.tracks[cpu].open_interrupts -= 1;
                self.emit("E", here, json!({}));
            }
            Some(Kind::Call) => self.instant(here, "call", json!({ "label": detail })),
            Some(Kind::Reply) => {
                self.wakers.insert(subject, here);
                self.instant(
                    here,
                    "reply",
                    json!({ "thread": self.name(subject), "label": detail }),
                );
            }
            Some(Kind::Contention) => {
                self.instant(here, "lock contention", json!({ "lock": format!("{subject:#x}") }));
            }
            Some(Kind::MissedDeadline) => {
                let details = json!({ "thread": self.name(subject), "missed": detail });
                self.instant(here, "missed deadline", details);
            }
            _ => {}
        }
    }

    fn switch(&mut self, here: Place, thread: u64, priority: u32) {
        self.close(here);
        self.tracks[here.0].has_thread = true;
        let details = json!({ "priority": priority, "thread": thread.to_string() });
        self.emit(
            "B",
            here,
            json!({ "name": self.name(thread), "cat": "thread", "args": details }),
        );
        if let Some(waker) = self.wakers.remove(&thread) {
            // `bp` ties each end of the arrow to the slice around it.
            let arrow =
                json!({ "name": "wake", "cat": "wake", "id": self.events.len(), "bp": "e" });
            self.emit("s", waker, arrow.clone());
            self.emit("f", here, arrow);
        }
    }

    /// Ends the slices that are open on a track.
    fn close(&mut self, here: Place) {
        let Track { has_thread, open_interrupts } = std::mem::take(&mut self.tracks[here.0]);
        for _ in 0..open_interrupts + usize::from(has_thread) {
            self.emit("E", here, json!({}));
        }
    }

    fn instant(&mut self, here: Place, name: &str, details: Value) {
        self.emit("i", here, json!({ "name": name, "cat": "event", "s": "t", "args": details }));
    }

    fn emit(&mut self, phase: &str, (cpu, time): Place, mut event: Value) {
        event["ph"] = phase.into();
        event["pid"] = MACHINE.into();
        // Perfetto takes thread 0 for Linux's idle task, and one with the process's id for its
        // main.
        event["tid"] = (cpu + 100).into();
        event["ts"] = (time as f64 / 1000.0).into();
        self.events.push(event.to_string());
    }

    fn name(&self, thread: u64) -> String {
        self.names.get(&thread).cloned().unwrap_or_else(|| format!("thread {thread}"))
    }
}

/// `PROCESS/THREAD` for each thread that the records describe.
fn thread_names(buffers: &[Buffer], processes: &[&str]) -> BTreeMap<u64, String> {
    let mut names = BTreeMap::new();
    for buffer in buffers {
        let mut described = BTreeMap::new();
        for record in &buffer.records {
            match (Kind::from_raw(record.kind.into()), described.get_mut(&record.subject)) {
                (Some(Kind::Thread), _) => {
                    _ = described.insert(record.subject, (record.detail, Vec::new()))
                }
                (Some(Kind::Name), Some((_, name))) => name.extend(record.detail.to_le_bytes()),
                _ => {}
            }
        }
        names.extend(described.into_iter().map(|(thread, (process, name))| {
            let process =
                ProcessId::from_raw(process).and_then(|id| processes.get(id.index()).copied());
            let name = String::from_utf8_lossy(&name);
            let name = name.trim_end_matches('\0');
            let parts = [
                process.filter(|&process| process != name),
                Some(name).filter(|name| !name.is_empty()),
            ];
            (thread, Vec::from_iter(parts.into_iter().flatten()).join("/"))
        }));
    }
    names
}

#[cfg(test)]
mod tests {
    use super::*;

    fn buffer(records: &[(u64, Kind, u64, u32)], dropped: u64) -> Buffer {
        let record =
            |&(time, kind, subject, detail)| Record { time, kind: kind as u32, subject, detail };
        Buffer { records: records.iter().map(record).collect(), dropped }
    }

    /// `PHASE CPU MICROSECONDS NAME` for each event but the metadata.
    fn outline(buffers: &[Buffer]) -> Vec<String> {
        let trace: Value = serde_json::from_str(&convert(buffers, &["shell", "driver"])).unwrap();
        let events =
            trace["traceEvents"].as_array().unwrap().iter().filter(|event| event["ph"] != "M");
        let line = |event: &Value| {
            let [phase, name] = ["ph", "name"].map(|key| event[key].as_str().unwrap_or_default());
            let cpu = event["tid"].as_u64().unwrap() - 100;
            format!("{phase} {cpu} {} {name}", event["ts"]).trim_end().to_owned()
        };
        events.map(line).collect()
    }

    #[test]
    fn an_arrow_leads_from_the_waking_interrupt_to_the_woken_thread() {
        let first = buffer(
            &[
                (1000, Kind::Switch, 1, 0),
                (1000, Kind::Thread, 7, ProcessId::new(1, 3).raw()),
                (1000, Kind::Name, 7, u32::from_le_bytes(*b"rx\"l")),
                (1000, Kind::Name, 7, u32::from_le_bytes(*b"oop\0")),
                (1500, Kind::InterruptExit, TIMER, 0),
                (2000, Kind::InterruptEnter, 4, 0),
                (2500, Kind::Wake, 7, 0),
                (3000, Kind::InterruptExit, 4, 0),
            ],
            0,
        );
        let second = buffer(&[(2800, Kind::InterruptEnter, IPI, 0), (4001, Kind::Switch, 7, 9)], 0);
        assert_eq!(
            outline(&[first, second]),
            [
                "B 0 1.0 thread 1",
                "B 0 2.0 GSI 4",
                "i 0 2.5 wake",
                "B 1 2.8 IPI",
                "E 0 3.0",
                "E 1 4.001",
                "B 1 4.001 driver/rx\"loop",
                "s 0 2.5 wake",
                "f 1 4.001 wake",
                "E 0 4.001",
                "E 1 4.001",
            ]
        );
    }

    #[test]
    fn a_track_ends_where_its_buffer_filled_up() {
        let full = buffer(&[(1000, Kind::Switch, 1, 0), (2000, Kind::MissedDeadline, 1, 2)], 5);
        let lines = outline(&[full, buffer(&[(9000, Kind::Contention, 8, 0)], 0)]);
        assert_eq!(
            lines[1..],
            [
                "i 0 2.0 missed deadline",
                "i 1 9.0 lock contention",
                "i 0 2.0 buffer full",
                "E 0 2.0"
            ]
        );
    }
}
