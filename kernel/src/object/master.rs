//! A PCI function that may master the bus, and the memory that it shares with its driver.
//!
//! The memory is set aside at boot, so it is in one piece and a restart never fails for want of it. It
//! serves no other process. Each run of the driver pays for it, and finds it zeroed.
//!
//! | step | when | what happens |
//! | --- | --- | --- |
//! | [`open`](Master::open) | before a run's first instruction | the memory is charged and zeroed |
//! | [`start`](Master::start) | the driver has asked the `pci` service | the function may master the bus |
//! | [`close`](Master::close) | the run is torn down | the function is stopped, and the memory refunded |
//!
//! The kernel stops the function itself, so that works whatever has become of the `pci` service.

use pawl_abi::image::{self, Grant};
use pawl_abi::{Error, PciAddress};

use crate::arch::pci::{self, Domain};
use crate::mm::{Account, Memory, Ref};
use crate::sync::Mutex;

pub struct Master {
    /// The position of its grant among those of the process.
    pub grant: usize,
    pub name: &'static str,
    /// `None` for a function that only sends interrupt messages.
    pub memory: Option<Ref<Memory>>,
    /// `None` without an IOMMU.
    domain: Option<Domain>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The id of the run that has paid for the memory.
    run: Option<u32>,
    is_started: bool,
    /// The function, and the requester that the IOMMU sees for it. They stay known after the run.
    place: Option<(PciAddress, PciAddress)>,
}

impl Master {
    /// One for each such grant of the process.
    pub(super) fn all_of(
        spec: &'static image::Process,
    ) -> impl Iterator<Item = Result<Self, Error>> {
        spec.grants.iter().enumerate().filter_map(|(position, grant)| match *grant {
            Grant::BusMaster { name, size, .. } => Some(Self::new(position, name, size)),
            _ => None,
        })
    }

    fn new(grant: usize, name: &'static str, size: u64) -> Result<Self, Error> {
        let memory = (size > 0).then(|| Memory::contiguous(size)).transpose()?;
        let domain = Domain::new(memory.as_ref().map_or(0..0, |memory| memory.range()))?;
        Ok(Self {
            grant,
            name,
            memory,
            domain,
            state: Mutex::new(State::default()).named("bus master"),
        })
    }

    pub fn bus_address(&self) -> u64 {
        self.memory.as_ref().map_or(0, |memory| memory.range().start)
    }

    pub fn is_confined(&self) -> bool {
        self.domain.is_some()
    }

    /// Whether the IOMMU has known its function as `requester`.
    pub fn is(&self, requester: PciAddress) -> bool {
        self.state.lock().place.is_some_and(|(_, known)| known == requester)
    }

    pub(super) fn open(&self, run: u32, account: &Account) -> Result<(), Error> {
        self.memory.iter().try_for_each(|memory| memory.lend(account))?;
        self.state.lock().run = Some(run);
        Ok(())
    }

    /// Lets the function master the bus, unless `run` has ended since it asked for that.
    pub fn start(
        &self,
        run: u32,
        function: PciAddress,
        requester: PciAddress,
    ) -> Result<(), Error> {
        let (mut state, place) = (self.state.lock(), Some((function, requester)));
        if state.run != Some(run) {
            return Err(Error::NoCaller);
        }
        if state.is_started {
            return if state.place == place { Ok(()) } else { Err(Error::Busy) };
        }
        self.domain.iter().try_for_each(|domain| domain.attach(requester))?;
        pci::set_mastering(function, true)
            .inspect_err(|_| self.domain.iter().for_each(|domain| domain.detach(requester)))?;
        (state.is_started, state.place) = (true, place);
        Ok(())
    }

    pub(super) fn close(&self, account: &Account) {
        let mut state = self.state.lock();
        if let (true, Some((function, requester))) =
            (core::mem::take(&mut state.is_started), state.place)
        {
            _ = pci::set_mastering(function, false);
            self.domain.iter().for_each(|domain| domain.detach(requester));
        }
        if state.run.take().is_some() {
            self.memory.iter().for_each(|memory| memory.give_back(account));
        }
    }
}
