//! Where an operator's rows are, and where an operator needs them.

use itertools::Itertools;

use crate::catalog::scheme::Scheme;
use crate::plan::*;

#[derive(Clone, Debug, PartialEq)]
pub enum Distribution {
    /// Constants, which any node can compute for itself.
    Anywhere,
    /// On the coordinator.
    Single,
    /// All rows on every worker.
    Replicated,
    /// Each row on one worker.
    Partitioned(Partitioning),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Partitioning {
    pub buckets: Buckets,
    /// Each of these alone settles a row's bucket. Empty if nothing is known to.
    pub rules: Vec<Rule>,
}

/// A row's bucket is what this scheme gives for these keys.
#[derive(Clone, Debug, PartialEq)]
pub struct Rule {
    pub scheme: Scheme,
    /// For each key, the columns that hold it. Only the hash takes more than one key.
    pub keys: Vec<Vec<ColumnId>>,
}

impl Partitioning {
    /// The keys by whose hash other rows can be sent to meet these. No exchange follows any other scheme.
    pub fn hashed_keys(&self) -> impl Iterator<Item = &[Vec<ColumnId>]> {
        self.rules.iter().filter(|rule| rule.scheme == Scheme::Hash).map(|rule| &rule.keys[..])
    }

    /// Whether rows of the two are in the same bucket wherever they agree in these pairs of columns.
    pub fn meets(&self, other: &Self, pairs: &[[ColumnId; 2]]) -> bool {
        let are_paired =
            |(own, other): (&Vec<_>, &Vec<_>)| pairs.iter().any(|[a, b]| own.contains(a) && other.contains(b));
        let agree = |(own, other): (&Rule, &Rule)| {
            own.keys.len() == other.keys.len()
                && own.keys.iter().zip(&other.keys).all(are_paired)
                && own.scheme == other.scheme
        };
        self.buckets == other.buckets && self.rules.iter().cartesian_product(&other.rules).any(agree)
    }

    /// Whether this column alone settles a row's bucket, by this scheme.
    pub fn follows(&self, scheme: &Scheme, column: ColumnId) -> bool {
        self.rules.iter().any(|rule| matches!(&rule.keys[..], [key] if key.contains(&column)) && rule.scheme == *scheme)
    }

    /// Adds a rule, as part of a known one if the two are about the same keys.
    pub fn learn(&mut self, new: Rule) {
        let is_same = |known: &&mut Rule| {
            let overlap = |(known, new): (&Vec<_>, &Vec<_>)| known.iter().any(|column| new.contains(column));
            known.keys.len() == new.keys.len()
                && known.keys.iter().zip(&new.keys).all(overlap)
                && known.scheme == new.scheme
        };
        let Some(known) = self.rules.iter_mut().find(is_same) else { return self.rules.push(new) };
        for (known, new) in known.keys.iter_mut().zip(new.keys) {
            *known = known.iter().copied().chain(new).sorted().dedup().collect();
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Required {
    Single,
    /// On the coordinator, with each worker's order kept.
    Merged(Vec<SortKey>),
    Replicated,
    Hashed {
        buckets: Buckets,
        keys: Vec<Column>,
    },
}

impl Required {
    pub fn provides(&self) -> Distribution {
        match self {
            Self::Single | Self::Merged(_) => Distribution::Single,
            Self::Replicated => Distribution::Replicated,
            Self::Hashed { buckets, keys } => {
                let rule = Rule { scheme: Scheme::Hash, keys: keys.iter().map(|key| vec![key.id]).collect() };
                let rules = if keys.is_empty() { Vec::new() } else { vec![rule] };
                Distribution::Partitioned(Partitioning { buckets: buckets.clone(), rules })
            }
        }
    }
}

impl Distribution {
    pub fn satisfies(&self, required: &Required) -> bool {
        match (self, required) {
            (Self::Anywhere | Self::Single, Required::Single | Required::Merged(_)) => true,
            (Self::Anywhere | Self::Replicated, Required::Replicated) => true,
            (Self::Partitioned(own), Required::Hashed { buckets, keys }) => {
                let are_same = |own: &[Vec<ColumnId>]| {
                    own.len() == keys.len() && own.iter().zip(keys).all(|(own, key)| own.contains(&key.id))
                };
                own.buckets == *buckets && own.hashed_keys().any(are_same)
            }
            _ => false,
        }
    }

    /// Whether several nodes may each have all of the rows.
    pub fn is_copied(&self) -> bool {
        matches!(self, Self::Anywhere | Self::Replicated)
    }

    pub fn partitioning(&self) -> Option<&Partitioning> {
        if let Self::Partitioned(partitioning) = self { Some(partitioning) } else { None }
    }

    /// Whether rows that agree in these columns are together, on a shard if they have not left it.
    pub fn keeps_together(&self, columns: &ColumnSet) -> bool {
        let is_among = |key: &Vec<ColumnId>| key.iter().any(|column| columns.contains(column));
        self.partitioning().is_none_or(|own| own.rules.iter().any(|rule| rule.keys.iter().all(is_among)))
    }

    /// With each key held by the columns that this gives for it.
    pub fn with_keys(mut self, holders: impl Fn(&[ColumnId]) -> Vec<ColumnId>) -> Self {
        if let Self::Partitioned(own) = &mut self {
            for Rule { scheme, keys } in std::mem::take(&mut own.rules) {
                let keys = keys.iter().map(|key| holders(key).into_iter().sorted().dedup().collect_vec()).collect_vec();
                if !keys.iter().any(Vec::is_empty) {
                    own.learn(Rule { scheme, keys });
                }
            }
        }
        self
    }

    pub fn projected(self, items: &[(Column, Expr)]) -> Self {
        let holds = |key: &[ColumnId], expr: &Expr| {
            expr.without_relabeling().as_column().is_some_and(|it| key.contains(&it.id))
        };
        self.with_keys(|key| items.iter().filter(|(_, expr)| holds(key, expr)).map(|(column, _)| column.id).collect())
    }
}
