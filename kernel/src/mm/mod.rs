//! Memory: frames, kernel objects, kernel stacks and address spaces.
//!
//! Whatever a process causes to be allocated is charged to its [`Account`], and comes from frames and
//! pools in constant time. The heap holds only what is made at boot, and interrupt handlers.

mod account;
mod address;
pub mod frame;
mod frame_list;
mod heap;
mod mappings;
mod pool;
mod ranges;
mod reference;
mod remote;
mod shared;
mod space;
pub mod stack;
mod user;

pub use account::Account;
pub use address::{Access, PhysAddr, VirtAddr};
pub use frame::overlaps_ram;
pub use heap::heap_usage;
pub(crate) use mappings::{PROGRAM, Placement};
use pawl_abi::Error;
pub(crate) use ranges::Ranges;
pub use reference::Ref;
pub(crate) use remote::{Translation, Unreachable};
pub(crate) use shared::Memory;
pub(crate) use space::AddressSpace;
pub(crate) use user::{UserAddr, UserPair, UserWord};

/// Sets up the heap and the area for stacks, once all of RAM is mapped.
pub(crate) fn init() -> Result<(), Error> {
    heap::init()?;
    stack::init()
}

/// For a step of the boot that the machine cannot do without.
pub(crate) trait OrRefuse<T> {
    fn or_refuse(self) -> T;
}

impl<T> OrRefuse<T> for Result<T, Error> {
    fn or_refuse(self) -> T {
        self.unwrap_or_else(|error| crate::boot::refuse(format_args!("{error}")))
    }
}
