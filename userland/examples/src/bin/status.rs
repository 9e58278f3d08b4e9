//! Serves a page on port 80 that lists the threads, and the deadlines that they have missed.

#![no_std]
#![no_main]
#![forbid(unsafe_code)]

use core::convert::Infallible;
use core::fmt::{self, Display, Write};

use pawl::net::TcpStream;
use pawl::prelude::*;
use pawl::time::{Duration, Instant};
use pawl::{Error, Result, system};
use pawl_examples::serving;

pawl::main!(main);

/// How long a peer may take over its request, and over each part of the answer.
const PATIENCE: Duration = Duration::from_secs(10);
const MAX_REQUEST: usize = 8 << 10;

const HEAD: &str = r#"<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width">
<meta http-equiv="refresh" content="5">
<title>Pawl</title>
<style>
:root { color-scheme: light dark; font-family: system-ui, sans-serif }
body { max-width: 52rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse; width: 100% }
th, td { padding: .3rem .6rem; border-bottom: 1px solid #8884; text-align: left }
tr > :nth-child(n+4) { text-align: right; font-variant-numeric: tabular-nums }
.late { background: #e5393533; font-weight: bold }
</style>
<h1>Pawl</h1>
"#;

fn main() -> Result<Infallible> {
    serving::connections(80, answer)
}

fn answer(stream: &TcpStream) -> Result<()> {
    stream.set_write_timeout(Some(PATIENCE))?;
    let request = read_request(stream)?;
    let mut words = request.split(u8::is_ascii_whitespace);
    let (method, target) = (words.next().unwrap_or_default(), words.next().unwrap_or_default());
    let (status, body) = match (method, target.split(|&byte| byte == b'?').next()) {
        _ if request.len() >= MAX_REQUEST => ("431 Request Header Fields Too Large", String::new()),
        (b"GET" | b"HEAD", Some(b"/")) => ("200 OK", page()?),
        (b"GET" | b"HEAD", _) => {
            ("404 Not Found", "There is only <a href=\"/\">one page</a>.\n".into())
        }
        _ => ("501 Not Implemented", String::new()),
    };
    write!(
        stream,
        "HTTP/1.1 {status}\r\nContent-Type: text/html; charset=utf-8\r\nContent-Length: {}\r\n\
         Cache-Control: no-store\r\nConnection: close\r\n\r\n{}",
        body.len(),
        if method == b"HEAD" { "" } else { &body },
    )
}

/// Reads up to the empty line that ends the headers, or until there are [`MAX_REQUEST`] bytes.
fn read_request(stream: &TcpStream) -> Result<Vec<u8>> {
    let (mut request, mut buffer, deadline) = (Vec::new(), [0; 1024], Instant::now() + PATIENCE);
    let is_whole = |text: &[u8]| {
        text.windows(2).any(|it| it == b"\n\n") || text.windows(3).any(|it| it == b"\n\r\n")
    };
    while !is_whole(&request) && request.len() < MAX_REQUEST {
        // A timeout of zero is refused, which ends the connection too.
        stream.set_read_timeout(Some(deadline - Instant::now()))?;
        match stream.read(&mut buffer)? {
            0 => return Err(Error::EndOfStream),
            length => request.extend(&buffer[..length]),
        }
    }
    Ok(request)
}

fn page() -> Result<String> {
    let (processes, mut threads) = (system::processes()?, system::threads()?);
    threads.sort_by_key(|thread| (thread.process.map_or(usize::MAX, |id| id.index()), thread.id));
    let missed: u64 = threads.iter().map(|thread| thread.missed_deadlines).sum();
    let mut page = format!(
        "{HEAD}<p>Up {} s, with {} threads. They have missed {missed} deadlines.</p>\n<table>\n\
         <tr><th>Process<th>Thread<th>State<th>Priority<th>CPU<th>Time (ms)<th>Missed deadlines\n",
        Instant::BOOT.elapsed().as_secs(),
        threads.len(),
    );
    for thread in &threads {
        let _ = writeln!(
            page,
            "<tr{}><td>{}<td>{}<td>{}<td>{}<td>{}<td>{}<td>{}",
            if thread.missed_deadlines > 0 { " class=\"late\"" } else { "" },
            as_text(thread.process.map_or("kernel", |id| processes[id.index()].name())),
            as_text(thread.name()),
            thread.state,
            thread.priority,
            thread.cpu,
            thread.cpu_time.as_millis(),
            thread.missed_deadlines,
        );
    }
    Ok(page + "</table>\n")
}

/// A program can give its threads any name, and that must not become markup.
fn as_text(name: &str) -> impl Display {
    fmt::from_fn(move |f| {
        name.chars().try_for_each(|character| match character {
            '&' => f.write_str("&amp;"),
            '<' => f.write_str("&lt;"),
            '>' => f.write_str("&gt;"),
            '"' => f.write_str("&quot;"),
            _ if character.is_control() => f.write_char(char::REPLACEMENT_CHARACTER),
            _ => f.write_char(character),
        })
    })
}
