//! A list of sums in the form that runs fastest, and the checks on the buffers that it is given.

use std::cell::RefCell;

use super::Kernel;
use super::staged::Staged;
use super::tiled::Tiled;
use crate::code::{Buffer, Cell};

#[derive(Debug)]
pub(in crate::code) enum Program {
    Tiled(Tiled),
    Staged(Staged),
}

thread_local! {
    /// Kept by each thread, so that a run allocates nothing.
    static STARTS: RefCell<Vec<*mut u8>> = RefCell::default();
}

impl Program {
    pub fn size_bytes(&self) -> usize {
        match self {
            Program::Tiled(tiled) => tiled.size_bytes(),
            Program::Staged(staged) => staged.size_bytes(),
        }
    }

    /// `inputs` and `outputs` are those that it was made for.
    pub fn run(&self, kernel: Kernel, inputs: &[Cell], outputs: &[Cell], cells: &mut [Buffer<'_>]) {
        let mut common_length = None;
        STARTS.with_borrow_mut(|starts| {
            starts.clear();
            for (index, &cell) in inputs.iter().chain(outputs).enumerate() {
                let (start, length) = match &mut cells[cell] {
                    Buffer::Output(bytes) => (bytes.as_mut_ptr(), bytes.len()),
                    Buffer::Input(bytes) if index < inputs.len() => {
                        (bytes.as_ptr().cast_mut(), bytes.len())
                    }
                    _ => panic!("cell {cell} lacks the buffer that its schedule needs"),
                };
                assert_eq!(length, *common_length.get_or_insert(length), "length of cell {cell}");
                starts.push(start);
            }
            let length_bytes = common_length.unwrap_or(0);
            // SAFETY: each start is that of a different borrowed buffer of the common length, and
            // those of the outputs are borrowed mutably.
            unsafe {
                match self {
                    Program::Tiled(tiled) => tiled.run(kernel, starts, length_bytes),
                    Program::Staged(staged) => staged.run(kernel, starts, length_bytes),
                }
            }
        });
    }
}
