//! Makes sure that the client may do what a statement was analyzed to mean. The workers run it as a superuser.

use itertools::Itertools;
use shoal::catalog::Relation;
use shoal::database::postgres::connection::{Parameter, TEXT};
use shoal::sql::lexer::lex;
use shoal::sql::parse::qualified_names;
use shoal::{Error, Result};

use super::Session;
use super::analyze::Analysis;
use super::check::Checked;

/// Parameters can hold rows that the client may not see, and these settings would show them in errors and plans.
const HIDE_PARAMETERS: &str = "SELECT pg_catalog.set_config('log_parameter_max_length_on_error', '0', true),
    pg_catalog.set_config('plan_cache_mode', 'force_generic_plan', true), shoal.hide_log()";

fn is_others_view(relation: &Relation) -> bool {
    relation.reads_shards && relation.view.as_ref().is_some_and(|view| view.owner.is_some())
}

impl Session {
    /// A name may have meant another table when the client's own text was checked. The normalized text has no such names.
    pub(super) async fn check_analyzed(&mut self, analysis: &Analysis, checked: &Checked, writes: bool) -> Result<()> {
        let relations = || analysis.sources.relations.values();
        if relations().any(|it| it.row_security && !it.reads_shards) && relations().any(is_others_view) {
            return Err(Error::unsupported(
                "row-level security on a table of the catalog is not supported beside another role's view of a distributed table",
            ));
        } else if checked.context.is_superuser || !relations().any(|it| it.reads_shards) {
            return Ok(());
        }
        if relations().any(|it| is_others_view(it) || !it.policies.is_empty())
            && let Some(name) = self.catalog.run("SELECT shoal.impostor()", &[]).await?
        {
            let message = format!(
                "{name} has the name of one of PostgreSQL's own, and could change what a view or a policy shows"
            );
            return Err(Error::unsupported(message).with_hint("Rename it, or give it to a superuser."));
        }
        let parameter = |(oid, text): &(u32, Option<String>)| {
            let value = text.as_deref().map(|text| self.charset.encode(text).map(|bytes| bytes.into_owned().into()));
            Ok(Parameter { oid: *oid, format: TEXT, value: value.transpose()? })
        };
        let parameters = checked.parameters.iter().map(parameter).collect::<Result<Vec<_>>>()?;
        self.check_strings(analysis)?;
        self.check(&analysis.normalized, &parameters, writes).await.map(drop).map_err(|error| error.without_field(b'P'))
    }

    /// The statement's check saw nothing of what functions read, and their bodies are about to be inlined.
    pub(super) async fn check_function_bodies(&mut self, analysis: &Analysis) -> Result<()> {
        for body in analysis.sources.functions.values() {
            let tokens = lex(&body.definition, true);
            let named = qualified_names(&body.definition, &tokens).map(|(_, name)| name);
            for name in named.filter(|name| analysis.sources.relations.contains_key(*name)).unique().collect_vec() {
                self.check(&format!("TABLE {name}"), &[], false).await?;
            }
        }
        Ok(())
    }

    /// Until the transaction ends.
    pub(super) async fn hide_parameters(&mut self) -> Result<()> {
        self.catalog.run(HIDE_PARAMETERS, &[]).await.map(drop)
    }
}
