//! The kernel remembers the endpoint that a thread used last. That must not outlive the handle.

use pawl::prelude::*;
use pawl::sys::abi::Plain;
use pawl::sys::abi::syscall::{Call, Extras};
use pawl::{Result, Rights};
use pawl_test_programs::*;

pub fn run() -> Result<()> {
    // SAFETY: it only makes an endpoint. This handle stays open, so the endpoint goes on working.
    let [endpoint] = unsafe { raw(Call::EndpointCreate, [0]) }?;
    // Its deadline has passed, so an exchange that reaches the endpoint times out at once.
    let overdue = Extras::zeroed();
    for call in [Call::Call, Call::Receive, Call::ReplyReceive] {
        for closer in ["itself", "another thread"] {
            // SAFETY: it only makes a handle.
            let [handle, _] =
                unsafe { raw(Call::Duplicate, [endpoint, Rights::ALL.bits().into()]) }?;
            // SAFETY: the extras give the kernel no room to write to.
            let exchange =
                |extras| unsafe { raw(call, [handle, extras, 0, 0, 0, 0, 0, 0, 0, 0]).err() };
            // SAFETY: nothing else owns the handle.
            let close = move || unsafe { raw(Call::Close, [handle]) };

            let open = exchange(address(&overdue));
            if closer == "itself" { close() } else { start(at(50), close).join() }?;
            let closed = [exchange(address(&overdue)), exchange(0)];
            println!("{call:?}: {open:?}, closed by {closer} {closed:?}");
        }
    }
    Ok(())
}
