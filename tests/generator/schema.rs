//! Small tables of many types, and their layouts.

use itertools::Itertools;

use super::dice::Dice;

const TABLES: usize = 5;
const MOOD: &str = "CREATE TYPE mood AS ENUM ('sad', 'fine', 'glad')";

/// Types whose values can stand for one another in an expression.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Family {
    Integer,
    Numeric,
    Float,
    Text,
    Char,
    Bool,
    Date,
    Timestamp,
    Interval,
    Enum,
    Uuid,
    Array,
    Jsonb,
}

use Family::*;

impl Family {
    const ALL: [Self; 13] =
        [Integer, Numeric, Float, Text, Char, Bool, Date, Timestamp, Interval, Enum, Uuid, Array, Jsonb];

    pub fn any(dice: &Dice) -> Self {
        if dice.chance(60) { dice.pick(&[Integer, Integer, Integer, Numeric, Text]) } else { dice.pick(&Self::ALL) }
    }

    /// The first is the type of its literals.
    pub fn types(self) -> &'static [&'static str] {
        match self {
            Integer => &["integer", "bigint", "smallint"],
            Numeric => &["numeric", "numeric(30,2)"],
            Float => &["float8", "float4"],
            Text => &["text", "varchar(9)", "text COLLATE \"en-x-icu\""],
            Char => &["char(3)", "char(5)"],
            Bool => &["boolean"],
            Date => &["date"],
            Timestamp => &["timestamptz", "timestamp"],
            Interval => &["interval"],
            Enum => &["mood"],
            Uuid => &["uuid"],
            Array => &["integer[]"],
            Jsonb => &["jsonb"],
        }
    }

    /// Few, so that joins match. The floats add up exactly in any order.
    fn values(self) -> &'static [&'static str] {
        match self {
            Integer => &["0", "1", "1", "2", "2", "3", "3", "4", "5", "-1", "32767", "-32768"],
            Numeric => &["0", "1", "1.0", "1.00", "2", "2.5", "3", "-1", "-0.25", "NaN", "12345678901234567890.5"],
            Float => &["0", "-0", "1", "2", "2.5", "3", "-1", "NaN", "Infinity", "-Infinity"],
            Text => &["", "a", "a", "A", "a ", "b", "B", "ab", "é", "1", "%", "a''b"],
            Char => &["", "a", "a ", "A", "b", "ab", "é"],
            Bool => &["true", "false"],
            Date => &["2020-01-01", "2020-01-02", "2020-02-29", "1999-12-31", "0044-03-15 BC", "infinity"],
            Timestamp => &["2020-01-01", "2020-01-02", "2020-01-01 12:30:00.5", "1960-06-01", "-infinity"],
            Interval => &["0", "1 day", "24 hours", "1 mon", "30 days", "-1 second"],
            Enum => &["sad", "fine", "glad"],
            Uuid => &["00000000-0000-0000-0000-000000000000", "ffffffff-0000-0000-0000-000000000001"],
            Array => &["{}", "{1}", "{1,2}", "{2,1}", "{3,NULL}", "{1,1,4}"],
            Jsonb => &["null", "1", "\"a\"", "[1, 2]", "{\"k\": 1}", "{\"k\": \"a\"}"],
        }
    }

    pub fn value(self, dice: &Dice, null_percent: usize) -> String {
        if dice.chance(null_percent) { "NULL".into() } else { format!("'{}'", dice.pick(self.values())) }
    }

    /// Brings equal values to one spelling, since it is open which of them stands for a group.
    pub fn canonical(self) -> &'static str {
        match self {
            Numeric => "trim_scale($)",
            Float => "($ + 0::float8)",
            Char => "$::text",
            Interval => "justify_interval($)",
            _ => "$",
        }
    }
}

#[derive(Clone)]
pub struct Table {
    pub name: String,
    pub columns: Vec<(String, Family)>,
}

#[derive(Default)]
pub struct Schema {
    pub tables: Vec<Table>,
    /// Each statement, and whether it is for the cluster alone.
    pub statements: Vec<(String, bool)>,
}

impl Schema {
    pub fn new(dice: &Dice) -> Self {
        let mut schema = Self::default();
        schema.statements.push((MOOD.into(), false));
        (0..TABLES).for_each(|number| schema.add_table(format!("t{number}"), dice));
        schema
    }

