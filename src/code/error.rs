//! Why a code cannot be had, in words for the person who asked for it.

use super::MAX_DISKS;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum CodeError {
    #[error(
        "there is no code named {0:?}; choose xor, evenodd, rdp, dh1, dh2, hdp, xcode, star, \
         cyclic, cyclic:VECTOR, grid:RxC or cauchy:T"
    )]
    UnknownName(String),
    #[error("no code survives any {0} lost disks; choose a parity from 1 to 6")]
    UnknownParity(usize),
    #[error("a pool needs at least 2 disks, not {0}")]
    TooFewDisks(usize),
    #[error("{0} disks are too many; the limit is {MAX_DISKS}")]
    TooManyDisks(usize),
    #[error("{name} does not fit {disks} disks: it takes {counts} disks; {alternatives}")]
    DoesNotFit { name: String, disks: usize, counts: String, alternatives: String },
    #[error(
        "{0:?} is not a grid; write grid:RxC, such as grid:3x3, with R and C at least 2 and \
         RC+R+C at most {MAX_DISKS}"
    )]
    MalformedGrid(String),
    #[error(
        "{0:?} is not a Cauchy code; write cauchy:4, cauchy:5 or cauchy:6, or use --parity to \
         survive fewer lost disks"
    )]
    MalformedCauchy(String),
    #[error(
        "the cyclic vector {0}; it needs a symbol for each of 4 to {MAX_DISKS} disks: one p, \
         each number from 1 up twice, and 0 elsewhere, as in cyclic:p,1,0,1,2,2"
    )]
    MalformedVector(&'static str),
    #[error(
        "this cyclic vector would lose data if disks {first} and {second} (counting from 0) \
         were both lost; choose another, or plain cyclic for a checked one"
    )]
    FatalPair { first: usize, second: usize },
}
