//! Makes sure that the client may do what a statement was analyzed to mean. The workers run it as a superuser.

use itertools::Itertools;
use shoal::catalog::Relation;
use shoal::catalog::dictionary::Dictionary;
use shoal::database::postgres::connection::Parameter;
use shoal::optimize::constants;
use shoal::place::attached::users_routines;
use shoal::plan::Query;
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
        let parameters = checked.parameters.iter().map(|(oid, text)| Parameter::encoded(*oid, text, &self.charset));
        let parameters: Vec<_> = parameters.try_collect()?;
        self.check_strings(analysis)?;
        self.check(&analysis.normalized, &parameters, writes).await.map(drop).map_err(|error| error.without_field(b'P'))
    }

    /// Refuses a query with a part that only the client's session may evaluate.
    pub(super) async fn check_portable(&mut self, query: &Query, dictionary: &Dictionary) -> Result<()> {
        constants::check_portable(query, dictionary)?;
        let called = query.plans().flat_map(users_routines).flat_map(|name| dictionary.functions_named(name));
        let called = called.map(|routine| routine.oid).unique().join(",");
        if called.is_empty() || self.known_context().await?.is_superuser {
            return Ok(());
        }
        let barred = "SELECT shoal.barred_call($1, pg_catalog.to_regrole(pg_catalog.quote_ident(current_user)))";
        match self.catalog.run(barred, &[&format!("{{{called}}}")]).await? {
            Some(name) => Err(Error::unsupported(format!("a function may call {name}, which the client may not"))),
            None => Ok(()),
        }
    }

    /// Until the transaction ends.
    pub(super) async fn hide_parameters(&mut self) -> Result<()> {
        self.catalog.run(HIDE_PARAMETERS, &[]).await.map(drop)
    }
}
