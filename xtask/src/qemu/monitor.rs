//! QEMU's machine protocol (QMP): JSON messages, one to a line, here over a socket with no name.

use std::io::{self, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;

use serde_json::{Value, json};

use crate::host;

/// Something that QEMU said.
pub enum Message {
    /// The result of the command with this number, or why it failed.
    Reply(u64, Result<Value, String>),
    /// The machine stopped, for this reason.
    Shutdown(String),
    /// An expired hardware watchdog has paused the machine.
    Watchdog,
    /// The machine is back in its first state.
    Reset,
    /// QEMU is gone.
    Closed,
}

/// The id of the question why the machine has stopped. Every other command has a number.
const WHY_STOPPED: &str = "why-stopped";

pub struct Monitor {
    socket: UnixStream,
    unread: Vec<u8>,
    commands: u64,
}

impl Monitor {
    pub fn new(socket: UnixStream) -> Self {
        Self { socket, unread: Vec::new(), commands: 0 }
    }

    /// Sends a command and returns its number. If QEMU is gone, [`Self::receive`] will say so.
    pub fn send(&mut self, command: &str, arguments: Value) -> u64 {
        self.commands += 1;
        self.write(json!({ "execute": command, "arguments": arguments, "id": self.commands }));
        self.commands
    }

    fn write(&mut self, message: Value) {
        let _ = self.socket.write_all(format!("{message}\n").as_bytes());
    }

    /// Reads what has arrived, once the socket is readable.
    pub fn receive(&mut self) -> io::Result<Vec<Message>> {
        let Some(bytes) = host::read_some(&mut self.socket)? else {
            return Ok(vec![Message::Closed]);
        };
        self.unread.extend(bytes);
        let whole = self.unread.iter().rposition(|&byte| byte == b'\n').map_or(0, |end| end + 1);
        let lines: Vec<_> = self.unread.drain(..whole).collect();
        let values = serde_json::Deserializer::from_slice(&lines).into_iter();
        let values: Vec<Value> = values.collect::<Result<_, _>>()?;
        if values.iter().any(|message| message["event"] == "STOP") {
            self.write(json!({ "execute": "query-status", "id": WHY_STOPPED }));
        }
        Ok(values.into_iter().filter_map(interpret).collect())
    }
}

impl AsFd for Monitor {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

fn interpret(mut message: Value) -> Option<Message> {
    match message["event"].as_str() {
        Some("SHUTDOWN") => {
            return Some(Message::Shutdown(message["data"]["reason"].as_str()?.to_owned()));
        }
        Some("RESET") => return Some(Message::Reset),
        _ => {}
    }
    if message["id"] == WHY_STOPPED {
        return (message["return"]["status"] == "watchdog").then_some(Message::Watchdog);
    }
    let number = message["id"].as_u64()?;
    Some(match message["error"]["desc"].as_str() {
        Some(cause) => Message::Reply(number, Err(cause.to_owned())),
        None => Message::Reply(number, Ok(message["return"].take())),
    })
}
