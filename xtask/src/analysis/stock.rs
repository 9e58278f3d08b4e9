//! What is known about the stock processes. A system's own keys for them take precedence.

use super::Costs;
use super::model::{Chore, Process};
use crate::system::{CONSOLE, Timed};

/// The most instructions that the console takes at its own priority in a millisecond (docs/shell.md).
const CONSOLE_CHORE: u64 = 25_000;
/// The instructions for a write of 1,024 line ends, each of which is two bytes, to a port that never waits.
const CONSOLE_CALL: u64 = 1_000_000;
/// A byte at a time, at 115,200 baud.
const CONSOLE_RATE: u32 = 11_520;
/// The driver's pace, in services/virtio-net: two messages in 11 µs, and a batch of them at once.
const CARD_RATE: (u32, u64) = (182_000, 64);
/// The instructions to feed the hardware watchdog, and those for each process that is watched.
const FEEDING: (u64, u64) = (10_000, 3_000);

/// `watched` is how many processes have a watchdog.
pub fn describe(process: &mut Process, declared: &Timed, watched: usize, costs: &Costs) {
    let priority = process.priority;
    let mut set_rate = |name: &str, (rate, burst)| {
        for interrupt in
            process.interrupts.iter_mut().filter(|it| it.name == name && it.rate.is_none())
        {
            (interrupt.rate, interrupt.burst) = (Some(rate), burst);
        }
    };
    set_rate(CONSOLE, (CONSOLE_RATE, 0));
    set_rate("card", CARD_RATE);
    // The driver uses only one of its two grants, and the watchdog and the clock no interrupt.
    set_rate("rtc", (0, 0));
    set_rate("transitional-card", (0, 0));
    set_rate("timer", (0, 0));

    match declared.process.name {
        // Its ceiling is for the command `load`.
        "shell" => return process.ceiling = priority,
        // They work for the network too, whatever a call or an interrupt costs. They call only while they start.
        "virtio-net" | "net" => {
            process.is_passive = false;
            return process.calls.clear();
        }
        "console" => {
            process.chore =
                Some(Chore { priority, cost: costs.of(CONSOLE_CHORE), period: 1_000_000 });
            process.interrupts.iter_mut().for_each(|interrupt| interrupt.cost = Some(0));
            for (_, cost) in process.services.iter_mut().filter(|it| it.0 == CONSOLE) {
                cost.get_or_insert(costs.of(CONSOLE_CALL));
            }
            process.serves_apart = true;
        }
        "watchdog" => {
            let mut settings = declared.process.arguments.split_whitespace().rev();
            let timeout =
                settings.find_map(|word| word.strip_prefix("timeout_ms=")?.parse::<u64>().ok());
            let cost = costs.of(FEEDING.0 + FEEDING.1 * watched as u64);
            process.chore = timeout.map(|ms| Chore {
                priority,
                cost,
                period: ms.max(1).saturating_mul(250_000),
            });
            process.calls.clear();
        }
        _ => {}
    }
    // Once they have started, the rest serve at the priority of their callers.
    if process.budget == 0 {
        (process.priority, process.ceiling, process.is_passive) = (1, 1, true);
    } else {
        process.chore = None;
    }
}
