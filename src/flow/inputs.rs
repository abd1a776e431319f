//! How rows from other stages get into a statement.

use arrow::array::RecordBatch;
use itertools::Itertools;

use super::Engine;
use crate::database::postgres::connection::{Connection, Parameter};
use crate::database::postgres::convert::parameter;
use crate::database::postgres::generate::{InputForm, Leaves, column_name, transport_type};
use crate::error::{Error, Result, state};
use crate::native::Batches;
use crate::native::spool::Spool;
use crate::plan::{Column, KeyFilter, Op, Plan, Scan, kinds_of};
use crate::types::binary::{COPY_HEADER, COPY_TRAILER, write_row};
use crate::types::{Kind, Type};

/// Inputs travel as parameters up to this many values in all, and beyond that through temporary tables.
const MOST_PARAMETERS: usize = 1000;

pub struct Inputs {
    pub forms: Vec<InputForm>,
    pub parameters: Vec<Parameter>,
    /// For each input, the rows that went into the parameters.
    pub rows: Vec<Vec<RecordBatch>>,
    tables: Vec<(String, Vec<Column>, Spool)>,
    /// For a statement that runs with an ordinary role's rights, whose code must not run before that.
    only_tables: bool,
}

pub async fn spools_of(engine: &Engine, inputs: Vec<(Batches, Vec<Column>)>) -> Result<Vec<(Spool, Vec<Column>)>> {
    let mut spools = Vec::new();
    for (rows, columns) in inputs {
        spools.push((engine.spool().fill(rows).await?, columns));
    }
    Ok(spools)
}

/// A type's name may have passed to a domain since the query was planned, and loading would run its check.
async fn check_types(connection: &mut Connection, table: &str, columns: &[Column]) -> Result<()> {
    let listed = "SELECT pg_catalog.to_json(ARRAY(SELECT atttypid::bigint FROM pg_catalog.pg_attribute
        WHERE attrelid OPERATOR(pg_catalog.=) $1::pg_catalog.regclass::pg_catalog.oid
          AND attnum OPERATOR(pg_catalog.>) 0 ORDER BY attnum))";
    let planned = columns.iter().map(|it| if it.ty.kind() == Kind::Spelled { Type::text().oid() } else { it.ty.oid() });
    match planned.eq(connection.json::<Vec<u32>>(listed, &[table]).await?) {
        true => Ok(()),
        false => Err(Error::new(state::SERIALIZATION_FAILURE, "a type has been replaced while the query ran")),
    }
}

impl Inputs {
    pub fn of(inputs: Vec<(Spool, Vec<Column>)>, only_tables: bool) -> Result<Self> {
        let (mut forms, mut parameters, mut tables) = (Vec::new(), Vec::new(), Vec::new());
        let mut rows = vec![Vec::new(); inputs.len()];
        for ((spool, columns), rows) in inputs.into_iter().zip(&mut rows) {
            let is_large = parameters.len() + spool.rows() * columns.len() > MOST_PARAMETERS || !spool.is_in_memory();
            if only_tables || (spool.rows() > 1 && is_large) {
                let name = format!("pg_temp.input{}", forms.len());
                forms.push(InputForm::Table(name.clone()));
                tables.push((name, columns, spool));
                continue;
            }
            forms.push(InputForm::Parameters { first: parameters.len() + 1, rows: spool.rows() });
            for batch in spool.iter() {
                let batch = batch?;
                let cells = (0..batch.num_rows()).cartesian_product(batch.columns().iter().zip(&columns));
                parameters.extend(cells.map(|(row, (array, column))| parameter(array, row, column.ty.kind())));
                rows.push(batch);
            }
        }
        Ok(Self { forms, parameters, rows, tables, only_tables })
    }

    /// The tables go with the transaction that the statement ends.
    pub async fn load(&self, connection: &mut Connection, reader: &Plan) -> Result<()> {
        for (name, columns, spool) in &self.tables {
            let define = |column: &Column| {
                let collation = column.ty.collation_name().map_or(String::new(), |name| format!(" COLLATE {name}"));
                format!("{} {}{collation}", column_name(column), transport_type(column))
            };
            connection
                .run(&format!("CREATE TABLE {name} ({}) ON COMMIT DROP", columns.iter().map(define).join(", ")), &[])
                .await?;
            if self.only_tables {
                check_types(connection, name, columns).await?;
            }
            let (kinds, mut data) = (kinds_of(columns), Vec::new());
            for batch in spool.iter() {
                let batch = batch?;
                (0..batch.num_rows()).for_each(|row| write_row(batch.columns(), row, &kinds, &mut data));
                connection
                    .copy_in(&format!("COPY {name} FROM STDIN (FORMAT binary)"), &[COPY_HEADER, &data, COPY_TRAILER])
                    .await?;
                data.clear();
            }
            // A join is planned by statistics, and a small sample will do.
            if reader.contains(&|op| matches!(op, Op::Join(_))) {
                connection.run("SELECT pg_catalog.set_config('default_statistics_target', '10', true)", &[]).await?;
                connection.run(&format!("ANALYZE {name}"), &[]).await?;
            }
        }
        Ok(())
    }
}

impl Leaves for Inputs {
    fn tables(&self, _: &Scan) -> Vec<(usize, String)> {
        Vec::new()
    }

    fn key_filter(&self, _: &Scan, _: usize, _: &KeyFilter, _: &str) -> Option<String> {
        None
    }

    fn input(&self, index: usize) -> InputForm {
        self.forms[index].clone()
    }
}
