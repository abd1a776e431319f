//! What the user says of where an attached table's rows are, and the scheme that follows from it.

use std::collections::{BTreeMap, HashMap};

use itertools::Itertools;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use shoal::Result;
use shoal::catalog::scheme::{Lists, Ranges};

use super::copies::Member;
use super::{Name, invalid};

/// In a list declaration, a worker's entry that stands for all other values.
pub const OTHERS: &str = "others";

/// The arguments of `shoal.attach_table`, as they were given.
#[derive(Clone, Default, Deserialize)]
pub struct Arguments {
    pub distribution_column: Option<String>,
    pub distribution_type: Option<String>,
    pub partitions: Option<Value>,
    pub colocate_with: Option<u32>,
    pub workers: Option<Vec<Option<String>>>,
    pub prefer: Option<String>,
}

/// Kept with the table, so that attaching it again need not repeat it. This is a stored format.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Declaration {
    pub placement: Placement,
    /// The shards, if they are not simply all that have the table.
    pub workers: Option<Vec<String>>,
    prefers_standby: bool,
}

/// Each range and each list comes with the name of its worker.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Placement {
    #[default]
    Arbitrary,
    Reference,
    Colocated {
        column: String,
        scheme: String,
    },
    Range {
        column: String,
        ranges: Vec<(String, [Option<String>; 2])>,
    },
    List {
        column: String,
        values: Vec<(String, Option<String>)>,
        others: Option<String>,
    },
}

/// For the text of each value, its canonical text and its rank among them all.
pub type Ranks = HashMap<String, (String, usize)>;

fn key_in(value: &Value) -> Result<Option<String>> {
    match value {
        Value::Null => Ok(None),
        Value::String(text) => Ok(Some(text.clone())),
        Value::Number(_) | Value::Bool(_) => Ok(Some(value.to_string())),
        _ => Err(invalid(format!("{value} in the partitions is not a single value"))),
    }
}

