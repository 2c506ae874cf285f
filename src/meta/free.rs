//! Choosing pages for new nodes.

use std::collections::BTreeMap;

use crate::error::{Error, Result};
use crate::runs::Runs;

/// The pages that one checkpoint may write.
pub struct FreePages {
    /// Those within the file that the old tree does not use.
    pub runs: Runs,
    pub page_count: u32,
    /// Needing a longer file than this is `NoSpace`.
    most_pages: u32,
    /// A node is kept in one piece only where it then ends by this page.
    end_page: u64,
    /// How long the file is already, if its unused end may be taken while there are holes.
    pub allocated_pages: u64,
    /// For each count of pages, where the last search for so many ended. Runs only get shorter.
    searched: BTreeMap<u64, u64>,
}

impl FreePages {
    pub fn new(runs: Runs, page_count: u32, most_pages: u32, end_page: u64) -> FreePages {
        FreePages {
            runs,
            page_count,
            most_pages,
            end_page,
            allocated_pages: 0,
            searched: BTreeMap::new(),
        }
    }

    /// The lowest pages in a row, or else the lowest. The file grows only once none is free.
    pub fn take(&mut self, count: u64) -> Result<Vec<u32>> {
        let from = self.searched.entry(count).or_default();
        let run = self.runs.within(*from..self.end_page).find(|run| run.end - run.start >= count);
        *from = run.as_ref().map_or(self.end_page, |run| run.start);
        let Some(run) = run.map(|run| run.start..run.start + count) else {
            let end = u64::from(self.page_count) + count;
            if end <= self.allocated_pages.min(self.end_page).min(self.most_pages.into()) {
                let start = std::mem::replace(&mut self.page_count, end as u32);
                return Ok((start..self.page_count).collect());
            }
            return (0..count).map(|_| self.take_lowest()).collect();
        };
        self.runs.remove(run.clone());
        run.map(|page| {
            u32::try_from(page)
                .map_err(|_| Error::inconsistent("a free page lies outside the index"))
        })
        .collect()
    }

    fn take_lowest(&mut self) -> Result<u32> {
        match self.runs.pop_first() {
            Some(page) => u32::try_from(page)
                .map_err(|_| Error::inconsistent("a free page lies outside the index")),
            None if self.page_count >= self.most_pages => Err(Error::NoSpace),
            None => {
                self.page_count += 1;
                Ok(self.page_count - 1)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_holes(end_page: u64) -> FreePages {
        FreePages::new(Runs::from(vec![0..1, 2..4, 6..10]), 11, 12, end_page)
    }

    #[test]
    fn a_node_is_in_one_piece_unless_the_file_would_grow_for_that() {
        let mut free = with_holes(u64::MAX);
        assert_eq!(free.take(3), Ok(vec![6, 7, 8]));
        assert_eq!((free.take(3), free.page_count), (Ok(vec![0, 2, 3]), 11));
        assert_eq!(free.take(2), Ok(vec![9, 11]));
        assert_eq!(free.take(1), Err(Error::NoSpace));
    }

    #[test]
    fn a_node_takes_the_allocated_end_of_the_file_rather_than_pieces() {
        let mut free = FreePages::new(Runs::from(vec![0..1, 2..4]), 5, 20, u64::MAX);
        free.allocated_pages = 10;
        assert_eq!(free.take(3), Ok(vec![5, 6, 7]));
        assert_eq!(free.take(3), Ok(vec![0, 2, 3]));
    }

    #[test]
    fn a_node_is_in_pieces_rather_than_past_the_end_that_is_wanted() {
        assert_eq!(with_holes(8).take(3), Ok(vec![0, 2, 3]));
    }
}
