//! `INSERT`. The catalog makes whole rows of what is given, unless a query's rows can go to the shards as they are.

use std::collections::BTreeMap;

use itertools::Itertools;
use shoal::catalog::TableColumn;
use shoal::database::postgres::copy_format::Format;
use shoal::database::postgres::wire::backend;
use shoal::flow::protocol::{Change, WriteStep};
use shoal::sql::lexer::{
    Token, TokenKind, find_outside, lex, parenthesized, replaced, split_at_commas, text_before, text_of,
};
use shoal::types::Kind;
use shoal::types::binary::write_row;
use shoal::types::quoting::{array_literal, field_of_row};
use shoal::{Error, Result};

use super::super::Session;
use super::super::cursor::Cursor;
use super::super::in_catalog::InCatalog;
use super::changes::{Changes, rows_of};
use super::{Outcome, Writing};

const GIVEN: &str = "pg_temp.shoal_given";
const AFTER_LIST: [&str; 12] =
    ["FROM", "WHERE", "GROUP", "HAVING", "WINDOW", "ORDER", "LIMIT", "OFFSET", "FETCH", "UNION", "INTERSECT", "EXCEPT"];

/// A source that reads distributed tables: the query for the engine, and the source that reads its rows instead.
struct Split {
    query: String,
    source: String,
    /// The source is no more than the query's rows.
    is_plain: bool,
}

/// A constant without a type, which gets that of the column that it is inserted into.
fn untyped<'a>(item: &[Token<'a>]) -> Option<&'a str> {
    match if let [value @ .., keyword, _] = item
        && keyword.text == "AS"
    {
        value
    } else {
        item
    } {
        [constant] if constant.kind == TokenKind::String => Some(constant.text),
        [constant, _, ty] if ty.text == "unknown" => Some(constant.text),
        _ => None,
    }
}

/// Whether the shell's trigger has sent a notice. Its context, in any language, names that function and no other.
fn is_guards(notice: &Error) -> bool {
    let context = notice.field(b'W').filter(|context| !context.contains(['"', '\n']));
    let before = context.and_then(|context| Some(context.split_once("shoal.guard_writes()")?.0));
    before.is_some_and(|it| !it.ends_with(|last: char| last.is_ascii_alphanumeric() || last == '_'))
}

