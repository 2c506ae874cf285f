//! Counts what is written, and holds it to a rate.

use std::io::{self, Write};
use std::time::{Duration, Instant};

use indicatif::ProgressBar;

/// No more than so long's worth goes at once, also after a pause.
const BURST: Duration = Duration::from_millis(100);

pub struct Meter<'a, W> {
    output: W,
    bytes_per_second: Option<u64>,
    /// When all that was written so far is within the rate.
    due: Instant,
    bar: &'a ProgressBar,
}

impl<'a, W> Meter<'a, W> {
    pub fn new(output: W, bytes_per_second: Option<u64>, bar: &'a ProgressBar) -> Meter<'a, W> {
        Meter { output, bytes_per_second, due: Instant::now(), bar }
    }
}

impl<W: Write> Write for Meter<'_, W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let rate = self.bytes_per_second.map_or(f64::INFINITY, |rate| rate as f64);
        let most = ((rate * BURST.as_secs_f64()) as usize).max(1);
        let written = self.output.write(&bytes[..bytes.len().min(most)])?;
        self.bar.inc(written as u64);
        let now = Instant::now();
        self.due = self.due.max(now.checked_sub(BURST).unwrap_or(now))
            + Duration::from_secs_f64(written as f64 / rate);
        std::thread::sleep(self.due.saturating_duration_since(now));
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.output.flush()
    }
}
