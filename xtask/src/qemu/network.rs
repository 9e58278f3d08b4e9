//! The guest's network card, and QEMU's user networking behind it.

use std::ffi::OsString;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;
use std::str::FromStr;

use anyhow::{Context, Result};

use super::Guest;

/// The id of the network, by which the user's own arguments can attach another card to it.
const ID: &str = "net";

/// How far the guest's network reaches.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Reach {
    /// It reaches nothing, and is reached only through forwarded ports
    Restricted,
    /// It reaches whatever the host can, and the host itself at 10.0.2.2
    Open,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Protocol {
    Tcp,
    Udp,
}

impl Protocol {
    fn name(self) -> &'static str {
        if self == Self::Tcp { "tcp" } else { "udp" }
    }
}

/// A port on the host's loopback that leads to one of the guest's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Forward {
    pub protocol: Protocol,
    /// For 0, QEMU takes a free one.
    pub host: u16,
    pub guest: u16,
}

impl FromStr for Forward {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (protocol, host, guest) = match Vec::from_iter(text.split(':'))[..] {
            [host, guest] | ["tcp", host, guest] => (Protocol::Tcp, host, guest),
            ["udp", host, guest] => (Protocol::Udp, host, guest),
            _ => return Err("write the host's port and the guest's, as in 8080:80 or udp:7007:7"),
        };
        match (host.parse(), guest.parse()) {
            (Ok(host), Ok(guest @ 1..)) => Ok(Self { protocol, host, guest }),
            _ => Err("a port is a number from 1 to 65535, or 0 for any free one of the host's"),
        }
    }
}

/// A machine's network, of which it has none by default.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct Network {
    /// Give the machine a virtio network card
    #[arg(long = "network", value_enum, value_name = "REACH")]
    pub reach: Option<Reach>,
    /// Forward a port of 127.0.0.1 to the guest, as in 8080:80; it implies `--network restricted`
    #[arg(long = "forward", value_name = "[udp:]HOST:GUEST")]
    pub forwards: Vec<Forward>,
    /// A file in pcap format that gets each frame from the guest.
    #[arg(skip)]
    pub capture: Option<PathBuf>,
}

impl Network {
    /// Restricted networking, with a free port for each of these.
    pub fn to(ports: impl IntoIterator<Item = (Protocol, u16)>) -> Self {
        let mut forwards = Vec::from_iter(ports.into_iter().map(|(protocol, guest)| Forward {
            protocol,
            host: 0,
            guest,
        }));
        forwards.sort();
        forwards.dedup();
        Self { reach: Some(Reach::Restricted), forwards, capture: None }
    }

    pub fn is_wanted(&self) -> bool {
        self.reach.is_some() || !self.forwards.is_empty()
    }

    /// QEMU's arguments. They go after `extra`, because an IOMMU must come before the devices behind it.
    pub(super) fn arguments(&self, extra: &[OsString]) -> Vec<OsString> {
        if !self.is_wanted() {
            return Vec::new();
        }
        let restrict = if self.reach == Some(Reach::Open) { "off" } else { "on" };
        let forwards = self.forwards.iter().map(|Forward { protocol, host, guest }| {
            format!(",hostfwd={}:127.0.0.1:{host}-:{guest}", protocol.name())
        });
        let backend =
            format!("user,id={ID},ipv6=off,restrict={restrict}{}", String::from_iter(forwards));
        let mut arguments = vec!["-netdev".into(), backend.into()];
        let attachment = format!("netdev={ID}");
        if !extra
            .iter()
            .any(|word| word.to_string_lossy().split(',').any(|part| part == attachment))
        {
            // Without these two, the card would bypass an IOMMU. Its ROM is for booting from the network.
            let card =
                format!("virtio-net-pci,{attachment},disable-legacy=on,iommu_platform=on,romfile=");
            arguments.extend(["-device".into(), card.into()]);
        }
        if let Some(path) = &self.capture {
            let mut filter =
                format!("filter-dump,id=pawl-capture,{attachment},queue=rx,file=").into_bytes();
            // QEMU takes a doubled comma for a comma.
            filter.extend(
                path.as_os_str()
                    .as_bytes()
                    .iter()
                    .flat_map(|&byte| vec![byte; 1 + usize::from(byte == b',')]),
            );
            arguments.extend(["-object".into(), OsString::from_vec(filter)]);
        }
        arguments
    }
}

impl Guest {
    /// The address on loopback that is forwarded to a port of the guest.
    pub fn forwarded(&mut self, protocol: Protocol, port: u16) -> Result<SocketAddr> {
        let label = format!("{}[HOST_FORWARD]", protocol.name().to_uppercase());
        let host_port = |line: &str| match Vec::from_iter(line.split_whitespace())[..] {
            [kind, _, _, host, _, guest, ..] if kind == label && guest == port.to_string() => {
                host.parse().ok()
            }
            _ => None,
        };
        let host = self.monitor("info usernet")?.lines().find_map(host_port);
        host.map(|host| (Ipv4Addr::LOCALHOST, host).into())
            .with_context(|| format!("QEMU forwards nothing to {} port {port}", protocol.name()))
    }
}

#[test]
fn ports_are_forwarded_on_loopback_to_a_restricted_network() {
    let forwards = vec!["8080:80".parse().unwrap(), "udp:0:7".parse().unwrap()];
    let network = Network { reach: None, forwards, capture: Some("a,b é".into()) };
    let arguments = network.arguments(&[]);
    assert_eq!(
        arguments[1],
        "user,id=net,ipv6=off,restrict=on,hostfwd=tcp:127.0.0.1:8080-:80,hostfwd=udp:127.0.0.1:0-:7"
    );
    assert!(arguments[5].to_str().unwrap().ends_with("file=a,,b é"));
    assert!(!network.arguments(&["e1000,netdev=net".into()]).contains(&"-device".into()));
    for wrong in ["80", "0.0.0.0:80:80", "80:0", "80:65536", "80:80,restrict=off"] {
        assert!(wrong.parse::<Forward>().is_err(), "{wrong}");
    }
}
