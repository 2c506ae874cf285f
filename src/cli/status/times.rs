//! Moments as `status` shows them. Each counts from 1970.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::cli::shared::output::count;
use crate::text::utc;

/// 0 for a moment that is yet to come.
pub fn age_seconds(moment: Duration) -> u64 {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    now.saturating_sub(moment).as_secs()
}

/// "3 days ago (2026-01-31T04:00:00Z)".
pub fn ago(moment: Duration) -> String {
    format!("{} ago ({})", span(age_seconds(moment)), utc(moment))
}

fn span(seconds: u64) -> String {
    let units = [(86_400, "day"), (3600, "hour"), (60, "minute")];
    let (length, unit) = units.into_iter().find(|it| seconds >= 2 * it.0).unwrap_or((1, "second"));
    count(seconds / length, unit)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_moment_can_be_shown() {
        let spans = [1, 119, 120, 7200, 172_799, 172_800].map(span);
        assert_eq!(
            spans,
            ["1 second", "119 seconds", "2 minutes", "2 hours", "47 hours", "2 days"]
        );
        assert_eq!(ago(Duration::MAX), "0 seconds ago (9999-12-31T23:59:59Z)");
    }
}
