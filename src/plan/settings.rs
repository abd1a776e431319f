//! The `shoal.*` settings of a session.

use crate::error::{Error, Result, state};

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum JoinStrategy {
    Auto,
    Broadcast,
    /// The larger side goes to where the smaller one is, through Bloom filters.
    Bloom,
    Hash,
    /// Both sides go to the coordinator.
    ToDestination,
    /// Both sides go to the worker that has the most of them.
    ToLargest,
    MinBandwidth,
    Tabu,
}

const JOIN_STRATEGIES: [(&str, JoinStrategy); 8] = [
    ("auto", JoinStrategy::Auto),
    ("broadcast", JoinStrategy::Broadcast),
    ("bloom", JoinStrategy::Bloom),
    ("hash", JoinStrategy::Hash),
    ("to_destination", JoinStrategy::ToDestination),
    ("to_largest", JoinStrategy::ToLargest),
    ("min_bandwidth", JoinStrategy::MinBandwidth),
    ("tabu", JoinStrategy::Tabu),
];

impl JoinStrategy {
    pub fn name(self) -> &'static str {
        JOIN_STRATEGIES[self as usize].0
    }

    /// Whether it needs a look at the rows.
    pub fn is_assigned(self) -> bool {
        matches!(self, Self::ToLargest | Self::MinBandwidth | Self::Tabu)
    }
}

/// How the sizes of a join's units are found.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Examination {
    Statistics,
    Sample,
    Scan,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Checkpoints {
    /// Where keeping a task's output costs little beside the work that it took.
    #[default]
    Auto,
    Always,
    Never,
}

#[derive(Clone, Debug)]
pub struct Settings {
    /// None for two shards on each worker.
    pub shard_count: Option<usize>,
    pub replicas: usize,
    pub gather_fallback: bool,
    pub gather_limit_mb: usize,
    pub native: bool,
    pub pushdown: bool,
    pub bloom: bool,
    pub join_strategy: JoinStrategy,
    /// None to choose by cost.
    pub skew_examination: Option<Examination>,
    pub aggregate_fan_in: usize,
    pub checkpoints: Checkpoints,
    /// Whether queries share work wherever that is valid. None to choose by cost.
    pub share: Option<bool>,
    /// Whether the monitor records the query and corrects its estimates.
    pub learn: bool,
    /// Whether to aggregate below a join where that is valid. None to choose by cost.
    pub eager_aggregation: Option<bool>,
    /// Not a setting: the query reads its transaction's own writes, by statements that can take no rows as input.
    pub scans_take_no_input: bool,
    /// Not one either: the session's time zone is UTC.
    pub in_utc: bool,
}

/// Every setting with its default.
pub const DEFAULTS: [(&str, &str); 15] = [
    ("shoal.shard_count", "auto"),
    ("shoal.replicas", "1"),
    ("shoal.gather_fallback", "on"),
    ("shoal.gather_limit_mb", "128"),
    ("shoal.native", "on"),
    ("shoal.pushdown", "on"),
    ("shoal.bloom", "on"),
    ("shoal.join_strategy", "auto"),
    ("shoal.skew_examination", "auto"),
    ("shoal.aggregate_fan_in", "4"),
    ("shoal.share", "on"),
    ("shoal.cache", "on"),
    ("shoal.checkpoints", "auto"),
    ("shoal.learn", "on"),
    ("shoal.eager_aggregation", "auto"),
];

struct Setting<'a> {
    name: &'a str,
    value: &'a str,
}

impl Setting<'_> {
    fn invalid(&self, expected: String) -> Error {
        let message = format!("invalid value for parameter \"{}\": \"{}\"", self.name, self.value);
        Error::new(state::INVALID_PARAMETER_VALUE, message).with_hint(expected)
    }

    fn one_of<T: Copy>(&self, choices: &[(&str, T)]) -> Result<T> {
        let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(self.value));
        let names = || choices.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(", ");
        found.map(|(_, value)| *value).ok_or_else(|| self.invalid(format!("Available values: {}.", names())))
    }

    fn switch(&self) -> Result<bool> {
        match self.value.to_ascii_lowercase().as_str() {
            "true" | "yes" | "1" | "t" | "y" => Ok(true),
            "false" | "no" | "0" | "f" | "n" => Ok(false),
            _ => self.one_of(&[("on", true), ("off", false)]),
        }
    }

    fn number(&self, least: usize, most: usize) -> Result<usize> {
        let number = self.value.parse().ok().filter(|number| (least..=most).contains(number));
        number.ok_or_else(|| self.invalid(format!("It takes a whole number from {least} to {most}.")))
    }
}

impl Settings {
    /// Reads the values of [`DEFAULTS`], in their order. An empty one stands for its default.
    pub fn parse(values: &[&str]) -> Result<Self> {
        let [
            shard_count,
            replicas,
            gather_fallback,
            gather_limit,
            native,
            pushdown,
            bloom,
            strategy,
            examination,
            fan_in,
            share,
            cache,
            checkpoints,
            learn,
            eager_aggregation,
        ] = std::array::from_fn(|at| {
            let (name, default) = DEFAULTS[at];
            Setting { name, value: values.get(at).copied().filter(|value| !value.is_empty()).unwrap_or(default) }
        });
        cache.switch()?;
        Ok(Self {
            scans_take_no_input: false,
            in_utc: false,
            shard_count: if shard_count.value == "auto" { None } else { Some(shard_count.number(1, 1024)?) },
            replicas: replicas.number(1, 100)?,
            gather_fallback: gather_fallback.switch()?,
            gather_limit_mb: gather_limit.number(1, 512)?,
            native: native.switch()?,
            pushdown: pushdown.switch()?,
            bloom: bloom.switch()?,
            share: match share.value.eq_ignore_ascii_case("always") {
                true => Some(true),
                false => (!share.switch()?).then_some(false),
            },
            learn: learn.switch()?,
            eager_aggregation: eager_aggregation.one_of(&[
                ("auto", None),
                ("always", Some(true)),
                ("never", Some(false)),
            ])?,
            join_strategy: strategy.one_of(&JOIN_STRATEGIES)?,
            skew_examination: examination.one_of(&[
                ("auto", None),
                ("statistics", Some(Examination::Statistics)),
                ("sample", Some(Examination::Sample)),
                ("scan", Some(Examination::Scan)),
            ])?,
            aggregate_fan_in: fan_in.number(2, 1024)?,
            checkpoints: checkpoints.one_of(&[
                ("auto", Checkpoints::Auto),
                ("always", Checkpoints::Always),
                ("never", Checkpoints::Never),
            ])?,
        })
    }
}
