//! The ways to write a socket's address.

use alloc::string::String;
use core::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV4};

use crate::{Error, Result};

/// An IPv4 address with a port, like `std`'s `ToSocketAddrs`. There is no DNS, so text must be numbers,
/// as in `"10.0.2.2:80"`.
pub trait ToSocketAddr {
    /// Fails with `InvalidArgument` for IPv6, and for text that is no address.
    fn to_socket_addr(&self) -> Result<SocketAddrV4>;
}

macro_rules! addresses {
    ($($type:ty: |$value:ident| $convert:expr;)*) => {$(
        impl ToSocketAddr for $type {
            #[inline]
            fn to_socket_addr(&self) -> Result<SocketAddrV4> {
                let $value = self;
                match $convert {
                    Some(SocketAddr::V4(address)) => Ok(address),
                    _ => Err(Error::InvalidArgument),
                }
            }
        }
    )*};
}

addresses! {
    SocketAddr: |address| Some(*address);
    SocketAddrV4: |address| Some(SocketAddr::V4(*address));
    (IpAddr, u16): |parts| Some(SocketAddr::from(*parts));
    (Ipv4Addr, u16): |parts| Some(SocketAddr::from(*parts));
    ([u8; 4], u16): |parts| Some(SocketAddr::from(*parts));
    (&str, u16): |parts| parts.0.parse().ok().map(|address| SocketAddr::new(address, parts.1));
    str: |text| text.parse().ok();
    String: |text| text.parse().ok();
}

impl<T: ToSocketAddr + ?Sized> ToSocketAddr for &T {
    fn to_socket_addr(&self) -> Result<SocketAddrV4> {
        T::to_socket_addr(self)
    }
}

#[test]
fn only_ipv4_with_a_port_is_an_address() {
    let expected = Ok(SocketAddrV4::new(Ipv4Addr::new(10, 0, 2, 2), 80));
    assert_eq!("10.0.2.2:80".to_socket_addr(), expected);
    assert_eq!(("10.0.2.2", 80).to_socket_addr(), expected);
    assert_eq!(([10, 0, 2, 2], 80).to_socket_addr(), expected);
    for text in ["10.0.2.2", "[::1]:80", "example:80", ""] {
        assert_eq!(text.to_socket_addr(), Err(Error::InvalidArgument));
    }
}
