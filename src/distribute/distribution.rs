//! Where an operator's rows are, and where an operator needs them.

use itertools::Itertools;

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
    /// What is hashed to find a row's bucket; for each key, the columns that hold it. Empty if unknown.
    pub keys: Vec<Vec<ColumnId>>,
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
            Self::Hashed { buckets, keys } => Distribution::Partitioned(Partitioning {
                buckets: buckets.clone(),
                keys: keys.iter().map(|key| vec![key.id]).collect(),
            }),
        }
    }
}

impl Distribution {
    pub fn satisfies(&self, required: &Required) -> bool {
        match (self, required) {
            (Self::Anywhere | Self::Single, Required::Single | Required::Merged(_)) => true,
            (Self::Anywhere | Self::Replicated, Required::Replicated) => true,
            (Self::Partitioned(own), Required::Hashed { buckets, keys }) => {
                let same_keys =
                    own.keys.len() == keys.len() && own.keys.iter().zip(keys).all(|(own, key)| own.contains(&key.id));
                own.buckets == *buckets && !keys.is_empty() && same_keys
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
        self.partitioning().is_none_or(|own| !own.keys.is_empty() && own.keys.iter().all(is_among))
    }

    /// With each key held by the columns that this gives for it.
    pub fn with_keys(mut self, holders: impl Fn(&[ColumnId]) -> Vec<ColumnId>) -> Self {
        if let Self::Partitioned(Partitioning { keys, .. }) = &mut self {
            keys.iter_mut().for_each(|key| *key = holders(key).into_iter().sorted().dedup().collect());
            if keys.iter().any(Vec::is_empty) {
                keys.clear();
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
