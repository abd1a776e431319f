//! Makes sure that the client may do what a statement was analyzed to mean. The workers run it as a superuser.

use itertools::Itertools;
use shoal::catalog::Relation;
use shoal::database::postgres::connection::{Parameter, TEXT};
use shoal::sql::lexer::{Token, TokenKind, lex};
use shoal::{Error, Result};

use super::Session;
use super::analyze::{Analysis, json_list};
use super::check::Checked;

/// Parameters can hold rows that the client may not see, and these settings would show them in errors and plans.
const HIDE_PARAMETERS: &str = "SELECT pg_catalog.set_config('log_parameter_max_length_on_error', '0', true),
    pg_catalog.set_config('plan_cache_mode', 'force_generic_plan', true), shoal.hide_log()";

fn is_others_view(relation: &Relation) -> bool {
    relation.reads_shards && relation.view.as_ref().is_some_and(|view| view.owner.is_some())
}

impl Analysis {
    pub(super) fn hides_rows(&self) -> bool {
        let mut distributed = self.sources.relations.values().filter(|it| it.reads_shards);
        distributed.any(|it| is_others_view(it) || !it.policies.is_empty() || !it.is_readable)
    }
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
        if analysis.hides_rows() {
            self.check_inputs(analysis, checked).await?;
        }
        let parameter = |(oid, text): &(u32, Option<String>)| {
            let value = text.as_deref().map(|text| self.charset.encode(text).map(|bytes| bytes.into_owned().into()));
            Ok(Parameter { oid: *oid, format: TEXT, value: value.transpose()? })
        };
        let parameters = checked.parameters.iter().map(parameter).collect::<Result<Vec<_>>>()?;
        self.check_strings(analysis)?;
        self.check(&analysis.normalized, &parameters, writes).await.map(drop).map_err(|error| error.without_field(b'P'))
    }

    async fn check_inputs(&mut self, analysis: &Analysis, checked: &Checked) -> Result<()> {
        let views = analysis.sources.relations.values().filter_map(|it| Some(&it.view.as_ref()?.definition));
        let texts = views.chain(analysis.sources.functions.values().map(|it| &it.definition));
        let mut constants = Vec::new();
        for tokens in texts.chain([&analysis.normalized]).map(|text| lex(text, true)) {
            for at in tokens.windows(2).positions(|it| it[0].kind == TokenKind::String && it[1].is("::")) {
                let has_schema = tokens.get(at + 3).is_some_and(|it| it.is("."));
                constants.extend(tokens.get(at + if has_schema { 4 } else { 2 }).and_then(Token::name));
            }
        }
        let parameters = json_list(checked.parameters.iter().map(|(oid, _)| *oid));
        let constants = json_list(constants.into_iter().unique());
        self.catalog.run("SELECT shoal.check_inputs($1, $2)", &[&constants, &parameters]).await.map(drop)
    }

    /// To be called right before the session parses a text of Shoal's. Any code that ran may have changed its names.
    pub(super) async fn check_names(&mut self) -> Result<()> {
        if self.guards_names {
            self.catalog.run("SELECT shoal.check_names(pg_catalog.current_schemas(true))", &[]).await?;
        }
        Ok(())
    }

    /// Until the transaction ends.
    pub(super) async fn hide_parameters(&mut self) -> Result<()> {
        self.catalog.run(HIDE_PARAMETERS, &[]).await.map(drop)
    }
}
