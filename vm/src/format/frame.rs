//! Frames: compressed, checksummed runs of bytes, with their length at both ends.

use advm_ir::room::Room;
use advm_ir::{Error, FileError, Result, require};
use std::fs::File;
use std::io::{self, Write};
use std::sync::Arc;

/// Stored length, plain length, a checksum of these two, and one of the stored bytes.
const HEAD: usize = 16;
const TAIL: usize = 4;
/// The most bytes in a frame once decompressed.
pub const MAX_FRAME: usize = 1 << 28;
/// LZ4 cannot compress better than this.
const MAX_RATIO: usize = 255;

/// Bytes that can be read at any offset, from several threads.
#[derive(Clone, Copy)]
pub enum Source<'a> {
    Memory(&'a [u8]),
    File(&'a Arc<File>, u64),
}

impl Source<'_> {
    pub fn len(&self) -> u64 {
        match self {
            Source::Memory(bytes) => bytes.len() as u64,
            Source::File(_, len) => *len,
        }
    }

    pub fn read(&self, offset: u64, len: usize) -> Result<Vec<u8>> {
        if offset.saturating_add(len as u64) > self.len() {
            return Err(FileError::Truncated.into());
        }
        match self {
            Source::Memory(bytes) => Ok(bytes[offset as usize..][..len].to_vec()),
            Source::File(file, _) => {
                let mut bytes = vec![0; len];
                read_at(file, &mut bytes, offset).map_err(|error| match error.kind() {
                    io::ErrorKind::UnexpectedEof => FileError::Truncated.into(),
                    _ => Error::io("read the tape", error),
                })?;
                Ok(bytes)
            }
        }
    }
}

#[cfg(unix)]
fn read_at(file: &File, bytes: &mut [u8], offset: u64) -> io::Result<()> {
    std::os::unix::fs::FileExt::read_exact_at(file, bytes, offset)
}

#[cfg(not(unix))]
fn read_at(mut file: &File, bytes: &mut [u8], offset: u64) -> io::Result<()> {
    use std::io::{Read, Seek};
    static CURSOR: std::sync::Mutex<()> = std::sync::Mutex::new(());
    let _alone = CURSOR.lock();
    file.seek(io::SeekFrom::Start(offset))?;
    file.read_exact(bytes)
}

/// Returns the number of bytes written.
pub fn write_frame(out: &mut dyn Write, plain: &[u8]) -> io::Result<u64> {
    if plain.len() > MAX_FRAME {
        return Err(io::Error::other(format!("a part of the tape is larger than {MAX_FRAME} bytes")));
    }
    let stored = lz4_flex::block::compress(plain);
    let lengths = [stored.len() as u32, plain.len() as u32].map(u32::to_le_bytes);
    let checksums = [lengths.as_flattened(), &stored].map(|bytes| crc32fast::hash(bytes).to_le_bytes());
    for part in [lengths.as_flattened(), checksums.as_flattened(), &stored, &lengths[0]] {
        out.write_all(part)?;
    }
    Ok((HEAD + stored.len() + TAIL) as u64)
}

/// Reads frames one after another.
pub struct Frames<'a> {
    pub source: Source<'a>,
    pub offset: u64,
    /// For the frames, and for what is made of them.
    pub room: Room,
}

impl<'a> Frames<'a> {
    pub fn new(source: Source<'a>, offset: u64) -> Frames<'a> {
        Frames { source, offset, room: Room::new("load the tape") }
    }

    /// The next frame, which may have `most` bytes once decompressed.
    pub fn read(&mut self, most: usize) -> Result<Vec<u8>> {
        let head = self.source.read(self.offset, HEAD)?;
        let field = |number: usize| u32::from_le_bytes(head.as_chunks().0[number]);
        require!(crc32fast::hash(&head[..8]) == field(2), "the checksum at byte {} does not match", self.offset);
        let (stored_len, plain_len) = (field(0) as usize, field(1) as usize);
        require!(
            stored_len <= 2 * MAX_FRAME && plain_len <= most.min(stored_len.saturating_mul(MAX_RATIO)),
            "a frame claims {plain_len} bytes"
        );
        self.room.take(self.source.len().min(stored_len as u64) as usize + plain_len)?;
        let rest = self.source.read(self.offset + HEAD as u64, stored_len + TAIL)?;
        let (stored, tail) = rest.split_at(stored_len);
        require!(
            crc32fast::hash(stored) == field(3) && tail == &head[..TAIL],
            "the checksum at byte {} does not match",
            self.offset
        );
        let mut plain = vec![0; plain_len];
        let written = lz4_flex::block::decompress_into(stored, &mut plain);
        require!(written.is_ok_and(|written| written == plain_len), "a frame does not decompress");
        self.offset += (HEAD + stored_len + TAIL) as u64;
        Ok(plain)
    }
}