impl Writing<'_> {
    pub(super) fn tail_reads_shards(&self) -> bool {
        let conflict = self.text.conflict.iter();
        let mut parts = conflict.flat_map(|it| it.assignments.iter().map(|it| &*it.value).chain([it.condition]));
        // A subquery may read one of the statement's CTEs.
        let reads = |part: &str| self.reads_shards(part) || (!self.text.with.is_empty() && part.contains("SELECT"));
        reads(self.text.returning) || parts.any(reads)
    }

    /// None if the catalog can evaluate the source.
    fn split(&self) -> Option<Split> {
        let (with, source) = (self.text.with, self.text.source);
        if self.values.is_some() || !(self.reads_shards(source) || self.reads_shards(with)) {
            return None;
        }
        let tokens = lex(source, true);
        if let [first, rows @ ..] = &tokens[..]
            && first.text == "VALUES"
            && let Some(rows) = split_at_commas(rows)
                .into_iter()
                .map(|row| parenthesized(row).filter(|(_, rest)| rest.is_empty()))
                .collect::<Option<Vec<_>>>()
        {
            let mut carried = Vec::new();
            let mut item = |item: &[Token]| match text_of(source, item) {
                value if !self.reads_shards(value) && !item.iter().any(|it| it.text == "SELECT") => value.to_owned(),
                value => {
                    carried.push(value);
                    format!("(SELECT c{} FROM {GIVEN})", carried.len() - 1)
                }
            };
            let rows = rows
                .into_iter()
                .map(|(row, _)| format!("({})", split_at_commas(row).into_iter().map(&mut item).join(", ")))
                .join(", ");
            return Some(Split {
                query: format!("{with} SELECT {}", carried.join(", ")),
                source: format!("VALUES {rows}"),
                is_plain: false,
            });
        }
        let list = find_outside(&tokens, |it| it.text == "SELECT").map_or(&[][..], |at| &tokens[at + 1..]);
        let items =
            split_at_commas(&list[..find_outside(list, |it| AFTER_LIST.contains(&it.text)).unwrap_or(list.len())]);
        let constants = (0..self.text.columns.len()).map(|at| untyped(items.get(at)?)).collect_vec();
        let list = constants
            .iter()
            .enumerate()
            .map(|(at, constant)| constant.map_or(format!("c{at}"), String::from))
            .join(", ");
        let nulls = tokens.windows(3).filter(|it| it.iter().map(|it| it.text).eq(["NULL", "::", "unknown"]));
        let typed = replaced(source, nulls.map(|cast| (cast[2].start..cast[2].end(), "text")));
        let query = format!("{with} {typed}");
        Some(Split {
            query,
            source: format!("SELECT {list} FROM {GIVEN}"),
            is_plain: constants.iter().all(Option::is_none),
        })
    }

    /// The statement up to its tail, on this table and from this source.
    fn head(&self, with: &str, table: &str, source: &str) -> String {
        let columns =
            if self.text.columns.is_empty() { String::new() } else { format!("({})", self.text.columns.join(", ")) };
        format!("{with} INSERT INTO {table} AS {} {columns} {} {source}", self.text.alias, self.text.overriding)
    }

    /// Clients tell by this system column whether an upsert has inserted its row.
    fn returns_xmax(&self) -> bool {
        lex(self.text.returning, true).iter().any(|token| token.text == "xmax")
    }

    /// For each change of a shard, the position of the row that has made it. The shard was `given` these in turn.
    fn origins(&self, changes: &[Change], rows: &[&str], mut given: &[usize]) -> Vec<usize> {
        let arbiter = lex(self.text.conflict.as_ref().map_or("", |it| it.arbiter), true);
        let is_in_arbiter = |at: usize| {
            self.table.key() == Some(at) || arbiter.iter().any(|it| it.text == self.table.columns[at].sql_name)
        };
        let mut origins = Vec::new();
        for (done, change) in changes.iter().enumerate() {
            let telling = (0..self.table.columns.len())
                .filter(|at| !self.table.columns[*at].generated && (change.old.is_none() || is_in_arbiter(*at)));
            let row = change.old.as_deref().or(change.new.as_deref()).unwrap_or_default();
            let fits = |it: &usize| telling.clone().all(|at| field_of_row(rows[*it], at) == field_of_row(row, at));
            let may_skip = given.len().saturating_sub(changes.len() - done);
            let skipped = if may_skip > 0 { given[..=may_skip].iter().position(fits).unwrap_or(0) } else { 0 };
            origins.push(given.get(skipped).copied().unwrap_or(usize::MAX));
            given = given.get(skipped + 1..).unwrap_or_default();
        }
        origins
    }

    fn has_tail(&self) -> bool {
        self.text.conflict.is_some() || !self.text.returning.is_empty()
    }

    /// The columns that a query's values belong to, if the shards can take those as they are.
    fn takes_directly(&self, rows: &Cursor) -> Option<Vec<&TableColumn>> {
        let listed: Vec<_> = self
            .text
            .columns
            .iter()
            .map(|name| self.table.columns.iter().find(|it| it.sql_name == *name))
            .collect::<Option<_>>()?;
        let is_listed = |column: &TableColumn| listed.iter().any(|it| it.name == column.name);
        let fits = listed.iter().zip(&rows.types).all(|(column, ty)| column.ty.is(ty) && ty.kind() != Kind::Spelled);
        let needs_nothing =
            self.table.columns.iter().all(|it| !it.constrained && (is_listed(it) || it.generated || !it.has_default));
        // A modifier may change the value, and with it the shard.
        let has_key =
            self.table.key().map(|at| &self.table.columns[at]).is_none_or(|key| is_listed(key) && key.modifier < 0);
        (fits
            && needs_nothing
            && has_key
            && !self.is_restricted()
            && !self.has_tail()
            && !self.text.overriding.contains("USER"))
        .then_some(listed)
    }
}

