//! A code's equations, in the form in which they are solved.

use super::definition::{Definition, Shape, Variable};

/// A code's equations, each a list of variables that sum to zero.
pub(super) struct System {
    pub shape: Shape,
    pub is_dense: bool,
    pub equations: Vec<Vec<Variable>>,
    /// By variable, the equations it appears in.
    pub appearances: Vec<Vec<usize>>,
}

impl System {
    pub fn new(definition: &Definition) -> System {
        let recipes = definition.recipes.iter();
        let equations: Vec<Vec<Variable>> = recipes
            .map(|recipe| [&recipe.sources[..], &[recipe.target]].concat())
            .chain(definition.identities.iter().cloned())
            .chain(definition.unused.iter().map(|&cell| vec![cell]))
            .collect();
        let mut appearances = vec![Vec::new(); definition.variable_count];
        for (index, terms) in equations.iter().enumerate() {
            terms.iter().for_each(|&term| appearances[term].push(index));
        }
        System { shape: definition.shape, is_dense: definition.is_dense, equations, appearances }
    }
}
