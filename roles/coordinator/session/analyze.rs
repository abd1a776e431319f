//! Has the catalog say what a statement means.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Instant;

use itertools::Itertools;
use lru::LruCache;
use shoal::catalog::policy::CLIENT;
use shoal::catalog::{Relation, Sources};
use shoal::database::postgres::metadata::DescribedRelation;
use shoal::error::state;
use shoal::flow::protocol::Client;
use shoal::sql::lexer::{Token, TokenKind, lex, replaced};
use shoal::sql::parse::{check_complexity, qualified_calls, qualified_names};
use shoal::sql::sealing::cast_to;
use shoal::sql::write::with_length_checks;
use shoal::types::quoting::{json_list, number_array, quote_literal};
use shoal::{Error, Result};

use super::super::definitions::{Definitions, Details};
use super::Session;
use super::check::Checked;
use super::context::{Context, TRUSTED_FOR};
use super::functions::is_ambiguous;
use super::lent::lend;

const CACHED_ANALYSES: NonZeroUsize = NonZeroUsize::new(256).expect("not zero");
const LONGEST_CACHED_TEXT: usize = 100_000;
/// A function has no more, so a statement with more gets their values written into it.
const MOST_PARAMETERS: usize = 100;
/// Input that means another value each time.
pub const MOVING_LITERALS: [&str; 4] = ["now", "today", "tomorrow", "yesterday"];
/// The session is read-only, or its role may not create temporary objects.
const CANNOT_WRITE: [&str; 2] = [state::READ_ONLY_TRANSACTION, state::INSUFFICIENT_PRIVILEGE];

#[derive(Clone)]
pub struct Analysis {
    pub normalized: String,
    pub sources: Sources,
    /// The columns of each relation's key, as SQL spells them.
    pub primary_keys: HashMap<u32, Vec<String>>,
    pub details: Arc<Details>,
    pub definitions: Arc<Definitions>,
    /// Whether it holds for the same text with other parameters, and later.
    pub is_reusable: bool,
    /// None for a superuser.
    pub client: Option<Client>,
    /// Those that the client may not use, as SQL spells them.
    pub closed_schemas: Arc<[String]>,
}

impl Analysis {
    /// For a normalized query that is made of this statement's parts.
    pub fn with_text(&self, normalized: &str) -> Self {
        Self { normalized: normalized.to_owned(), ..self.clone() }
    }

    pub fn is_confined(&self) -> bool {
        self.client.as_ref().is_some_and(|client| client.is_confined)
    }

    pub fn calls_users_function(&self) -> bool {
        let tokens = lex(&self.normalized, true);
        let mut names = qualified_calls(&self.normalized, &tokens);
        names.any(|(_, name)| self.details.dictionary.functions_named(name).next().is_some())
    }

    /// The ids of its distributed tables' shards.
    pub fn storages(&self) -> impl Iterator<Item = i64> {
        self.sources.relations.values().filter_map(|relation| Some(relation.table.shards.as_ref()?.storage))
    }
}

/// Each with the time when the privileges for it were last checked.
pub struct AnalysisCache(LruCache<String, (Arc<Analysis>, Instant)>);

impl Default for AnalysisCache {
    fn default() -> Self {
        Self(LruCache::new(CACHED_ANALYSES))
    }
}

impl AnalysisCache {
    pub fn clear(&mut self) {
        self.0.clear();
    }
}

pub fn is_moving(token: &Token) -> bool {
    token.kind == TokenKind::String && MOVING_LITERALS.iter().any(|word| token.text.to_ascii_lowercase().contains(word))
}

impl Session {
    pub(super) async fn type_names(&mut self, oids: &[u32]) -> Result<Vec<String>> {
        if oids.is_empty() {
            return Ok(Vec::new());
        }
        self.catalog.json("SELECT shoal.type_names($1)", &[&number_array(oids.iter().copied())]).await
    }

    /// Those that the client may not use.
    pub(super) async fn closed_schemas(&mut self) -> Result<Arc<[String]>> {
        self.catalog.json("SELECT shoal.closed_schemas()", &[]).await
    }

