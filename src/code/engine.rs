//! A code ready for use: everything that follows from its equations.

use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;

use super::bits::{Basis, Bits};
use super::cache::ScheduleCache;
use super::definition::{Definition, Shape};
use super::system::System;
use super::{Cell, CodeError, CodeName, Schedule};

/// Past this many codes, those that nobody holds are forgotten.
const CACHED_CODES: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum CellKind {
    Data,
    Parity,
    /// In no equation; never read or written.
    Unused,
}

/// One code on one number of disks.
pub(crate) struct Code {
    name: CodeName,
    pub(super) shape: Shape,
    tolerance: usize,
    kinds: Vec<CellKind>,
    data_cells: Vec<Cell>,
    parity_cells: Vec<Cell>,
    /// By cell, the parity cells that depend on it.
    touched: Vec<Vec<Cell>>,
    encode: Schedule,
    pub(super) system: System,
    decodes: ScheduleCache,
}

impl Code {
    /// The code, shared by the whole process. A grid given one more disk than it needs has
    /// superparity as its last column.
    pub fn get(name: &CodeName, disks: usize) -> Result<Arc<Code>, CodeError> {
        type Codes = HashMap<(CodeName, usize), Arc<Code>>;
        static CODES: LazyLock<Mutex<Codes>> = LazyLock::new(Mutex::default);
        let key = (name.clone(), disks);
        if let Some(code) = CODES.lock().get(&key) {
            return Ok(Arc::clone(code));
        }
        let code = Arc::new(Code::new(name.clone(), &name.define(disks)?));
        let mut codes = CODES.lock();
        if codes.len() >= CACHED_CODES {
            codes.retain(|_, code| Arc::strong_count(code) > 1);
        }
        Ok(Arc::clone(codes.entry(key).or_insert(code)))
    }

    fn new(name: CodeName, definition: &Definition) -> Code {
        let cell_count = definition.shape.cell_count();
        let mut kinds = vec![CellKind::Data; cell_count];
        for recipe in definition.recipes.iter().filter(|recipe| recipe.target < cell_count) {
            kinds[recipe.target] = CellKind::Parity;
        }
        for &cell in &definition.unused {
            kinds[cell] = CellKind::Unused;
        }
        let cells_of = |kind| (0..cell_count).filter(|&cell| kinds[cell] == kind).collect();
        let parity_cells: Vec<Cell> = cells_of(CellKind::Parity);
        let system = System::new(definition);
        Code {
            name,
            shape: definition.shape,
            tolerance: definition.tolerance,
            data_cells: cells_of(CellKind::Data),
            touched: dependent_parity(definition, &parity_cells),
            encode: Schedule::new(definition.recipes.clone(), &parity_cells, &system),
            system,
            decodes: ScheduleCache::default(),
            parity_cells,
            kinds,
        }
    }

    pub fn name(&self) -> &CodeName {
        &self.name
    }

    pub fn columns(&self) -> usize {
        self.shape.columns
    }

    pub fn rows(&self) -> usize {
        self.shape.rows
    }

    /// The number of lost disks that is always survived.
    pub fn tolerance(&self) -> usize {
        self.tolerance
    }

    pub fn kind(&self, cell: Cell) -> CellKind {
        self.kinds[cell]
    }

    /// Ascending.
    pub fn data_cells(&self) -> &[Cell] {
        &self.data_cells
    }

    /// Ascending.
    pub fn parity_cells(&self) -> &[Cell] {
        &self.parity_cells
    }

    pub fn superparity_column(&self) -> Option<usize> {
        match self.name {
            CodeName::Grid(grid) if self.columns() > grid.plain_disks() => Some(grid.plain_disks()),
            _ => None,
        }
    }

    /// For a grid, columns that cannot all be lost without losing data too.
    pub fn metadata_columns(&self) -> Option<Vec<usize>> {
        match self.name {
            CodeName::Grid(grid) => Some(grid.rectangle()),
            _ => None,
        }
    }

    /// The parity cells that change, each by the same delta, when this data cell does. Ascending.
    pub fn touched_parity(&self, data: Cell) -> &[Cell] {
        &self.touched[data]
    }

    /// Computes all parity cells from all data cells.
    pub fn encode(&self) -> &Schedule {
        &self.encode
    }

    /// A schedule that computes `wanted`, a subset of `missing`, from few of the other cells, or
    /// None if they do not determine it. Both lists ascend. A wanted unused cell is zeroed.
    pub fn decode(&self, missing: &[Cell], wanted: &[Cell]) -> Option<Arc<Schedule>> {
        self.decodes.get_or_solve(missing, wanted, || {
            let recipes = self.system.solve(missing, wanted)?;
            Some(Schedule::new(recipes, wanted, &self.system))
        })
    }

    /// Whether all data can be recovered without these columns.
    pub fn survives(&self, lost_columns: &[usize]) -> bool {
        // Data is lost exactly when some change to the lost cells would pass every parity check.
        let mut basis = Basis::default();
        (0..self.columns())
            .filter(|column| lost_columns.contains(column))
            .flat_map(|column| self.failed_checks(column))
            .all(|checks| basis.insert(checks))
    }

    /// For each used cell of a column, the parity cells (by their index in `parity_cells`) that
    /// would disagree with the data if that cell alone were changed.
    pub(super) fn failed_checks(&self, column: usize) -> impl Iterator<Item = Bits> {
        let index = |cell: &Cell| self.parity_cells.partition_point(|parity| parity < cell);
        let length = self.parity_cells.len();
        self.shape.column(column).filter_map(move |cell| match self.kinds[cell] {
            CellKind::Data => Some(Bits::with_ones(length, self.touched[cell].iter().map(index))),
            CellKind::Parity => Some(Bits::with_ones(length, [index(&cell)])),
            CellKind::Unused => None,
        })
    }
}

/// Follows each cell through the recipes. One that reaches a parity cell twice cancels out.
fn dependent_parity(definition: &Definition, parity_cells: &[Cell]) -> Vec<Vec<Cell>> {
    let mut reached = vec![Bits::zero(parity_cells.len()); definition.variable_count];
    for recipe in definition.recipes.iter().rev() {
        let mut onward = reached[recipe.target].clone();
        if let Ok(index) = parity_cells.binary_search(&recipe.target) {
            onward.flip(index);
        }
        for &source in &recipe.sources {
            reached[source].add(&onward);
        }
    }
    reached[..definition.shape.cell_count()]
        .iter()
        .map(|bits| bits.ones().map(|index| parity_cells[index]).collect())
        .collect()
}

impl fmt::Debug for Code {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} on {} disks", self.name, self.columns())
    }
}
