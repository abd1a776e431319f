//! The parts of a write that the engine runs as queries, or that a shard evaluates as expressions.

use itertools::Itertools;
use shoal::database::postgres::connection::{BINARY, OWN_NAME};
use shoal::database::postgres::wire::backend;
use shoal::plan::print::Printer;
use shoal::plan::{Expr, JoinKind, Op, Plan, Query, Scan, Substitution};
use shoal::sql::bind::bind;
use shoal::sql::lexer::{find_outside, lex};
use shoal::sql::sealing::without_closed_casts;
use shoal::types::binary::{COPY_HEADER, COPY_TRAILER, write_row};
use shoal::types::quoting::json_list;
use shoal::{Error, Result};

use super::super::analyze::Analysis;
use super::super::check::Checked;
use super::super::cursor::Cursor;
use super::super::dispatch::Call;
use super::super::{Session, messages};
use super::Writing;

/// A statement whose normalized text is taken apart.
pub struct Whole<'a> {
    /// As the client sent it.
    pub sql: &'a str,
    pub analysis: &'a Analysis,
    pub checked: &'a Checked,
    pub call: &'a Call,
}

/// Expressions over the columns of some tables, which any worker evaluates as the client's session would.
pub struct Portable {
    pub exprs: Vec<Expr>,
    pub scans: Vec<Scan>,
    pub query: Query,
}

impl Portable {
    /// As SQL, in which the tables have these names.
    pub fn print(&self, expr: &Expr, names: &[&str]) -> String {
        let name = |column: &shoal::plan::Column| {
            let mut found = self.scans.iter().zip(names).filter_map(|(scan, name)| {
                let (_, at) = scan.columns.iter().find(|(own, _)| own == column)?;
                let own = &scan.table.columns[*at].sql_name;
                Some(if name.is_empty() { own.clone() } else { format!("{name}.{own}") })
            });
            found.next().unwrap_or_default()
        };
        Printer(&name).expr(expr)
    }
}

/// What each column of a plan is in terms of its tables' columns, if it does no more than compute.
fn computed(plan: &Plan) -> Option<Substitution> {
    match &plan.op {
        Op::Scan(_) => Some(Substitution::new()),
        Op::Join(join) if join.kind == JoinKind::Inner && join.on.is_empty() => {
            plan.inputs.iter().map(computed).reduce(|all, more| Some(all?.into_iter().chain(more?).collect()))?
        }
        Op::Project(items) => {
            let below = computed(&plan.inputs[0])?;
            Some(items.iter().map(|(column, expr)| (column.id, expr.clone().substituted(&below))).collect())
        }
        _ => None,
    }
}

impl Session {
    /// Binds `SELECT <exprs> FROM <tables>`. The error says why a worker cannot evaluate them, if it is 0A000.
    pub(in super::super) async fn portable(
        &mut self,
        sql: &str,
        analysis: &Analysis,
        checked: &Checked,
    ) -> Result<Portable> {
        let dictionary = &analysis.details.dictionary;
        let mut query = bind(sql, checked.literals(dictionary)?, dictionary, &analysis.sources)?;
        self.check_inlined(&query.inlined, &analysis.sources).await?;
        let values = computed(&query.root).filter(|_| query.shared.is_empty());
        let values = values.ok_or_else(|| Error::unsupported("it has a subquery"))?;
        let items = query.output.iter().map(|column| (column.clone(), column.expr().substituted(&values))).collect();
        let scans = query.root.scans().into_iter().cloned().collect_vec();
        // Only the columns that the expressions use have to be portable.
        query.root = Plan::default().project(items);
        self.fold_constants(&mut query, analysis).await?;
        self.check_portable(&query, dictionary).await?;
        let exprs = query.root.op.exprs().into_iter().cloned().collect();
        Ok(Portable { exprs, scans, query })
    }

    /// Parts of a normalized text run in the client's session, which has to read their strings as they are meant.
    pub(in super::super) fn check_strings(&self, analysis: &Analysis) -> Result<()> {
        match self.standard_strings || !analysis.normalized.contains('\\') {
            true => Ok(()),
            false => Err(Error::unsupported("a backslash in this statement needs standard_conforming_strings = on")),
        }
    }

    /// A query that is made of parts of a normalized text, as a statement of its own.
    async fn part(&mut self, whole: &Whole<'_>, sql: &str) -> Result<(Analysis, Checked)> {
        let mut parameters = whole.call.parameters.clone();
        // PostgreSQL reads a signed text again as the client if a policy applies. A condition decides no result's type.
        let tokens = lex(sql, true);
        let condition = find_outside(&tokens, |it| it.text == "WHERE").map_or(sql.len(), |at| tokens[at].start);
        let shape = &without_closed_casts(sql, condition, &whole.analysis.closed_schemas);
        let is_signed = whole.analysis.needs_signing(shape);
        let name = match is_signed {
            true => self.prepare_sealed(shape, whole.analysis, (&mut parameters, &whole.checked.parameters)).await?,
            false => self.catalog.prepare(shape, &parameters).map(|()| OWN_NAME)?,
        };
        self.catalog.describe_prepared(name);
        self.forget_prepared(name);
        let described = self.catalog.until(&[backend::ROW_DESCRIPTION]).await.map_err(|error| {
            match error.field(b'P').is_some() {
                true => Error::unsupported("this form of the statement is not supported on distributed tables")
                    .with_field(b'D', error.message),
                false => error,
            }
        })?;
        if is_signed {
            self.unseal().await?;
        }
        let description = messages::description_of(&described, &self.charset)?.unwrap_or_default();
        Ok((whole.analysis.with_text(sql), Checked { description, ..whole.checked.clone() }))
    }

