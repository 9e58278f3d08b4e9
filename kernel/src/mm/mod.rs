//! Memory: frames, kernel objects, kernel stacks and address spaces.
//!
//! Whatever a process causes to be allocated is charged to its [`Account`], and comes from frames and
//! pools in constant time. The heap holds only what is made at boot, and interrupt handlers.

mod account;
mod adapter;
pub mod frame;
mod frame_list;
mod heap;
mod mappings;
mod paged;
mod pool;
mod reference;
mod remote;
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
