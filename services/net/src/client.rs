//! What `system.toml` lets each process do on the network.

use core::ops::RangeInclusive;

use pawl::services::net::SERVICE;
use pawl::sys::abi::image::{Grant, PortUse};

use crate::listener::BACKLOG;

const DEFAULT_SOCKETS: u16 = 8;
/// A socket's two buffers, the page tables of its pipes, and room for the heap to be fragmented.
const SOCKET_MEMORY: u64 = 96 << 10;

pub struct Client {
    grants: &'static [Grant<'static>],
    /// How many sockets it may have.
    pub limit: usize,
    /// How many it has, with those that it has closed but that are still sending.
    pub sockets: usize,
}

impl Client {
    pub fn new(grants: &'static [Grant<'static>]) -> Self {
        let granted = grants.iter().find_map(|grant| match *grant {
            Grant::Sockets(count) => Some(count),
            _ => None,
        });
        let is_client = grants.contains(&Grant::Call(SERVICE));
        Self {
            grants,
            limit: if is_client { granted.unwrap_or(DEFAULT_SOCKETS).into() } else { 0 },
            sockets: 0,
        }
    }

    fn ports(&self, wanted: PortUse) -> impl Iterator<Item = RangeInclusive<u16>> {
        self.grants.iter().filter_map(move |grant| match *grant {
            Grant::NetworkPorts { usage, first, last } if usage == wanted => Some(first..=last),
            _ => None,
        })
    }

    pub fn may(&self, usage: PortUse, port: u16) -> bool {
        self.ports(usage).any(|ports| ports.contains(&port))
    }

    pub fn has_room(&self) -> bool {
        self.sockets < self.limit
    }

    /// The most memory that it can make the service hold.
    pub fn most_memory(&self) -> u64 {
        let listeners =
            self.ports(PortUse::Tcp).map(|ports| ports.len()).sum::<usize>().min(self.limit);
        (self.limit + listeners * BACKLOG) as u64 * SOCKET_MEMORY
    }
}
