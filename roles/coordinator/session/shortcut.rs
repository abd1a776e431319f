//! What spares a small statement most of its checking when it comes again, also with other constants.

use std::num::NonZeroUsize;
use std::sync::Arc;

use itertools::Itertools;
use lru::LruCache;
use shoal::Result;
use shoal::database::postgres::connection::{BINARY, Parameter, TEXT};
use shoal::database::postgres::wire::backend;
use shoal::sql::lexer::Token;
use shoal::sql::template::Template;

use super::super::definitions::Definitions;
use super::Session;
use super::analyze::{Analysis, Checked};
use super::context::Context;
use super::cursor::Cursor;
use super::dispatch::Call;
use super::messages::{Description, Parts};

const REMEMBERED: NonZeroUsize = NonZeroUsize::new(256).expect("not zero");
const INTEGERS: [(u32, usize); 3] = [(21, 2), (23, 4), (20, 8)];
const TEXTS: [u32; 3] = [25, 1042, 1043];
const UUID: u32 = 2950;

/// What decides which objects a statement's names stand for.
struct Scope {
    context: Arc<Context>,
    definitions: Arc<Definitions>,
}

struct Guard {
    scope: Scope,
    types: Vec<u32>,
    description: Description,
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
        (UUID, BINARY) if value.len() == 16 => {
            [0..4, 4..6, 6..8, 8..10, 10..16].map(|part| hex::encode(&value[part])).join("-")
        }
        _ => String::from_utf8(value.to_vec()).ok().filter(|text| !text.contains('\0'))?,
    };
    let is_uuid = || {
        text.split('-').map(str::len).eq([8, 4, 4, 4, 12])
            && text.bytes().all(|it| matches!(it, b'-' | b'0'..=b'9' | b'a'..=b'f'))
    };
    (TEXTS.contains(oid) || (*oid == UUID && is_uuid())).then_some(text)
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
        self.catalog.describe_prepared();
        let described = self.catalog.until(&[backend::PARAMETER_DESCRIPTION]).await?;
        self.catalog.until(&[backend::ROW_DESCRIPTION, backend::NO_DATA]).await?;
        let types = Parts(described.body).list(|parts| parts.bytes().map(u32::from_be_bytes))?;
        // Other types may read a constant in another way than a parameter.
        let are_plain = given.zip(&types).all(|(given, oid)| given != 0 || TEXTS.contains(oid) || *oid == UUID);
        Ok(are_plain.then_some(types))
    }

    /// Notes how to check a query again without planning it, which is possible if it names only distributed tables.
    pub(super) fn remember_check(&mut self, sql: &str, checked: &Checked, analysis: &Analysis) {
        self.shortcuts.was_direct = true;
        let relations = || analysis.sources.relations.values();
        let is_known =
            self.shortcuts.guards.peek(sql).is_some_and(|it| Arc::ptr_eq(&it.description, &checked.description));
        if is_known || !analysis.sources.functions.is_empty() || relations().any(|it| it.table.shards.is_none()) {
            return;
        }
        let tables = relations().enumerate().map(|(at, it)| format!("{} t{at}", it.table.sql_name)).join(", ");
        let mut rights = relations()
            .map(|it| format!("pg_catalog.has_table_privilege('{}'::pg_catalog.oid, 'SELECT')", it.table.oid));
        let guard = Guard {
            scope: Scope { context: checked.context.clone(), definitions: analysis.definitions.clone() },
            types: checked.parameters.iter().map(|(oid, _)| *oid).collect(),
            description: checked.description.clone(),
            // A CTE that is not used is parsed, which takes the locks, but not planned.
            sql: format!("WITH locked AS (SELECT FROM {tables}) SELECT {}", rights.join(" AND ")),
        };
        self.shortcuts.guards.put(sql.to_owned(), Arc::new(guard));
    }

    /// As [`Self::check`], for a query.
    pub(super) async fn check_query(&mut self, sql: &str, parameters: &[Parameter]) -> Result<Checked> {
        if let Some(guard) = self.shortcuts.guards.get(sql).cloned()
            && guard.types.iter().eq(parameters.iter().map(|it| &it.oid))
            && let Some(values) = parameters.iter().map(|it| Some((it.oid, Some(canonical(it)?)))).collect()
            && self.charset.is_utf8()
            && self.is_in(&guard.scope).await?
            && self.catalog.run(&guard.sql, &[]).await?.as_deref() == Some("t")
            && self.is_in(&guard.scope).await?
        {
            let context = self.known_context().await?;
            return Ok(Checked { context, description: guard.description.clone(), parameters: values });
        }
        self.check(sql, parameters, false).await
    }

    pub(super) fn forget_shortcuts(&mut self) {
        self.shortcuts.templates.clear();
        self.shortcuts.guards.clear();
    }
}
