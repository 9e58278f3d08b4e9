//! A [`Shape`] as bytes, which a server sends to a client whose types are not the same as its own.
//!
//! A type is its kind in one byte, its detail and its number of parts in four each, its name, and then
//! each part's name and type. A name is a length in one byte, and UTF-8. Numbers are little-endian.

use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::fmt;

use super::shape::{Kind, Shape};

/// The longest description that a client reads.
pub(super) const MAX_BYTES: usize = 64 << 10;
/// How deep its types may nest, which bounds the stack that reading and comparing them takes.
const MAX_DEPTH: usize = 32;

/// Passes the description to `put`, piece by piece.
pub(super) fn write(shape: &Shape, put: &mut dyn FnMut(&[u8])) {
    write_named(shape, (shape.type_name)(), put);
}

fn write_named(shape: &Shape, type_name: &str, put: &mut dyn FnMut(&[u8])) {
    put(&[shape.kind as u8]);
    put(&shape.detail.to_le_bytes());
    put(&(shape.parts.len() as u32).to_le_bytes());
    write_name(type_name, put);
    for (name, part) in shape.parts {
        write_name(name, put);
        // No message names an inner sequence, and every variant has one.
        write_named(part, if part.kind == Kind::Sequence { "" } else { (part.type_name)() }, put);
    }
}

fn write_name(name: &str, put: &mut dyn FnMut(&[u8])) {
    let length = name.floor_char_boundary(u8::MAX.into());
    put(&[length as u8]);
    put(&name.as_bytes()[..length]);
}

/// A shape that has been read from a description.
#[derive(Debug)]
pub(super) struct Type<'a> {
    pub(super) kind: Kind,
    pub(super) detail: u32,
    name: &'a str,
    pub(super) parts: Vec<(&'a str, Type<'a>)>,
}

impl<'a> Type<'a> {
    /// Takes a type from the start of `bytes`, which come from another process and may hold anything.
    pub(super) fn read(bytes: &mut &'a [u8]) -> Option<Self> {
        Self::read_within(bytes, MAX_DEPTH)
    }

    fn read_within(bytes: &mut &'a [u8], depth: usize) -> Option<Self> {
        let kind = Kind::from_raw(*bytes.split_off_first()?);
        let (detail, count, name) = (read_number(bytes)?, read_number(bytes)?, read_name(bytes)?);
        let mut parts = Vec::new();
        for _ in 0..count {
            parts.push((read_name(bytes)?, Self::read_within(bytes, depth.checked_sub(1)?)?));
        }
        Some(Self { kind, detail, name, parts })
    }

    pub(super) fn name(&self) -> String {
        Short(self.name).to_string()
    }

    /// The name without any path.
    pub(super) fn bare_name(&self) -> String {
        paths(self.name).map(last_segment).collect()
    }
}

fn read_number(bytes: &mut &[u8]) -> Option<u32> {
    bytes.split_off(..4)?.try_into().ok().map(u32::from_le_bytes)
}

fn read_name<'a>(bytes: &mut &'a [u8]) -> Option<&'a str> {
    let length = usize::from(*bytes.split_off_first()?);
    str::from_utf8(bytes.split_off(..length)?).ok()
}

/// A type's name, shown with the paths of the program's own types alone.
pub(super) struct Short<'a>(pub(super) &'a str);

impl fmt::Display for Short<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        paths(self.0).try_for_each(|path| {
            let is_known =
                ["core::", "alloc::", "pawl_abi::"].iter().any(|it| path.starts_with(it));
            f.write_str(if is_known { last_segment(path) } else { path })
        })
    }
}

/// Cuts a type's name so that each path starts a piece.
fn paths(name: &str) -> impl Iterator<Item = &str> {
    name.split_inclusive(['<', '(', '[', ' '])
}

fn last_segment(path: &str) -> &str {
    path.rsplit(':').next().unwrap_or(path)
}
