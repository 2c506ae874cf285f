//! Default names, which are dates. `prune` takes only the snapshots that have one.

use std::time::{Duration, UNIX_EPOCH};

use super::Label;

/// As in 2026-12-20T03-22-50Z: it sorts, and Windows can have it as a file's name.
pub fn name_of_time(since_1970: Duration) -> String {
    humantime::format_rfc3339_seconds(UNIX_EPOCH + since_1970).to_string().replace(':', "-")
}

/// None unless it is exactly a default name.
pub fn time_in_name(name: &str) -> Option<Duration> {
    let (date, time) = name.split_once('T')?;
    let time = humantime::parse_rfc3339(&format!("{date}T{}", time.replace('-', ":"))).ok()?;
    time.duration_since(UNIX_EPOCH).ok().filter(|&time| name_of_time(time) == name)
}

impl Label {
    /// The time in a default name. A receiver that had the name already has added part of the
    /// guid, which tells that suffix from one that a person chose.
    pub fn date(&self) -> Option<Duration> {
        let suffix = format!("-{:08x}", u128::from_be_bytes(self.guid) >> 96);
        time_in_name(self.name.trim_end_matches(&suffix))
    }

    pub fn is_dated(&self) -> bool {
        self.date().is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_exact_default_form_has_a_time() {
        let time = Duration::from_secs(1_709_251_199);
        assert_eq!(name_of_time(time + Duration::from_millis(999)), "2024-02-29T23-59-59Z");
        assert_eq!(time_in_name("2024-02-29T23-59-59Z"), Some(time));
        let others = "2024-02-29T23:59:59Z 2023-02-29T23-59-59Z 2024-02-29T23-59-60Z 2024-02-29 \
                      2024-02-29T23-59-59Z-keep 2024-02-29T23-59-59.5Z 2024-02-29T23-59-59 T \
                      1969-01-01T00-00-00Z Tuesday éééé-éé-ééTéé-éé-ééZ";
        others.split(' ').for_each(|name| assert_eq!(time_in_name(name), None, "{name}"));
    }

    #[test]
    fn only_a_suffix_from_the_guid_leaves_a_name_dated() {
        let is_dated = |suffix: &str| {
            let name = format!("2024-02-29T23-59-59Z{suffix}");
            Label { name, guid: [0x0a; 16], taken: Duration::ZERO, locked_until: None }.is_dated()
        };
        assert_eq!(["", "-0a0a0a0a", "-0a0a0a0a-0a0a0a0a"].map(is_dated), [true; 3]);
        assert_eq!(["-deadbeef", "-0a0a0a0a-keep", "-0a0a"].map(is_dated), [false; 3]);
    }
}
