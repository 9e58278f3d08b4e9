//! The commands that ask the `net` service.

use pawl::net::{self, Ipv4Addr};
use pawl::prelude::*;
use pawl::time::Duration;
use pawl::{Error, process};

use crate::Outcome;

const PING_TIMEOUT: Duration = Duration::from_secs(3);

fn explain(error: Error) -> String {
    match error {
        Error::NotFound => {
            "this system has no network: list `virtio-net` and `net` in its `stock`".into()
        }
        _ => error.to_string(),
    }
}

pub fn status() -> Outcome {
    let status = process::quietly(net::status).map_err(explain)?;
    let card = status.card.map(|card| card.map(|byte| format!("{byte:02x}")).join(":"));
    let address = status.address.map(|(address, prefix)| format!("{address}/{prefix}"));
    let or_none = |text: Option<String>| text.unwrap_or("none".into());
    Ok(vec![
        format!("card {}", or_none(card)),
        format!(
            "address {} {}",
            or_none(address),
            if status.uses_dhcp { "dhcp" } else { "static" }
        ),
        format!("gateway {}", or_none(status.gateway.map(|gateway| gateway.to_string()))),
        format!("received {} frames {} bytes", status.frames_received, status.bytes_received),
        format!("sent {} frames {} bytes", status.frames_sent, status.bytes_sent),
        format!("dropped {}", status.dropped),
        format!("sockets {}", status.sockets),
    ])
}

pub fn ping(address: Ipv4Addr) -> Outcome {
    match process::quietly(|| net::ping(address, PING_TIMEOUT)) {
        Ok(time) => Ok(vec![format!("reply from {address} in {} us", time.as_micros())]),
        Err(Error::TimedOut) => Err(format!("no reply from {address}")),
        Err(error) => Err(explain(error)),
    }
}
