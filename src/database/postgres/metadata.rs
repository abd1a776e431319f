//! Reads the catalog's description of its objects into the model.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::Deserialize;

use super::connection::Connection;
use crate::catalog::dictionary::{Dictionary, Field, Routine, TypeEntry};
use crate::catalog::policy::Policy;
use crate::catalog::statistics::TableStatistics;
use crate::catalog::{Method, Relation, Shards, Table, TableColumn, View};
use crate::error::{Error, Result};
use crate::types::{Collation, Kind, Type, TypeDefinition};

#[derive(Deserialize)]
struct DescribedType {
    oid: u32,
    name: String,
    base: u32,
    category: char,
    preferred: bool,
    array: u32,
    inner: u32,
    portable: bool,
    has_hooks: bool,
    collation: Option<String>,
    labels: Vec<String>,
    fields: Vec<Field>,
    kind: Kind,
}

#[derive(Deserialize)]
struct DescribedCast {
    types: (u32, u32),
    implicit: bool,
    custom: bool,
    untrusted: bool,
}

#[derive(Deserialize)]
struct DescribedDictionary {
    collations: Vec<Collation>,
    types: Vec<DescribedType>,
    functions: Vec<(String, Routine)>,
    operators: Vec<(String, Routine)>,
    casts: Vec<DescribedCast>,
    namesake_schemas: Vec<String>,
}

/// The user's objects on top of the given built-in ones, or those themselves.
pub async fn load_dictionary(connection: &mut Connection, builtin: Option<Arc<Dictionary>>) -> Result<Dictionary> {
    let described: DescribedDictionary =
        connection.json("SELECT shoal.dictionary($1)", &[&builtin.is_none().to_string()]).await?;
    let mut dictionary = Dictionary { builtin, namesake_schemas: described.namesake_schemas, ..Default::default() };
    for collation in described.collations {
        let name = collation.name.clone().unwrap_or_default();
        let own_name = collation.name.filter(|name| name != "\"default\"");
        dictionary.collations.insert(name, Arc::new(Collation { name: own_name, ..collation }));
    }
    // A domain's base is older than the domain, so it comes first.
    for described in described.types {
        let DescribedType {
            oid,
            name,
            base,
            category,
            preferred,
            array,
            inner,
            portable,
            has_hooks,
            collation,
            labels,
            fields,
            kind,
        } = described;
        let collation = collation.map(|name| dictionary.collation(&name)).transpose()?;
        let entry = match dictionary.entry(base) {
            Ok(base) => TypeEntry { ty: base.ty.collated(collation), is_domain: true, portable, ..base.clone() },
            Err(_) => {
                let ty = Type::new(TypeDefinition {
                    oid,
                    name: name.clone(),
                    kind: Kind::of_builtin(oid).unwrap_or(kind),
                    labels,
                });
                TypeEntry {
                    ty: ty.collated(collation),
                    is_domain: false,
                    category: category as u8,
                    preferred,
                    inner,
                    array,
                    fields,
                    portable,
                    has_hooks,
                }
            }
        };
        dictionary.types.insert(oid, entry);
        dictionary.type_names.insert(name, oid);
    }
    described
        .functions
        .into_iter()
        .for_each(|(name, routine)| dictionary.functions.entry(name).or_default().push(routine));
    described
        .operators
        .into_iter()
        .for_each(|(name, routine)| dictionary.operators.entry(name).or_default().push(routine));
    dictionary.implicit_casts = described.casts.iter().filter(|cast| cast.implicit).map(|cast| cast.types).collect();
    dictionary.custom_casts = described.casts.iter().filter(|cast| cast.custom).map(|cast| cast.types).collect();
    dictionary.has_untrusted_cast = described.casts.iter().any(|cast| cast.untrusted);
    dictionary.overloaded = dictionary.find_overloaded();
    Ok(dictionary)
}

#[derive(Deserialize)]
struct DescribedColumn {
    name: String,
    sql_name: String,
    #[serde(rename = "type")]
    oid: u32,
    type_name: String,
    collation: Option<String>,
    modifier: i32,
    not_null: bool,
    indexed: bool,
    has_default: bool,
    generated: bool,
    constrained: bool,
}

#[derive(Deserialize)]
pub struct DescribedShards {
    pub storage: i64,
    pub relation: String,
    method: String,
    key_column: Option<String>,
    /// The method's ranges, lists or name: JSON in hex, since a client's encoding may lack a bound's characters.
    scheme: Option<String>,
    unique_keys: Vec<(String, Arc<str>)>,
    watches: usize,
    pub placements: Vec<Vec<String>>,
    /// Likewise JSON in hex.
    attachment: Option<String>,
}

