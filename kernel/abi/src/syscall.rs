//! The system calls.
//!
//! A call has a number and [`SLOTS`] slots of 64 bits, which carry arguments in and results out.
//! It returns a status: 0, or the number of an [`Error`](crate::Error). Slots that hold no result
//! keep their value. A deadline is nanoseconds since boot, with `u64::MAX` for none.
//!
//! | architecture | instruction | number, then status | slots | lost |
//! | --- | --- | --- | --- | --- |
//! | x86-64 | `syscall` | `rax` | `rdi`, `rsi`, `rdx`, `r10`, `r8`, `r9`, `r12` to `r15` | `rcx`, `r11` |
//! | RISC-V | `ecall` | `t0` | `a0` to `a7`, `t1`, `t2` | `t3` to `t6` |
//! | AArch64 | `svc 0` | `x10` | `x0` to `x9` | `tpidr_el0`, as in every interrupt |
//!
//! # Messages
//! The four message calls use all ten slots:
//!
//! | slot | going in | coming out |
//! | --- | --- | --- |
//! | 0 | endpoint handle, `label << 32` | sender's [`ProcessId`](crate::ProcessId), `label << 32` |
//! | 1 | address of an [`Extras`], or 0 | number of bytes sent, `handle << 32` if a capability came |
//! | 2 to 9 | words | words |
//!
//! A receiver that sees sender 0 was woken by a notification bound to the endpoint, and finds its
//! bits in slot 2.

use crate::Plain;

/// The number of argument and result slots.
pub const SLOTS: usize = 10;
/// The words that travel in registers with every message.
pub const MESSAGE_WORDS: usize = 8;
/// The most bytes that travel with a message beside its words.
pub const MESSAGE_BYTES: usize = 1024;
/// The most bytes in one log record. The kernel cuts a longer one.
pub const LOG_BYTES: usize = 240;
/// The unit of memory mappings.
pub const PAGE_SIZE: usize = 4096;
/// A stack ends at a multiple of this, and no other mapping lies in the same span. A thread thus
/// finds the top of its stack, where the runtime keeps its data, from the stack pointer alone.
pub const STACK_SPAN: usize = 8 << 20;
/// The largest stack. The rest of its span is the guard.
pub const MAX_STACK: usize = 4 << 20;
/// Set in a lock word, beside the owner's handle, when unlocking needs [`Call::FutexUnlock`].
pub const LOCK_CONTENDED: u32 = 1 << 31;
/// The shortest period, budget and round-robin quantum, in nanoseconds.
pub const MIN_INTERVAL: u64 = 10_000;