    /// None if the statement turns out to read no distributed table.
    pub(super) async fn analyze(
        &mut self,
        sql: &str,
        checked: &Checked,
        writes: bool,
    ) -> Result<Option<Arc<Analysis>>> {
        // Only now that the tables are locked can the definitions be trusted to stay.
        let (definitions, context) = (self.definitions().await?, &checked.context);
        let types = checked.parameters.iter().map(|(oid, _)| *oid).collect_vec();
        let Context { role, is_superuser, parsing, .. } = &**context;
        let key = format!("{sql}\0{types:?}\0{role}\0{is_superuser}\0{parsing}\0{}", context.environment());
        let analysis = match self.analyses.0.get_mut(&key).filter(|(it, _)| Arc::ptr_eq(&it.definitions, &definitions))
        {
            Some((known, since)) if !context.keeps_snapshot() => {
                let known = known.clone();
                if since.elapsed() >= TRUSTED_FOR {
                    self.check_analyzed(&known, checked, writes).await?;
                    self.analyses.0.put(key, (known.clone(), Instant::now()));
                }
                known
            }
            _ => {
                let tokens = lex(sql, self.standard_strings);
                check_complexity(&tokens)?;
                let closed_schemas = if *is_superuser { Arc::default() } else { self.closed_schemas().await? };
                let mut types = self.type_names(&types).await?;
                let casts = types.iter().map(|ty| cast_to(ty, &closed_schemas)).collect_vec();
                let inlines = types.len() > MOST_PARAMETERS || casts.iter().any(String::is_empty);
                let text = if inlines {
                    types.clear();
                    with_values(sql, &tokens, checked, &casts)
                } else {
                    sql.to_owned()
                };
                let result = if writes { "void" } else { "SETOF record" };
                let normalized = self.normalize(["shoal_statement", &types.join(", "), result, &text], context).await?;
                let ambiguous =
                    || Error::unsupported("a cast to a type with a length is not supported beside an assigned ROW");
                let normalized =
                    if writes { with_length_checks(&normalized?, &tokens).ok_or_else(ambiguous) } else { normalized };
                let details = self.details(&definitions).await?;
                let mut analysis = Analysis {
                    normalized: normalized?,
                    sources: Sources { path: context.path(), ..Sources::default() },
                    primary_keys: HashMap::new(),
                    details,
                    definitions,
                    is_reusable: !inlines && !tokens.iter().any(is_moving),
                    client: None,
                    closed_schemas,
                };
                self.find_sources(&mut analysis, context).await?;
                analysis.client =
                    (!is_superuser).then(|| Client { role: role.clone(), is_confined: analysis.hides_rows() });
                self.check_analyzed(&analysis, checked, writes).await?;
                // Which policies apply depends on roles, whose changes no trigger reports.
                analysis.is_reusable &=
                    !analysis.sources.relations.values().any(|it| it.row_security && it.reads_shards);
                let analysis = Arc::new(analysis);
                // A temporary table can vanish without a word.
                let is_lasting = analysis.sources.relations.keys().all(|name| name.contains('.'));
                if is_lasting && analysis.is_reusable && !context.keeps_snapshot() && sql.len() <= LONGEST_CACHED_TEXT {
                    self.analyses.0.put(key, (analysis.clone(), Instant::now()));
                }
                analysis
            }
        };
        let relations = || analysis.sources.relations.values();
        let is_output = |it: &Relation| self.transaction.outputs.iter().any(|output| output.oid == it.table.oid);
        if !relations().any(|relation| relation.reads_shards || is_output(relation)) {
            return Ok(None);
        }
        self.transaction.work.read.extend(analysis.storages());
        Ok(Some(analysis))
    }

