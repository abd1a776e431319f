//! Has the catalog check a statement as if it were to run it.

use std::sync::Arc;

use itertools::Itertools;
use shoal::Result;
use shoal::catalog::dictionary::Dictionary;
use shoal::database::postgres::connection::Parameter;
use shoal::database::postgres::wire::backend;
use shoal::plan::Expr;

use super::Session;
use super::context::Context;
use super::messages::{self, Description};

const MOST_ORDERED_JOINS: usize = 5;

/// A statement that PostgreSQL would run, whose tables are locked for the rest of the transaction.
#[derive(Clone)]
pub struct Checked {
    pub context: Arc<Context>,
    pub description: Description,
    /// Each parameter's type, and its value in canonical text form.
    pub parameters: Vec<(u32, Option<String>)>,
}

impl Checked {
    /// The parameters as constants of a plan.
    pub fn literals(&self, dictionary: &Dictionary) -> Result<Vec<Expr>> {
        let literal = |(oid, text): &(u32, Option<String>)| {
            Ok(Expr::Literal(dictionary.ty(*oid)?, text.as_deref().map(Into::into)))
        };
        self.parameters.iter().map(literal).collect()
    }
}

impl Session {
    /// Has PostgreSQL plan the statement over the shells and start it, but not run it. That raises the errors that
    /// it would, checks privileges and takes the locks. A write is started only by `EXPLAIN`.
    pub(super) async fn check(&mut self, sql: &str, parameters: &[Parameter], writes: bool) -> Result<Checked> {
        // The catalog's plan is thrown away, so it need not look for a good order of many joins.
        let is_hasty =
            sql.split_whitespace().filter(|word| word.eq_ignore_ascii_case("join")).count() > MOST_ORDERED_JOINS;
        let usual = match is_hasty {
            true => self.catalog.run("SELECT pg_catalog.current_setting('join_collapse_limit'), pg_catalog.set_config('join_collapse_limit', '1', true)", &[]).await?,
            false => None,
        };
        self.queue_context(true)?;
        self.catalog.bind(sql, parameters, &[])?;
        self.catalog.describe();
        let context = self.read_context().await?;
        let described = self.catalog.until(&[backend::ROW_DESCRIPTION, backend::NO_DATA]).await?;
        let description = messages::description_of(&described, &self.charset)?;
        if writes {
            self.catalog.queue(&format!("EXPLAIN {sql}"), parameters)?;
            self.catalog.rows().await?;
        }
        if let Some(limit) = usual {
            self.catalog.run("SELECT pg_catalog.set_config('join_collapse_limit', $1, true)", &[&limit]).await?;
        }
        let values = self.literals((1..=parameters.len()).map(|number| format!("${number}")), parameters).await?;
        let parameters = parameters.iter().map(|parameter| parameter.oid).zip(values).collect();
        Ok(Checked { context, description: description.unwrap_or_default(), parameters })
    }

    /// Evaluates expressions to canonical text. It also ends any inspecting, before the user's code can run.
    pub(super) async fn literals(
        &mut self,
        expressions: impl Iterator<Item = String>,
        parameters: &[Parameter],
    ) -> Result<Vec<Option<String>>> {
        let values = expressions.map(|expression| format!("shoal.literal({expression})")).join(",");
        let stop_inspecting = "pg_catalog.set_config('shoal.inspecting', 'off', true)";
        self.catalog.queue(
            &format!("SELECT pg_catalog.to_jsonb(ARRAY[{values}]::pg_catalog.text[]), {stop_inspecting}"),
            parameters,
        )?;
        self.catalog.json_value().await
    }
}
