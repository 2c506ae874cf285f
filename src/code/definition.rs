//! The form in which a code is written down: a grid of cells and XOR equations over them.

use super::Cell;

/// A cell or, numbered after the cells, a sum that is used in equations but never stored.
pub(super) type Variable = usize;

/// One variable as the sum of others.
#[derive(Clone, Debug)]
pub(super) struct Recipe {
    pub target: Variable,
    pub sources: Vec<Variable>,
}

/// Numbers the cells of a stripe.
#[derive(Clone, Copy, Debug)]
pub(super) struct Shape {
    pub rows: usize,
    pub columns: usize,
}

impl Shape {
    pub fn at(self, row: usize, column: usize) -> Cell {
        debug_assert!(row < self.rows && column < self.columns);
        column * self.rows + row
    }

    pub fn cell_count(self) -> usize {
        self.rows * self.columns
    }

    pub fn column(self, column: usize) -> std::ops::Range<Cell> {
        column * self.rows..(column + 1) * self.rows
    }
}

/// A code. Every cell that is neither parity nor unused holds data.
#[derive(Debug)]
pub(super) struct Definition {
    pub shape: Shape,
    /// Lost disks that are always survived.
    pub tolerance: usize,
    /// Parity cells and adjusters, each defined before it is used.
    pub recipes: Vec<Recipe>,
    /// Sums that the recipes imply to be zero. The solver is complete without them, but they
    /// lead it to the short decoding chains of the papers.
    pub identities: Vec<Vec<Variable>>,
    pub unused: Vec<Cell>,
    pub variable_count: usize,
    /// There are at most 64 parity cells, and each data cell is in many of them.
    pub is_dense: bool,
}

impl Definition {
    pub fn new(shape: Shape, tolerance: usize) -> Definition {
        Definition {
            shape,
            tolerance,
            recipes: Vec::new(),
            identities: Vec::new(),
            unused: Vec::new(),
            variable_count: shape.cell_count(),
            is_dense: false,
        }
    }

    /// Makes `target` the sum of `sources`.
    pub fn parity(&mut self, target: Cell, sources: impl IntoIterator<Item = Variable>) {
        let sources = sources.into_iter().collect();
        self.recipes.push(Recipe { target, sources });
    }

    /// Names a sum that several parity cells share.
    pub fn adjuster(&mut self, sources: impl IntoIterator<Item = Variable>) -> Variable {
        let adjuster = self.variable_count;
        self.variable_count += 1;
        self.parity(adjuster, sources);
        adjuster
    }

    /// Notes that `terms` sum to zero.
    pub fn identity(&mut self, terms: impl IntoIterator<Item = Variable>) {
        self.identities.push(terms.into_iter().collect());
    }
}
