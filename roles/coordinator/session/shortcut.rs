//! What spares a small statement most of its checking when it comes again, also with other constants.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant};

use itertools::Itertools;
use lru::LruCache;
use shoal::Result;
use shoal::database::postgres::connection::{BINARY, OWN_NAME, Parameter, TEXT};
use shoal::database::postgres::wire::{backend, frontend};
use shoal::error::state;
use shoal::optimize::shards::{Advice, prune_shards};
use shoal::optimize::{constants, optimize};
use shoal::plan::{Expr, Function};
use shoal::sql::bind::bind;
use shoal::sql::lexer::Token;
use shoal::sql::template::Template;
use shoal::types::text::{UUID_OID, uuid_text};

use super::super::definitions::Definitions;
use super::Session;
use super::analyze::Analysis;
use super::check::Checked;
use super::context::Context;
use super::cursor::Cursor;
use super::dispatch::Call;
use super::messages::{Description, parameter_types};
use super::query::LONGEST_QUICK_TEXT;
use super::router::Route;

const REMEMBERED: NonZeroUsize = NonZeroUsize::new(256).expect("not zero");
/// A guard that takes longer than its look-up by this much has waited for a lock, whose holder may have written.
const LONGEST_GUARD: Duration = Duration::from_millis(2);
const INTEGERS: [(u32, usize); 3] = [(21, 2), (23, 4), (20, 8)];
const TEXTS: [u32; 3] = [25, 1042, 1043];

/// What decides which objects a statement's names stand for.
struct Scope {
    context: Arc<Context>,
    definitions: Arc<Definitions>,
}

struct Guard {
    scope: Scope,
    types: Vec<u32>,
    description: Description,
    analysis: Arc<Analysis>,
    /// Locks the statement's tables, and tells whether they may be read.
    sql: String,
}

/// With the types of a template's parameters, which are missing if the constants have to stay.
type Learnt = (Scope, Option<Vec<u32>>);

pub struct Shortcuts {
    templates: LruCache<String, Arc<Learnt>>,
    guards: LruCache<String, Arc<Guard>>,
    /// The present statement went straight to its shards.
    pub was_direct: bool,
}

impl Default for Shortcuts {
    fn default() -> Self {
        Self { templates: LruCache::new(REMEMBERED), guards: LruCache::new(REMEMBERED), was_direct: false }
    }
}

/// A parameter's canonical text, if it is certain to be valid and Shoal can tell that text by itself.
fn canonical(Parameter { oid, format, value }: &Parameter) -> Option<String> {
    let value = value.as_deref()?;
    if let Some((_, width)) = INTEGERS.iter().find(|(integer, _)| integer == oid) {
        let number = match *format {
            BINARY if value.len() == *width => {
                value[1..].iter().fold(i64::from(value[0] as i8), |it, byte| it << 8 | i64::from(*byte))
            }
            BINARY => return None,
            _ => str::from_utf8(value).ok()?.parse().ok()?,
        };
        return matches!(number >> (8 * width - 1), 0 | -1).then(|| number.to_string());
    }
    let text = match (*oid, *format) {
        (UUID_OID, BINARY) if value.len() == 16 => uuid_text(value),
        _ => String::from_utf8(value.to_vec()).ok().filter(|text| !text.contains('\0'))?,
    };
    let is_uuid = || {
        text.split('-').map(str::len).eq([8, 4, 4, 4, 12])
            && text.bytes().all(|it| matches!(it, b'-' | b'0'..=b'9' | b'a'..=b'f'))
    };
    (TEXTS.contains(oid) || (*oid == UUID_OID && is_uuid())).then_some(text)
}

fn key_of(template: &Template) -> String {
    format!("{}\0{}", template.sql, template.constants.iter().map(|(oid, _)| oid).join(","))
}

fn parameters_of(template: &Template, types: impl IntoIterator<Item = u32>) -> Vec<Parameter> {
    let parameter =
        |((_, text), oid): (&(u32, String), u32)| Parameter { oid, format: TEXT, value: Some(text.clone().into()) };
    template.constants.iter().zip(types).map(parameter).collect()
}

impl Session {
    async fn scope(&mut self) -> Result<Scope> {
        Ok(Scope { context: self.known_context().await?, definitions: self.definitions().await? })
    }

    async fn is_in(&mut self, known: &Scope) -> Result<bool> {
        let Scope { context, definitions } = self.scope().await?;
        let resolves_alike = context.role == known.context.role && context.parsing == known.context.parsing;
        Ok(resolves_alike && Arc::ptr_eq(&definitions, &known.definitions))
    }

