//! What opens a tape file: the preamble, and the header that announces all other frames.

use super::measure::count_values;
use crate::signature::{Port, Signature};
use advm_ir::program::{Kind, Loop, Outline, Program};
use advm_ir::room::Room;
use advm_ir::site::{Printable, Site};
use advm_ir::{Error, FileError, Result};
use serde::{Deserialize, Serialize};
use std::io::Write;
use std::sync::Arc;

/// The high byte and the line ends show damage from a transfer as text.
pub const MAGIC: [u8; 8] = *b"\x89ADVM\r\n\x1a";
/// The version that is written. All from 1 on are read.
pub const VERSION: u32 = 2;
/// The magic number, the version, and the version with its bits flipped.
pub const PREAMBLE: usize = 16;
pub const NUMBERS_PER_FRAME: usize = 1 << 17;
pub const MAX_HEADER: usize = 1 << 26;
const MAX_DEPTH: usize = 16;
/// The most memory that one value takes once parsed, apart from its text.
const VALUE_BYTES: usize = 64;

/// What a file holds.
pub struct Contents {
    pub program: Arc<Program>,
    pub inputs: Signature,
    pub parameters: Signature,
    pub outputs: Signature,
}

#[derive(Serialize, Deserialize)]
pub struct Header {
    pub inputs: Vec<Port>,
    pub parameters: Vec<Port>,
    pub outputs: Vec<Port>,
    /// Each after its bodies. The last is the tape's own.
    pub programs: Vec<ProgramHeader>,
}

#[derive(Serialize, Deserialize)]
pub struct ProgramHeader {
    pub outline: Outline,
    pub blocks: u64,
    pub sites: Vec<Site>,
    pub structures: Vec<StructureHeader>,
}

#[derive(Serialize, Deserialize)]
pub struct StructureHeader {
    pub kind: StoredKind,
    pub bodies: Vec<usize>,
    pub data: usize,
    pub site: u32,
}

#[derive(Serialize, Deserialize)]
#[serde(untagged, expecting = "a structure is of no known kind")]
pub enum StoredKind {
    Current(Kind),
    Version1(OldLoop),
}

/// Version 1 has two kinds of counted loop.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum OldLoop {
    Repeat { count: u64 },
    Ensemble { members: u64, data_columns: usize, value_columns: usize, collects: bool },
}

impl StoredKind {
    pub fn with_bodies(self, bodies: &[Arc<Program>]) -> Kind {
        let outputs = bodies.first().map_or(0, |body| body.output_count);
        match self {
            StoredKind::Current(kind) => kind,
            StoredKind::Version1(OldLoop::Repeat { count }) => Kind::Loop(Loop::repeat(count, outputs)),
            StoredKind::Version1(OldLoop::Ensemble { members, data_columns, value_columns, collects }) => {
                Kind::Loop(Loop::ensemble(members, [data_columns, value_columns], if collects { outputs } else { 0 }))
            }
        }
    }
}

impl Header {
    pub fn encode(&self) -> Result<Vec<u8>> {
        let too_large = |why| Error::Invalid(format!("the tape's names, sites and structures cannot be saved: {why}"));
        let bytes = rmp_serde::to_vec_named(self).expect("the header is plain data");
        if bytes.len() > MAX_HEADER {
            return Err(too_large(format!("they take more than {MAX_HEADER} bytes")));
        }
        count_values(&mut parser(&bytes)).map_err(|error| too_large(error.to_string()))?;
        Ok(bytes)
    }

    pub fn decode(bytes: &[u8], room: &mut Room) -> Result<Header> {
        let unreadable = |error: rmp_serde::decode::Error| {
            Error::corrupt(format!("the header cannot be read: {:.200}", Printable(&error.to_string()).to_string()))
        };
        let values = count_values(&mut parser(bytes)).map_err(unreadable)?;
        room.take(bytes.len() + VALUE_BYTES * values)?;
        Header::deserialize(&mut parser(bytes)).map_err(unreadable)
    }
}

fn parser(bytes: &[u8]) -> rmp_serde::Deserializer<rmp_serde::decode::ReadRefReader<'_, [u8]>> {
    let mut parser = rmp_serde::Deserializer::from_read_ref(bytes);
    parser.set_max_depth(MAX_DEPTH);
    parser
}

pub fn write_preamble(out: &mut dyn Write, version: u32) -> std::io::Result<()> {
    out.write_all(&[&MAGIC[..], &version.to_le_bytes(), &(!version).to_le_bytes()].concat())
}

/// Returns the version.
pub fn check_preamble(bytes: &[u8]) -> Result<u32> {
    if bytes.is_empty() || !MAGIC.starts_with(&bytes[..bytes.len().min(MAGIC.len())]) {
        return Err(FileError::Foreign.into());
    }
    let &[_, _, version, flipped] = bytes.as_chunks().0 else { return Err(FileError::Truncated.into()) };
    match u32::from_le_bytes(version) {
        version if version > VERSION => Err(Error::newer(version)),
        version @ 1.. if u32::from_le_bytes(flipped) == !version => Ok(version),
        _ => Err(Error::corrupt("the format version is damaged")),
    }
}
