//! Keeps text as text inside SQL, and inside the text forms of arrays and rows.

use itertools::Itertools;
use serde_json::Value;

/// The text form of an array of these elements.
pub fn array_literal<'a>(elements: impl IntoIterator<Item = Option<&'a str>>) -> String {
    let mut array = String::from("{");
    for element in elements {
        push_element(&mut array, element);
    }
    array + "}"
}

/// Appends to the text form of an array, which so far lacks its closing brace.
pub fn push_element(array: &mut String, element: Option<&str>) {
    if array != "{" {
        array.push(',');
    }
    match element {
        Some(element) => push_quoted(array, element),
        None => array.push_str("NULL"),
    }
}

/// Appends an array's element in quotes.
pub fn push_quoted(array: &mut String, element: &str) {
    array.push('"');
    for part in element.split_inclusive(['"', '\\']) {
        let (plain, special) = part.split_at(part.len() - usize::from(part.ends_with(['"', '\\'])));
        array.extend([plain, if special.is_empty() { "" } else { "\\" }, special]);
    }
    array.push('"');
}

/// An array literal of numbers, which need no quotes.
pub fn number_array<T: Into<i64>>(numbers: impl IntoIterator<Item = T>) -> String {
    format!("{{{}}}", numbers.into_iter().map(Into::<i64>::into).join(","))
}

pub fn json_list<T: Into<Value>>(items: impl IntoIterator<Item = T>) -> String {
    Value::from_iter(items).to_string()
}

/// One field of a row, from the text form that PostgreSQL gives it.
pub fn field_of_row(row: &str, position: usize) -> Option<String> {
    let (mut characters, mut field) = (row.strip_prefix('(')?.strip_suffix(')')?.chars().peekable(), None::<String>);
    let (mut at, mut is_quoted) = (0, false);
    while let Some(character) = characters.next().filter(|_| at <= position) {
        let meant = match character {
            ',' if !is_quoted => {
                at += 1;
                continue;
            }
            '\\' => characters.next(),
            '"' => {
                let doubled = characters.next_if(|next| is_quoted && *next == '"');
                is_quoted ^= doubled.is_none();
                doubled
            }
            other => Some(other),
        };
        if at == position {
            field.get_or_insert_default().extend(meant);
        }
    }
    field
}

pub fn quote_identifier(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// A string literal that reads the same whatever `standard_conforming_strings` is.
pub fn quote_literal(text: &str) -> String {
    let quoted = text.replace('\'', "''");
    if text.contains('\\') { format!("E'{}'", quoted.replace('\\', "\\\\")) } else { format!("'{quoted}'") }
}
