//! Creates the tables and streams generated rows into them.

use std::fmt::{Display, Write};
use std::sync::LazyLock;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use shoal::{Error, Result};
use tpchgen::distribution::Distributions;
use tpchgen::generators::{
    CustomerGenerator, LineItemGenerator, NationGenerator, OrderGenerator, PartGenerator, PartSuppGenerator,
    RegionGenerator, SupplierGenerator,
};
use tpchgen::text::TextPool;

use super::schema::{self, INDEXES, Layout, TABLES, Table};
use crate::client::Connection;

/// Marks the tables that a later load may replace.
const COMMENT: &str = "Generated TPC-H data";
const ROWS_AT_SCALE_ONE: f64 = 8_661_245.0;
const ROWS_PER_CHUNK: usize = 1000;

/// Below a hundredth, the generator repeats keys of `partsupp`.
pub fn parse_scale(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|scale| (0.01..=10_000.0).contains(scale)).ok_or("expected a number from 0.01 to 10000")
}

/// Loads TPC-H into the current schema, in place of an earlier load: into a cluster under `layout`,
/// or without one into plain tables.
pub fn load(connection: &mut Connection, scale: f64, layout: Option<Layout>, show_progress: bool) -> Result<()> {
    let rows = (scale * ROWS_AT_SCALE_ONE) as u64;
    let progress = if show_progress { ProgressBar::new(rows) } else { ProgressBar::hidden() };
    progress.set_style(
        ProgressStyle::with_template("{bar:40} {percent:>3}% {elapsed:>4}  {msg}").map_err(Error::internal)?,
    );
    progress.enable_steady_tick(Duration::from_millis(200));

    let mut loader = Loader { connection, progress };
    TABLES.iter().try_for_each(|table| loader.refuse_foreign(table))?;
    TABLES.iter().try_for_each(|table| loader.create(table, layout))?;
    loader.fill(scale)?;
    loader.index()?;
    loader.progress.finish_and_clear();
    Ok(())
}

struct Loader<'a> {
    connection: &'a mut Connection,
    progress: ProgressBar,
}

impl Loader<'_> {
    fn run(&mut self, sql: &str) -> Result<Vec<String>> {
        Ok(self.connection.query(sql).map_err(|error| error.context(sql))?.first_column())
    }

    fn refuse_foreign(&mut self, table: &Table) -> Result<()> {
        let foreign = self.run(&format!(
            "SELECT relname FROM pg_class WHERE oid = to_regclass('{}') \
             AND obj_description(oid, 'pg_class') IS DISTINCT FROM '{COMMENT}'",
            table.name
        ))?;
        if foreign.is_empty() {
            return Ok(());
        }
        Err(Error::config(format!("TPC-H would replace the table \"{}\", which it did not create", table.name))
            .with_hint("Drop or rename the table, or use another cluster with --dir and --port."))
    }

    fn create(&mut self, table: &Table, layout: Option<Layout>) -> Result<()> {
        self.progress.set_message(format!("creating {}", table.name));
        self.run(&format!("DROP TABLE IF EXISTS {}", table.name))?;
        self.run(&table.create())?;
        self.run(&format!("COMMENT ON TABLE {} IS '{COMMENT}'", table.name))?;
        layout.map_or(Ok(()), |layout| self.run(&table.distribute(layout)).map(drop))
    }

    fn fill(&mut self, scale: f64) -> Result<()> {
        self.progress.set_message("generating text");
        let (words, text) = (Distributions::static_default(), text_pool(scale));
        macro_rules! rows {
            ($generator:ident $(, $size:expr)*) => {
                $generator::new_with_distributions_and_text_pool($($size,)* words, text).iter()
            };
        }
        self.copy(&schema::REGION, rows!(RegionGenerator))?;
        self.copy(&schema::NATION, rows!(NationGenerator))?;
        self.copy(&schema::SUPPLIER, rows!(SupplierGenerator, scale, 1, 1))?;
        self.copy(&schema::CUSTOMER, rows!(CustomerGenerator, scale, 1, 1))?;
        self.copy(&schema::PART, rows!(PartGenerator, scale, 1, 1))?;
        self.copy(&schema::PARTSUPP, PartSuppGenerator::new_with_text_pool(scale, 1, 1, text).iter())?;
        self.copy(&schema::ORDERS, rows!(OrderGenerator, scale, 1, 1))?;
        self.copy(&schema::LINEITEM, rows!(LineItemGenerator, scale, 1, 1))
    }

    fn copy(&mut self, table: &Table, mut rows: impl Iterator<Item = impl Display>) -> Result<()> {
        self.progress.set_message(format!("loading {}", table.name));
        let mut sent = 0;
        let chunks = std::iter::from_fn(|| {
            let (mut chunk, before) = (String::new(), sent);
            for row in rows.by_ref().take(ROWS_PER_CHUNK) {
                write!(chunk, "{row}").expect("a string takes any text");
                // The generator ends each row with a delimiter, which COPY would take for a column.
                chunk.pop();
                chunk.push('\n');
                sent += 1;
            }
            self.progress.inc(sent - before);
            (sent > before).then_some(chunk)
        });
        let sql = format!("COPY {} FROM STDIN WITH (DELIMITER '|')", table.name);
        let tag = self.connection.copy_in(&sql, chunks).map_err(|error| error.context(&sql))?.tag;
        if tag != format!("COPY {sent}") {
            return Err(Error::internal(format!("sent {sent} rows to {}, but the answer was {tag}", table.name)));
        }
        Ok(())
    }

    fn index(&mut self) -> Result<()> {
        let keys = TABLES.iter().map(Table::add_primary_key);
        let statistics = TABLES.iter().map(|table| format!("VACUUM ANALYZE {}", table.name));
        for sql in keys.chain(INDEXES.map(str::to_owned)).chain(statistics) {
            self.progress.set_message(sql.clone());
            self.run(&sql)?;
        }
        Ok(())
    }
}

/// Comments are cut from a pool of text. The standard 300 MB pool takes long to make, and only the
/// official answers depend on it.
fn text_pool(scale: f64) -> &'static TextPool {
    static SMALL: LazyLock<TextPool> = LazyLock::new(|| TextPool::new(2 << 20, Distributions::static_default()));
    if scale < 1.0 { &SMALL } else { TextPool::get_or_init_default() }
}
