//! Why a system call failed.

use core::fmt;

crate::numbered! {
    /// Why a system call failed. The status 0 means that it did not.
    pub enum Error: u8 {
        /// No system call has this number.
        UnknownCall = 1,
        /// An argument is out of its range.
        InvalidArgument = 2,
        /// The handle is closed, was never open, or names another kind of object.
        BadHandle = 3,
        /// The capability lacks a right, or the request exceeds what the process was granted.
        Denied = 4,
        /// The memory is not mapped in the process, or not writable.
        BadAddress = 5,
        /// The machine has no memory left.
        OutOfMemory = 6,
        /// The process has used its memory quota.
        QuotaExceeded = 7,
        /// A table of handles, threads or vectors is full.
        TableFull = 8,
        /// The deadline passed.
        TimedOut = 9,
        /// The word no longer held the expected value, so the thread did not wait.
        Changed = 10,
        /// Nothing has this name or number.
        NotFound = 11,
        /// The object is in use, or already in the requested state.
        Busy = 12,
        /// The server ended, or moved on, without answering. It may have acted on the request.
        Unanswered = 13,
        /// Nobody serves the endpoint. The request was not delivered.
        ServiceStopped = 14,
        /// There is no call to answer: none was received, or its caller has given up.
        NoCaller = 15,
        /// The thread would wait for itself.
        Deadlock = 16,
        /// The lock's word names no live thread.
        OwnerDied = 17,
        /// The thread is being ended. No program sees this, since the call never returns.
        Interrupted = 18,
        /// The set of CPUs is empty, or names one that is not online.
        NoSuchCpu = 19,
        /// The interrupt controller cannot deliver one interrupt to all of these CPUs.
        Unaddressable = 20,
        /// The program in the image is not an executable that the kernel loads.
        BadProgram = 21,
        /// Nothing listens on the other machine's port.
        ConnectionRefused = 22,
        /// The peer has broken the connection off, or the `net` service has ended.
        ConnectionReset = 23,
        /// The network has no way to that address.
        Unreachable = 24,
        /// The socket was told not to wait, and would have had to.
        WouldBlock = 25,
        /// The stream has ended, or has been shut down.
        EndOfStream = 26,
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::UnknownCall => "no such system call",
            Self::InvalidArgument => "an argument is out of range",
            Self::BadHandle => "the handle is closed or of the wrong kind",
            Self::Denied => "permission denied",
            Self::BadAddress => "the memory is not accessible",
            Self::OutOfMemory => "out of memory",
            Self::QuotaExceeded => "the memory quota is used up",
            Self::TableFull => "too many handles, threads or interrupts",
            Self::TimedOut => "timed out",
            Self::Changed => "the value changed",
            Self::NotFound => "not found",
            Self::Busy => "already in use",
            Self::Unanswered => "the server ended without answering",
            Self::ServiceStopped => "the service is stopped",
            Self::NoCaller => "no caller waits for an answer",
            Self::Deadlock => "the thread would wait for itself",
            Self::OwnerDied => "the lock's owner has ended",
            Self::Interrupted => "the thread is being ended",
            Self::NoSuchCpu => "no such CPU is online",
            Self::Unaddressable => {
                "fixed delivery to several CPUs needs logical addressing, \
                 which only a PC has, which ends at CPU 7, or in QEMU at the first gap in the APIC ids, \
                 and which firmware can forbid"
            }
            Self::BadProgram => "the program is not a loadable executable",
            Self::ConnectionRefused => "the connection was refused",
            Self::ConnectionReset => "the connection was reset",
            Self::Unreachable => "the address cannot be reached",
            Self::WouldBlock => "the socket is not ready",
            Self::EndOfStream => "the stream has ended",
        })
    }
}

impl core::error::Error for Error {}