impl Session {
    pub(super) async fn explain_insert(&mut self, writing: &Writing<'_>) -> Result<Vec<String>> {
        let head = format!("Insert on {}", writing.text.table);
        Ok(match writing.split() {
            Some(split) => {
                [vec![format!("{head}, from this query:")], self.explain_part(writing, &split.query).await?].concat()
            }
            None => vec![format!("{head}, of rows that the catalog works out")],
        })
    }

    pub(super) async fn insert(&mut self, writing: &Writing<'_>) -> Result<Outcome> {
        let Some(split) = writing.split() else {
            return self.insert_from(writing, writing.text.with, writing.text.source).await;
        };
        let mut rows = self.open_part(writing, &split.query).await?;
        if let Some(columns) =
            writing.takes_directly(&rows).filter(|_| split.is_plain && writing.table.shards.is_some())
        {
            return self.insert_directly(writing, &columns, &mut rows).await;
        }
        let columns = self.columns_for(&rows, 0, "c").await?.join(", ");
        self.catalog.run(&format!("CREATE TABLE {GIVEN} ({columns})"), &[]).await?;
        self.fill(GIVEN, &mut rows).await?;
        let outcome = self.insert_from(writing, "", &split.source).await?;
        self.catalog.run(&format!("DROP TABLE {GIVEN}"), &[]).await.map(|_| outcome)
    }

    async fn insert_directly(
        &mut self,
        writing: &Writing<'_>,
        columns: &[&TableColumn],
        rows: &mut Cursor,
    ) -> Result<Outcome> {
        let (table, kinds) = (&writing.table, columns.iter().map(|column| column.ty.kind()).collect_vec());
        let key = table.key().and_then(|at| columns.iter().position(|it| it.name == table.columns[at].name));
        let clauses = format!("({}) FROM STDIN (FORMAT binary)", columns.iter().map(|it| &it.sql_name).join(", "));
        let (mut loader, mut row) = (self.loader(table, clauses, Format::Binary).await?, Vec::new());
        let load = async {
            while let Some(batch) = self.rows_from(rows, loader.rows as usize).await? {
                let shards = match key {
                    Some(key) => self.shards_for(table, batch.column(key)).await?,
                    None => loader.take_turns(batch.num_rows()),
                };
                for (at, shard) in shards.into_iter().enumerate() {
                    row.clear();
                    write_row(batch.columns(), at, &kinds, &mut row);
                    loader.push(shard, &row, None);
                }
                self.interruptible(loader.flush()).await?;
            }
            self.interruptible(loader.finish()).await
        };
        load.await.map_err(|error| error.without_field(b'W'))?;
        Ok(Outcome { count: loader.rows, returned: None })
    }

