//! `status` with no pool named: every mounted one.

use anyhow::Result;
use serde_json::Value;

use super::{Args, View, json, prometheus, text};
use crate::cli::shared::output::{complain, say};
use crate::cli::{EXIT_DATA_UNAVAILABLE, EXIT_FAILURE};
use crate::fuse;
use crate::pool::Unlock;
use crate::text::plain;

pub fn run(args: &Args) -> Result<u8> {
    let (mut views, mut silent, mut codes) = (Vec::new(), Vec::new(), Vec::new());
    for mountpoint in fuse::mountpoints() {
        let view = View::of(std::slice::from_ref(&mountpoint), Unlock::Never);
        codes.push(view.as_ref().map_or(EXIT_FAILURE, View::exit_code));
        match view {
            Ok(view) => views.push(view),
            Err(error) => {
                complain(format!("{}: {error:#}", plain(&mountpoint)));
                silent.push(plain(&mountpoint));
            }
        }
    }
    if codes.is_empty() {
        complain("no pool is mounted; to see one that is not, give its directories");
    }
    if args.json {
        say(format!("{:#}", views.iter().map(json::render).collect::<Value>()))?;
    } else if args.prometheus && !codes.is_empty() {
        say(prometheus::render(&views, &silent))?;
    } else if !views.is_empty() {
        say(views.iter().map(text::render).collect::<Vec<_>>().join("\n\n\n"))?;
    }
    Ok(worst(&codes))
}

/// A pool that does not answer must not hide one that has lost data. No pool is not good news.
fn worst(codes: &[u8]) -> u8 {
    let worst = codes.iter().max_by_key(|&&code| (code == EXIT_DATA_UNAVAILABLE, code));
    worst.copied().unwrap_or(EXIT_FAILURE)
}

#[cfg(test)]
mod tests {
    #[test]
    fn lost_data_outranks_no_answer_which_outranks_a_lost_disk() {
        let codes: [&[u8]; 5] = [&[], &[0, 0], &[1, 0], &[1, 3, 0], &[3, 2, 1]];
        assert_eq!(codes.map(super::worst), [3, 0, 1, 3, 2]);
    }
}
