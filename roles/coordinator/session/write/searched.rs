//! An `UPDATE` or `DELETE` whose rows a distributed query has to find, or whose new values only the catalog can tell.
//!
//! The query's rows go into a temporary table, and are then locked on their shards. If one has changed since, the
//! query runs again with the locks held, which stands in for PostgreSQL's second look at such a row.

use std::collections::{BTreeMap, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;

use arrow::array::AsArray;
use arrow::datatypes::Int64Type;
use itertools::{Itertools, izip};
use shoal::database::postgres::connection::{BINARY, Parameter};
use shoal::error::state;
use shoal::flow::protocol::Change;
use shoal::sql::lexer::{Token, lex, parenthesized, replaced, split_at_commas, text_of};
use shoal::sql::parse::{qualified_calls, qualified_names};
use shoal::sql::write::{SharedRow, Verb};
use shoal::types::Kind;
use shoal::types::bytes::texts_of;
use shoal::types::quoting::array_literal;
use shoal::{Error, Result};

use super::super::super::branch::CHUNK_BYTES;
use super::super::Session;
use super::super::in_catalog::InCatalog;
use super::{Outcome, Writing};

const FOUND: &str = "pg_temp.shoal_found";
pub const MOST_SEARCHES: usize = 100;
const ROWS_PER_CHUNK: usize = 50_000;

/// The statement in two halves: the query, and what the catalog does with its rows.
#[derive(Default)]
struct Halves {
    /// What the query gives after the table's columns.
    carried: Vec<String>,
    /// The subqueries that several columns are assigned from, as items of `FROM`. Each has to run once for a row.
    shared_rows: Vec<String>,
    /// The columns that `USING` makes among the other tables, which have no table's name.
    merged: HashSet<String>,
    assignments: Vec<String>,
    returning: String,
}

/// Rows of the temporary table that stand for equal rows of the target.
struct Alike {
    row: String,
    /// Those that no stored row is locked for yet.
    ids: Vec<String>,
    has_match: bool,
}

/// A row of the temporary table whose stored row is locked.
struct Locked {
    id: String,
    shard: usize,
    /// Of its text. The client's code can reach the table, and must not get another row changed in its place.
    digest: u64,
}

fn digest(row: &str) -> u64 {
    static KEYS: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    KEYS.hash_one(row)
}

impl Halves {
    fn of(writing: &Writing) -> Self {
        let text = &writing.text;
        let tokens = lex(text.others, true);
        let unqualified =
            tokens.iter().enumerate().filter(|(at, _)| tokens.get(at + 1).is_none_or(|next| !next.is(".")));
        let others: HashSet<_> = unqualified.map(|(_, it)| it.text).filter(|name| *name != text.alias).collect();
        let lists = tokens.iter().positions(|it| it.text == "USING").filter_map(|at| parenthesized(&tokens[at + 1..]));
        let merged = lists.flat_map(|(names, _)| names.iter().step_by(2)).map(|it| it.text.to_owned()).collect();
        let mut halves = Self { merged, ..Self::default() };
        for assignment in &text.assignments {
            let (value, subscripts) = (&assignment.value, &assignment.target[assignment.column.len()..]);
            let tokens = lex(value, true);
            let is_whole_row = tokens.windows(2).any(|it| it[0].is(".") && it[1].is("*"));
            let value = match assignment.shared.filter(|row| !is_repeatable(row.subquery, writing)) {
                Some(row) => halves.carry_field(row, text.alias),
                None if is_whole_row || has_subquery(&tokens) || writing.reads_shards(value) => {
                    halves.carry(value, text.alias)
                }
                None => halves.with_carried(value, &others, text.alias),
            };
            let subscripts = halves.with_carried(subscripts, &others, text.alias);
            halves.assignments.push(format!("{}{subscripts} = {value}", assignment.column));
        }
        let tokens = lex(text.returning, true);
        let items = split_at_commas(&tokens).into_iter().map(|item| {
            let item = if let [value @ .., keyword, _] = item
                && keyword.text == "AS"
            {
                value
            } else {
                item
            };
            let names = |test: &dyn Fn(&str) -> bool| item.windows(2).any(|it| it[1].is(".") && test(it[0].text));
            let (value, is_new) = (text_of(text.returning, item), names(&|name| name == text.alias));
            match !is_new && (has_subquery(item) || writing.reads_shards(value) || names(&|name| others.contains(name)))
            {
                true => halves.carry(value, "shoal_found"),
                false => halves.with_carried(value, &others, "shoal_found"),
            }
        });
        halves.returning = items.collect_vec().join(", ");
        halves
    }

    fn carry(&mut self, value: &str, holder: &str) -> String {
        self.carried.push(value.to_owned());
        format!("{holder}.shoal_value{}", self.carried.len() - 1)
    }

    fn carry_field(&mut self, SharedRow { subquery, position, width }: SharedRow, holder: &str) -> String {
        let name = format!("shoal_set{}", self.shared_rows.len() - usize::from(position > 0));
        if position == 0 {
            let fields = |of: &str| (0..width).map(|at| format!("{of}c{at}")).join(", ");
            let (names, fields) = (fields(""), fields("shoal_row."));
            self.shared_rows.push(format!(
                ", LATERAL (SELECT {fields}, shoal_row.n FROM (VALUES (1)) shoal_one(one) LEFT JOIN (
                  SELECT {fields}, count(*) OVER () AS n
                  FROM (SELECT {fields} FROM {subquery} shoal_row({names}) LIMIT 2) shoal_row) shoal_row ON (true)) {name}"
            ));
            // This fails if the subquery has a second row.
            self.carry(&format!("(SELECT 1 FROM generate_series((1)::bigint, {name}.n) shoal_row(n))"), holder);
        }
        self.carry(&format!("{name}.c{position}"), holder)
    }

    /// An expression in which the other tables' columns are carried ones.
    fn with_carried(&mut self, value: &str, others: &HashSet<&str>, holder: &str) -> String {
        let (tokens, mut edits) = (lex(value, true), Vec::new());
        for (at, name) in tokens.windows(3).enumerate() {
            let is_object =
                tokens.get(at + 3).is_some_and(|it| it.is("(")) || (at > 0 && tokens[at - 1].is_any(&["::", "."]));
            if name[1].is(".") && name[0].name().is_some() && others.contains(name[0].text) && !is_object {
                edits.push((name[0].start..name[2].end(), self.carry(text_of(value, name), holder)));
            }
        }
        for (at, name) in tokens.iter().enumerate() {
            let is_part = tokens.get(at + 1).is_some_and(|it| it.is_any(&[".", "("]))
                || (at > 0 && tokens[at - 1].is_any(&["::", "."]));
            if !is_part && self.merged.contains(name.text) {
                edits.push((name.start..name.end(), self.carry(name.text, holder)));
            }
        }
        replaced(value, edits)
    }

    fn query(&self, writing: &Writing) -> String {
        let text = &writing.text;
        let columns = writing.table.columns.iter().map(|column| format!("{}.{}", text.alias, column.sql_name));
        let stored = columns.zip(&writing.table.columns).filter(|(_, column)| !column.generated).map(|(it, _)| it);
        let clause =
            |keyword: &str, body: &str| if body.is_empty() { String::new() } else { format!("{keyword} {body}") };
        let (others, condition) =
            (clause(",", text.others) + &self.shared_rows.concat(), clause(" WHERE", text.condition));
        let list = stored.chain(self.carried.iter().cloned()).join(", ");
        format!("{} SELECT {list} FROM {} {}{others}{condition}", text.with, text.table, text.alias)
    }
}

