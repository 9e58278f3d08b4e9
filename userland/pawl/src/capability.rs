//! Ownership of a handle, which every kind of kernel object here wraps.

use pawl_abi::syscall::Call;
use pawl_abi::{GrantKind, Handle};

use crate::{Error, Result, Rights, missing, sys};

/// An open handle, closed on drop.
#[derive(Debug)]
pub(crate) struct Capability(Handle);

impl Capability {
    /// Takes over a handle that the kernel has just returned.
    #[inline]
    pub(crate) fn from_slot(slot: u64) -> Option<Self> {
        Handle::from_raw(slot as u32).map(Self)
    }

    /// Makes a system call whose result is a new handle.
    pub(crate) fn create<const N: usize>(call: Call, slots: [u64; N]) -> Result<Self> {
        Self::from_slot(sys::call(call, slots)?[0]).ok_or(Error::BadHandle)
    }

    pub(crate) fn grant(kind: GrantKind, name: &str) -> Result<Self> {
        Self::create(Call::Grant, [kind as u64, sys::address(name), name.len() as u64]).inspect_err(
            |&error| {
                if error == Error::NotFound {
                    missing::grant(kind, name);
                }
            },
        )
    }

    pub(crate) fn duplicate(&self, rights: Rights) -> Result<Self> {
        Self::create(Call::Duplicate, [self.slot(), rights.bits().into()])
    }

    #[inline]
    pub(crate) fn slot(&self) -> u64 {
        self.0.raw().into()
    }
}

impl Drop for Capability {
    fn drop(&mut self) {
        // It fails only if unsafe code has closed the handle already.
        let _ = sys::call(Call::Close, [self.slot()]);
    }
}

/// Defines a type that owns a capability, and that can be restricted and sent in a message.
macro_rules! capability {
    ($(#[$meta:meta])* $name:ident) => {
        $(#[$meta])*
        #[derive(Debug)]
        pub struct $name(pub(crate) $crate::capability::Capability);

        impl $name {
            /// A second capability to the same object, with only these rights.
            ///
            /// # Errors
            /// [`Denied`](crate::Error::Denied) if this one lacks any of them.
            pub fn duplicate(&self, rights: $crate::Rights) -> $crate::Result<Self> {
                self.0.duplicate(rights).map(Self)
            }
        }

        impl $crate::ipc::Wire for $name {
            const SHAPE: &'static $crate::__private::Shape =
                &$crate::__private::Shape::capability::<Self>(stringify!($name));

            fn encode(&self, encoder: &mut $crate::ipc::Encoder) {
                encoder.capability(&self.0);
            }

            fn decode(decoder: &mut $crate::ipc::Decoder) -> Option<Self> {
                decoder.capability().map(Self)
            }
        }
    };
}
pub(crate) use capability;
