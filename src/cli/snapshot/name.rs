//! A snapshot's name as a shell completes it.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use crate::fs::SNAPSHOT_DIRECTORY;

/// `monday`, for `monday/` and for the path of that directory in the pool at `mountpoint`. Any other
/// path, such as one in another pool, stays as it is, and so names no snapshot.
pub fn bare_name<'a>(typed: &'a str, mountpoint: Option<&Path>) -> &'a str {
    let trimmed = Some(typed.trim_end_matches('/')).filter(|it| !it.is_empty()).unwrap_or(typed);
    let Some((parent, name)) = trimmed.rsplit_once('/') else { return trimmed };
    let identity = |path: &Path| path.metadata().ok().map(|it| (it.dev(), it.ino()));
    let holds_snapshots = |mountpoint: &Path| {
        let Some(root) = identity(mountpoint) else { return false };
        let parent = Path::new(parent);
        match identity(parent).or_else(|| identity(&mountpoint.join(parent))) {
            Some(found) => found == (root.0, SNAPSHOT_DIRECTORY),
            // It appears only with the first snapshot.
            None => {
                parent.ends_with(".snapshots") && parent.parent().and_then(identity) == Some(root)
            }
        }
    };
    if mountpoint.is_some_and(holds_snapshots) { name } else { typed }
}