pub fn concurrent_update() -> Error {
    Error::new(state::SERIALIZATION_FAILURE, "could not serialize access due to concurrent update")
}

/// Whether a subquery is certain to give the same row each time. In the select list, `WHERE` protects it from errors.
fn is_repeatable(subquery: &str, writing: &Writing) -> bool {
    let (tokens, sources) = (lex(subquery, true), &writing.analysis.sources);
    let chooses = |token: &Token| {
        token.is_any(&["limit", "offset", "fetch", "distinct", "over", "tablesample"]) || token.text.contains("agg")
    };
    let is_view = |(_, name)| sources.relations.get(name).is_some_and(|it| it.view.is_some());
    writing.text.with.is_empty()
        && !tokens.iter().any(chooses)
        && qualified_calls(subquery, &tokens).next().is_none()
        && !qualified_names(subquery, &tokens).any(is_view)
}

fn has_subquery(tokens: &[Token]) -> bool {
    tokens.iter().any(|token| ["SELECT", "VALUES"].contains(&token.text))
}

/// The text form of a row of the temporary table, as one of the target.
fn row_text(writing: &Writing) -> String {
    let fields = writing.table.columns.iter().map(|column| format!("{}.{}", writing.text.alias, column.sql_name));
    format!("shoal.literal(ROW({}))", fields.format(", "))
}

