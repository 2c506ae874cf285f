//! Derives recipes for missing cells from a code's equations.
//!
//! It first peels: an equation with one unknown gives that unknown, which may leave another
//! equation with one. These are the decoding chains of the papers. Only where that stalls does it
//! eliminate, and then just far enough for peeling to go on.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::Cell;
use super::bits::Bits;
use super::definition::{Recipe, Variable};
use super::mixing::share_reads;
use super::system::System;

impl System {
    /// Recipes, in a workable order, that include one for each wanted cell.
    pub fn solve(&self, missing: &[Cell], wanted: &[Cell]) -> Option<Vec<Recipe>> {
        let cell_count = self.shape.cell_count();
        assert!(
            missing.is_sorted_by(|a, b| a < b)
                && missing.last().is_none_or(|&cell| cell < cell_count)
                && wanted.is_sorted_by(|a, b| a < b)
                && wanted.iter().all(|cell| missing.binary_search(cell).is_ok()),
            "wanted cells must be among the missing ones, and both must ascend"
        );
        let mut solver = Solver::new(self, missing);
        solver.peel();
        if solver.knows(wanted) {
            let shared = share_reads(self, missing, wanted, &solver.peeled_from);
            return Some(shared.unwrap_or(solver.recipes));
        }
        solver.eliminate(wanted)?;
        Some(solver.recipes)
    }
}

struct Solver<'a> {
    system: &'a System,
    /// The system's equations; elimination shortens them.
    equations: Vec<Vec<Variable>>,
    unknown_counts: Vec<usize>,
    /// By variable, an estimate of the cells read to obtain it; None while it is unknown.
    costs: Vec<Option<usize>>,
    /// Equations with one unknown, cheapest first.
    ready: BinaryHeap<Reverse<(usize, usize)>>,
    /// By variable, the equation that gave it.
    peeled_from: Vec<Option<usize>>,
    recipes: Vec<Recipe>,
}

/// A variable that elimination determined, as a sum of syndromes.
struct Candidate {
    variable: Variable,
    syndromes: Bits,
    /// The candidate, already computed, whose syndromes differ least from these.
    base: Option<usize>,
    term_count: usize,
}

