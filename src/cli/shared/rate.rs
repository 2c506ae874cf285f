//! Rates as users type them.

use parse_size::Config;

/// Bytes a second, in binary units. `Mb`, `Mbit` and `Mbps` are bits, in the decimal units of links.
pub fn parse(text: &str) -> Result<u64, &'static str> {
    let typed = text.trim();
    let text = typed.to_ascii_lowercase();
    let size = ["/s", "/sec", "/second", "ps"].iter().find_map(|per| text.strip_suffix(per));
    let size = size.unwrap_or(&text);
    // Where all is in lower case, as in 50mb/s, the case of the b says nothing.
    let (unit, is_per_second) = (&typed[..size.len()], text.ends_with("ps"));
    let has_small_b = unit.ends_with('b') && (is_per_second || unit != size);
    let bits = ["bit", "bits"].iter().find_map(|bit| size.strip_suffix(bit));
    let rate = match bits.or_else(|| has_small_b.then(|| &size[..size.len() - 1])) {
        Some(bits) => Config::new().with_decimal().parse_size(bits.trim_end()).map(|bits| bits / 8),
        None => Config::new().with_binary().parse_size(size),
    };
    rate.ok()
        .filter(|&rate| rate > 0)
        .ok_or("give bytes a second, such as 500K or 50M, or bits, such as 8Mbit/s")
}

#[cfg(test)]
mod tests {
    use super::parse;

    #[test]
    fn a_small_b_means_bits() {
        for bits in
            ["8Mb/s", "8Mbit/s", "8 mbit", "8MBit/sec", "8Mbps", "8mbps", "8000Kb", "8 Mbits/s"]
        {
            assert_eq!(parse(bits), Ok(1_000_000), "{bits}");
        }
        for bytes in
            ["8M", "8MB/s", "8 MiB/second", "8mb/s", "8MBps", "8388608", "8Mi", "64Mibit/s"]
        {
            assert_eq!(parse(bytes), Ok(8 << 20), "{bytes}");
        }
        for slip in ["", "fast", "0", "7bit", "bit", "-1M", "8Mb/h", "é"] {
            assert!(parse(slip).is_err(), "{slip}");
        }
    }

    #[test]
    fn rates_take_binary_units() {
        let rates = ["4096", "500k", "50M", "50MiB/s", "1.5G"].map(|text| parse(text).unwrap());
        assert_eq!(rates, [4096, 500 << 10, 50 << 20, 50 << 20, 3 << 29]);
        assert_eq!(["50 MB/S", "50m/sec"].map(parse), [Ok(50 << 20); 2]);
        assert!(["", "0", "-1", "fast", "99999999E"].iter().all(|text| parse(text).is_err()));
    }
}
