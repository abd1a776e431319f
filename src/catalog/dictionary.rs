//! Types, functions, operators and collations by name, and the result types of calls.
//!
//! PostgreSQL has already chosen every function and made its casts explicit, so resolving a call only
//! has to find that choice again. Where it is not certain, it fails.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use itertools::Itertools;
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
    pub fields: Vec<(String, u32)>,
    /// Whether the workers have this type, and give its values the same meaning.
    pub portable: bool,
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
}

const ANY: u32 = 2276;
const RECORD: u32 = 2249;

#[derive(Clone, Copy, PartialEq)]
enum Shape {
    Element,
    NonArray,
    Enum,
    Array,
    Range,
    Multirange,
}

/// For a polymorphic pseudo-type: which of the two families it is in, and what it accepts.
fn polymorphic(oid: u32) -> Option<(usize, Shape)> {
    Some(match oid {
        2283 => (0, Shape::Element),
        2776 => (0, Shape::NonArray),
        3500 => (0, Shape::Enum),
        2277 => (0, Shape::Array),
        3831 => (0, Shape::Range),
        4537 => (0, Shape::Multirange),
        5077 => (1, Shape::Element),
        5079 => (1, Shape::NonArray),
        5078 => (1, Shape::Array),
        5080 => (1, Shape::Range),
        4538 => (1, Shape::Multirange),
        _ => return None,
    })
}

/// What one family of polymorphic types stands for in a call; zero where unknown.
#[derive(Clone, Copy, Default)]
struct Bindings {
    element: u32,
    range: u32,
}

pub struct Resolved<'a> {
    pub routine: &'a Routine,
    pub result: Type,
    pub outputs: Vec<(String, Type)>,
}

impl Dictionary {
    fn layers(&self) -> impl Iterator<Item = &Self> {
        self.builtin.as_deref().into_iter().chain([self])
    }

    pub fn entry(&self, oid: u32) -> Result<&TypeEntry> {
        let found = self.layers().find_map(|layer| layer.types.get(&oid));
        found.ok_or_else(|| Error::unsupported(format!("the type with OID {oid} is not known")))
    }

    pub fn ty(&self, oid: u32) -> Result<Type> {
        Ok(self.entry(oid)?.ty.clone())
    }

    pub fn entry_named(&self, name: &str) -> Result<&TypeEntry> {
        let oid = self.layers().find_map(|layer| layer.type_names.get(name));
        self.entry(*oid.ok_or_else(|| Error::unsupported(format!("type {name} is not known")))?)
    }

    pub fn collation(&self, name: &str) -> Result<Arc<Collation>> {
        let found = self.layers().find_map(|layer| layer.collations.get(name));
        found.cloned().ok_or_else(|| Error::unsupported(format!("collation {name} is not known")))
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

    pub fn casts_implicitly(&self, from: &Type, to: &Type) -> bool {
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

    pub fn function(&self, name: &str, arguments: &[Type]) -> Result<Resolved<'_>> {
        self.resolve(name, self.functions_named(name), arguments)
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

    pub fn operator(&self, name: &str, arguments: &[Type]) -> Result<Resolved<'_>> {
        self.resolve(name, self.operators_named(name), arguments)
    }

    pub fn operators_named(&self, name: &str) -> impl Iterator<Item = &Routine> {
        self.layers().filter_map(move |layer| layer.operators.get(name)).flatten()
    }

    /// The parameter types of the routine that PostgreSQL chooses where it has to cast: the one with the most
    /// exact matches, and then with the most preferred types.
    pub fn closest<'a>(&self, candidates: impl Iterator<Item = &'a Routine>, arguments: &[Type]) -> Option<Vec<Type>> {
        let rate = |routine: &Routine| {
            let (mut exact, mut preferred, mut types) = (0, 0, Vec::new());
            for (oid, argument) in routine.parameters.iter().zip(arguments) {
                let wanted = self.entry(*oid).ok().filter(|wanted| self.casts_implicitly(argument, &wanted.ty))?;
                if wanted.ty.is(argument) {
                    exact += 1;
                } else if wanted.preferred && wanted.category == self.entry(argument.oid()).ok()?.category {
                    preferred += 1;
                }
                types.push(wanted.ty.clone());
            }
            Some(((exact, preferred), types))
        };
        let rated = candidates.filter(|routine| routine.parameters.len() == arguments.len()).filter_map(rate);
        rated.max_set_by_key(|(score, _)| *score).into_iter().exactly_one().ok().map(|(_, types)| types)
    }

