//! Seeded rows like those of a table of sales, and expressions over them.

use arrow::array::RecordBatch;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use shoal::plan::{Column, ColumnFactory, Expr, Op, Plan};
use shoal::types::binary::batch_of;
use shoal::types::{Kind, Type, TypeDefinition, schema_of, text};

pub const BATCHES: usize = 32;
const BATCH_ROWS: usize = 8192;
pub const ROWS: usize = BATCHES * BATCH_ROWS;

const MODES: [&str; 7] = ["AIR", "FOB", "MAIL", "RAIL", "REG AIR", "SHIP", "TRUCK"];
const WORDS: [&str; 8] = ["special", "requests", "quickly", "final", "among the", "deposits", "sleep", "ironic"];

type Generator = fn(&mut StdRng, usize) -> String;

pub fn character() -> Type {
    Type::new(TypeDefinition { oid: 1042, name: "bpchar".into(), kind: Kind::Char, labels: Vec::new() })
}

fn pick(dice: &mut StdRng, choices: &[&'static str]) -> &'static str {
    choices[dice.random_range(..choices.len())]
}

fn generators() -> [(&'static str, Type, Generator); 11] {
    [
        ("order", Type::int8(), |_, row| (row / 4 * 7).to_string()),
        ("part", Type::int4(), |dice, _| dice.random_range(0..200_000).to_string()),
        ("day", Type::date(), |dice, _| format!("199{}-0{}-15", dice.random_range(2..9), dice.random_range(1..10))),
        ("quantity", Type::numeric(), |dice, _| format!("{}.00", dice.random_range(1..=50))),
        ("price", Type::numeric(), |dice, _| format!("{:.2}", dice.random_range(900.0..100_000.0))),
        ("discount", Type::numeric(), |dice, _| format!("0.{:02}", dice.random_range(0..=10))),
        ("tax", Type::numeric(), |dice, _| format!("0.{:02}", dice.random_range(0..=8))),
        ("flag", character(), |dice, _| pick(dice, &["A", "N", "R"]).into()),
        ("status", character(), |dice, _| pick(dice, &["F", "O"]).into()),
        ("mode", character(), |dice, _| format!("{:10}", pick(dice, &MODES))),
        ("comment", Type::text(), |dice, _| [(); 6].map(|()| pick(dice, &WORDS)).join(" ")),
    ]
}

pub struct Rows {
    pub columns: Vec<Column>,
    pub batches: Vec<RecordBatch>,
}

impl Rows {
    pub fn new(factory: &ColumnFactory, names: &[&str]) -> Self {
        let chosen: Vec<_> = generators().into_iter().filter(|(name, ..)| names.contains(name)).collect();
        let (schema, mut dice) = (schema_of(chosen.iter().map(|(_, ty, _)| ty.kind())), StdRng::seed_from_u64(1));
        let batch = |number: usize| {
            let arrays = chosen.iter().map(|(_, ty, generate)| {
                let rows = number * BATCH_ROWS..(number + 1) * BATCH_ROWS;
                let values: Vec<_> = rows.map(|row| generate(&mut dice, row)).collect();
                text::parse(values.iter().map(|value| Some(value.as_str())), ty).expect("values in their usual form")
            });
            batch_of(schema.clone(), arrays.collect(), BATCH_ROWS).unwrap()
        };
        let batches = (0..BATCHES).map(batch).collect();
        Self { columns: chosen.into_iter().map(|(name, ty, _)| factory.named(name, ty)).collect(), batches }
    }

    pub fn column(&self, name: &str) -> Expr {
        self.columns.iter().find(|column| &*column.name == name).expect("a column of these rows").expr()
    }

    pub fn leaf(&self) -> Plan {
        Plan::leaf(Op::Input { index: 0, columns: self.columns.clone(), one_row: false })
    }
}