crate::numbered! {
    /// The system calls, each given as `(arguments) -> results`, slot by slot.
    pub enum Call: u16 {
        /// `() -> handle` of the calling thread.
        ThreadSelf = 0,

        /// Sends a message to an endpoint and waits for the reply. Needs `WRITE`.
        Call = 1,
        /// Waits for a message or for bits of a bound notification. Needs `READ`. If the thread
        /// has not answered its previous caller, that call fails with `Unanswered`.
        Receive = 2,
        /// Answers the call that this thread received last. The handle in slot 0 is ignored.
        Reply = 3,
        /// `Reply`, whose `NoCaller` is ignored, and then `Receive`.
        ReplyReceive = 4,

        /// `(notification, bits)` sets bits, at least one, and wakes the highest waiter. Needs `WRITE`.
        Signal = 5,
        /// `(notification, deadline) -> bits`, which it clears. Needs `READ`.
        Wait = 6,

        /// `()` lets the other threads of the same priority run.
        Yield = 7,
        /// `() -> nanoseconds` since boot.
        Now = 8,
        /// `(deadline)` sleeps.
        SleepUntil = 9,
        /// `(release, period) -> (release, missed)` ends the job released at `release`, and sleeps
        /// until the first `release + N * period` that is not past. `missed` is `N - 1`, and is added
        /// to the thread's missed deadlines.
        NextPeriod = 10,

        /// `(address, expected, deadline)` sleeps if the 32-bit word still holds `expected`.
        /// Futexes are private to a process, and their waiters queue by priority.
        FutexWait = 11,
        /// `(address, all) -> woken` wakes the highest waiter, or every one if `all` is not 0.
        FutexWake = 12,
        /// `(address, deadline)` takes a lock whose 32-bit word is 0 when free and otherwise holds
        /// the owner's thread handle. The owner inherits the priority of the waiters. A wait that
        /// would close a cycle of owners fails with `Deadlock`.
        FutexLock = 13,
        /// `(address)` hands the lock to its highest waiter, or frees it.
        FutexUnlock = 14,

        /// `(address of a ThreadSpec) -> handle` starts a thread in this process.
        ThreadSpawn = 15,
        /// `(stack)` ends the calling thread, and then unmaps the mapping at `stack` unless that is
        /// 0. The process ends with its last thread.
        ThreadExit = 16,
        /// `(thread, deadline)` waits until the thread has ended, and closes its handle. A thread
        /// that has been killed or is exiting inherits the caller's priority.
        ThreadJoin = 17,
        /// `(thread)` makes the handle close by itself when the thread ends.
        ThreadDetach = 18,
        /// `(thread)` ends a thread of this process, in whatever state it is.
        ThreadKill = 19,
        /// `(thread, priority)`, from 1 to the process's ceiling.
        ThreadSetPriority = 20,
        /// `(thread, cpus)`, which must be online and among the process's CPUs.
        ThreadSetAffinity = 21,
        /// `(thread, address of a ThreadInfo)`.
        ThreadInfo = 22,

        /// `(code)` ends the process. Code 0 means success.
        Exit = 23,
        /// `(level, text, length)` adds a record to the log. Levels are 1 (error) to 5 (trace), and
        /// 0 for plain output, which gets no prefix.
        Log = 24,
        /// `(GrantKind, name, length) -> handle` opens a new handle to a grant.
        Grant = 25,
        /// `(Topic, cursor, buffer, capacity) -> (length, cursor)` fills the buffer with as much
        /// of the answer as fits, and gives its whole length and the cursor of the next item.
        /// Past the last item it fails with `NotFound`.
        Inspect = 26,

        /// `(handle)` closes any handle but a thread's. A call that was received through it, and is
        /// not answered, fails with `Unanswered`.
        Close = 27,
        /// `(handle, rights) -> handle` copies a capability, with the same rights or fewer.
        Duplicate = 28,
        /// `() -> handle` makes an endpoint. Calls fail once no capability can receive on it.
        EndpointCreate = 29,
        /// `() -> handle` makes a notification.
        NotificationCreate = 30,
        /// `(notification, endpoint)` sends the notification's bits to the endpoint's receivers
        /// from now on; `Wait` then fails with `Busy`. Needs `READ` on both.
        NotificationBind = 31,

        /// `(size, stack) -> address` maps zeroed, writable memory, with unmapped space around it.
        /// If `stack` is not 0, the mapping ends at a multiple of [`STACK_SPAN`].
        Allocate = 32,
        /// `(size) -> handle` makes zeroed memory that can be shared, charged to this process.
        MemoryCreate = 33,
        /// `(memory, writable) -> (address, size)` maps shared or device memory.
        Map = 34,
        /// `(address)` removes the mapping that `Allocate` or `Map` returned.
        Unmap = 35,

        /// `(ports, offset, width) -> value`, for a width of 1, 2 or 4 bytes.
        PortRead = 36,
        /// `(ports, offset, width, value)`.
        PortWrite = 37,
        /// `(interrupt, notification, bits)` routes and unmasks the line; each interrupt then
        /// signals the bits. It lasts until the last handle to the interrupt closes.
        InterruptBind = 38,
        /// `(interrupt)` unmasks a level-triggered line after the driver has served its device.
        InterruptAck = 39,

        /// `(physical address, size) -> handle` for device memory. If the thread is serving a call,
        /// that call's process pays for the object. Needs `Privileges::BUS`.
        BusMemory = 40,
        /// `(first port, count) -> handle`. Needs `Privileges::BUS`.
        BusPorts = 41,
        /// `(slot, pin, line, Delivery, cpus) -> handle` for the shared, level-triggered line of a
        /// PCI slot on bus 0, or `NotFound` if its wiring is unknown. `pin` is 0 for INTA, and `line`
        /// is the function's Interrupt Line register. It is paid for like `BusMemory`, and `cpus` 0
        /// picks the default of the process that pays. Needs `Privileges::BUS`.
        BusInterrupt = 42,

        /// `(gsi, Delivery, cpus)` changes a route, and unmasks a line that stormed. Needs
        /// `Privileges::ROUTE`.
        Route = 43,
        /// `()` switches the machine off. Needs `Privileges::POWER`.
        PowerOff = 44,
        /// `(index) -> ProcessId` starts a stopped process from its image. Needs `Privileges::SUPERVISE`.
        ProcessStart = 45,
        /// `(index, restarting)` ends a process if it still runs, and frees all that it held. If
        /// `restarting` is not 0, calls to its services wait for its next run; otherwise they fail
        /// with `ServiceStopped`. Needs `Privileges::SUPERVISE`. No process can stop itself so.
        ProcessStop = 46,
        /// `(Event, notification, bits)` signals the bits at each such event. An event has one
        /// subscriber, the latest.
        Subscribe = 47,

        /// `(size, alignment) -> address` is `Allocate` at a multiple of `alignment`, which is a
        /// power of two. The alignment costs no memory.
        AllocateAligned = 48,
        /// `(index, notification, bits)` signals the bits, in place of [`Event::ProcessEnded`], when
        /// that process ends. The calling thread is to stop and start it, and so inherits from the
        /// callers of its services while no thread serves them. Needs `Privileges::SUPERVISE`.
        ProcessWatch = 49,

        /// `(address, deadline)` takes a unit of a [semaphore](crate::futex).
        SemaphoreAcquire = 50,
        /// `(address)` hands a unit to the highest waiter, or adds it to the count.
        SemaphoreRelease = 51,
        /// `(address, deadline, write)` takes an [rw-lock](crate::futex), for reading if `write` is 0.
        RwLockAcquire = 52,
        /// `(address)` ends the caller's writing, or else one share, and admits waiters.
        RwLockRelease = 53,
        /// `(address, deadline, condition)` enters a [monitor](crate::futex) once that condition
        /// holds. While others wait, the owner may overdraw its budget a little, and use all the
        /// process's CPUs.
        MonitorEnter = 54,
        /// `(address, conditions)` says which conditions hold, and hands the monitor to the highest
        /// waiter that they let in.
        MonitorLeave = 55,
        /// `(address, expected, deadline, mutex)` unlocks a mutex, sleeps if the 32-bit word holds
        /// `expected`, and locks the mutex again, also after `TimedOut`. The caller has set
        /// [`LOCK_CONTENDED`] in the word.
        ConditionWait = 56,
        /// `(address, all)` adds one to the word, and wakes as `FutexWake` does. It leaves
        /// [`LOCK_CONTENDED`] set exactly if a waiter stays.
        ConditionNotify = 57,

        /// `Call` for a message of words alone. Slot 1 holds the nanoseconds after which to give up.
        CallWithin = 58,

        /// `(memory, side) -> handle` claims doorbell 0 or 1 of shared memory, or fails with `Busy`.
        /// Needs `READ` and `WRITE`. The last close frees the doorbell, and rings the other one.
        DoorbellOpen = 59,
        /// `(doorbell, notification, bits)` signals the bits at each ring from the other side, in
        /// place of any earlier binding.
        DoorbellBind = 60,
        /// `(doorbell)` rings the memory's other doorbell. That does nothing unless it is bound.
        DoorbellRing = 61,

        /// `()` tells the process's watchdog, if it has one, that all is well.
        CheckIn = 62,
        /// `(index) -> deadline` ends that process if its watchdog has expired, and returns when to
        /// ask again. It is `NotFound` without a watchdog. Needs `Privileges::SUPERVISE`.
        ProcessCheck = 63,

        /// `(doorbell) -> is_open` says whether the memory's other doorbell is open.
        DoorbellPeer = 64,
        /// `()` restarts the machine. Needs `Privileges::POWER`.
        Reboot = 65,
        /// `(grant, function, requester) -> (address, is_confined)` lets a PCI function master the bus
        /// until the process whose call the thread serves is stopped. `grant` is the position of a
        /// [`BusMaster`](crate::image::Grant::BusMaster) among that process's grants. `function` is a
        /// [`PciAddress`](crate::PciAddress), and `requester` the one that an IOMMU sees for it. The
        /// results are the bus address of the grant's memory, and whether an IOMMU keeps the function
        /// to it. It is `Busy` if another function is using `requester`. Needs `Privileges::BUS`.
        BusMaster = 66,
        /// `(function, capability, entry, Delivery, cpus) -> handle` for an interrupt that a PCI function
        /// sends as a message. `capability` is the offset of its MSI or MSI-X capability. `entry` is 0
        /// for MSI, and else the physical address of an entry of the MSI-X table. The kernel programs
        /// them. It is `NotFound` on a board that takes no messages, and otherwise like `BusInterrupt`.
        BusMessage = 67,
    }
}

