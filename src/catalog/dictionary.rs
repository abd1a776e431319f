//! Types, functions, operators and collations by name.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::types::{Collation, Type};

#[derive(Clone, Debug)]
pub struct TypeEntry {
    /// With the type's own collation. For a domain, the base type.
    pub ty: Type,
    pub is_domain: bool,
    /// `pg_type.typcategory`.
    pub category: u8,
    pub preferred: bool,
    /// An array's element type, a range's subtype or a multirange's range; else zero.
    pub inner: u32,
    pub array: u32,
    /// A composite type's fields.
    pub fields: Vec<Field>,
    /// Whether the workers have this type, and give its values the same meaning.
    pub portable: bool,
    /// Whether taking a value to text and back in the catalog may run a user's code.
    pub has_hooks: bool,
}

/// Of a composite type or a function's result. The names are as SQL spells them.
#[derive(Clone, Debug, Deserialize)]
pub struct Field {
    pub name: String,
    pub oid: u32,
    /// Its type with its modifier.
    pub spelled: String,
    pub modifier: Option<i32>,
    pub collation: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Volatility {
    Immutable,
    Stable,
    Volatile,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
pub enum RoutineKind {
    Scalar,
    SetReturning,
    Aggregate,
    Window,
}

/// A function, an aggregate or an operator.
#[derive(Clone, Debug, Deserialize)]
pub struct Routine {
    pub oid: u32,
    pub kind: RoutineKind,
    pub parameters: Vec<u32>,
    pub defaults: usize,
    /// The element type of a variadic last parameter; else zero.
    pub variadic: u32,
    pub result: u32,
    /// The `OUT` parameters.
    pub outputs: Vec<(String, u32)>,
    pub volatility: Volatility,
    pub strict: bool,
    /// Whether a worker computes the same as the user's session would.
    pub portable: bool,
    /// Whether it is written in SQL and may be replaced by its body.
    pub inlinable: bool,
    pub states: Option<RoutineStates>,
}

/// Of a user's aggregate that has a combine function.
#[derive(Clone, Debug, Deserialize)]
pub struct RoutineStates {
    pub ty: u32,
    pub combine: String,
    pub finish: Option<String>,
    pub finish_extra: bool,
    pub initial: Option<String>,
}

/// Names are as SQL spells them: with a schema unless that is `pg_catalog`, in quotes where needed.
#[derive(Debug, Default)]
pub struct Dictionary {
    /// PostgreSQL's own objects, which never change; none in that dictionary itself.
    pub builtin: Option<Arc<Dictionary>>,
    pub types: HashMap<u32, TypeEntry>,
    pub type_names: HashMap<String, u32>,
    pub functions: HashMap<String, Vec<Routine>>,
    pub operators: HashMap<String, Vec<Routine>>,
    pub collations: HashMap<String, Arc<Collation>>,
    pub implicit_casts: HashSet<(u32, u32)>,
    /// Casts made by `CREATE CAST`, which the workers lack.
    pub custom_casts: HashSet<(u32, u32)>,
    /// One of them calls a function that no superuser owns.
    pub has_untrusted_cast: bool,
    /// Where an ordinary role has a function or an operator with the name of one of PostgreSQL's.
    pub namesake_schemas: Vec<String>,
    /// PostgreSQL's functions and operators for any type, beside which a user has one of that name for some type.
    pub overloaded: HashSet<String>,
}

impl Dictionary {
    pub(super) fn layers(&self) -> impl Iterator<Item = &Self> {
        self.builtin.as_deref().into_iter().chain([self])
    }

    pub fn entry(&self, oid: u32) -> Result<&TypeEntry> {
        let found = self.layers().find_map(|layer| layer.types.get(&oid));
        found.ok_or_else(|| Error::unsupported(format!("the type with OID {oid} is not known")))
    }

    pub fn ty(&self, oid: u32) -> Result<Type> {
        Ok(self.entry(oid)?.ty.clone())
    }

    pub fn oid_of(&self, name: &str) -> Result<u32> {
        let oid = self.layers().find_map(|layer| layer.type_names.get(name).copied());
        oid.ok_or_else(|| Error::unsupported(format!("type {name} is not known")))
    }

    pub fn entry_named(&self, name: &str) -> Result<&TypeEntry> {
        self.entry(self.oid_of(name)?)
    }

    pub fn collation(&self, name: &str) -> Result<Arc<Collation>> {
        let found = self.layers().find_map(|layer| layer.collations.get(name));
        found.cloned().ok_or_else(|| Error::unsupported(format!("collation {name} is not known")))
    }

    /// Whether a type is a domain, or is made of one. The workers have none of their constraints.
    pub fn holds_domain(&self, oid: u32) -> bool {
        self.entry(oid).is_ok_and(|entry| {
            let mut parts = entry.fields.iter().map(|field| field.oid).chain([entry.inner]);
            entry.is_domain || parts.any(|part| self.holds_domain(part))
        })
    }

    pub fn is_array(&self, ty: &Type) -> bool {
        self.entry(ty.oid()).is_ok_and(|entry| entry.category == b'A')
    }

    pub fn element_of(&self, array: &Type) -> Result<Type> {
        Ok(self.ty(self.entry(array.oid())?.inner)?.collated(array.collation.clone()))
    }

    /// The array of a type, or the type itself if that is an array.
    pub fn array_of(&self, element: &Type) -> Result<Type> {
        if self.is_array(element) {
            return Ok(element.clone());
        }
        Ok(self.ty(self.entry(element.oid())?.array)?.collated(element.collation.clone()))
    }

    pub(super) fn casts_implicitly(&self, from: &Type, to: &Type) -> bool {
        let direct = self.layers().any(|layer| layer.implicit_casts.contains(&(from.oid(), to.oid())));
        let by_element = || match (self.element_of(from), self.element_of(to)) {
            (Ok(inner_from), Ok(inner_to)) => self.is_array(from) && self.casts_implicitly(&inner_from, &inner_to),
            _ => false,
        };
        from.is(to) || from.is(&Type::unknown()) || direct || by_element()
    }

    /// The type of a `UNION` or `VALUES` column, by PostgreSQL's rule.
    pub fn common_type<'a>(&self, types: impl IntoIterator<Item = &'a Type>) -> Result<Type> {
        let mut known = types.into_iter().filter(|ty| !ty.is(&Type::unknown()));
        let Some(mut common) = known.next().cloned() else { return self.ty(Type::text().oid()) };
        for ty in known {
            let collation = if common.collation_name().is_some() { &common.collation } else { &ty.collation }.clone();
            let widens = self.casts_implicitly(&common, ty) && !self.casts_implicitly(ty, &common);
            if widens && !self.entry(common.oid())?.preferred {
                common = ty.clone();
            }
            common.collation = collation;
        }
        Ok(common)
    }

    pub fn functions_named(&self, name: &str) -> impl Iterator<Item = &Routine> {
        self.layers().filter_map(move |layer| layer.functions.get(name)).flatten()
    }

    /// Whether any function of this name, in whichever schema, is volatile.
    pub fn may_be_volatile(&self, name: &str) -> bool {
        let is_named = |known: &str| known.rsplit('.').next().is_some_and(|last| last.trim_matches('"') == name);
        let functions = self.layers().flat_map(|layer| &layer.functions).filter(|(known, _)| is_named(known));
        functions.flat_map(|(_, routines)| routines).any(|routine| routine.volatility == Volatility::Volatile)
    }

    pub fn operators_named(&self, name: &str) -> impl Iterator<Item = &Routine> {
        self.layers().filter_map(move |layer| layer.operators.get(name)).flatten()
    }
}
