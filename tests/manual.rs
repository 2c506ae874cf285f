//! The manual's links lead somewhere, and no user's page sends its reader to the builders'.

use std::fs;
use std::path::{Path, PathBuf};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

fn pages(folder: &str) -> Vec<PathBuf> {
    let entries = fs::read_dir(Path::new(ROOT).join(folder)).unwrap();
    entries.map(|entry| entry.unwrap().path()).filter(|path| path.is_file()).collect()
}

fn links(page: &Path) -> Vec<String> {
    let text = fs::read_to_string(page).unwrap();
    let targets = text.split("](").skip(1).filter_map(|rest| Some(rest.split_once(')')?.0));
    targets.filter(|target| !target.contains("://")).map(str::to_owned).collect()
}

fn anchor(heading: &str) -> String {
    let kept = heading.trim_start_matches(['#', ' ']).chars();
    let kept = kept.filter(|c| c.is_alphanumeric() || " -_".contains(*c));
    kept.collect::<String>().to_lowercase().replace(' ', "-")
}

#[test]
fn every_link_leads_to_a_page_and_its_heading() {
    let all = [pages("docs"), pages("docs/internals"), vec![Path::new(ROOT).join("README.md")]];
    let mut broken = Vec::new();
    for page in all.iter().flatten() {
        for link in links(page) {
            let (file, wanted) = link.split_once('#').unwrap_or((&link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let has_heading = |text: String| {
                let mut headings = text.lines().filter(|line| line.starts_with('#'));
                wanted.is_empty() || headings.any(|heading| anchor(heading) == wanted)
            };
            if !fs::read_to_string(target).is_ok_and(has_heading) {
                broken.push((page, link));
            }
        }
    }
    assert_eq!(broken, []);
}

#[test]
fn no_users_page_depends_on_the_builders() {
    for page in pages("docs") {
        let links = links(&page);
        assert!(!links.iter().any(|link| link.contains("internals/")), "{page:?}: {links:?}");
    }
}