crate::numbered! {
    /// What [`Call::Inspect`] answers. From `Manifest` to `Log`, it needs `Privileges::INSPECT`.
    pub enum Topic: u8 {
        /// The calling process's [`ProcessInfo`](crate::info::ProcessInfo).
        OwnProcess = 0,
        /// The calling process's `args`, as UTF-8.
        Arguments = 1,
        /// The kernel's command line, as UTF-8.
        CommandLine = 2,
        /// The [`CpuInfo`](crate::info::CpuInfo) of the CPU at the cursor.
        Cpu = 3,
        /// The [`MemoryInfo`](crate::info::MemoryInfo), once the caller's ended threads are free.
        Memory = 4,
        /// The manifest, for [`Manifest::decode`](crate::image::Manifest::decode).
        Manifest = 5,
        /// The [`ProcessInfo`](crate::info::ProcessInfo) of the process whose index is the cursor.
        Process = 6,
        /// The first [`ThreadInfo`](crate::info::ThreadInfo) whose id is at or after the cursor.
        Thread = 7,
        /// The first [`InterruptInfo`](crate::info::InterruptInfo) whose GSI is at or after the cursor.
        Interrupt = 8,
        /// The first line of the log that is kept at or after the cursor, without its line end.
        Log = 9,
        /// The next line of the log that has not yet reached the console, which the caller is now
        /// to show. The cursor is ignored, and in its place comes the priority at which the line is
        /// due: that of the thread that wrote it. Needs the console device, not the privilege.
        UnshownLog = 10,
        /// One byte: the register of the real-time clock that holds the century. It is `NotFound` if
        /// the firmware names none. Needs the `rtc` device, not the privilege.
        CenturyRegister = 11,
        /// The name of the process whose index is the cursor.
        ProcessName = 12,
        /// The [`GrantInfo`](crate::info::GrantInfo) of the calling process's grant at the cursor.
        OwnGrant = 13,
        /// The calling process's [`Privileges`](crate::Privileges), in two bytes.
        OwnPrivileges = 14,
        /// The [`LogInfo`](crate::info::LogInfo).
        LogProgress = 15,
        /// The [`ThreadDetails`](crate::info::ThreadDetails) of the thread whose id is the cursor.
        /// It takes time in proportion to the part of that thread's stack that is unused.
        ThreadDetails = 16,
        /// The [`DeviceInfo`](crate::board::DeviceInfo) of the [`Device`](crate::board::Device) at the
        /// cursor. It is `NotFound` unless the board has that device as memory. Needs the device, not
        /// the privilege.
        Device = 17,
        /// The [`PciAddress`](crate::PciAddress), in two bytes, of the function that sends the interrupt
        /// whose GSI is the cursor. It is `NotFound` unless that is an MSI or MSI-X.
        InterruptSender = 18,
        /// The [`ProcessTimes`](crate::info::ProcessTimes) of the process whose index is the cursor.
        ProcessTimes = 19,
    }
}

