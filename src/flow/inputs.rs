//! How rows from other stages get into a statement.

use arrow::array::RecordBatch;
use itertools::Itertools;

use super::Engine;
use crate::database::postgres::connection::{Connection, Parameter};
use crate::database::postgres::convert::parameter;
use crate::database::postgres::generate::{InputForm, column_name, transport_type};
use crate::error::Result;
use crate::native::Batches;
use crate::native::spool::Spool;
use crate::plan::{Column, Op, Plan, kinds_of};
use crate::types::binary::{COPY_HEADER, COPY_TRAILER, write_row};

/// Inputs travel as parameters up to this many values in all, and beyond that through temporary tables.
const MOST_PARAMETERS: usize = 1000;

pub struct Inputs {
    pub forms: Vec<InputForm>,
    pub parameters: Vec<Parameter>,
    /// For each input, the rows that went into the parameters.
    pub rows: Vec<Vec<RecordBatch>>,
    tables: Vec<(String, Vec<Column>, Spool)>,
}

impl Inputs {
    pub async fn gather(engine: &Engine, inputs: Vec<(Batches, Vec<Column>)>) -> Result<Self> {
        let mut spools = Vec::new();
        for (rows, columns) in inputs {
            spools.push((engine.spool().fill(rows).await?, columns));
        }
        Self::of(spools)
    }

    pub fn of(inputs: Vec<(Spool, Vec<Column>)>) -> Result<Self> {
        let (mut forms, mut parameters, mut tables) = (Vec::new(), Vec::new(), Vec::new());
        let mut rows = vec![Vec::new(); inputs.len()];
        for ((spool, columns), rows) in inputs.into_iter().zip(&mut rows) {
            if spool.rows() > 1
                && (parameters.len() + spool.rows() * columns.len() > MOST_PARAMETERS || !spool.is_in_memory())
            {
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
        Ok(Self { forms, parameters, rows, tables })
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
                connection.run("SELECT set_config('default_statistics_target', '10', true)", &[]).await?;
                connection.run(&format!("ANALYZE {name}"), &[]).await?;
            }
        }
        Ok(())
    }
}