fn range_placement(column: String, partitions: &Value) -> Result<Placement> {
    let malformed = || {
        invalid("the partitions do not give each worker a range")
            .with_hint(r#"Write them as '{"worker-1": [null, 100], "worker-2": [[100, 200], [500, null]]}'."#)
    };
    let mut ranges = Vec::new();
    for (worker, given) in partitions.as_object().filter(|it| !it.is_empty()).ok_or_else(malformed)? {
        let several = given.as_array().filter(|items| items.first().is_some_and(Value::is_array));
        for range in several.map_or(std::slice::from_ref(given), Vec::as_slice) {
            let Some([from, to]) = range.as_array().map(Vec::as_slice) else { return Err(malformed()) };
            ranges.push((worker.clone(), [key_in(from)?, key_in(to)?]));
        }
    }
    Ok(Placement::Range { column, ranges })
}

fn list_placement(column: String, partitions: &Value) -> Result<Placement> {
    let malformed = || {
        invalid("the partitions do not give each worker a list")
            .with_hint(r#"Write them as '{"worker-1": ["de", "fr"], "worker-2": "others"}'."#)
    };
    let (mut values, mut others) = (Vec::new(), None);
    for (worker, given) in partitions.as_object().filter(|it| !it.is_empty()).ok_or_else(malformed)? {
        if given != OTHERS {
            for value in given.as_array().filter(|it| !it.is_empty()).ok_or_else(malformed)? {
                values.push((worker.clone(), key_in(value)?));
            }
        } else if let Some(first) = others.replace(worker.clone()) {
            return Err(invalid(format!("both {first} and {worker} are to have all other values")));
        }
    }
    Ok(Placement::List { column, values, others })
}

impl Declaration {
    /// What is not given stays as it was `before`. `beside` is the declaration of the table in `colocate_with`.
    pub fn of(given: Arguments, source: &Name, before: Option<&Self>, beside: Option<&Self>) -> Result<Self> {
        let before = before.cloned().unwrap_or_default();
        let Arguments { distribution_column: column, distribution_type: kind, partitions, workers, prefer, .. } = given;
        let prefers_standby = match prefer.as_deref() {
            None => before.prefers_standby,
            Some(kind @ ("primary" | "standby")) => kind == "standby",
            Some(other) => return Err(invalid(format!("prefer is \"{other}\", and neither primary nor standby"))),
        };
        let workers = match workers {
            // An empty list takes an earlier one back.
            Some(listed) if listed.is_empty() => None,
            Some(listed) => {
                Some(listed.into_iter().collect::<Option<_>>().ok_or_else(|| invalid("a worker cannot be null"))?)
            }
            None => before.workers.or_else(|| beside?.workers.clone()),
        };
        let placement = match (kind.as_deref(), column, partitions, beside) {
            (None, None, None, None) => before.placement,
            (None | Some("colocated"), Some(column), None, Some(beside)) => beside.placement.on_column(column)?,
            (.., Some(_)) => return Err(invalid("colocate_with takes a distribution column, and no other placement")),
            (Some("arbitrary"), None, None, _) => Placement::Arbitrary,
            (Some("reference"), None, None, _) => Placement::Reference,
            (None | Some("colocated"), Some(column), None, _) => {
                Placement::Colocated { scheme: format!("{}.{} ({column})", source.0, source.1), column }
            }
            (Some("range"), Some(column), Some(partitions), _) => range_placement(column, &partitions)?,
            (Some("list"), Some(column), Some(partitions), _) => list_placement(column, &partitions)?,
            (kind, ..) => {
                return Err(invalid(match kind.unwrap_or_default() {
                    "" => "partitions need the distribution type range or list".to_owned(),
                    kind @ ("arbitrary" | "reference") => format!("{kind} placement takes no column and no partitions"),
                    "colocated" => "colocated placement takes a distribution column, and no partitions".to_owned(),
                    kind @ ("range" | "list") => format!("{kind} placement needs a distribution column and partitions"),
                    kind => {
                        format!("distribution type \"{kind}\" is not arbitrary, reference, colocated, range or list")
                    }
                }));
            }
        };
        Ok(Self { placement, workers, prefers_standby })
    }

    /// Puts first the copies that are to be read.
    pub fn put_in_order(&self, copies: &mut [String], members: &[Member]) {
        let is_standby = |worker: &String| members.iter().any(|it| it.name == *worker && it.origin.is_standby);
        copies.sort_by_key(|worker| is_standby(worker) != self.prefers_standby);
    }
}

impl Placement {
    fn on_column(&self, new: String) -> Result<Self> {
        let mut same = self.clone();
        match &mut same {
            Self::Colocated { column, .. } | Self::Range { column, .. } | Self::List { column, .. } => *column = new,
            _ => return Err(invalid("the table in colocate_with has no distribution column")),
        }
        Ok(same)
    }

    pub fn column(&self) -> Option<&str> {
        match self {
            Self::Colocated { column, .. } | Self::Range { column, .. } | Self::List { column, .. } => Some(column),
            Self::Arbitrary | Self::Reference => None,
        }
    }

    pub fn is_under(&self, name: &str) -> bool {
        matches!(self, Self::Colocated { scheme, .. } if scheme == name)
    }

    /// The values that it mentions.
    pub fn keys_mut(&mut self) -> Vec<&mut String> {
        match self {
            Self::Range { ranges, .. } => ranges.iter_mut().flat_map(|(_, bounds)| bounds).flatten().collect(),
            Self::List { values, .. } => values.iter_mut().filter_map(|(_, value)| value.as_mut()).collect(),
            _ => Vec::new(),
        }
    }

    /// The `method` and the `scheme` of `shoal.tables`.
    pub fn scheme(&self, shards: &[Vec<String>], ranks: &Ranks) -> Result<(&'static str, Value)> {
        let mut unmentioned = vec![true; shards.len()];
        let mut shard_of = |worker: &String| {
            let shard = shards.iter().position(|copies| copies.contains(worker));
            let missing =
                || invalid(format!("the partitions name \"{worker}\", which is no worker that has the table"));
            shard.inspect(|shard| unmentioned[*shard] = false).ok_or_else(missing)
        };
        let ranked = |key: &Option<String>| key.as_ref().and_then(|key| ranks.get(key));
        let scheme = match self {
            Self::Arbitrary => return Ok(("round_robin", Value::Null)),
            Self::Reference => return Ok(("reference", Value::Null)),
            Self::Colocated { scheme, .. } => return Ok(("colocated", json!(scheme))),
            Self::Range { ranges, .. } => {
                let range = |(worker, [from, to]): &(String, [_; 2])| Ok((shard_of(worker)?, ranked(from), ranked(to)));
                ("range", json!(ranges_of(ranges.iter().map(range).collect::<Result<_>>()?, shards)?))
            }
            Self::List { values, others, .. } => {
                let others = others.as_ref().map(&mut shard_of).transpose()?;
                let value = |(worker, value): &(String, _)| Ok((shard_of(worker)?, ranked(value)));
                ("list", json!(lists_of(values.iter().map(value).collect::<Result<_>>()?, others, shards)?))
            }
        };
        match unmentioned.iter().position(|it| *it) {
            Some(shard) => Err(invalid(format!("{} has the table, but the partitions leave it out", shards[shard][0]))
                .with_hint("Give it a partition, or list the workers to use.")),
            None => Ok(scheme),
        }
    }
}

/// A value's canonical text and its rank. None stands for no bound, or for NULL.
type Ranked<'a> = Option<&'a (String, usize)>;

/// A gap goes to the range before it, and NULL to the first range: some shard has to have them.
fn ranges_of(mut ranges: Vec<(usize, Ranked, Ranked)>, workers: &[Vec<String>]) -> Result<Ranges> {
    let (start, end) = (|from: Ranked| from.map_or(0, |it| it.1), |to: Ranked| to.map_or(usize::MAX, |it| it.1));
    ranges.sort_by_key(|(_, from, _)| start(*from));
    if let Some((shard, ..)) = ranges.iter().find(|(_, from, to)| start(*from) >= end(*to)) {
        return Err(invalid(format!("a range of {} does not end after its start", workers[*shard][0])));
    }
    if let Some((first, second)) = ranges.iter().tuple_windows().find(|(first, second)| end(first.2) > start(second.1))
    {
        return Err(invalid(format!("ranges of {} and {} overlap", workers[first.0][0], workers[second.0][0])));
    }
    let splits = ranges.iter().skip(1).filter_map(|(_, from, _)| Some((*from)?.0.clone())).collect();
    let shards = ranges.iter().map(|(shard, ..)| *shard).collect_vec();
    Ok(Ranges { splits, nulls: shards.first().copied().unwrap_or(0), shards })
}

/// Unless the declaration says otherwise, the first shard has all other values, and NULL is among them.
fn lists_of(values: Vec<(usize, Ranked)>, others: Option<usize>, workers: &[Vec<String>]) -> Result<Lists> {
    let mut by_rank = BTreeMap::new();
    for (shard, value) in values {
        let (first, _) = *by_rank.entry(value.map(|it| it.1)).or_insert((shard, value));
        if first != shard {
            let value = value.map_or("NULL".to_owned(), |it| format!("\"{}\"", it.0));
            return Err(invalid(format!("{value} is listed for both {} and {}", workers[first][0], workers[shard][0])));
        }
    }
    let others = others.unwrap_or(0);
    let nulls = by_rank.get(&None).map_or(others, |(shard, _)| *shard);
    let (shards, values) = by_rank.into_values().filter_map(|(shard, value)| Some((shard, value?.0.clone()))).unzip();
    Ok(Lists { values, shards, nulls, others: Some(others) })
}
