//! How the machine gets its address.

use core::net::Ipv4Addr;

use pawl::prelude::*;
use smoltcp::wire::Ipv4Cidr;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Setting {
    Dhcp,
    Static(Address),
}

/// The machine's place in the network.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Address {
    pub own: Ipv4Cidr,
    pub gateway: Option<Ipv4Addr>,
}

impl Setting {
    /// Reads the values of `address=` and `gateway=`.
    pub fn parse(address: Option<&str>, gateway: Option<&str>) -> Result<Self, String> {
        let own = match (address, gateway) {
            (None | Some("dhcp"), None) => return Ok(Self::Dhcp),
            (None | Some("dhcp"), Some(_)) => return Err("`gateway=` needs a static `address=`".into()),
            (Some(text), _) => text.parse().ok().and_then(|own| Address::new(own, None)).ok_or_else(|| {
                format!("`address={text}` is neither `dhcp` nor a machine's address such as `10.0.2.15/24`")
            })?,
        };
        let Some(text) = gateway else { return Ok(Self::Static(own)) };
        let with_gateway =
            text.parse().ok().and_then(|gateway| Address::new(own.own, Some(gateway)));
        with_gateway.filter(|address| address.gateway.is_some()).map(Self::Static).ok_or_else(
            || format!("`gateway={text}` is not another machine in the network of {}", own.own),
        )
    }
}

impl Address {
    /// `None` unless a machine can have that address. A gateway that cannot be reached is left out.
    pub fn new(own: Ipv4Cidr, gateway: Option<Ipv4Addr>) -> Option<Self> {
        let is_machine = |address: Ipv4Addr| {
            is_unicast(address) && !address.is_loopback() && own.broadcast() != Some(address)
        };
        let gateway =
            gateway.filter(|&it| is_machine(it) && it != own.address() && own.contains_addr(&it));
        (own.prefix_len() > 0 && is_machine(own.address())).then_some(Self { own, gateway })
    }

    /// The address to send to in order to reach `to`, if there is a way. `127.0.0.1` is the machine itself.
    #[inline]
    pub fn route(&self, to: Ipv4Addr) -> Option<Ipv4Addr> {
        if to.is_loopback() {
            return Some(self.own.address());
        }
        let has_way = to.is_broadcast()
            || is_unicast(to) && (self.gateway.is_some() || self.own.contains_addr(&to));
        has_way.then_some(to)
    }

    /// The one machine on this network that takes the frames for `to`.
    pub fn next_hop(&self, to: Ipv4Addr) -> Option<Ipv4Addr> {
        let hop = if self.own.contains_addr(&to) { Some(to) } else { self.gateway };
        hop.filter(|_| is_unicast(to) && self.own.broadcast() != Some(to))
    }
}

pub fn is_unicast(address: Ipv4Addr) -> bool {
    !(address.is_unspecified() || address.is_broadcast() || address.is_multicast())
}

#[test]
fn a_setting_that_cannot_work_is_refused() {
    assert_eq!(Setting::parse(None, None), Ok(Setting::Dhcp));
    let Ok(Setting::Static(address)) = Setting::parse(Some("10.0.2.15/24"), Some("10.0.2.2"))
    else {
        panic!()
    };
    assert_eq!(address.route(Ipv4Addr::LOCALHOST), Some(Ipv4Addr::new(10, 0, 2, 15)));
    let far = Ipv4Addr::new(192, 0, 2, 1);
    assert_eq!(
        (address.route(far), Address { gateway: None, ..address }.route(far)),
        (Some(far), None)
    );
    for wrong in ["10.0.2.15", "10.0.2.15/33", "10.0.2.255/24", "224.0.0.1/8", "0.0.0.0/0", "é"] {
        assert!(Setting::parse(Some(wrong), None).unwrap_err().contains(wrong));
    }
    for wrong in ["10.0.3.1", "10.0.2.15", "router"] {
        assert!(Setting::parse(Some("10.0.2.15/24"), Some(wrong)).unwrap_err().contains(wrong));
    }
    assert!(Setting::parse(None, Some("10.0.2.2")).is_err());
}
