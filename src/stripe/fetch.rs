//! Gets the verified contents of cells: from the log, from a disk, or by decoding.

use bytes::Bytes;

use super::Stripes;
use super::record::{Stripe, UNKNOWN, ZERO, ZERO_BLOCK, checksum};
use super::sources::{DONOR, OWN, Sources};
use crate::code::{Buffer, Cell, Schedule};
use crate::crypt::Origin;
use crate::disk::{BLOCK_BYTES, BandId, Blocks, DiskId, Fault, FileId, Lane, Manner};

const LONGEST_READ_BLOCKS: u64 = 256;
/// From this many stripes on, reading through a small gap is cheaper than a second request.
pub const BULK_STRIPES: usize = 4;

#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    /// Somebody is waiting, so go around a slow disk.
    Answer,
    Repair,
    /// Read the devices themselves, not their caches.
    Verify,
}

/// The cells wanted from one stripe, and what has become of them.
pub struct Load {
    pub stripe: Stripe,
    /// Ascending.
    pub wanted: Vec<Cell>,
    /// What the first wanted block of a read was written as. The others follow on.
    pub origin: Origin,
    /// Every cell here has passed its checksum.
    pub cells: Vec<Option<Bytes>>,
    /// Cells that their own disk did not have right.
    pub faults: Vec<(Cell, Fault)>,
    /// Those of them that are all zeros, as if never written.
    pub blank: Vec<Cell>,
    /// Disks known to be behind on this stripe.
    pub distrusted: Vec<DiskId>,
    pub decoded: bool,
    /// A wanted block passed its checksum, and failed its authentication.
    pub is_forged: bool,
    /// For each cell, a bit for each source that has failed.
    tried: Vec<u8>,
    /// The same for those that did not try, since they take the block for bad.
    skipped: Vec<u8>,
    /// The good sources were not enough.
    desperate: bool,
    finished: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Request {
    disk: DiskId,
    source: usize,
    band: BandId,
    block: u64,
    load: usize,
    cell: Cell,
}

impl Load {
    pub fn new(stripe: Stripe, wanted: Vec<Cell>) -> Load {
        let count = stripe.band.cell_count();
        let zero = |cell| (stripe.checksum(cell) == ZERO).then(|| ZERO_BLOCK.clone());
        let mut cells: Vec<_> = (0..count).map(zero).collect();
        for (cell, block) in &stripe.logged {
            if *cell < count && checksum(block) == stripe.checksum(*cell) {
                cells[*cell] = Some(block.clone());
            }
        }
        Load {
            stripe,
            wanted,
            origin: Origin::default(),
            cells,
            faults: Vec::new(),
            blank: Vec::new(),
            distrusted: Vec::new(),
            decoded: false,
            is_forged: false,
            tried: vec![0; count],
            skipped: vec![0; count],
            desperate: false,
            finished: false,
        }
    }

    /// Asks for other cells as well as, or in place of, those already fetched.
    pub fn want(&mut self, wanted: Vec<Cell>) {
        self.wanted = wanted;
        self.finished = false;
    }

    pub fn is_complete(&self) -> bool {
        self.wanted.iter().all(|&cell| self.cells[cell].is_some())
    }

