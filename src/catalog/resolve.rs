//! The routine that a call means, and its result type.
//!
//! PostgreSQL has already chosen every function and made its casts explicit, so resolving a call only
//! has to find that choice again. Where it is not certain, it fails.

use std::collections::HashSet;

use itertools::Itertools;

use super::dictionary::{Dictionary, Routine};
use crate::error::{Error, Result};
use crate::types::Type;

const TEXT: u32 = 25;
const JSON: u32 = 114;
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

fn is_generic(routine: &Routine) -> bool {
    routine.parameters.iter().any(|oid| polymorphic(*oid).is_some() || matches!(*oid, ANY | RECORD))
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
    pub fn function(&self, name: &str, arguments: &[Type]) -> Result<Resolved<'_>> {
        self.resolve(name, self.functions_named(name), arguments)
    }

    pub fn operator(&self, name: &str, arguments: &[Type]) -> Result<Resolved<'_>> {
        self.resolve(name, self.operators_named(name), arguments)
    }

    pub(crate) fn find_overloaded(&self) -> HashSet<String> {
        let Some(builtin) = &self.builtin else { return HashSet::new() };
        let kinds = [(&self.functions, &builtin.functions), (&self.operators, &builtin.operators)];
        let namesakes = kinds.into_iter().flat_map(|(users, builtins)| {
            users.iter().filter_map(|(name, own)| Some((own, builtins.get_key_value(name.rsplit_once('.')?.1)?)))
        });
        let takes_place_of = |(own, builtin): (&Routine, &Routine)| {
            let types: Vec<_> = own.parameters.iter().filter_map(|oid| self.ty(*oid).ok()).collect();
            is_generic(builtin) && self.fit(builtin, &types).is_some()
        };
        let overloaded =
            namesakes.filter(|(own, (_, builtins))| own.iter().cartesian_product(*builtins).any(takes_place_of));
        overloaded.map(|(_, (name, _))| name.clone()).collect()
    }

    /// A routine's name as it has to be written for no other to be chosen.
    pub fn unmistakable(&self, name: &str, routine: &Routine, arguments: &[Type]) -> String {
        let may_take = |(oid, argument): (&u32, &Type)| {
            self.entry(*oid)
                .map_or(true, |it| it.is_domain || it.category == b'P' || self.casts_implicitly(argument, &it.ty))
        };
        let is_namesake = |own: &str| own.rsplit_once('.').is_some_and(|(_, own)| own == name);
        let namesakes = self.functions.iter().chain(&self.operators).filter(|(own, _)| is_namesake(own));
        let has_rival = self.overloaded.contains(name)
            && is_generic(routine)
            && namesakes
                .flat_map(|(_, own)| own)
                .any(|own| own.variadic != 0 || own.parameters.iter().zip(arguments).all(may_take));
        format!("{}{name}", if has_rival { "pg_catalog." } else { "" })
    }

    /// Whether one of PostgreSQL's routines may call a cast that only the catalog has.
    pub fn may_use_custom_cast(&self, name: &str, routine: &Routine, arguments: &[Type]) -> bool {
        let is_used = |(from, to): &(u32, u32)| match *to {
            JSON => name.contains("json"),
            TEXT => {
                matches!(name, "||" | "quote_literal" | "quote_nullable")
                    && arguments.iter().any(|it| it.oid() == *from)
            }
            _ => false,
        };
        is_generic(routine) && self.custom_casts.iter().any(is_used)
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