    /// `function` is a name, parameters, a result and a body. The inner error is about that text, and has not
    /// harmed the transaction.
    pub(super) async fn normalize(&mut self, function: [&str; 4], context: &Context) -> Result<Result<String>> {
        type Outcome = Result<String, (String, String)>;
        let mut outcome: Outcome = self.catalog.json("SELECT shoal.normalize($1, $2, $3, $4)", &function).await?;
        if outcome.as_ref().is_err_and(|(code, _)| CANNOT_WRITE.contains(&code.as_str())) {
            let has_temporary = "SELECT pg_catalog.to_jsonb(ARRAY(SELECT relname FROM pg_catalog.pg_class
                WHERE relnamespace OPERATOR(pg_catalog.=) pg_catalog.pg_my_temp_schema()))";
            let temporary: Vec<String> = self.catalog.json(has_temporary, &[]).await?;
            let names_temporary = lex(function[3], self.standard_strings)
                .iter()
                .filter_map(Token::name)
                .any(|name| temporary.iter().any(|it| *it == name));
            if self.transaction.is_defining || names_temporary {
                return Err(Error::unsupported(
                    "a read-only transaction cannot use its temporary or new objects with distributed tables",
                ));
            }
            let strings = if self.standard_strings { "on" } else { "off" };
            let mut apart = self
                .coordinator
                .engine
                .pool
                .lease(Some(&context.environment_with(&[("standard_conforming_strings", strings)])))
                .await?;
            outcome = apart
                .json("SELECT shoal.normalize_as($1, $2, $3, $4, $5)", &[&function[..], &[&context.role]].concat())
                .await?;
            apart.sync().await?;
        }
        Ok(outcome.map_err(|(code, message)| Error::new(&code, message)))
    }

    /// Looks up the relations and SQL functions that the statement names, and those that they name.
    async fn find_sources(&mut self, analysis: &mut Analysis, context: &Context) -> Result<()> {
        let Analysis { normalized, sources, primary_keys, details, definitions, .. } = analysis;
        // By the role whose view or policy they are.
        let (mut unread, mut tried) = (BTreeMap::from([(CLIENT.to_owned(), normalized.clone())]), BTreeSet::new());
        let mut followed = BTreeSet::new();
        let add = |unread: &mut BTreeMap<String, String>, role: &str, text: &str| {
            unread.entry(role.to_owned()).or_default().extend([text, "\n"]);
        };
        while let Some((role, text)) = unread.pop_first() {
            let tokens = lex(&text, true);
            let words = tokens.iter().filter(|token| token.name().is_some());
            let spellings =
                words.clone().map(|token| token.text).chain(qualified_names(&text, &tokens).map(|(_, name)| name));
            let spellings = json_list(spellings.filter(|name| !sources.relations.contains_key(*name)).unique());
            let names = json_list(words.filter_map(Token::name).unique());
            self.check_versions(&names, &spellings, context).await?;
            for mut described in self
                .catalog
                .json::<Vec<DescribedRelation>>("SELECT shoal.relations($1, $2)", &[&names, &spellings])
                .await?
            {
                let table = Arc::new(self.table_of(&described, &details.dictionary).await?);
                definitions.check_storage(table.oid, table.shards.as_ref().map(|shards| shards.storage))?;
                primary_keys.insert(table.oid, std::mem::take(&mut described.primary_key));
                let (reads_shards, view) = (
                    table.shards.is_some() || definitions.relations.contains(&table.oid),
                    described.view.take().map(Arc::new),
                );
                view.iter().filter(|_| reads_shards).for_each(|view| add(&mut unread, view.role(), &view.definition));
                sources.relations.insert(table.sql_name.clone(), described.into_relation(table, view, reads_shards));
            }
            for (_, name) in qualified_names(&text, &tokens) {
                let Some(relation) = sources.relations.get_mut(name) else { continue };
                if lend(relation, &role) {
                    relation.view.iter().for_each(|view| add(&mut unread, view.role(), &view.definition));
                }
                if let Some(policy) = relation.policies.get(&role)
                    && followed.insert((relation.table.oid, role.clone()))
                {
                    policy.conditions().into_iter().for_each(|condition| add(&mut unread, &role, condition));
                }
            }
            let routines =
                qualified_calls(&text, &tokens).flat_map(|(_, name)| details.dictionary.functions_named(name));
            for oid in routines.filter(|it| it.inlinable && tried.insert(it.oid)).map(|it| it.oid).collect_vec() {
                if let Some(body) = self.function_body(oid, context).await? {
                    add(&mut unread, CLIENT, &body.definition);
                    sources.functions.insert(oid, body);
                }
            }
        }
        sources.functions.retain(|_, body| !is_ambiguous(body, &sources.relations));
        Ok(())
    }
}

fn with_values(sql: &str, tokens: &[Token], checked: &Checked, casts: &[String]) -> String {
    let value = |token: &Token| {
        let ((_, value), cast) = (checked.parameters.get(token.parameter()?)?, casts.get(token.parameter()?)?);
        Some((token.start..token.end(), format!("({}{cast})", value.as_deref().map_or("NULL".into(), quote_literal))))
    };
    replaced(sql, tokens.iter().filter_map(value))
}