impl Session {
    pub(super) async fn explain_searched(&mut self, writing: &Writing<'_>) -> Result<Vec<String>> {
        let verb = if writing.text.verb == Verb::Update { "Update" } else { "Delete" };
        let query = self.explain_part(writing, &Halves::of(writing).query(writing)).await?;
        Ok([vec![format!("{verb} on {}, of the rows that this query finds:", writing.text.table)], query].concat())
    }

    pub(super) async fn run_searched(&mut self, writing: &Writing<'_>) -> Result<Outcome> {
        writing.check_may_search()?;
        self.check_may_reread(writing).await?;
        self.expect_rows(&writing.checked.context).await?;
        let (halves, mut outcome) = (Halves::of(writing), Outcome::default());
        let locked = self.search(writing, &halves).await?;
        for chunk in locked.chunks(ROWS_PER_CHUNK).chain(locked.is_empty().then_some(&[][..])) {
            self.change_found(writing, &halves, chunk, &mut outcome).await?;
        }
        self.catalog.run(&format!("DROP TABLE {FOUND}"), &[]).await?;
        Ok(Outcome { count: locked.len() as u64, ..outcome })
    }

    /// Fills the temporary table. Gives those of its rows that are to be changed.
    async fn search(&mut self, writing: &Writing<'_>, halves: &Halves) -> Result<Vec<Locked>> {
        let (query, stored) = (halves.query(writing), writing.table.columns.iter().filter(|it| !it.generated).count());
        let carried = (0..halves.carried.len()).map(|at| format!(", shoal_value{at}")).join("");
        for _ in 0..MOST_SEARCHES {
            let mut rows = self.open_part(writing, &query).await?;
            writing.check_may_store(&rows)?;
            let mut more = self.columns_for(&rows, stored, "shoal_value").await?;
            self.collate(&mut more, &rows, &query, writing.call).await?;
            more.push("shoal_old text".into());
            if writing.calls_beside_hidden() {
                self.catalog.run("SELECT shoal.check_path(pg_catalog.current_schemas(false))", &[]).await?;
            }
            // The query may run the client's code, so the table comes after it.
            let (table, more) = (writing.table.oid.to_string(), array_literal(more.iter().map(|it| Some(&**it))));
            self.catalog.run("SELECT shoal.stage($1, 'shoal_found', $2)", &[&table, &more]).await?;
            self.fill(&format!("{FOUND} ({}{carried})", writing.stored_columns()), &mut rows).await?;
            match self.lock_found(writing).await? {
                Some(locked) => return Ok(locked),
                None if writing.checked.context.keeps_snapshot() => break,
                None => _ = self.catalog.run(&format!("DROP TABLE {FOUND}"), &[]).await?,
            }
        }
        Err(concurrent_update())
    }

    /// None if a row is no longer as it was found.
    async fn lock_found(&mut self, writing: &Writing<'_>) -> Result<Option<Vec<Locked>>> {
        let (alias, row) = (writing.text.alias, row_text(writing));
        let grouped = format!(
            "SELECT {row} COLLATE pg_catalog.\"C\", pg_catalog.string_agg({alias}.ctid::text, ' ' ORDER BY {alias}.ctid)
            FROM {FOUND} {alias} GROUP BY 1 ORDER BY pg_catalog.min({alias}.ctid)"
        );
        let found = self.read_in_session(&grouped, vec![Kind::Text; 2], writing.analysis).await?;
        let (mut locked, mut chunk, mut bytes, mut is_whole) = (Vec::new(), Vec::new(), 0, true);
        for (at, batch) in found.iter().enumerate() {
            let batch = batch?;
            for (row, ids) in texts_of(batch.column(0)).flatten().zip(texts_of(batch.column(1)).flatten()) {
                let ids = ids.rsplit(' ').map(String::from).collect_vec();
                bytes += row.len() * ids.len();
                chunk.push(Alike { row, ids, has_match: false });
            }
            if bytes >= CHUNK_BYTES || at + 1 == found.batches() {
                self.lock_chunk(writing, &mut chunk, &mut locked).await?;
                // A join may find one row several times, and only the first counts.
                is_whole &=
                    chunk.drain(..).all(|it| it.ids.is_empty() || (it.has_match && !writing.text.others.is_empty()));
                bytes = 0;
            }
        }
        Ok(is_whole.then_some(locked))
    }