    fn resolve<'a>(
        &'a self,
        name: &str,
        candidates: impl Iterator<Item = &'a Routine>,
        arguments: &[Type],
    ) -> Result<Resolved<'a>> {
        let mut fits: Vec<_> =
            candidates.filter_map(|routine| Some((self.fit(routine, arguments)?, routine))).collect();
        fits.sort_by_key(|((score, _), _)| std::cmp::Reverse(*score));
        let ((_, bindings), routine) = match fits.as_slice() {
            [best] => best,
            [best, next, ..] if best.0.0 > next.0.0 => best,
            _ => {
                let types: Vec<_> = arguments.iter().map(Type::name).collect();
                return Err(Error::unsupported(format!("cannot resolve {name}({})", types.join(", "))));
            }
        };
        let output = |(name, oid): &(String, u32)| Ok((name.clone(), self.instantiate(*oid, bindings)?));
        let outputs = routine.outputs.iter().map(output).collect::<Result<_>>()?;
        Ok(Resolved { routine, result: self.instantiate(routine.result, bindings)?, outputs })
    }

    /// How closely the arguments fit, if they do.
    fn fit(&self, routine: &Routine, arguments: &[Type]) -> Option<(usize, [Bindings; 2])> {
        let declared = routine.parameters.len();
        if arguments.len() + routine.defaults < declared || (arguments.len() > declared && routine.variadic == 0) {
            return None;
        }
        let (mut score, mut bindings) = (usize::from(routine.variadic == 0), [Bindings::default(); 2]);
        for (at, argument) in arguments.iter().enumerate() {
            let wanted = routine.parameters[at.min(declared - 1)];
            let spread = routine.variadic != 0 && at + 1 >= declared && wanted != argument.oid();
            score += self.accept(if spread { routine.variadic } else { wanted }, argument, &mut bindings)?;
        }
        Some((score, bindings))
    }

    fn accept(&self, wanted: u32, argument: &Type, bindings: &mut [Bindings; 2]) -> Option<usize> {
        let entry = self.entry(argument.oid()).ok()?;
        let Some((family, shape)) = polymorphic(wanted) else {
            let exact = self.ty(wanted).is_ok_and(|wanted| wanted.is(argument));
            let loose = wanted == ANY || (wanted == RECORD && entry.category == b'C');
            return if exact { Some(8) } else { loose.then_some(2) };
        };
        let inner = self.entry(entry.inner).ok();
        let is_multirange = inner.is_some_and(|inner| inner.category == b'R');
        let (element, range) = match (shape, entry.category) {
            (Shape::Array, b'A') => (inner?.ty.oid(), 0),
            (Shape::Range, b'R') if !is_multirange => (entry.inner, argument.oid()),
            (Shape::Multirange, b'R') if is_multirange => (inner?.inner, entry.inner),
            (Shape::NonArray, b'A') => return None,
            (Shape::Element | Shape::NonArray, _) | (Shape::Enum, b'E') => (argument.oid(), 0),
            _ => return None,
        };
        let bound = &mut bindings[family];
        if bound.element != 0 && bound.element != element {
            return None;
        }
        *bound = Bindings { element, range: bound.range.max(range) };
        Some(if shape == Shape::Element { 2 } else { 4 })
    }

    fn instantiate(&self, oid: u32, bindings: &[Bindings; 2]) -> Result<Type> {
        let Some((family, shape)) = polymorphic(oid) else { return self.ty(oid) };
        let Bindings { element, range } = bindings[family];
        match shape {
            Shape::Element | Shape::NonArray | Shape::Enum => self.ty(element),
            Shape::Array => self.array_of(&self.ty(element)?),
            Shape::Range => self.ty(range),
            Shape::Multirange => {
                let mut entries = self.layers().flat_map(|layer| layer.types.values());
                let found = entries.find(|entry| entry.category == b'R' && entry.inner == range && !entry.is_domain);
                self.ty(found.map_or(0, |entry| entry.ty.oid()))
            }
        }
    }
}