impl DescribedShards {
    fn model(&self, columns: &[DescribedColumn], hidden: Option<&str>) -> Result<Shards> {
        let position = |name: &String| columns.iter().position(|column| column.name == *name);
        let key = self.key_column.as_ref().and_then(position);
        let scheme = hex::decode(self.scheme.as_deref().or(hidden).unwrap_or_default()).map_err(Error::internal)?;
        let method = match (self.method.as_str(), key) {
            ("reference", _) => Ok(Method::Reference),
            ("round_robin", _) => Ok(Method::RoundRobin),
            ("hash", Some(at)) => Ok(Method::Hash(at)),
            ("range", Some(at)) => serde_json::from_slice(&scheme).map(|ranges| Method::Range(at, ranges)),
            ("list", Some(at)) => serde_json::from_slice(&scheme).map(|lists| Method::List(at, lists)),
            ("colocated", Some(at)) => serde_json::from_slice(&scheme).map(|name| Method::Colocated(at, name)),
            (method, _) => return Err(Error::internal(format!("{} has no key for method {method}", self.relation))),
        };
        let attachment = self.attachment.as_ref().map(hex::decode).transpose().map_err(Error::internal)?;
        Ok(Shards {
            storage: self.storage,
            relation: self.relation.clone(),
            method: method.map_err(Error::internal)?,
            unique_keys: self
                .unique_keys
                .iter()
                .filter_map(|(key, name)| Some((position(key)?, name.clone())))
                .collect(),
            watches: self.watches,
            placements: self.placements.clone(),
            attachment: attachment.map(|json| serde_json::from_slice(&json)).transpose().map_err(Error::internal)?,
        })
    }
}

/// What `shoal.describe` gives.
#[derive(Deserialize)]
pub struct DescribedRelation {
    oid: u32,
    name: String,
    sql_name: String,
    columns: Vec<DescribedColumn>,
    unique: bool,
    /// Its columns, as SQL spells them.
    pub primary_key: Vec<String>,
    shards: Option<DescribedShards>,
    statistics: Option<TableStatistics>,
    pub view: Option<View>,
    pub row_security: bool,
    pub policies: BTreeMap<String, Policy>,
    pub is_readable: bool,
    pub may_insert: bool,
    pub may_update: bool,
    pub row_type: u32,
    pub has_checking_code: bool,
}

impl DescribedRelation {
    pub fn into_relation(self, table: Arc<Table>, view: Option<Arc<View>>, reads_shards: bool) -> Relation {
        let Self { row_security, policies, is_readable, may_insert, may_update, row_type, has_checking_code, .. } =
            self;
        Relation {
            table,
            view,
            reads_shards,
            row_security,
            policies,
            is_readable,
            may_insert,
            may_update,
            row_type,
            has_checking_code,
        }
    }

    /// Its OID, if its bounds are hidden from the role that has described it.
    pub fn with_hidden_bounds(&self) -> Option<u32> {
        let has_bounds = |shards: &&DescribedShards| matches!(&*shards.method, "range" | "list");
        self.shards.as_ref().filter(has_bounds).filter(|shards| shards.scheme.is_none()).map(|_| self.oid)
    }

    /// `hidden` is the scheme that it lacks.
    pub fn table(&self, dictionary: &Dictionary, hidden: Option<&str>) -> Result<Table> {
        let column = |it: &DescribedColumn| {
            let unknown = || {
                Type::new(TypeDefinition {
                    oid: it.oid,
                    name: it.type_name.clone(),
                    kind: Kind::Spelled,
                    labels: Vec::new(),
                })
            };
            let collation = it.collation.as_ref().map(|name| dictionary.collation(name)).transpose()?;
            let ty = dictionary.ty(it.oid).unwrap_or_else(|_| unknown()).collated(collation);
            let DescribedColumn { modifier, not_null, indexed, has_default, generated, constrained, .. } = *it;
            Ok(TableColumn {
                name: it.name.clone(),
                sql_name: it.sql_name.clone(),
                ty,
                modifier,
                not_null,
                indexed,
                has_default,
                generated,
                constrained,
            })
        };
        let shards = self.shards.as_ref().map(|shards| shards.model(&self.columns, hidden)).transpose()?;
        Ok(Table {
            oid: self.oid,
            name: self.name.clone(),
            sql_name: self.sql_name.clone(),
            columns: self.columns.iter().map(column).collect::<Result<_>>()?,
            unique: self.unique,
            shards,
            lender: None,
            statistics: Arc::new(self.statistics.clone().unwrap_or_default()),
        })
    }
}
