//! Keeps users' code out of the statements that run on loaded rows.
//!
//! Any of those may run in the catalog. Unlike a worker's database, that has every role's casts, domain checks and
//! functions, which would change the values on their way there and back. The floor calls them only where it should.

use shoal::catalog::dictionary::Dictionary;
use shoal::place::attached::{has_type, users_routines};
use shoal::plan::Site;
use shoal::types::{Kind, Type};
use shoal::{Error, Result};

use super::super::execution::Planned;
use super::context::Context;

pub fn keep_out(planned: &mut Planned, dictionary: &Dictionary, context: &Context) -> Result<()> {
    let statements = planned.dataflow.fragments();
    let loaded = || statements.iter().filter(|fragment| matches!(fragment.site, Site::Loaded { .. }));
    let has_hooks = |ty: &Type| ty.kind() == Kind::Spelled && dictionary.entry(ty.oid()).is_ok_and(|it| it.has_hooks);
    if loaded().any(|fragment| has_type(&fragment.plan, &has_hooks)) {
        return Err(Error::unsupported("a type has a cast or a domain check that only the client's session may run"));
    } else if !dictionary.namesake_schemas.iter().any(|schema| context.path().contains(schema))
        || loaded().next().is_none()
    {
        return Ok(());
    }
    // A function's body, and a comparison of an extension's values, find their operators on the search path.
    let mut on_nodes = statements.iter().filter(|fragment| fragment.site != Site::Session);
    if on_nodes.any(|fragment| {
        !users_routines(&fragment.plan).is_empty() || has_type(&fragment.plan, &Type::needs_search_path)
    }) {
        return Err(Error::unsupported("an ordinary role's function or operator has the name of one of PostgreSQL's"));
    }
    planned.recipe.environment = context.environment_with(&[("search_path", "pg_catalog")]);
    Ok(())
}