    /// Inserts from a source that the catalog can evaluate.
    async fn insert_from(&mut self, writing: &Writing<'_>, with: &str, source: &str) -> Result<Outcome> {
        let (table, text) = (&writing.table, &writing.text);
        if table.shards.is_none() {
            let whole = &writing.analysis.normalized;
            let tail = text_before(whole, text.source).map_or("", |before| &whole[before.len() + text.source.len()..]);
            let sql = format!("{}{tail}", writing.head(with, text.table, source));
            let rows = self.open_in_catalog(writing.in_catalog(&sql), writing.checked, writing.call).await;
            let rows = rows.map_err(|error| error.without_field(b'P'))?;
            return Ok(Outcome {
                count: self.catalog.last_count(),
                returned: (!text.returning.is_empty()).then_some(rows),
            });
        }
        // A table and a binary copy out of it are several times quicker than a report of each row. But a function of
        // the source's could put any row there.
        if writing.values.is_none()
            && writing.target().may_insert
            && !source.starts_with(['V', 'D'])
            && !writing.has_tail()
            && !writing.is_restricted()
            && !text.overriding.contains("USER")
        {
            let staging = self
                .catalog
                .run("SELECT shoal.stage($1, 'shoal_staging')", &[&table.oid.to_string()])
                .await?
                .unwrap_or_default();
            let sql = writing.head(with, &staging, source);
            let staged = self.open_in_catalog(writing.in_catalog(&sql), writing.checked, writing.call).await;
            staged.map_err(|error| error.without_field(b'P'))?;
            let count = self.move_rows(&staging, table).await.map_err(|error| error.without_field(b'W'))?;
            return self
                .catalog
                .run(&format!("DROP TABLE {staging}"), &[])
                .await
                .map(|_| Outcome { count, returned: None });
        }
        let (conflict, mut outcome) = (self.conflict_clause(writing).await?, Outcome::default());
        let sql = writing.head(with, text.table, source);
        let statement = writing.values.map_or_else(|| writing.in_catalog(&sql), InCatalog::as_sent);
        for chunk in self.capture(writing, statement).await?.chunks() {
            self.insert_rows(writing, &rows_of(&chunk?).collect_vec(), &conflict, &mut outcome).await?;
        }
        if outcome.returned.is_none() {
            self.return_rows(writing, [], false, &mut outcome).await?;
        }
        Ok(outcome)
    }

    /// Runs an `INSERT` on the shell, whose trigger reports each row instead of letting it in.
    async fn capture(&mut self, writing: &Writing<'_>, statement: InCatalog<'_>) -> Result<Changes> {
        let switch = "SELECT pg_catalog.set_config('shoal.capturing', $1, true),
            pg_catalog.set_config('shoal.inspecting', $2, true)";
        // A policy may read other shells. It is planned here, but no row gets as far as its check.
        let (inspecting, mut rows) = (if writing.is_restricted() { "table" } else { "off" }, self.changes());
        self.catalog.run(switch, &[&writing.table.oid.to_string(), inspecting]).await?;
        self.queue_in_catalog(statement, writing.checked, writing.call, &[]).await?;
        let mut is_forged = false;
        loop {
            let frame = self.catalog.read().await?;
            match frame.tag {
                backend::ERROR => return Err(frame.to_error(&self.catalog.charset).without_field(b'P')),
                backend::COMMAND_COMPLETE => break,
                backend::NOTICE
                    if let notice = frame.to_error(&self.catalog.charset)
                        && let Some(row) = Change::reported(&notice) =>
                {
                    is_forged |= !is_guards(&notice);
                    rows.push(row)?
                }
                _ if frame.is_aside() => self.catalog.asides.push(frame),
                _ => {}
            }
        }
        self.catalog.run(switch, &["", "off"]).await?;
        self.resume_encoding().await?;
        if is_forged {
            Err(writing.refusal("a function that reports rows as the table's guard does"))
        } else {
            Ok(rows)
        }
    }

    /// `ON CONFLICT` for a shard; empty if there is none.
    async fn conflict_clause(&mut self, writing: &Writing<'_>) -> Result<String> {
        let Some(conflict) = &writing.text.conflict else { return Ok(String::new()) };
        if conflict.assignments.is_empty() {
            return Ok(format!("ON CONFLICT {} DO NOTHING", conflict.arbiter));
        }
        if writing.is_restricted() {
            return Err(writing.refusal("ON CONFLICT DO UPDATE under row-level security"));
        }
        let (table, alias) = (writing.text.table, writing.text.alias);
        let tables = format!("{table} {alias}, {table} excluded");
        match self.shard_clauses(writing, &conflict.assignments, conflict.condition, &tables).await {
            Ok((it, _)) => Ok(format!("ON CONFLICT {} DO UPDATE {}WHERE {}", conflict.arbiter, it.set, it.condition)),
            Err(error) if error.is_unsupported() => Err(writing
                .refusal("this ON CONFLICT DO UPDATE")
                .with_field(b'D', format!("The shards cannot run it: {error}."))),
            Err(error) => Err(error),
        }
    }