    /// The cells to read next, each with its source. Decodes once no more are needed.
    pub(super) fn plan(&mut self, sources: &Sources, bulk: bool) -> Vec<(Cell, usize)> {
        loop {
            let lacking = self.wanted.iter().copied().filter(|&cell| self.cells[cell].is_none());
            let (mut reads, mut lost) = (Vec::new(), Vec::new());
            for cell in lacking {
                match self.source(cell, sources) {
                    Some(source) => reads.push((cell, source)),
                    None => lost.push(cell),
                }
            }
            if !lost.is_empty() {
                let unobtainable = |&cell: &Cell| {
                    self.cells[cell].is_none() && self.source(cell, sources).is_none()
                };
                let missing: Vec<Cell> = (0..self.cells.len()).filter(unobtainable).collect();
                let code = &self.stripe.band.code;
                let narrow = bulk.then(|| code.decode(&self.with_spare_columns(&missing), &lost));
                let mut schedule = narrow.flatten().or_else(|| code.decode(&missing, &lost));
                if schedule.is_none() && !self.desperate {
                    self.desperate = true;
                    continue;
                }
                if schedule.is_none() {
                    lost.retain(|&cell| code.decode(&missing, &[cell]).is_some());
                    schedule = (!lost.is_empty()).then(|| code.decode(&missing, &lost)).flatten();
                }
                if let Some(schedule) = schedule {
                    let inputs =
                        schedule.inputs().iter().filter(|&&cell| self.cells[cell].is_none());
                    reads.extend(
                        inputs.filter_map(|&cell| Some((cell, self.source(cell, sources)?))),
                    );
                    if reads.is_empty() && !self.decode(&schedule) && !self.desperate {
                        self.desperate = true;
                        continue;
                    }
                }
            }
            self.finished = reads.is_empty();
            return reads;
        }
    }

    /// `missing`, and as many unwanted columns as the code can do without. Long reads take whole
    /// columns, so there fewer columns are better than the solver's choice of fewer cells.
    fn with_spare_columns(&self, missing: &[Cell]) -> Vec<Cell> {
        let (code, rows) = (&self.stripe.band.code, self.stripe.band.code.rows());
        let has_any = |cells: &[Cell], column| cells.iter().any(|cell| cell / rows == column);
        let lost_count = (0..code.columns()).filter(|&column| has_any(missing, column)).count();
        let spare_count = if rows == 1 { 0 } else { code.tolerance().saturating_sub(lost_count) };
        let spare = (0..code.columns()).rev();
        let spare =
            spare.filter(|&column| !has_any(missing, column) && !has_any(&self.wanted, column));
        let mut cells = missing.to_vec();
        cells.extend(spare.take(spare_count).flat_map(|column| column * rows..(column + 1) * rows));
        cells.sort_unstable();
        cells
    }

    fn source(&self, cell: Cell, sources: &Sources) -> Option<usize> {
        let disk = self.stripe.band.disk_of(cell);
        let usable = |&which: &usize| {
            let Some(source) = sources.get(disk, which) else { return false };
            let doubtful = source.last_resort
                || self.skipped[cell] >> which & 1 == 1
                || (which == OWN && self.distrusted.contains(&disk));
            self.tried[cell] >> which & 1 == 0 && (self.desperate || !doubtful)
        };
        [OWN, DONOR].into_iter().find(usable).filter(|_| self.stripe.checksum(cell) != UNKNOWN)
    }

    /// Whether every decoded cell passed its checksum.
    fn decode(&mut self, schedule: &Schedule) -> bool {
        self.decoded = true;
        for (cell, block) in compute(schedule, &self.cells) {
            let expected = self.stripe.checksum(cell);
            if expected == UNKNOWN || expected == checksum(&block) {
                self.cells[cell] = Some(block);
            }
        }
        schedule.outputs().iter().all(|&cell| self.cells[cell].is_some())
    }

