//! The names of codes, as users type them and as pools store them.

use std::fmt;
use std::str::FromStr;

use super::definition::Definition;
use super::families::cyclic::Vector;
use super::families::grid::Grid;
use super::families::{cauchy, cyclic, dh1, dh2, evenodd, hdp, rdp, star, xcode, xor};
use super::{CodeError, MAX_DISKS};

/// A code by name. With a disk count it fixes the bytes on disk, so its meaning never changes.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum CodeName {
    Xor,
    Evenodd,
    Rdp,
    Dh1,
    Dh2,
    Hdp,
    Xcode,
    Star,
    /// The built-in vector for the disk count.
    Cyclic,
    CyclicVector(Vector),
    Grid(Grid),
    /// With this many parity disks.
    Cauchy(usize),
}

/// The names that take no parameter.
const PLAIN_NAMES: [(&str, CodeName); 9] = [
    ("xor", CodeName::Xor),
    ("evenodd", CodeName::Evenodd),
    ("rdp", CodeName::Rdp),
    ("dh1", CodeName::Dh1),
    ("dh2", CodeName::Dh2),
    ("hdp", CodeName::Hdp),
    ("xcode", CodeName::Xcode),
    ("cyclic", CodeName::Cyclic),
    ("star", CodeName::Star),
];

impl CodeName {
    /// The code used when only the number of lost disks to survive is given.
    pub fn default_for(parity: usize) -> Result<CodeName, CodeError> {
        match parity {
            1 => Ok(CodeName::Xor),
            2 => Ok(CodeName::Evenodd),
            3 => Ok(CodeName::Star),
            _ if cauchy::PARITIES.contains(&parity) => Ok(CodeName::Cauchy(parity)),
            _ => Err(CodeError::UnknownParity(parity)),
        }
    }

    pub fn is_grid(&self) -> bool {
        matches!(self, CodeName::Grid(_))
    }

    /// Every built-in code for this many disks. Of a grid and its transpose, only the wide one.
    pub fn fitting(disks: usize) -> Result<Vec<CodeName>, CodeError> {
        match disks {
            ..2 => return Err(CodeError::TooFewDisks(disks)),
            2..=MAX_DISKS => {}
            _ => return Err(CodeError::TooManyDisks(disks)),
        }
        let plain = PLAIN_NAMES.into_iter().map(|(_, name)| name);
        let names = plain.chain(Grid::all_wide().map(CodeName::Grid));
        let names = names.chain(cauchy::PARITIES.map(CodeName::Cauchy));
        Ok(names.filter(|name| name.fits(disks)).collect())
    }

    fn fits(&self, disks: usize) -> bool {
        disks <= MAX_DISKS
            && match self {
                CodeName::Xor => xor::fits(disks),
                CodeName::Evenodd => evenodd::fits(disks),
                CodeName::Rdp => rdp::fits(disks),
                CodeName::Dh1 => dh1::fits(disks),
                CodeName::Dh2 => dh2::fits(disks),
                CodeName::Hdp => hdp::fits(disks),
                CodeName::Xcode => xcode::fits(disks),
                CodeName::Star => star::fits(disks),
                CodeName::Cyclic => cyclic::built_in(disks).is_some(),
                CodeName::CyclicVector(vector) => vector.disks() == disks,
                CodeName::Grid(grid) => grid.fits(disks),
                CodeName::Cauchy(parity) => cauchy::fits(*parity, disks),
            }
    }

    pub(super) fn define(&self, disks: usize) -> Result<Definition, CodeError> {
        if !self.fits(disks) {
            return Err(self.misfit(disks));
        }
        Ok(match self {
            CodeName::Xor => xor::define(disks),
            CodeName::Evenodd => evenodd::define(disks),
            CodeName::Rdp => rdp::define(disks),
            CodeName::Dh1 => dh1::define(disks),
            CodeName::Dh2 => dh2::define(disks),
            CodeName::Hdp => hdp::define(disks),
            CodeName::Xcode => xcode::define(disks),
            CodeName::Star => star::define(disks),
            CodeName::Cyclic => cyclic::built_in(disks).expect("it fits").define()?,
            CodeName::CyclicVector(vector) => vector.define()?,
            CodeName::Grid(grid) => grid.define(disks),
            CodeName::Cauchy(parity) => cauchy::define(*parity, disks),
        })
    }

