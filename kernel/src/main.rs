//! The kernel that users boot: it runs the system in its boot image.

#![no_std]
#![no_main]

pawl_kernel::main!(pawl_kernel::run_system);
