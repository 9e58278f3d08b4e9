//! A reference to a kernel object, with rights.

use pawl_abi::{Error, Rights};

use super::{Interrupt, Region};
use crate::arch::board::Ports;
use crate::ipc::{Doorbell, Endpoint, Notification};
use crate::mm::Ref;
use crate::sched::Thread;

#[derive(Clone)]
pub enum Object {
    Endpoint(Ref<Endpoint>),
    Notification(Ref<Notification>),
    Thread(Ref<Thread>),
    Memory(Region),
    Interrupt(Ref<Interrupt>),
    Ports(Ports),
    Doorbell(Ref<Doorbell>),
}

/// An object, and the rights that its holder has to it. Dropping a capability may sleep.
pub struct Capability {
    object: Object,
    rights: Rights,
}

macro_rules! accessors {
    ($($name:ident: $variant:ident -> $type:ty;)*) => {$(
        /// The object, if it is of this kind and the capability has `rights`.
        pub fn $name(&self, rights: Rights) -> Result<&$type, Error> {
            let Object::$variant(object) = &self.object else { return Err(Error::BadHandle) };
            self.require(rights).map(|()| object)
        }
    )*};
}

impl Capability {
    pub fn new(object: Object, rights: Rights) -> Self {
        let capability = Self { object, rights };
        _ = capability.endpoint(Rights::READ).inspect(|endpoint| endpoint.add_receive_right());
        capability
    }

    accessors! {
        endpoint: Endpoint -> Ref<Endpoint>;
        notification: Notification -> Ref<Notification>;
        thread: Thread -> Ref<Thread>;
        memory: Memory -> Region;
        interrupt: Interrupt -> Ref<Interrupt>;
        ports: Ports -> Ports;
        doorbell: Doorbell -> Ref<Doorbell>;
    }

    pub fn is_thread(&self) -> bool {
        matches!(self.object, Object::Thread(_))
    }

    pub fn rights(&self) -> Rights {
        self.rights
    }

    pub fn require(&self, rights: Rights) -> Result<(), Error> {
        if self.rights.contains(rights) { Ok(()) } else { Err(Error::Denied) }
    }

    /// Makes a copy with the same rights or fewer. A thread's capability cannot be copied: a lock word
    /// names its owner by handle, so each thread must have exactly one.
    pub fn duplicate(&self, rights: Rights) -> Result<Self, Error> {
        if self.is_thread() {
            return Err(Error::BadHandle);
        }
        self.require(rights).map(|()| Self::new(self.object.clone(), rights))
    }
}

impl Drop for Capability {
    fn drop(&mut self) {
        _ = self.endpoint(Rights::READ).inspect(|endpoint| endpoint.drop_receive_right());
    }
}
