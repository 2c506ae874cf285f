//! What the running kernel does right, where it has no way to say so but its version.

type Version = [u32; 3];

/// Whether `sync` and `syncfs` on a `fuseblk` mount reach the daemon.
pub fn passes_on_syncfs() -> bool {
    running() >= [6, 18, 0]
}

/// Whether the kernel itself checks the right to change inode flags.
pub fn checks_inode_flags() -> bool {
    running() >= [5, 13, 0]
}

/// Whether an eviction waits for a page that is being written back.
pub fn tracks_write_backs() -> bool {
    running() >= [6, 16, 0]
}

fn running() -> Version {
    parse(&rustix::system::uname().release().to_string_lossy())
}

fn parse(release: &str) -> Version {
    let numbers = release.split(|c: char| c != '.' && !c.is_ascii_digit()).next();
    let mut numbers = numbers.unwrap_or_default().split('.');
    [(); 3].map(|()| numbers.next().and_then(|number| number.parse().ok()).unwrap_or(0))
}

#[cfg(test)]
mod tests {
    #[test]
    fn releases_are_read_up_to_their_suffix() {
        let versions = ["6.18.7+deb14-amd64", "7.0-rc3", "6.1.0-37", "odd"].map(super::parse);
        assert_eq!(versions, [[6, 18, 7], [7, 0, 0], [6, 1, 0], [0, 0, 0]]);
    }
}
