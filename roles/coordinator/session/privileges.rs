//! Makes sure that the client may do what a statement was analyzed to mean. The workers run it as a superuser.

use itertools::Itertools;
use shoal::catalog::Relation;
use shoal::catalog::dictionary::Dictionary;
use shoal::database::postgres::connection::Parameter;
use shoal::optimize::constants;
use shoal::place::attached::users_routines;
use shoal::plan::Query;
use shoal::sql::sealing::without_closed_casts;
use shoal::{Error, Result};

use super::Session;
use super::analyze::Analysis;
use super::check::Checked;
use super::context::Context;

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
        let sql = without_closed_casts(&analysis.normalized, 0, &analysis.closed_schemas);
        self.check(&sql, &parameters, writes).await.map(drop).map_err(|error| error.without_field(b'P'))
    }

    /// Refuses a query with a part that only the client's session may evaluate.
    pub(super) async fn check_portable(&mut self, query: &Query, dictionary: &Dictionary) -> Result<()> {
        constants::check_portable(query, dictionary)?;
        let called = query.plans().flat_map(users_routines).flat_map(|name| dictionary.functions_named(name));
        let called = called.map(|routine| routine.oid).unique().join(",");
        if !called.is_empty() && self.has_replaced_function().await? {
            return Err(Error::unsupported("the transaction has replaced a function"));
        }
        let context = self.known_context().await?;
        if context.has_own_text_search && (!called.is_empty() || constants::searches_text(query)) {
            return Err(Error::unsupported("the workers lack the default text search configuration"));
        } else if called.is_empty() || context.is_superuser {
            return Ok(());
        }
        let barred = "SELECT shoal.barred_call($1, pg_catalog.to_regrole(pg_catalog.quote_ident(current_user)))";
        match self.catalog.run(barred, &[&format!("{{{called}}}")]).await? {
            Some(name) => Err(Error::unsupported(format!("a function may call {name}, which the client may not"))),
            None => Ok(()),
        }
    }

    /// To be called before the session reads stored rows back from text. It holds until [`Self::show_parameters`].
    pub(super) async fn expect_rows(&mut self, context: &Context) -> Result<()> {
        if !context.reads_rows_back() {
            return Err(Error::unsupported("this statement needs array_nulls = on and xmloption = content"));
        } else if !context.is_superuser {
            let before = self.catalog.run("SELECT shoal.hide_parameters()", &[]).await?;
            self.shown_settings = self.shown_settings.take().or(before);
        }
        Ok(())
    }

    /// At the end of a statement. One that has failed gets its settings back with its rollback.
    pub(super) async fn show_parameters(&mut self, has_succeeded: bool) -> Result<()> {
        let restore = "SELECT pg_catalog.set_config(key, value, true) FROM pg_catalog.jsonb_each_text($1)";
        match self.shown_settings.take().filter(|_| has_succeeded) {
            Some(settings) => self.catalog.run(restore, &[&settings]).await.map(drop),
            None => Ok(()),
        }
    }

    /// Reading a relation's rows back from text runs its domains' checks, which PostgreSQL would not.
    pub(super) async fn check_rereading(&mut self, relation: &Relation, has_hidden: bool) -> Result<()> {
        if !relation.has_checking_code {
            return Ok(());
        } else if has_hidden {
            let what = "with a function in a domain's check, this statement on rows that may not be read";
            return Err(Error::unsupported_on(what, &relation.table.name));
        }
        self.check_rereading_type(relation.row_type).await
    }

    pub(super) async fn check_rereading_type(&mut self, ty: u32) -> Result<()> {
        self.catalog.run("SELECT shoal.check_rereading($1)", &[&ty.to_string()]).await.map(drop)
    }
}
