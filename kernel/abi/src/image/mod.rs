//! `system.img`: the manifest of a system, and its programs.
//!
//! | offset | size | holds |
//! | --: | --: | --- |
//! | 0 | 8 | `PAWLIMG\0` |
//! | 8 | 4 | the format's version, 1 |
//! | 12 | 4 | the image's length |
//! | 16 | 4 | the CRC-32 of everything from offset 20 on |
//! | 20 | | the manifest, then a count of programs and each program, all with 32-bit lengths |
//!
//! Numbers are little-endian. The programs are static ELF executables.

mod codec;
mod manifest;
mod spelling;
mod validate;

use alloc::vec::Vec;
use core::fmt;

use codec::{Reader, Writer};
pub use manifest::{
    Grant, Line, Manifest, Polarity, PortUse, Process, Region, Restart, Route, Trigger,
};
pub use spelling::nearest_name;
pub use validate::{Invalid, Problem, is_valid_name};

/// The version of the format that [`Image::encode`] writes.
pub const VERSION: u32 = 1;
/// The largest image.
pub const MAX_IMAGE: usize = 256 << 20;
/// The largest encoded manifest.
pub const MAX_MANIFEST: usize = 64 << 10;
/// The most processes in a system.
pub const MAX_PROCESSES: usize = 128;
/// The most shared regions in a system.
pub const MAX_REGIONS: usize = 128;
/// The most grants of one process.
pub const MAX_GRANTS: usize = 64;
/// The longest name of a process, region or grant.
pub const MAX_NAME: usize = 32;
/// The longest `args` of a process.
pub const MAX_ARGUMENTS: usize = 1024;
/// The largest region, range of device memory, or other single mapping.
pub const MAX_MAPPING: u64 = 64 << 30;
/// The shortest period of a watchdog, in nanoseconds.
pub const MIN_WATCHDOG: u64 = 1_000_000;
/// The most memory that one PCI function may share with its driver.
pub const MAX_DMA: u64 = 1 << 30;
/// The most interrupts that one PCI function may send as messages.
pub const MAX_MESSAGES: u8 = 32;
/// The most sockets of one process.
pub const MAX_SOCKETS: u16 = 256;

const MAGIC: &[u8; 8] = b"PAWLIMG\0";
const HEADER: usize = 20;

/// A whole system.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Image<'a> {
    /// Its processes and what each may touch.
    pub manifest: Manifest<'a>,
    /// The executables that [`Process::program`] counts through.
    pub programs: Vec<&'a [u8]>,
}

impl<'a> Image<'a> {
    /// Reads and validates an image. Bytes after its end, a boot loader's padding, are ignored.
    pub fn decode(bytes: &'a [u8]) -> Result<Self, ImageError<'a>> {
        if !bytes.starts_with(MAGIC) {
            return Err(ImageError::NotAnImage);
        }
        let cut_short = |expected| ImageError::Truncated { expected, found: bytes.len() };
        let mut header = Reader::new(bytes.get(MAGIC.len()..HEADER).ok_or(cut_short(HEADER))?);
        let (version, length, checksum) = (header.u32()?, header.u32()? as usize, header.u32()?);
        if version != VERSION {
            return Err(ImageError::Version(version));
        }
        if length > MAX_IMAGE {
            return Err(ImageError::TooLarge);
        }
        let body = bytes
            .get(..length)
            .ok_or(cut_short(length))?
            .get(HEADER..)
            .ok_or(ImageError::Malformed)?;
        if crc32(body) != checksum {
            return Err(ImageError::Checksum);
        }
        let mut body = Reader::new(body);
        let manifest = Manifest::decode(body.bytes()?)?;
        let programs = body.list(MAX_PROCESSES, Reader::bytes)?;
        body.finish()?;
        let image = Self { manifest, programs };
        image.validate()?;
        Ok(image)
    }

    /// The bytes of the manifest in an image that [decodes](Self::decode).
    pub fn encoded_manifest(image: &[u8]) -> Option<&[u8]> {
        Reader::new(image.get(HEADER..)?).bytes().ok()
    }

    /// Validates the image and writes it.
    pub fn encode(&self) -> Result<Vec<u8>, ImageError<'a>> {
        self.validate()?;
        let manifest = self.manifest.encode();
        let mut body = Writer::default();
        body.bytes(&manifest);
        body.list(&self.programs, |body, program| body.bytes(program));
        let length = HEADER + body.0.len();
        if manifest.len() > MAX_MANIFEST || length > MAX_IMAGE {
            return Err(ImageError::TooLarge);
        }
        let header = [VERSION, length as u32, crc32(&body.0)].map(u32::to_le_bytes);
        Ok([MAGIC, header.as_flattened(), &body.0].concat())
    }

    fn validate(&self) -> Result<(), ImageError<'a>> {
        self.manifest.validate().map_err(ImageError::Invalid)?;
        let has_program = |process: &Process| (process.program as usize) < self.programs.len();
        if self.programs.len() <= MAX_PROCESSES && self.manifest.processes.iter().all(has_program) {
            Ok(())
        } else {
            Err(ImageError::Malformed)
        }
    }
}

/// What is wrong with an image.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ImageError<'a> {
    /// It does not start with the magic bytes.
    NotAnImage,
    /// It has a version that this code does not know.
    Version(u32),
    /// It is shorter than its header says.
    Truncated {
        /// The length that it should have.
        expected: usize,
        /// The length that it has.
        found: usize,
    },
    /// It exceeds [`MAX_IMAGE`], or its manifest [`MAX_MANIFEST`].
    TooLarge,
    /// Its contents do not match its checksum.
    Checksum,
    /// Its contents do not follow the format.
    Malformed,
    /// It describes a system that breaks a rule.
    Invalid(Invalid<'a>),
}

impl fmt::Display for ImageError<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotAnImage => f.write_str("it is not a Pawl system image"),
            Self::Version(version) => {
                write!(f, "it has format version {version}, and this Pawl reads {VERSION}")
            }
            Self::Truncated { expected, found } => {
                write!(f, "it is truncated: {found} of {expected} bytes")
            }
            Self::TooLarge => write!(
                f,
                "it exceeds {} MiB, or its manifest {} KiB",
                MAX_IMAGE >> 20,
                MAX_MANIFEST >> 10
            ),
            Self::Checksum => f.write_str("it is damaged: its checksum does not match"),
            Self::Malformed => f.write_str("it is damaged: its contents do not follow the format"),
            Self::Invalid(invalid) => invalid.fmt(f),
        }
    }
}

impl core::error::Error for ImageError<'_> {}

/// The CRC-32 of IEEE 802.3.
fn crc32(bytes: &[u8]) -> u32 {
    static TABLE: [u32; 256] = {
        let mut table = [0; 256];
        let mut byte = 0;
        while byte < table.len() {
            let (mut remainder, mut bit) = (byte as u32, 0);
            while bit < 8 {
                remainder = (remainder >> 1) ^ ((remainder & 1) * 0xedb8_8320);
                bit += 1;
            }
            table[byte] = remainder;
            byte += 1;
        }
        table
    };
    !bytes.iter().fold(!0, |crc, &byte| TABLE[usize::from(crc as u8 ^ byte)] ^ (crc >> 8))
}
