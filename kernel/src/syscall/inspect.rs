//! What a process can learn about itself and the machine.

use pawl_abi::board::Device;
use pawl_abi::image::Grant;
use pawl_abi::info::{CpuInfo, MemoryInfo};
use pawl_abi::syscall::Topic;
use pawl_abi::{CpuId, Error, Gsi, Plain, Privileges};

use crate::base::{cmdline, ram};
use crate::diag::{self, logging};
use crate::mm::{self, UserAddr, frame};
use crate::object::{current_process, system};
use crate::{arch, irq, sched};

/// Writes one answer to the buffer. Returns the answer's full length, even if the buffer is shorter, and
/// the cursor with which to ask for the next answer.
pub fn inspect(topic: u64, cursor: u64, address: u64, capacity: u64) -> Result<(u64, u64), Error> {
    let (process, topic) =
        (current_process(), Topic::from_raw(topic).ok_or(Error::InvalidArgument)?);
    match topic {
        Topic::UnshownLog => process.is_console().then_some(()).ok_or(Error::Denied)?,
        Topic::CenturyRegister => process.drives(Device::Rtc).then_some(()).ok_or(Error::Denied)?,
        Topic::Device => Device::from_raw(cursor)
            .filter(|&it| process.drives(it))
            .map(drop)
            .ok_or(Error::Denied)?,
        Topic::ProcessName | Topic::OwnGrant | Topic::OwnPrivileges | Topic::LogProgress => {}
        _ if topic as u8 >= Topic::Manifest as u8 => process.require(Privileges::INSPECT)?,
        _ => {}
    }
    let answer = |bytes: &[u8], position: u64| {
        UserAddr(address).write_bytes(&bytes[..bytes.len().min(capacity as usize)])?;
        Ok((bytes.len() as u64, position.saturating_add(1)))
    };
    let found = match topic {
        Topic::OwnProcess => Some(answer(process.info().as_bytes(), cursor)),
        Topic::Arguments => Some(answer(process.spec.arguments.as_bytes(), cursor)),
        Topic::CommandLine => Some(answer(cmdline::text().as_bytes(), cursor)),
        Topic::Cpu => CpuId::new(cursor as usize)
            .and_then(cpu_info)
            .map(|info| answer(info.as_bytes(), cursor)),
        Topic::Memory => Some(answer(memory_info().as_bytes(), cursor)),
        Topic::Manifest => Some(answer(system().manifest, cursor)),
        Topic::Process => system()
            .processes
            .get(cursor as usize)
            .map(|process| answer(process.info().as_bytes(), cursor)),
        Topic::Thread => sched::threads_from(cursor)
            .next()
            .map(|thread| answer(thread.info().as_bytes(), thread.id())),
        Topic::ThreadDetails => sched::threads_from(cursor)
            .next()
            .filter(|thread| thread.id() == cursor)
            .map(|thread| answer(diag::details(&thread).as_bytes(), cursor)),
        Topic::Interrupt => {
            let info = cursor.try_into().ok().and_then(|gsi| irq::info_from(Gsi(gsi)));
            info.map(|info| answer(info.as_bytes(), info.gsi.into()))
        }
        Topic::InterruptSender => {
            let sender = cursor.try_into().ok().and_then(|gsi| arch::pci::message_sender(Gsi(gsi)));
            sender.map(|function| answer(&function.0.to_ne_bytes(), cursor))
        }
        Topic::ProcessTimes => system()
            .processes
            .get(cursor as usize)
            .map(|process| answer(process.times().as_bytes(), cursor)),
        Topic::Log => {
            logging::read(cursor).map(|(number, record)| answer(record.as_bytes(), number))
        }
        Topic::UnshownLog => logging::next_unshown().map(|record| {
            answer(record.as_bytes(), cursor)
                .map(|(length, _)| (length, record.priority.get().into()))
        }),
        Topic::CenturyRegister => arch::board::century_register().map(|at| answer(&[at], cursor)),
        Topic::Device => Device::from_raw(cursor)
            .and_then(|device| arch::board::find(device)?.memory)
            .map(|(_, info)| answer(info.as_bytes(), cursor)),
        Topic::ProcessName => system()
            .processes
            .get(cursor as usize)
            .map(|it| answer(it.spec.name.as_bytes(), cursor)),
        Topic::OwnGrant => {
            let mut grants = process.spec.grants.iter().filter_map(Grant::info);
            grants.nth(cursor as usize).map(|info| answer(info.as_bytes(), cursor))
        }
        Topic::OwnPrivileges => Some(answer(&process.spec.privileges.bits().to_ne_bytes(), cursor)),
        Topic::LogProgress => Some(answer(logging::progress().as_bytes(), cursor)),
        _ => None,
    };
    found.unwrap_or(Err(Error::NotFound))
}

fn cpu_info(cpu: CpuId) -> Option<CpuInfo> {
    Some(CpuInfo {
        idle_time: sched::idle_thread(cpu)?.cpu_time(),
        hardware_id: arch::cpu::hardware_id(cpu),
        priority: sched::level(cpu).get().into(),
        timer_interrupts: sched::timer_interrupts(cpu),
    })
}

fn memory_info() -> MemoryInfo {
    current_process().reaper.reap();
    let (heap_total, heap_free) = mm::heap_usage();
    MemoryInfo {
        total: ram::total() as u64,
        free: frame::free_bytes() as u64,
        heap_total: heap_total as u64,
        heap_free: heap_free as u64,
    }
}
