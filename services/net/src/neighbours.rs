//! The ARP requests that the service sends beside those of `smoltcp`.

use pawl::prelude::*;
use smoltcp::socket::Socket as AnySocket;
use smoltcp::wire::{IpAddress, IpEndpoint};

use crate::socket::Role;
use crate::stack::Stack;

impl Stack {
    /// `smoltcp` sends one ARP request a second, for the first socket that needs one. A socket whose peer
    /// is silent would get every turn. So whenever a turn is used, the other sockets' peers are asked too.
    #[cold]
    pub fn seek_neighbours(&mut self) {
        let (set, out) = (&self.context.set, &mut self.link.out);
        if let Some(address) = self.context.address {
            let of_streams = set.iter().filter_map(|(_, socket)| match socket {
                AnySocket::Tcp(it) => {
                    it.remote_endpoint().map(|IpEndpoint { addr: IpAddress::Ipv4(peer), .. }| peer)
                }
                _ => None,
            });
            let of_datagrams = self.sockets.iter().filter_map(|socket| match &socket.role {
                Role::Datagrams(datagrams) => datagrams.held_for(set),
                _ => None,
            });
            let mut asked = Vec::from_iter(out.sought);
            for neighbour in
                of_streams.chain(of_datagrams).filter_map(|peer| address.next_hop(peer))
            {
                if !asked.contains(&neighbour) {
                    asked.push(neighbour);
                    out.seek(neighbour);
                }
            }
        }
        out.sought = None;
        self.context.next_turn = self.context.now + smoltcp::time::Duration::from_secs(1);
        self.context.newcomers.clear();
    }

    /// Asks for the peers that have turned up since the latest turn, so that they need not wait for the next.
    #[cold]
    pub fn seek_newcomers(&mut self) {
        let (context, out) = (&mut self.context, &mut self.link.out);
        for socket in &self.sockets {
            if let Role::Datagrams(datagrams) = &socket.role
                && context.has_sent_all
                && datagrams.queued_at == context.now
                && let Some(peer) = datagrams.held_for(&context.set)
            {
                context.newcomers.push(peer);
            }
        }
        while let Some(peer) = context.newcomers.pop() {
            context
                .address
                .and_then(|it| it.next_hop(peer))
                .into_iter()
                .for_each(|it| out.seek(it));
        }
        out.sought = None;
    }
}
