//! Lengths of time as users type them.

/// Reads "90", "1.5h" or "1h 30min" as a number of units, which is what a bare number counts.
pub fn parse(text: &str, unit_seconds: f64) -> Option<f64> {
    let text = text.trim();
    // "5M" could be minutes, months or millions.
    if text.split(|c: char| !c.is_alphabetic()).any(|unit| unit == "M") {
        return None;
    }
    let lower = text.to_lowercase();
    let letters =
        lower.as_bytes().chunk_by(|a, b| a.is_ascii_alphabetic() == b.is_ascii_alphabetic());
    let spelled =
        letters.map(|word| if matches!(word, b"mo" | b"mos" | b"mon") { b"months" } else { word });
    let spelled = String::from_utf8(spelled.flatten().copied().collect()).ok()?;
    let with_units = || humantime::parse_duration(&spelled).ok();
    text.parse().ok().or_else(|| Some(with_units()?.as_secs_f64() / unit_seconds))
}

#[cfg(test)]
mod tests {
    use super::parse;

    #[test]
    fn a_unit_overrules_the_default_one() {
        let seconds = ["90", "90s", "90 S", "1.5m", "1min 30sec", "90000ms", " 90 seconds"];
        assert_eq!(seconds.map(|text| parse(text, 1.0)), [Some(90.0); 7]);
        let hours = ["36", "36h", "1.5d", "1 day 12 hours", "2160min"];
        assert_eq!(hours.map(|text| parse(text, 3600.0)), [Some(36.0); 5]);
        let months = ["6mo", "6 MO", "3mos 3months"].map(|text| parse(text, 1.0));
        assert_eq!(months, [Some(6.0 * 2_630_016.0); 3]);
        let slips = ["", "s", "-1s", "5M", "3 parsecs", "1,5", "99999999999999999999y"];
        assert_eq!(slips.map(|text| parse(text, 1.0)), [None; 7]);
    }
}
