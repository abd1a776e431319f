//! SQL as a tree that knows how to become simpler.

use std::fmt;

use itertools::Itertools;

use super::schema::Family;

/// What may stand in a part's place.
#[derive(Clone, PartialEq)]
pub enum Role {
    Fixed,
    /// A clause that may be left out.
    Optional,
    Value(Family),
    Rows(Vec<Family>),
}

#[derive(Clone)]
pub struct Sql {
    /// Each `$` stands for one of the parts.
    template: String,
    parts: Vec<Sql>,
    role: Role,
}

pub fn sql(template: impl Into<String>, parts: impl IntoIterator<Item = Sql>) -> Sql {
    Sql { template: template.into(), parts: parts.into_iter().collect(), role: Role::Fixed }
}

pub fn text(text: impl Into<String>) -> Sql {
    sql(text, [])
}

pub fn list(parts: impl IntoIterator<Item = Sql>) -> Sql {
    let parts = parts.into_iter().collect_vec();
    sql(vec!["$"; parts.len()].join(", "), parts)
}

impl Sql {
    pub fn acting_as(self, role: Role) -> Self {
        Self { role, ..self }
    }

    fn descendants(&self) -> Vec<&Sql> {
        self.parts.iter().flat_map(|part| std::iter::once(part).chain(part.descendants())).collect()
    }

    /// Every tree that differs in one part, the boldest changes first. Not all of them are valid SQL.
    pub fn simplifications(&self) -> Vec<Sql> {
        let mut simpler = match &self.role {
            Role::Optional => vec![text("")],
            Role::Value(Family::Bool) if !self.parts.is_empty() => vec![text("true"), text("false")],
            Role::Value(family) if !self.parts.is_empty() => vec![text(format!("NULL::{}", family.types()[0]))],
            _ => Vec::new(),
        };
        if matches!(self.role, Role::Value(_) | Role::Rows(_)) {
            simpler.extend(self.descendants().into_iter().filter(|part| part.role == self.role).cloned());
        }
        for (at, part) in self.parts.iter().enumerate() {
            simpler.extend(part.simplifications().into_iter().map(|replacement| {
                let mut changed = self.clone();
                changed.parts[at] = replacement;
                changed
            }));
        }
        simpler
    }
}

impl fmt::Display for Sql {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts = self.parts.iter().map(Sql::to_string);
        f.write_str(&self.template.split('$').map(str::to_owned).interleave(parts).join(""))
    }
}
