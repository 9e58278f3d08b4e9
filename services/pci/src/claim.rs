//! What `system.toml` lets a process do with a function.

use pawl::sys::abi::image::{Grant, Line, Route, Trigger};
use pawl::{Error, Result};

/// What a `pci` grant says.
pub struct Claim {
    pub ids: (u16, u16),
    pub instance: u8,
    pub route: Route,
    /// Whether it has a `gsi`, which the image holds as an interrupt grant of the same name.
    pub has_gsi: bool,
    pub master: Option<Master>,
}

/// What a grant's `dma` and `msi` say.
#[derive(Clone, Copy)]
pub struct Master {
    /// The position of that part among the process's grants.
    pub grant: usize,
    pub has_memory: bool,
    pub messages: u8,
}

impl Claim {
    pub fn find(grants: &[Grant], wanted: &str) -> Result<Self> {
        let mut named = grants.iter().filter(|grant| grant.name() == wanted);
        let has_gsi = named.clone().any(|grant| {
            use {Line::Gsi, Trigger::Level};
            matches!(
                grant,
                Grant::Interrupt { line: Gsi(_), trigger: Some(Level), shared: true, .. }
            )
        });
        let master = grants.iter().enumerate().find_map(|(position, grant)| match *grant {
            Grant::BusMaster { name, size, messages } if name == wanted => {
                Some(Master { grant: position, has_memory: size > 0, messages })
            }
            _ => None,
        });
        let claim = named.find_map(|grant| match *grant {
            Grant::Pci { vendor, device, instance, route, .. } => {
                Some(Self { ids: (vendor, device), instance, route, has_gsi, master })
            }
            _ => None,
        });
        claim.ok_or(Error::Denied)
    }
}