    pub(super) async fn open_part(&mut self, writing: &Writing<'_>, sql: &str) -> Result<Cursor> {
        self.open_part_in(&writing.whole(), sql, vec![BINARY]).await
    }

    pub(super) async fn open_part_in(&mut self, whole: &Whole<'_>, sql: &str, formats: Vec<i16>) -> Result<Cursor> {
        let (analysis, checked) = self.part(whole, sql).await?;
        let call = Call { formats, written: Some(whole.sql.into()), ..whole.call.clone() };
        let approach = self.approach_to(analysis.into(), &checked, &call.formats).await?;
        Box::pin(self.open(sql, approach, &checked, &call)).await
    }

    pub(super) async fn explain_part(&mut self, writing: &Writing<'_>, sql: &str) -> Result<Vec<String>> {
        let (analysis, checked) = self.part(&writing.whole(), sql).await?;
        let approach = self.approach_to(analysis.into(), &checked, &[BINARY]).await?;
        let insight = self.coordinator.insight_into(approach.dataflow()).await;
        Ok(self.explain_approach(&approach, &checked, &insight)?.into_iter().map(|line| format!("  {line}")).collect())
    }

    /// The definitions of columns for a result's values, from this one on, each named by `prefix` and a count from 0.
    pub(super) async fn columns_for(&mut self, rows: &Cursor, first: usize, prefix: &str) -> Result<Vec<String>> {
        let types = self.type_names(&rows.description[first..].iter().map(|field| field.type_id).collect_vec()).await?;
        if types.iter().any(|ty| ty.trim_end_matches("[]") == "record") {
            return Err(Error::unsupported("a write cannot take an anonymous record from distributed tables"));
        }
        Ok(types.iter().enumerate().map(|(at, ty)| format!("{prefix}{at} {ty}")).collect())
    }

    /// Adds their collations to the definitions of a query's last columns. A result's description lacks them.
    pub(super) async fn collate(
        &mut self,
        columns: &mut [String],
        rows: &Cursor,
        query: &str,
        call: &Call,
    ) -> Result<()> {
        let types = json_list(rows.description.iter().rev().take(columns.len()).map(|field| field.type_id));
        let any =
            "SELECT to_jsonb(EXISTS (SELECT FROM pg_catalog.pg_type, pg_catalog.jsonb_array_elements_text($1) type
            WHERE oid = type::oid AND typcollation <> 0))";
        if !self.with_builtins_only(async |session| session.catalog.json(any, &[&types]).await).await? {
            return Ok(());
        }
        let names = (0..rows.description.len()).map(|at| format!("c{at}")).join(", ");
        self.catalog
            .queue(&format!("CREATE TABLE pg_temp.shoal_shape ({names}) AS {query}\nWITH NO DATA"), &call.parameters)?;
        self.catalog.rows().await.map_err(|error| error.without_field(b'P'))?;
        let listed = "SELECT to_jsonb(ARRAY(SELECT ' COLLATE ' || nullif(attcollation, 0)::regcollation
            FROM pg_catalog.pg_attribute WHERE attrelid = 'pg_temp.shoal_shape'::text::regclass ORDER BY attnum DESC))";
        let collations: Vec<Option<String>> =
            self.with_builtins_only(async |session| session.catalog.json(listed, &[]).await).await?;
        columns.iter_mut().rev().zip(collations).for_each(|(column, collation)| column.extend(collation));
        self.catalog.run("DROP TABLE pg_temp.shoal_shape", &[]).await.map(drop)
    }

    /// Copies a result that was opened for binary rows into a table of the catalog. Tells how many there were.
    pub(super) async fn fill(&mut self, table: &str, rows: &mut Cursor) -> Result<u64> {
        let (mut count, mut data) = (0, Vec::new());
        while let Some(batch) = self.rows_from(rows, count).await? {
            let (columns, kinds) = self.formatted(&batch, rows, &[BINARY]).await?;
            (0..batch.num_rows()).for_each(|row| write_row(&columns, row, &kinds, &mut data));
            let sql = format!("COPY {table} FROM STDIN (FORMAT binary)");
            self.catalog
                .copy_in(&sql, &[COPY_HEADER, &data, COPY_TRAILER])
                .await
                .map_err(|it| it.without_field(b'W'))?;
            data.clear();
            count += batch.num_rows();
        }
        Ok(count as u64)
    }
}
