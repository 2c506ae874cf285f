//! What a scrub has found so far, and which disks it cannot speak for.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::disk::{DiskId, Drive, MetadataCopy};
use crate::pool::Pool;
use crate::repair::Outcome;

const UNCHECKED: &str = "these disks went unchecked:";

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(from = "Stored", into = "Stored")]
pub struct Findings {
    pub checked_bytes: u64,
    pub repaired_blocks: u64,
    pub lost_blocks: u64,
    unchecked_paths: BTreeSet<String>,
}

/// An older release that resumes the scrub reports the text as the reason why it failed.
#[derive(Serialize, Deserialize)]
struct Stored(u64, u64, u64, Option<String>);

/// The disks that a step will read whole, unless they leave.
pub struct Readable(BTreeMap<DiskId, Arc<Drive>>);

impl Readable {
    pub fn now(pool: &Pool) -> Readable {
        let (disks, impaired) = (pool.disks(), pool.volume().impaired());
        let current = disks.select(|member, _| !matches!(member.metadata, MetadataCopy::Behind(_)));
        let whole = current.difference(&impaired);
        Readable(whole.filter_map(|&id| Some((id, disks.drive(id)?))).collect())
    }
}

impl Findings {
    /// What a scrub that starts over must still report.
    pub fn only_repairs(&self) -> Findings {
        Findings { repaired_blocks: self.repaired_blocks, ..Findings::default() }
    }

    /// Ends a step. A disk that left and returned meanwhile has another drive.
    pub fn note_unchecked(&mut self, pool: &Pool, Readable(before): Readable) {
        let disks = pool.disks();
        for id in disks.select(|_, _| true) {
            let drives = before.get(&id).zip(disks.drive(id));
            if !drives.is_some_and(|(then, now)| Arc::ptr_eq(then, &now)) {
                self.unchecked_paths.insert(disks.paths(&BTreeSet::from([id])));
            }
        }
    }

    pub fn outcome(&self) -> Outcome {
        Outcome {
            checked_bytes: self.checked_bytes,
            repaired_blocks: self.repaired_blocks,
            lost_blocks: self.lost_blocks,
            unchecked_disks: self.unchecked_paths.iter().cloned().collect(),
            failure: None,
        }
    }
}

impl From<Stored> for Findings {
    fn from(Stored(checked_bytes, repaired_blocks, lost_blocks, text): Stored) -> Findings {
        let paths = text.iter().flat_map(|text| text.lines().skip(1)).map(str::to_owned);
        Findings { checked_bytes, repaired_blocks, lost_blocks, unchecked_paths: paths.collect() }
    }
}

impl From<Findings> for Stored {
    fn from(findings: Findings) -> Stored {
        let paths = Vec::from_iter(findings.unchecked_paths);
        let text = (!paths.is_empty()).then(|| format!("{UNCHECKED}\n{}", paths.join("\n")));
        Stored(findings.checked_bytes, findings.repaired_blocks, findings.lost_blocks, text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec;

    #[test]
    fn findings_are_stored_as_documented() {
        let mut findings: Findings = codec::decode(&[1, 2, 3, 0]).unwrap();
        assert_eq!(codec::encode(&findings), [1, 2, 3, 0][..]);
        findings.unchecked_paths.extend(["/a".into(), "/b".into()]);
        let stored = codec::encode(&findings);
        assert_eq!(stored, b"\x01\x02\x03\x01\x21these disks went unchecked:\n/a\n/b"[..]);
        let outcome = codec::decode::<Findings>(&stored).unwrap().outcome();
        assert_eq!(outcome.unchecked_disks, ["/a", "/b"]);
    }
}
