//! The bodies of the SQL functions that are inlined.

use std::collections::BTreeMap;

use itertools::Itertools;
use serde::Deserialize;
use shoal::Result;
use shoal::catalog::{FunctionBody, FunctionParameter, Relation, Sources};
use shoal::sql::lexer::{lex, replaced};
use shoal::sql::parse::{parse_normalized, qualified_names};

use super::Session;
use super::context::Context;

/// No table has this name, so a parameter that it qualifies cannot be taken for a column.
const OWN_QUALIFIER: &str = "shoal_function";

#[derive(Deserialize)]
struct FunctionSource {
    name: String,
    sql_name: String,
    source: String,
    normalized: Option<String>,
    parameters: Vec<FunctionParameter>,
}

fn declaration(parameters: &[FunctionParameter]) -> String {
    parameters.iter().map(|it| format!("{} {}", it.name, it.type_name)).join(", ")
}

/// PostgreSQL prints a parameter as `function.parameter`, and so just as a column of a table with the function's name.
pub fn is_ambiguous(body: &FunctionBody, relations: &BTreeMap<String, Relation>) -> bool {
    let tokens = lex(&body.definition, true);
    let names_relation = |at: usize| tokens.get(at + 1).is_none_or(|next| !next.is("."));
    let has_namesake = tokens.iter().positions(|token| token.text == body.qualifier).any(names_relation);
    let may_be_column = |name: &String| {
        relations.values().flat_map(|it| &it.table.columns).any(|column| column.sql_name == *name)
            || tokens.windows(2).any(|it| it[1].text == name && !it[0].is("."))
    };
    has_namesake && body.parameters.iter().any(|it| may_be_column(&it.name))
}

/// A query that runs a body once, on arguments of which the planner knows nothing.
fn call_of(FunctionBody { definition, qualifier, parameters, .. }: &FunctionBody) -> String {
    let (tokens, mut edits) = (lex(definition, true), Vec::new());
    for (at, token) in tokens.iter().enumerate() {
        let found = match &tokens[at..] {
            _ if let Some(at) = token.parameter() => parameters.get(at).zip(Some(token)),
            [_, dot, name, ..] if token.text == qualifier && dot.is(".") => {
                parameters.iter().find(|it| it.name == name.text).zip(Some(name))
            }
            _ => None,
        };
        if let Some((FunctionParameter { type_name, .. }, last)) = found {
            edits.push((token.start..last.end(), format!("((SELECT NULL::{type_name})::{type_name})")));
        }
    }
    let query = replaced(definition, edits);
    // Where no table is in sight, a parameter stands without the qualifier.
    match declaration(parameters) {
        none if none.is_empty() => query,
        declared => format!(
            "SELECT shoal_body.* FROM pg_catalog.jsonb_to_record('{{}}') shoal_given({declared}),
            LATERAL ({query}) shoal_body"
        ),
    }
}

impl Session {
    /// None unless it is one query.
    pub(super) async fn function_body(&mut self, oid: u32, context: &Context) -> Result<Option<FunctionBody>> {
        let FunctionSource { name, sql_name, source, normalized, parameters } =
            self.catalog.json("SELECT shoal.function_source($1)", &[&oid.to_string()]).await?;
        let (declared, mut body) = (declaration(&parameters), normalized.map(|text| (text, sql_name.clone())));
        // The source itself may qualify a parameter with the function's name.
        for (name, qualifier) in [(OWN_QUALIFIER, OWN_QUALIFIER), (&name, &sql_name)] {
            if body.is_none() {
                let normalized = self.normalize([name, &declared, "void", &source], context).await?;
                body = normalized.ok().map(|text| (text, qualifier.to_owned()));
            }
        }
        let body = body.filter(|(definition, _)| parse_normalized(definition).is_ok());
        Ok(body.map(|(definition, qualifier)| FunctionBody { name, definition, qualifier, parameters }))
    }

    /// A statement's check sees nothing of what these functions read and call.
    pub(super) async fn check_inlined(&mut self, functions: &[u32], sources: &Sources) -> Result<()> {
        for body in functions.iter().filter_map(|oid| sources.functions.get(oid)) {
            if !self.known_context().await?.is_superuser {
                self.check(&call_of(body), &[], false).await.map_err(|error| error.without_field(b'P'))?;
                continue;
            }
            // Only the locks are needed.
            let tokens = lex(&body.definition, true);
            let named = qualified_names(&body.definition, &tokens).map(|(_, name)| name);
            for name in named.filter(|name| sources.relations.contains_key(*name)).unique().collect_vec() {
                self.check(&format!("TABLE {name}"), &[], false).await?;
            }
        }
        Ok(())
    }
}