    /// Runs a query or a write: as its template, if one of that shape has gone straight to its shards before.
    pub(super) async fn run_by_template(
        &mut self,
        sql: &str,
        tokens: &[Token<'_>],
        writes: bool,
        call: &Call,
    ) -> Result<Option<Cursor>> {
        let template = Template::of(sql, tokens).filter(|_| call.parameters.is_empty() && self.charset.is_utf8());
        let Some(template) = template else { return self.query_or_write(sql, writes, call).await };
        let (key, mut is_known) = (key_of(&template), false);
        if let Some(known) = self.shortcuts.templates.get(&key).cloned()
            && self.is_in(&known.0).await?
        {
            is_known = true;
            let parameters = known.1.clone().map(|types| parameters_of(&template, types));
            if let Some(parameters) = parameters.filter(|all| all.iter().all(|it| canonical(it).is_some())) {
                let call = Call { parameters, written: Some(sql.into()), ..call.clone() };
                return self.query_or_write(&template.sql, writes, &call).await.map_err(|it| it.without_field(b'P'));
            }
        }
        self.shortcuts.was_direct = false;
        let outcome = self.query_or_write(sql, writes, call).await?;
        if self.shortcuts.was_direct && !is_known {
            let learnt = (self.scope().await?, self.types_in(&template).await?);
            self.shortcuts.templates.put(key, Arc::new(learnt));
        }
        Ok(outcome)
    }

    async fn types_in(&mut self, template: &Template) -> Result<Option<Vec<u32>>> {
        let given = template.constants.iter().map(|(oid, _)| *oid);
        self.catalog.prepare(&template.sql, &parameters_of(template, given.clone()))?;
        self.catalog.describe_prepared(OWN_NAME);
        let described = self.catalog.until(&[backend::PARAMETER_DESCRIPTION]).await?;
        self.catalog.until(&[backend::ROW_DESCRIPTION, backend::NO_DATA]).await?;
        let types = parameter_types(described)?;
        // Other types may read a constant in another way than a parameter.
        let are_plain = given.zip(&types).all(|(given, oid)| given != 0 || TEXTS.contains(oid) || *oid == UUID_OID);
        Ok(are_plain.then_some(types))
    }

    /// Notes how to check a query again without planning it, which is possible if it names only distributed tables.
    pub(super) fn remember_check(&mut self, sql: &str, checked: &Checked, analysis: &Arc<Analysis>) {
        self.shortcuts.was_direct = true;
        let relations = || analysis.sources.relations.values();
        let is_known =
            self.shortcuts.guards.peek(sql).is_some_and(|it| Arc::ptr_eq(&it.description, &checked.description));
        if is_known
            || !analysis.sources.functions.is_empty()
            || analysis.calls_users_function()
            || relations().any(|it| it.table.shards.is_none() || it.row_security)
        {
            return;
        }
        let tables = relations().enumerate().map(|(at, it)| format!("{} t{at}", it.table.sql_name)).join(", ");
        let mut rights = relations()
            .map(|it| format!("pg_catalog.has_table_privilege('{}'::pg_catalog.oid, 'SELECT')", it.table.oid));
        let guard = Guard {
            scope: Scope { context: checked.context.clone(), definitions: analysis.definitions.clone() },
            types: checked.parameters.iter().map(|(oid, _)| *oid).collect(),
            description: checked.description.clone(),
            analysis: analysis.clone(),
            // A CTE that is not used is parsed, which takes the locks, but not planned.
            sql: format!("WITH locked AS (SELECT FROM {tables}) SELECT {}", rights.join(" AND ")),
        };
        self.shortcuts.guards.put(sql.to_owned(), Arc::new(guard));
    }

    /// A query's guard, and what its check comes to if that passes.
    async fn guard_of(&mut self, sql: &str, parameters: &[Parameter]) -> Result<Option<(Arc<Guard>, Checked)>> {
        if let Some(guard) = self.shortcuts.guards.get(sql).cloned()
            && guard.types.iter().eq(parameters.iter().map(|it| &it.oid))
            && let Some(parameters) = parameters.iter().map(|it| Some((it.oid, Some(canonical(it)?)))).collect()
            && self.charset.is_utf8()
            && self.is_in(&guard.scope).await?
        {
            let checked =
                Checked { context: self.known_context().await?, description: guard.description.clone(), parameters };
            return Ok(Some((guard, checked)));
        }
        Ok(None)
    }

    /// As [`Self::check`], for a query.
    pub(super) async fn check_query(&mut self, sql: &str, parameters: &[Parameter]) -> Result<Checked> {
        if let Some((guard, checked)) = self.guard_of(sql, parameters).await?
            && self.catalog.run(&guard.sql, &[]).await?.as_deref() == Some("t")
            && self.is_in(&guard.scope).await?
        {
            return Ok(checked);
        }
        self.check(sql, parameters, false).await
    }

    /// Answers a known look-up outside a transaction, whose guard runs at the same time. None if it has to take the
    /// usual way, which also finds its errors.
    pub(super) async fn look_up_at_once(&mut self, sql: &str, call: &Call) -> Result<Option<Cursor>> {
        let transaction = &self.transaction;
        if self.catalog.status != b'I' || transaction.in_block || transaction.is_implicit_block || transaction.has_run {
            return Ok(None);
        }
        let Some((guard, checked)) = self.guard_of(sql, &call.parameters).await? else { return Ok(None) };
        let Some(route) = self.route_without_catalog(&guard, &checked) else { return Ok(None) };
        // Where the transaction ends with it, the catalog need not be spoken to again.
        let ends = match call.describes {
            true => !self.catalog.in_pipeline,
            false => matches!(self.client.peek()?, Some((frontend::SYNC, _))),
        };
        self.catalog.queue(&guard.sql, &[])?;
        self.catalog.release();
        if ends {
            self.catalog.end_pipeline()
        } else {
            self.catalog.send(frontend::FLUSH, &[])
        }
        self.catalog.frames.flush().await?;
        let record = self.begin_record(call.written.as_deref().unwrap_or(sql), &checked.context.role);
        let id = self.unfinished_record.insert(record).id();
        let (rows, answered) = (self.run_routed(&route, &checked, id).await, Instant::now());
        let is_allowed = self.catalog.value().await;
        if ends {
            self.catalog.sync().await?;
        } else if is_allowed.is_ok() {
            self.catalog.until(&[backend::CLOSE_COMPLETE]).await?;
            self.catalog.until(&[backend::CLOSE_COMPLETE]).await?;
        }
        let is_valid = is_allowed?.as_deref() == Some("t")
            && answered.elapsed() < LONGEST_GUARD
            && self.is_in(&guard.scope).await?;
        let mut rows = match rows {
            Ok(Some(rows)) if is_valid => rows,
            Err(error) if error.code == state::QUERY_CANCELED => return Err(error),
            _ => return Ok(None),
        };
        let count = self.count_rows(&mut rows).await?;
        self.count_for_record(count as u64);
        Ok(Some(rows))
    }

    /// None if planning needs the catalog's help, or the query calls more than PostgreSQL's own operators.
    fn route_without_catalog(&self, Guard { analysis, scope, .. }: &Guard, checked: &Checked) -> Option<Route> {
        let (context, dictionary) = (&checked.context, &analysis.details.dictionary);
        let fits = analysis.is_reusable
            && !context.keeps_snapshot()
            && !context.has_own_text_search
            && context.environment() == scope.context.environment()
            && context.has_settings_of(&scope.context);
        let literals =
            checked.literals(dictionary).ok().filter(|_| fits && analysis.normalized.len() <= LONGEST_QUICK_TEXT)?;
        let (mut query, mut advice) =
            (bind(&analysis.normalized, literals, dictionary, &analysis.sources).ok()?, Advice::default());
        let calls = |expr: &Expr| match expr.as_call() {
            Some((Function::Named(_) | Function::Cast(_), _)) => expr.without_relabeling() == expr,
            Some((Function::Operator(name), _)) => name.contains('.'),
            _ => false,
        };
        let is_plain = !query
            .plans()
            .any(|plan| plan.contains(&|op| op.exprs().iter().any(|expr| expr.contains(&mut |it| calls(it)))));
        (is_plain && constants::foldable(&mut query).is_empty()).then_some(())?;
        constants::fold(&mut query, &Default::default()).and_then(|()| optimize(&mut query)).ok()?;
        prune_shards(&mut query, &mut advice);
        let route = Route::of(&query, checked, &self.coordinator.databases).filter(|_| !advice.has_questions())?;
        let (workers, objects) = (&self.coordinator.workers, &analysis.details.objects);
        let is_ready = workers.up().iter().all(|worker| workers.has_objects(&worker.name, objects));
        (is_ready && constants::check_portable(&query, dictionary).is_ok()).then_some(route)
    }

    pub(super) fn forget_shortcuts(&mut self) {
        self.shortcuts.templates.clear();
        self.shortcuts.guards.clear();
    }
}
