//! Blocks on disk: spilled while recording, and read ahead on another thread during a replay.

use super::codec::decode_block;
use super::version1::{Allowance, Converter, Decoded};
use super::{Frames, MAX_FRAME, Source, write_frame};
use advm_ir::block::{Block, Kernels, Sealer, Table};
use advm_ir::program::{Archive, BlockRef, Program, Stored, Structure};
use advm_ir::{Error, Result};
use std::collections::VecDeque;
use std::fs::File;
use std::ops::Range;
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
}

/// A block in a file.
#[derive(Debug)]
pub(crate) struct Archived {
    pub extent: Extent,
    /// For a block of version 1.
    pub conversion: Option<Allowance>,
}

impl Archive for Archived {
    fn read(&self, kernels: &Kernels, structures: &[Structure], sealer: &mut Sealer) -> Result<()> {
        let frame = self.extent.bytes()?;
        match self.conversion {
            Some(allowance) => {
                let decoded = &mut Decoded::new(&frame, structures)?;
                Converter::default().convert(decoded, allowance, Table::Complete(kernels), sealer).map(drop)
            }
            None => decode_block(&frame, kernels, structures, sealer),
        }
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
}

/// Gives the blocks of one program, wherever they are.
#[derive(Default)]
pub struct BlockReader(Option<Box<Streamer>>);

impl BlockReader {
    /// `forwards` says which way the sweep is going.
    #[inline]
    pub fn read<'a>(&mut self, program: &'a Arc<Program>, number: usize, forwards: bool) -> Result<BlockRef<'a>> {
        match &program.blocks[number] {
            Stored::Resident(block) => Ok(BlockRef::Resident(block)),
            Stored::OnDisk(..) => self.stream(program, number, forwards).map(BlockRef::Streamed),
        }
    }

    #[cold]
    fn stream(&mut self, program: &Arc<Program>, number: usize, forwards: bool) -> Result<Arc<Block>> {
        let streamer = match &mut self.0 {
            Some(streamer) => streamer,
            None => self.0.insert(Box::new(Streamer::start(program.clone())?)),
        };
        let outcome = streamer.read(program, number, forwards);
        if outcome.is_err() {
            self.0 = None;
        }
        outcome
    }
}

struct Streamer {
    requests: mpsc::Sender<usize>,
    replies: mpsc::Receiver<Result<Arc<Block>>>,
    /// The blocks asked for, in order.
    pending: VecDeque<usize>,
    current: Option<(usize, Arc<Block>)>,
}

impl Streamer {
    fn start(program: Arc<Program>) -> Result<Streamer> {
        let ((requests, asked), (answer, replies)) = (mpsc::channel(), mpsc::channel());
        let serve = move || {
            let mut sealer = Sealer::default();
            let mut read = |number| match program.block(number, &mut sealer)? {
                BlockRef::Streamed(block) => Ok(block),
                BlockRef::Resident(_) => unreachable!("only blocks on disk are asked for"),
            };
            asked.iter().try_for_each(|number| answer.send(read(number)).ok())
        };
        std::thread::Builder::new()
            .name("advm-read-ahead".into())
            .spawn(serve)
            .map_err(|error| Error::io("start a thread", error))?;
        Ok(Streamer { requests, replies, pending: VecDeque::new(), current: None })
    }

    fn request(&mut self, program: &Program, number: usize) {
        if let Some(Stored::OnDisk(..)) = program.blocks.get(number)
            && !self.pending.contains(&number)
            && self.requests.send(number).is_ok()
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