    fn misfit(&self, disks: usize) -> CodeError {
        let counts: Vec<usize> = (2..=MAX_DISKS).filter(|&count| self.fits(count)).collect();
        let alternatives = match CodeName::fitting(disks) {
            Ok(names) => {
                let names = names.iter().map(CodeName::to_string).collect();
                format!("with {disks} disks use {}", either(names))
            }
            Err(CodeError::TooFewDisks(_)) => "no code takes fewer than 2".to_owned(),
            Err(error) => return error,
        };
        CodeError::DoesNotFit {
            name: self.to_string(),
            disks,
            counts: describe_counts(&counts),
            alternatives,
        }
    }
}

/// Ascending numbers as "4 to 7, 9 or 10".
fn describe_counts(counts: &[usize]) -> String {
    let runs = counts.chunk_by(|a, b| a + 1 == *b);
    let parts = runs.flat_map(|run| match run {
        [first, _, .., last] => vec![format!("{first} to {last}")],
        short => short.iter().map(usize::to_string).collect(),
    });
    either(parts.collect())
}

fn either(mut choices: Vec<String>) -> String {
    let last = choices.pop().unwrap_or_default();
    if choices.is_empty() {
        return last;
    }
    format!("{} or {last}", choices.join(", "))
}

impl FromStr for CodeName {
    type Err = CodeError;

    /// Takes the papers' spellings too, such as "EVENODD", "X-Code", "STAR code" and "grid:2×2".
    fn from_str(text: &str) -> Result<CodeName, CodeError> {
        let lower = text.trim().to_lowercase();
        if let Some(vector) = lower.strip_prefix("cyclic:") {
            return vector.parse().map(CodeName::CyclicVector);
        }
        // The text may come from a damaged disk, so only its start goes into a message.
        let excerpt = || text.chars().take(40).collect();
        if let Some(size) = lower.strip_prefix("grid") {
            let size = size.trim_start_matches([':', '-', ' ']).replace('×', "x");
            let size: Vec<&str> = size.split('x').map(str::trim).collect();
            let grid = Grid::parse(&size.join("x"));
            return grid.map(CodeName::Grid).ok_or_else(|| CodeError::MalformedGrid(excerpt()));
        }
        if let Some(parity) = lower.strip_prefix("cauchy") {
            let parity = parity.trim_start_matches([':', '-', ' ']).parse().ok();
            let parity = parity.filter(|parity| cauchy::PARITIES.contains(parity));
            return parity
                .map(CodeName::Cauchy)
                .ok_or_else(|| CodeError::MalformedCauchy(excerpt()));
        }
        let joined = lower.replace(['-', '_', ' '], "");
        let is_meant = |word: &str| matches!(joined.strip_prefix(word), Some("" | "code"));
        let known = PLAIN_NAMES.into_iter().find(|(word, _)| is_meant(word));
        known.map(|(_, name)| name).ok_or_else(|| CodeError::UnknownName(excerpt()))
    }
}

impl fmt::Display for CodeName {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            CodeName::CyclicVector(vector) => formatter.pad(&format!("cyclic:{vector}")),
            CodeName::Grid(grid) => formatter.pad(&format!("grid:{grid}")),
            CodeName::Cauchy(parity) => formatter.pad(&format!("cauchy:{parity}")),
            plain => {
                let known = PLAIN_NAMES.into_iter().find(|(_, name)| name == plain);
                formatter.pad(known.expect("every plain name is listed").0)
            }
        }
    }
}