impl<'a> Solver<'a> {
    fn new(system: &'a System, missing: &[Cell]) -> Solver<'a> {
        let variable_count = system.appearances.len();
        let mut solver = Solver {
            system,
            equations: system.equations.clone(),
            unknown_counts: vec![0; system.equations.len()],
            costs: vec![Some(1); variable_count],
            ready: BinaryHeap::new(),
            peeled_from: vec![None; variable_count],
            recipes: Vec::new(),
        };
        let adjusters = system.shape.cell_count()..variable_count;
        for unknown in missing.iter().copied().chain(adjusters) {
            solver.costs[unknown] = None;
            for &equation in &system.appearances[unknown] {
                solver.unknown_counts[equation] += 1;
            }
        }
        (0..system.equations.len()).for_each(|equation| solver.offer(equation));
        solver
    }

    fn knows(&self, variables: &[Variable]) -> bool {
        variables.iter().all(|&variable| self.costs[variable].is_some())
    }

    fn cost_of(&self, terms: &[Variable]) -> usize {
        terms.iter().filter_map(|&term| self.costs[term]).fold(0, usize::saturating_add)
    }

    fn offer(&mut self, equation: usize) {
        if self.unknown_counts[equation] == 1 {
            self.ready.push(Reverse((self.cost_of(&self.equations[equation]), equation)));
        }
    }

    fn learn(&mut self, target: Variable, sources: Vec<Variable>) {
        self.costs[target] = Some(self.cost_of(&sources));
        self.recipes.push(Recipe { target, sources });
        for &equation in self.system.appearances.get(target).into_iter().flatten() {
            self.unknown_counts[equation] -= 1;
            self.offer(equation);
        }
    }

    /// The known and the unknown terms of an equation.
    fn split(&self, equation: usize) -> (Vec<Variable>, Vec<Variable>) {
        self.equations[equation].iter().partition(|&&term| self.costs[term].is_some())
    }

    fn peel(&mut self) {
        while let Some(Reverse((_, equation))) = self.ready.pop() {
            let (known, unknown) = self.split(equation);
            if let [target] = unknown[..] {
                self.peeled_from[target] = Some(equation);
                self.learn(target, known);
            }
        }
    }

    /// Finishes a stalled solve, or returns None if a wanted cell is not determined.
    fn eliminate(&mut self, wanted: &[Cell]) -> Option<()> {
        // Sum each open equation's known terms once, into a new variable: its syndrome.
        let first_syndrome = self.costs.len();
        let mut open = Vec::new();
        for equation in 0..self.equations.len() {
            if self.unknown_counts[equation] > 0 {
                let (known, unknown) = self.split(equation);
                let syndrome = self.costs.len();
                self.costs.push(None);
                self.learn(syndrome, known);
                self.equations[equation] = [&unknown[..], &[syndrome]].concat();
                open.push(unknown);
            }
        }
        let mut candidates = determined_variables(&open);
        let mut waiting: Vec<usize> = (0..candidates.len()).collect();
        while !self.knows(wanted) {
            let next = *waiting.iter().min_by_key(|&&index| candidates[index].term_count)?;
            let mut syndromes = candidates[next].syndromes.clone();
            let base = candidates[next].base.map(|index| &candidates[index]);
            base.inspect(|base| syndromes.add(&base.syndromes));
            let sources = syndromes.ones().map(|index| first_syndrome + index);
            let sources = sources.chain(base.map(|base| base.variable)).collect();
            self.learn(candidates[next].variable, sources);
            self.peel();

            let computed: Vec<usize>;
            (computed, waiting) =
                waiting.iter().partition(|&&index| self.knows(&[candidates[index].variable]));
            for &base in &computed {
                for &index in &waiting {
                    let distance =
                        candidates[index].syndromes.distance(&candidates[base].syndromes);
                    if distance + 1 < candidates[index].term_count {
                        candidates[index].term_count = distance + 1;
                        candidates[index].base = Some(base);
                    }
                }
            }
        }
        Some(())
    }
}

/// Gauss-Jordan elimination: every variable that some sum of these equations leaves alone.
fn determined_variables(equations: &[Vec<Variable>]) -> Vec<Candidate> {
    let mut variables = equations.concat();
    variables.sort_unstable();
    variables.dedup();
    let index_of = |term: &Variable| variables.partition_point(|variable| variable < term);
    // Each row is its unknowns, and the equations that were summed to make it.
    let mut rows: Vec<(Bits, Bits)> = equations
        .iter()
        .enumerate()
        .map(|(index, terms)| {
            let unknowns = Bits::with_ones(variables.len(), terms.iter().map(index_of));
            (unknowns, Bits::with_ones(equations.len(), [index]))
        })
        .collect();
    for current in 0..rows.len() {
        let (unknowns, summed) = rows[current].clone();
        let Some(pivot) = unknowns.ones().next() else {
            continue;
        };
        for (index, row) in rows.iter_mut().enumerate() {
            if index != current && row.0.get(pivot) {
                row.0.add(&unknowns);
                row.1.add(&summed);
            }
        }
    }
    // A row with no unknowns sums to zero, so it may be added wherever that saves terms.
    let spare: Vec<&Bits> =
        rows.iter().filter(|row| row.0.weight() == 0).map(|row| &row.1).collect();
    let candidate = |(unknowns, summed): &(Bits, Bits)| {
        let variable = variables[unknowns.ones().next().filter(|_| unknowns.weight() == 1)?];
        let mut syndromes = summed.clone();
        for zero in &spare {
            if syndromes.distance(zero) < syndromes.weight() {
                syndromes.add(zero);
            }
        }
        Some(Candidate { variable, term_count: syndromes.weight(), syndromes, base: None })
    };
    rows.iter().filter_map(candidate).collect()
}