    /// With the types and values that MariaDB and SQLite have too, and statements for the oracle alone.
    pub fn common_to_engines(dice: &Dice) -> Self {
        const TYPES: [(Family, &str); 10] = [
            (Integer, "integer"),
            (Text, "varchar(9)"),
            (Integer, "bigint"),
            (Numeric, "numeric(9,2)"),
            (Float, "float8"),
            (Text, "text"),
            (Char, "char(3)"),
            (Bool, "boolean"),
            (Date, "date"),
            (Timestamp, "timestamp"),
        ];
        let mut schema = Self { statements: vec![(MOOD.into(), false)], ..Self::default() };
        let is_common = |value: &String| !["NaN", "nfinity", "BC", "'-0'", "67890"].iter().any(|it| value.contains(it));
        let value = |family: Family| std::iter::repeat_with(|| family.value(dice, 15)).find(is_common).unwrap();
        for name in (0..TABLES).map(|number| format!("t{number}")) {
            let types = TYPES[..2].iter().copied().chain((0..5).map(|_| dice.pick(&TYPES))).collect_vec();
            let definitions = types.iter().enumerate().map(|(at, (_, ty))| format!("c{at} {ty}")).join(", ");
            let row = |id| format!("({id}, {})", types.iter().map(|(family, _)| value(*family)).join(", "));
            let rows = (0..dice.pick(&[1, 4, 8, 10, 14])).map(row).join(", ");
            let indexes = ["id", "c0", "c1"].into_iter().filter(|_| dice.chance(70));
            let indexes = indexes.map(|column| format!("; CREATE INDEX ON {name} ({column})")).join("");
            let sql =
                format!("CREATE TABLE {name} (id integer NOT NULL, {definitions}); INSERT INTO {name} VALUES {rows}");
            schema.statements.push((sql + &indexes, false));
            let columns = types.iter().enumerate().map(|(at, (family, _))| (format!("c{at}"), *family));
            schema.tables.push(Table { name, columns: columns.chain([("id".into(), Integer)]).collect() });
        }
        schema
    }

    /// By ranges or lists: chosen from the rows, or for an integer key the same in all tables, so that they co-locate.
    fn bounded(name: &str, columns: &[(String, Family)], has_key: bool, dice: &Dice) -> String {
        let integer = if has_key { "id" } else { dice.pick(&["id", "c0"]) };
        let arguments = match dice.below(5) {
            0 => format!("'{integer}', 'range', split_points => ARRAY[1, 3]"),
            1 => format!("'{integer}', 'list', value_lists => '[[1, 4], [2, null]]'"),
            _ => {
                let key = if has_key { "id" } else { &columns[dice.below(columns.len())].0 };
                format!("'{key}', '{}'", dice.pick(&["range", "list"]))
            }
        };
        format!("create_distributed_table('{name}', {arguments})")
    }

    fn add_table(&mut self, name: String, dice: &Dice) {
        let families = [Integer, Text].into_iter().chain((0..5).map(|_| dice.pick(&Family::ALL)));
        let mut columns = families.enumerate().map(|(at, family)| (format!("c{at}"), family)).collect_vec();
        let has_key = dice.chance(40);
        let id = if has_key { "id integer PRIMARY KEY" } else { "id integer NOT NULL" };
        let definitions = columns.iter().map(|(name, family)| format!("{name} {}", dice.pick(family.types())));
        self.statements.push((format!("CREATE TABLE {name} ({id}, {})", definitions.format(", ")), false));
        if dice.chance(40) {
            self.statements.push((format!("CREATE INDEX ON {name} (c{})", dice.below(2)), false));
        }

        let values = || columns.iter().map(|(_, family)| family.value(dice, 15)).join(", ");
        let rows = (0..dice.pick(&[0, 1, 4, 6, 8, 8, 10, 14])).map(|id| format!("({id}, {})", values())).join(", ");
        if !rows.is_empty() {
            self.statements.push((format!("INSERT INTO {name} VALUES {rows}"), false));
        }

        let hashable = columns.iter().filter(|(_, family)| !matches!(family, Array | Jsonb)).collect_vec();
        let key = if has_key || dice.chance(20) { "id" } else { dice.pick(&hashable).0.as_str() };
        let layout = match dice.below(10) {
            0 => None,
            1 | 2 => Some(format!("create_reference_table('{name}')")),
            3 | 4 if !has_key => {
                Some(format!("create_distributed_table('{name}', NULL, distribution_type => 'round_robin')"))
            }
            5..=7 => Some(Self::bounded(&name, &columns, has_key, dice)),
            _ => Some(format!("create_distributed_table('{name}', '{key}')")),
        };
        if let Some(layout) = layout {
            self.statements.push((format!("SET shoal.shard_count = {}", dice.pick(&[1, 2, 3, 3, 3, 4])), true));
            self.statements.push((format!("SELECT {layout}"), true));
        }

        if dice.chance(70) {
            self.statements.push((format!("ANALYZE {name}"), false));
        }
        columns.push(("id".into(), Integer));
        self.tables.push(Table { name, columns });
    }
}