crate::numbered! {
    /// What [`Call::Subscribe`] reports.
    pub enum Event: u8 {
        /// A process has ended, and waits for `ProcessStop`. Needs `Privileges::SUPERVISE`.
        ProcessEnded = 0,
        /// The log has lines for [`Topic::UnshownLog`]. From this call until the process is
        /// stopped, the kernel leaves the serial port alone, short of a panic or a power-off.
        /// Needs the console device.
        Log = 1,
    }
}

/// The optional parts of a message call.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Extras {
    /// When to give up waiting. For a call this covers the wait for the reply too.
    pub deadline: u64,
    /// The address of the bytes to send.
    pub send_address: u64,
    /// How many, up to [`MESSAGE_BYTES`].
    pub send_length: u64,
    /// Where to put the bytes that arrive. Those beyond the capacity are dropped.
    pub receive_address: u64,
    /// How many fit there.
    pub receive_capacity: u64,
    /// A capability with `TRANSFER` of which to send a copy, or 0.
    pub send_handle: u32,
    /// 1 to accept a capability, 0 to drop any that arrives.
    pub accept_handle: u32,
}

// SAFETY: integers only, without padding.
unsafe impl Plain for Extras {}

/// How to start a thread.
///
/// It begins as `extern "C" fn(argument, own_handle) -> !` would, with a stack pointer just below
/// `stack_top`. A process's first thread begins in the same way at the program's entry point, with
/// argument 0 and the 64 bytes at the top of its stack left free for the runtime.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct ThreadSpec {
    /// The address of the first instruction.
    pub entry: u64,
    /// The address at which the usable stack ends.
    pub stack_top: u64,
    /// The first argument.
    pub argument: u64,
    /// From 1 to the process's ceiling, or 0 for the caller's own.
    pub priority: u64,
    /// The CPUs that it may use, or 0 for all that the process may use.
    pub cpus: u64,
    /// The round-robin quantum in nanoseconds, or 0 for FIFO.
    pub quantum: u64,
    /// The period of `budget`, in nanoseconds.
    pub period: u64,
    /// The CPU time that it may use in each period, or 0 for no limit of its own. A process with a
    /// budget shares that among its threads, and may not give them others.
    pub budget: u64,
    /// Its name in UTF-8, padded with zeros.
    pub name: [u8; 16],
}

// SAFETY: integers only, without padding.
unsafe impl Plain for ThreadSpec {}