    async fn lock_chunk(&mut self, writing: &Writing<'_>, chunk: &mut [Alike], locked: &mut Vec<Locked>) -> Result<()> {
        let asked = (0..chunk.len()).flat_map(|at| std::iter::repeat_n(at, chunk[at].ids.len())).collect_vec();
        let rows = asked.iter().map(|at| &*chunk[*at].row).collect_vec();
        let shards = self.lock_rows(&writing.table, &rows, "FOR UPDATE OF t").await?;
        for (at, shard) in asked.into_iter().zip(shards).filter_map(|(at, shard)| Some((at, shard?))) {
            chunk[at].has_match = true;
            let digest = digest(&chunk[at].row);
            locked.extend(chunk[at].ids.pop().map(|id| Locked { id, shard, digest }));
        }
        Ok(())
    }

    /// Has the catalog make the assignments on some of the found rows, and the shards follow.
    async fn change_found(
        &mut self,
        writing: &Writing<'_>,
        halves: &Halves,
        chunk: &[Locked],
        outcome: &mut Outcome,
    ) -> Result<()> {
        let (table, alias, row, next) =
            (&writing.table, writing.text.alias, row_text(writing), writing.checked.parameters.len() + 1);
        let set = halves.assignments.iter().cloned().chain([format!("shoal_old = {row}")]).join(", ");
        let assign = format!(
            "UPDATE {FOUND} {alias} SET {set} FROM pg_catalog.unnest(${next}::tid[]) WITH ORDINALITY shoal_chosen(id, at)
            WHERE {alias}.ctid = shoal_chosen.id RETURNING shoal_chosen.at, {alias}.ctid::text, {alias}.shoal_old, {row}"
        );
        let ids = Parameter::text(array_literal(chunk.iter().map(|it| Some(&*it.id))));
        let assign = InCatalog::of(writing.analysis, &assign, vec![ids]);
        self.queue_in_catalog(assign, writing.checked, writing.call, &[BINARY]).await?;
        let assigned = self.spool_rows(vec![Kind::Int8, Kind::Text, Kind::Text, Kind::Text]).await;
        let (mut origins, mut ids, mut olds, mut news) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        for batch in assigned.map_err(|error| error.without_field(b'P'))?.iter() {
            let batch = batch?;
            let positions = batch.column(0).as_primitive::<Int64Type>().values();
            origins.extend(positions.iter().filter_map(|at| chunk.get(*at as usize - 1)));
            for (column, texts) in [&mut ids, &mut olds, &mut news].into_iter().enumerate() {
                texts.extend(texts_of(batch.column(column + 1)).flatten());
            }
        }
        let is_true = |(origin, old, new): (&&Locked, &String, &String)| {
            origin.digest == digest(old) && writing.is_allowed_change(old, new)
        };
        if origins.len() != chunk.len() || !izip!(&origins, &olds, &news).all(is_true) {
            return Err(writing.refusal("a function that changes the rows which a write has found"));
        }
        self.check_new_rows(writing, &news.iter().map(String::as_str).collect_vec()).await?;
        let mut targets = None;
        if writing.text.assignments.iter().any(|it| writing.assigns_key(it)) {
            targets = self.shards_of_rows(table, &news.iter().map(String::as_str).collect_vec()).await?;
        }
        let mut changes = BTreeMap::<_, Vec<_>>::new();
        for (at, (home, old)) in origins.into_iter().map(|it| it.shard).zip(olds).enumerate() {
            let (target, mut new) = (
                targets.as_ref().map_or(home, |it| it[at]),
                (writing.text.verb == Verb::Update).then(|| news[at].clone()),
            );
            if target != home {
                changes.entry(target).or_default().push(Change { old: None, new: new.take() });
                self.written(table)?.has_moved_rows = true;
            }
            changes.entry(home).or_default().push(Change { old: Some(old), new });
        }
        self.apply(table, changes).await?;
        if halves.returning.is_empty() {
            return Ok(());
        }
        let from = format!(
            "ROWS FROM (pg_catalog.unnest(${next}::tid[]), pg_catalog.unnest(${}::text[])) shoal_chosen(id, row)
            JOIN {FOUND} shoal_found ON shoal_found.ctid = shoal_chosen.id, pg_catalog.unnest(ARRAY[shoal_chosen.row::{}]) {alias}",
            next + 1,
            writing.text.table
        );
        let parameters = [ids, news].map(|texts| array_literal(texts.iter().map(|it| Some(&**it))));
        let given = self.give_back(writing, (&halves.returning, &from), parameters.into(), outcome).await;
        given.map_err(|error| writing.in_returning(error))
    }
}
