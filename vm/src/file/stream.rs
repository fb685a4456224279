//! Blocks on disk: spilled while recording, and read ahead on another thread during a replay.

use super::codec::{decode_block, encode_block};
use super::{Frames, MAX_FRAME, Source, write_frame};
use crate::code::{Block, Program, Scratch, Stored, Summary};
use crate::error::{Error, Result, require};
use std::collections::VecDeque;
use std::fs::File;
use std::ops::{Deref, Range};
use std::sync::{Arc, mpsc};

const READ_AHEAD: usize = 2;

/// Where a frame lies.
#[derive(Clone, Debug)]
pub struct Extent {
    pub(super) file: Arc<File>,
    pub(super) bytes: Range<u64>,
}

impl Extent {
    /// The frame, decompressed.
    pub fn bytes(&self) -> Result<Vec<u8>> {
        Frames::new(Source::File(&self.file, self.bytes.end), self.bytes.start).read(MAX_FRAME)
    }

    /// Validates again, since anyone may have written to the file.
    fn block(&self, expected: &Summary, scratch: &mut Scratch) -> Result<Arc<Block>> {
        let block = decode_block(&self.bytes()?)?.seal(expected.slots, scratch)?;
        require!(block.summary == *expected, "it changed after it was loaded");
        Ok(Arc::new(block))
    }
}

/// A temporary file that has no name, so that it goes when the process does, however that ends.
#[derive(Default)]
pub struct SpillFile {
    file: Option<Arc<File>>,
    len: u64,
}

impl SpillFile {
    /// Adds a frame.
    pub fn append(&mut self, plain: &[u8]) -> Result<Extent> {
        let failed = |error| Error::io(format!("write a temporary file in {}", std::env::temp_dir().display()), error);
        let file = match &self.file {
            Some(file) => file.clone(),
            None => self.file.insert(Arc::new(tempfile::tempfile().map_err(failed)?)).clone(),
        };
        let start = self.len;
        self.len += write_frame(&mut &*file, plain).map_err(failed)?;
        Ok(Extent { file, bytes: start..self.len })
    }

    pub(crate) fn append_block(&mut self, block: &Block) -> Result<Extent> {
        self.append(&encode_block(block))
    }
}

pub enum BlockRef<'a> {
    Resident(&'a Block),
    Streamed(Arc<Block>),
}

impl Deref for BlockRef<'_> {
    type Target = Block;

    #[inline]
    fn deref(&self) -> &Block {
        match self {
            BlockRef::Resident(block) => block,
            BlockRef::Streamed(block) => block,
        }
    }
}

/// Gives the blocks of one program, wherever they are.
#[derive(Default)]
pub struct BlockReader(Option<Box<Streamer>>);

impl BlockReader {
    /// `forwards` says which way the sweep is going.
    #[inline]
    pub fn read<'a>(&mut self, program: &'a Program, number: usize, forwards: bool) -> Result<BlockRef<'a>> {
        match &program.blocks[number] {
            Stored::Resident(block) => Ok(BlockRef::Resident(block)),
            Stored::OnDisk(..) => self.stream(program, number, forwards).map(BlockRef::Streamed),
        }
    }

    #[cold]
    fn stream(&mut self, program: &Program, number: usize, forwards: bool) -> Result<Arc<Block>> {
        let streamer = match &mut self.0 {
            Some(streamer) => streamer,
            None => self.0.insert(Box::new(Streamer::start()?)),
        };
        let outcome = streamer.read(program, number, forwards);
        if outcome.is_err() {
            self.0 = None;
        }
        outcome
    }
}

struct Streamer {
    requests: mpsc::Sender<(Extent, Summary)>,
    replies: mpsc::Receiver<Result<Arc<Block>>>,
    /// The blocks asked for, in order.
    pending: VecDeque<usize>,
    current: Option<(usize, Arc<Block>)>,
}

impl Streamer {
    fn start() -> Result<Streamer> {
        let ((requests, asked), (answer, replies)) = (mpsc::channel::<(Extent, Summary)>(), mpsc::channel());
        let serve = move || {
            let mut scratch = Scratch::default();
            asked.iter().try_for_each(|(extent, summary)| answer.send(extent.block(&summary, &mut scratch)).ok())
        };
        std::thread::Builder::new()
            .name("advm-read-ahead".into())
            .spawn(serve)
            .map_err(|error| Error::io("start a thread", error))?;
        Ok(Streamer { requests, replies, pending: VecDeque::new(), current: None })
    }

    fn request(&mut self, program: &Program, number: usize) {
        if let Some(Stored::OnDisk(extent, summary)) = program.blocks.get(number)
            && !self.pending.contains(&number)
            && self.requests.send((extent.clone(), summary.clone())).is_ok()
        {
            self.pending.push_back(number);
        }
    }

    fn read(&mut self, program: &Program, number: usize, forwards: bool) -> Result<Arc<Block>> {
        if let Some((_, block)) = self.current.as_ref().filter(|current| current.0 == number) {
            return Ok(block.clone());
        }
        self.request(program, number);
        let block = loop {
            let stopped = || Error::Invalid("the thread that reads the tape has stopped".into());
            let (arrived, block) = (self.pending.pop_front(), self.replies.recv().map_err(|_| stopped())?);
            if arrived == Some(number) {
                break block?;
            }
        };
        for distance in 1..=READ_AHEAD {
            self.request(program, if forwards { number + distance } else { number.wrapping_sub(distance) });
        }
        self.current = Some((number, block.clone()));
        Ok(block)
    }
}