    fn receive(&mut self, request: &Request, blocks: &Blocks, index: usize) {
        let block = blocks.bytes.slice(index * BLOCK_BYTES..(index + 1) * BLOCK_BYTES);
        let own = request.source == OWN;
        // It may have been skipped before.
        self.faults.retain(|&(cell, _)| cell != request.cell || !own);
        let fault = if blocks.unreadable.binary_search(&index).is_ok() {
            if blocks.truncated { Fault::Truncated } else { Fault::Unreadable }
        } else if checksum(&block) != self.stripe.checksum(request.cell) {
            Fault::Mismatch
        } else {
            self.cells[request.cell] = Some(block);
            return;
        };
        let is_skipped = blocks.skipped.binary_search(&index).is_ok();
        let failed = if is_skipped { &mut self.skipped } else { &mut self.tried };
        failed[request.cell] |= 1 << request.source;
        if own {
            self.faults.push((request.cell, fault));
            let is_blank = fault == Fault::Mismatch && block == *ZERO_BLOCK;
            self.blank.extend(is_blank.then_some(request.cell));
        }
    }
}

/// Runs a schedule whose inputs are all in `cells`, and returns its outputs.
pub fn compute(schedule: &Schedule, cells: &[Option<Bytes>]) -> Vec<(Cell, Bytes)> {
    let outputs = schedule.outputs();
    let mut bytes = vec![0; outputs.len() * BLOCK_BYTES];
    let mut buffers: Vec<Buffer<'_>> =
        cells.iter().map(|cell| cell.as_deref().map_or(Buffer::Absent, Buffer::Input)).collect();
    for (&cell, block) in outputs.iter().zip(bytes.chunks_mut(BLOCK_BYTES)) {
        buffers[cell] = Buffer::Output(block);
    }
    schedule.run(&mut buffers);
    drop(buffers);
    let mut bytes = Bytes::from(bytes);
    outputs.iter().map(|&cell| (cell, bytes.split_to(BLOCK_BYTES))).collect()
}

impl Stripes {
    /// Gets as many of the wanted cells as can be had, reading all disks at once.
    pub fn fetch(&self, loads: &mut [Load], purpose: Purpose) {
        let Some(Stripe { band, index, .. }) = loads.first().map(|load| &load.stripe) else {
            return;
        };
        let mut sources = Sources::new(&self.disks, purpose == Purpose::Answer, band, *index);
        let bulk = loads.len() >= BULK_STRIPES;
        loop {
            let mut requests = Vec::new();
            for (index, load) in loads.iter_mut().enumerate().filter(|(_, load)| !load.finished) {
                for (cell, source) in load.plan(&sources, bulk) {
                    let band = &load.stripe.band;
                    let (disk, block) =
                        (band.disk_of(cell), band.file_block(load.stripe.index, cell));
                    requests.push(Request {
                        disk,
                        source,
                        band: band.id,
                        block,
                        load: index,
                        cell,
                    });
                }
            }
            if requests.is_empty() {
                return;
            }
            requests.sort_unstable();
            requests.dedup();
            self.read_requests(&requests, loads, &mut sources, purpose);
        }
    }

    fn read_requests(
        &self,
        requests: &[Request],
        loads: &mut [Load],
        sources: &mut Sources,
        purpose: Purpose,
    ) {
        let bulk = loads.len() >= BULK_STRIPES;
        let adjoins = |a: &Request, b: &Request| {
            let reach = if bulk { loads[a.load].stripe.band.code.rows() as u64 } else { 1 };
            (a.disk, a.source, a.band) == (b.disk, b.source, b.band)
                && b.block - a.block <= reach
                && (a.block / LONGEST_READ_BLOCKS == b.block / LONGEST_READ_BLOCKS || !bulk)
        };
        let submit = |run: &[Request]| {
            let (first, last) = (run[0], run[run.len() - 1]);
            let source = sources.get(first.disk, first.source).expect("the plan chose it");
            let (file, count) = (FileId::Band(first.band), (last.block - first.block + 1) as usize);
            let insists = run.iter().any(|request| loads[request.load].desperate);
            let manner = Manner { is_uncached: purpose == Purpose::Verify, insists };
            source.drive.read_blocks(file, first.block, count, manner)
        };
        let runs: Vec<_> = requests.chunk_by(adjoins).map(|run| (run, submit(run))).collect();
        for (run, ticket) in runs {
            let Request { disk, source, block: first_block, .. } = run[0];
            let desperate = run.iter().any(|request| loads[request.load].desperate);
            let slot = sources.slot(disk, source);
            let Some(asked) = slot else { continue };
            if asked.last_resort && !desperate {
                continue;
            }
            match ticket.wait_if(desperate || (purpose != Purpose::Answer && source == OWN)) {
                Some(Ok(blocks)) => {
                    for request in run {
                        let index = (request.block - first_block) as usize;
                        loads[request.load].receive(request, &blocks, index);
                    }
                }
                Some(Err(error)) => {
                    self.disks.fail(disk, &asked.drive, Lane::Read, &error);
                    *slot = None;
                }
                None => asked.last_resort = true,
            }
        }
    }
}