    async fn insert_rows(
        &mut self,
        writing: &Writing<'_>,
        rows: &[&str],
        conflict: &str,
        outcome: &mut Outcome,
    ) -> Result<()> {
        let (table, shards, columns) = (&writing.table, writing.table.own_shards()?, writing.stored_columns());
        self.check_new_rows(writing, rows).await?;
        let first = usize::from(rand::random::<u16>());
        let homes = self.shards_of_rows(table, rows).await?;
        let mut by_shard = BTreeMap::<_, Vec<_>>::new();
        for at in 0..rows.len() {
            let shard = homes.as_ref().map_or((first + at) % shards.placements.len(), |homes| homes[at]);
            by_shard.entry(shard).or_default().push(at);
        }
        let statements = by_shard.iter().map(|(&shard, given)| {
            let name = shards.sql_name(shard);
            let source = format!("pg_catalog.unnest($1::{name}[]) given");
            let sql = format!("INSERT INTO {name} AS t ({columns}) SELECT {columns} FROM {source} {conflict}");
            (shard, (sql, vec![array_literal(given.iter().map(|at| Some(rows[*at])))]))
        });
        let is_returned = !writing.text.returning.is_empty();
        if conflict.is_empty()
            && !(is_returned && (writing.returns_xmax() || table.columns.iter().any(|it| it.generated)))
        {
            let steps = statements.map(|(shard, (sql, rows))| (shard, WriteStep::run(sql, rows))).collect();
            self.on_all_copies(table, steps).await?;
            outcome.count += rows.len() as u64;
            return self.return_rows(writing, rows.iter().copied(), false, outcome).await;
        }
        let assigns_key = writing.text.conflict.iter().flat_map(|it| &it.assignments).any(|it| writing.assigns_key(it));
        let (checks, mut stored) = (writing.has_domains(), Vec::new());
        let is_wanted = checks || is_returned || assigns_key;
        for (shard, statement) in statements.collect_vec() {
            let (count, changes) = self.change_shard(table, shard, statement, is_wanted).await?;
            let changes: Vec<_> = changes.chunks().filter(|_| is_wanted).flatten_ok().try_collect()?;
            let news = rows_of(&changes).filter(|_| assigns_key).collect_vec();
            if self.shards_of_rows(table, &news).await?.iter().flatten().any(|home| *home != shard) {
                return Err(writing.refusal("ON CONFLICT DO UPDATE that changes the distribution column"));
            }
            outcome.count += count;
            stored.extend(writing.origins(&changes, rows, &by_shard[&shard]).into_iter().zip(changes));
        }
        // Clients count on getting rows back in the order in which they gave them.
        let stored = stored.into_iter().sorted_by_key(|(at, _)| *at).map(|(_, change)| change).collect_vec();
        if !writing.returns_xmax() {
            return self.return_rows(writing, rows_of(&stored), checks, outcome).await;
        }
        self.check_may_reread(writing).await?;
        let (text, next) = (&writing.text, writing.checked.parameters.len() + 1);
        let from = format!(
            "ROWS FROM (pg_catalog.unnest(${next}::text[]), pg_catalog.unnest(${}::xid[])) shoal_stored(shoal_row, xmax),
            pg_catalog.unnest(ARRAY[shoal_row::{}]) {}",
            next + 1,
            text.table,
            text.alias
        );
        let own = self.catalog.run("SELECT pg_catalog.pg_current_xact_id()::xid", &[]).await?;
        let lockers = stored.iter().map(|change| change.old.as_ref().map_or(Some("0"), |_| own.as_deref()));
        let parameters = vec![array_literal(rows_of(&stored).map(Some)), array_literal(lockers)];
        let tokens = lex(text.returning, true);
        let lockers = tokens.windows(3).filter(|it| it[1].is(".") && it[2].text == "xmax");
        let list = replaced(text.returning, lockers.map(|name| (name[0].start..name[0].end(), "shoal_stored")));
        self.give_back(writing, (&list, &from), parameters, outcome).await.map_err(|error| writing.in_returning(error))
    }
}
