//! In PostgreSQL a volatile function sees the rows that its statement has written so far. Here all of them are worked
//! out before the first is written.

use std::collections::HashSet;

use shoal::catalog::dictionary::{Routine, Volatility};
use shoal::sql::lexer::{lex, parenthesized};
use shoal::sql::parse::{qualified_calls, qualified_names};
use shoal::sql::write::Verb;

use super::Writing;

impl Writing<'_> {
    /// Whether a function that is inlined may read the target, by itself or through views and other functions.
    fn reads_target(&self, function: &Routine) -> bool {
        let (sources, dictionary) = (&self.analysis.sources, &self.analysis.details.dictionary);
        let body = |routine: &Routine| sources.functions.get(&routine.oid).map(|body| &*body.definition);
        let (mut unread, mut seen) = (Vec::from_iter(body(function)), HashSet::new());
        while let Some(text) = unread.pop() {
            for (_, name) in qualified_names(text, &lex(text, true)).filter(|(_, name)| seen.insert(*name)) {
                unread.extend(sources.relations.get(name).and_then(|it| Some(&*it.view.as_ref()?.definition)));
                unread.extend(dictionary.functions_named(name).filter_map(body));
            }
        }
        seen.contains(self.text.table)
    }

    /// Whether a volatile function could tell the difference. One that is not inlined cannot reach shards.
    pub(super) fn may_watch_itself(&self) -> bool {
        let (text, source) = (&self.analysis.normalized, lex(self.text.source, true));
        let is_values = source.first().is_some_and(|it| it.text == "VALUES");
        if self.text.verb == Verb::Insert && is_values && parenthesized(&source[1..]).is_some_and(|it| it.1.is_empty())
        {
            return false;
        }
        let tokens = lex(text, true);
        let called =
            qualified_calls(text, &tokens).flat_map(|(_, it)| self.analysis.details.dictionary.functions_named(it));
        called.filter(|routine| routine.volatility == Volatility::Volatile).any(|routine| {
            match self.analysis.sources.functions.contains_key(&routine.oid) {
                true => self.reads_target(routine),
                false => self.table.shards.is_none() && !routine.portable,
            }
        })
    }
}
