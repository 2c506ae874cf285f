//! Shortens the recipes of a dense code by computing once what several of them have in common.
//!
//! It writes each output as a sum of inputs alone, and then looks for rectangles in that matrix:
//! some terms that all appear in some outputs.

use std::collections::{BTreeMap, BinaryHeap};

use super::Cell;
use super::definition::{Recipe, Variable};

/// Inputs are taken this many at a time, so that what is in use fits the first-level cache.
const GROUP_INPUTS: usize = 32;
/// What a sum costs beyond reading its terms, in reads.
const SUM_COST: usize = 3;

/// A variable, and a bit for each output that has it as a term.
type Term = (Variable, u64);

/// Recipes for the same outputs, none of which is read. New variables count from `first_free`.
pub(super) fn share_sums(recipes: &[Recipe], outputs: &[Cell], first_free: usize) -> Vec<Recipe> {
    let inputs = flatten(recipes, outputs);
    let mut shared = Vec::new();
    let mut add = |target: Option<Cell>, sources: Vec<Variable>| {
        let target = target.unwrap_or(first_free + shared.len());
        shared.push(Recipe { target, sources });
        target
    };
    let group_count = inputs.len().div_ceil(GROUP_INPUTS).max(1);
    let end = |group: usize| inputs.len() * group / group_count;
    // By output, its sum over the groups so far.
    let mut partial: Vec<Option<Variable>> = vec![None; outputs.len()];
    for group in 0..group_count {
        let mut terms = inputs[end(group)..end(group + 1)].to_vec();
        extract_rectangles(&mut terms, |sources| add(None, sources));
        for (index, partial) in partial.iter_mut().enumerate() {
            let own = terms.iter().filter(|(_, users)| users >> index & 1 == 1);
            let sources = partial.iter().copied().chain(own.map(|term| term.0)).collect();
            *partial = Some(add((group + 1 == group_count).then_some(outputs[index]), sources));
        }
    }
    shared
}

/// The inputs that do not cancel out, ascending.
fn flatten(recipes: &[Recipe], outputs: &[Cell]) -> Vec<Term> {
    assert!(outputs.len() <= u64::BITS as usize, "a dense code has few parity cells");
    let mut users: BTreeMap<Variable, u64> =
        outputs.iter().enumerate().map(|(index, &output)| (output, 1 << index)).collect();
    for recipe in recipes.iter().rev() {
        if let Some(onward) = users.remove(&recipe.target) {
            recipe.sources.iter().for_each(|&source| *users.entry(source).or_default() ^= onward);
        }
    }
    users.into_iter().filter(|&(_, users)| users != 0).collect()
}

/// Some terms, by index, and outputs that have them all.
#[derive(Default)]
struct Rectangle {
    members: Vec<usize>,
    users: u64,
    /// In reads, if the terms are summed once.
    saving: usize,
}

/// Replaces rectangles by their sums, the best first. `add` names the sum of some variables.
fn extract_rectangles(terms: &mut Vec<Term>, mut add: impl FnMut(Vec<Variable>) -> Variable) {
    // Savings seldom grow, so a seed is looked at again only when its last one is the highest.
    let mut seeds: BinaryHeap<(usize, usize)> =
        (0..terms.len()).map(|seed| (usize::MAX, seed)).collect();
    while let Some((_, seed)) = seeds.pop() {
        let Rectangle { members, users, saving } = grow_rectangle(terms, seed);
        if saving == 0 {
            continue;
        }
        if seeds.peek().is_none_or(|&(next_saving, _)| saving >= next_saving) {
            members.iter().for_each(|&member| terms[member].1 &= !users);
            let sum = add(members.iter().map(|&member| terms[member].0).collect());
            seeds.push((usize::MAX, terms.len()));
            terms.push((sum, users));
        }
        seeds.push((saving, seed));
    }
}

/// The best one met by adding to `seed`, each time, the term that keeps the most outputs.
fn grow_rectangle(terms: &[Term], seed: usize) -> Rectangle {
    let (mut members, mut users) = (vec![seed], terms[seed].1);
    let mut others: Vec<usize> = (0..terms.len()).collect();
    let mut best = Rectangle::default();
    loop {
        // A rectangle needs two outputs.
        let (last, mut height, mut next) = (members[members.len() - 1], 1, None);
        others.retain(|&other| {
            let shared = if other == last { 0 } else { (terms[other].1 & users).count_ones() };
            if shared > height {
                (height, next) = (shared, Some(other));
            }
            shared >= 2
        });
        let Some(next) = next else { return best };
        members.push(next);
        users &= terms[next].1;
        let (width, height) = (members.len(), height as usize);
        let saving = (width * height).saturating_sub(width + height + SUM_COST);
        if saving > best.saving {
            best = Rectangle { members: members.clone(), users, saving };
        }
    }
}
