//! Memory: frames, kernel objects, kernel stacks and address spaces.
//!
//! All memory that is allocated for a process is charged to the process's [`Account`]. It comes from
//! the frame allocator or from the pools, both of which take constant time. The heap holds only
//! interrupt handlers and what is allocated at boot.

mod account;
mod adapter;
pub mod frame;
mod frame_list;
mod free_list;
mod heap;
mod mappings;
mod paged;
mod pool;
mod reference;
mod remote;
mod reservation;
mod shared;
mod space;
pub mod stack;
mod user;

pub use account::Account;
pub use adapter::RefOps;
pub(crate) use adapter::ref_adapter;
pub use heap::heap_usage;
pub(crate) use mappings::{PROGRAM, Placement};
pub(crate) use paged::PagedArray;
use pawl_abi::Error;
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
