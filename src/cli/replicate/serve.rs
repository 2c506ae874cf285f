//! The far end of a pull: `twillfs send` with no snapshot named. It answers only what a source is
//! asked, so that it can be all that an ssh key may run.

use std::io::{self, BufRead, BufWriter, ErrorKind, Write};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::{Context, Result, anyhow, bail};
use parking_lot::Mutex;

use super::source::{MOST_PIECE_BYTES, Source};
use crate::control::transfer::{Answer, Tracking, TransferRequest, with_heartbeat};

const PIECE_BYTES: usize = 256 << 10;
const ONLY_SENDS: &str =
    "this is `twillfs send`, which only serves `twillfs replicate HOST:SOURCE MNT`";

/// Puts each write after a line that gives its length.
struct Pieces<'a, W>(&'a Mutex<W>);

impl<W: Write> Write for Pieces<'_, W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let (mut output, piece) =
            (self.0.lock(), &bytes[..bytes.len().min(MOST_PIECE_BYTES as usize)]);
        Answer::Piece(piece.len() as u64).write(&mut *output)?;
        output.write_all(piece).map(|()| piece.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.lock().flush()
    }
}

/// Answers requests until there are no more. Returns whether there was any.
pub fn serve(
    source: &mut dyn Source,
    mut input: impl BufRead,
    output: impl Write + Send,
) -> Result<bool> {
    let (output, is_busy) = (Mutex::new(output), AtomicBool::new(false));
    let beat = || {
        if let Some(mut output) = output.try_lock().filter(|_| is_busy.load(Relaxed)) {
            // The answer will meet the same failure.
            let _ = Answer::Busy.write(&mut *output);
        }
    };
    with_heartbeat(beat, || {
        for has_heard in (0u64..).map(|count| count > 0) {
            let request = match TransferRequest::read(&mut input) {
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Ok(has_heard),
                request => request.map_err(|_| anyhow!(ONLY_SENDS)),
            };
            let is_understood = request.is_ok();
            is_busy.store(true, Relaxed);
            let mut pieces = BufWriter::with_capacity(PIECE_BYTES, Pieces(&output));
            let answered = request.and_then(permit).and_then(|it| source.ask_into(it, &mut pieces));
            let answer = answered.unwrap_or_else(|error| Ok(Answer::Failed(format!("{error:#}"))));
            is_busy.store(false, Relaxed);
            (pieces.flush().and(answer).and_then(|answer| answer.write(&mut *output.lock())))
                .context("the replica has left")?;
            if !is_understood {
                break;
            }
        }
        bail!(ONLY_SENDS)
    })?
}

fn permit(request: TransferRequest) -> Result<TransferRequest> {
    use TransferRequest::*;
    match request {
        // An alias could name another replica's anchors.
        Track(news) => Ok(Track(Tracking { alias: None, ..news })),
        List | Identify | Measure(_) | Send(_) | Read(_) => Ok(request),
        Forget(_) | Receive(_) | Abandon | Anchor { .. } => bail!(ONLY_SENDS),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::control::transfer::HEARTBEAT;

    /// Notes what it is asked, and is slow to list.
    struct Recorder(Vec<TransferRequest>);

    impl Source for Recorder {
        fn ask_into(
            &mut self,
            request: TransferRequest,
            _: &mut dyn Write,
        ) -> Result<io::Result<Answer>> {
            if matches!(request, TransferRequest::List) {
                std::thread::sleep(HEARTBEAT * 3 / 2);
            }
            self.0.push(request);
            Ok(Ok(Answer::Done))
        }
    }

    #[test]
    fn only_a_sources_requests_reach_the_daemon() {
        let requests = r#""Abandon"
            {"Forget": "other"}
            {"Receive": {"rolls_back": true, "lock": null, "is_resumable": false}}
            {"Anchor": {"destination": 1, "sent": null, "sending": 1}}
            {"Track": {"pool": "1", "name": "a", "alias": 7, "is_up_to_date": false}}
            "List"
            nonsense
            "List"
        "#;
        let (mut source, mut output) = (Recorder(Vec::new()), Vec::new());
        assert!(serve(&mut source, requests.as_bytes(), &mut output).is_err());
        use TransferRequest::{List, Track};
        assert!(matches!(source.0[..], [Track(Tracking { alias: None, .. }), List]));
        let output = String::from_utf8(output).unwrap();
        assert!(output.matches("failed").count() == 5 && output.contains("busy"), "{output}");
    }
}
