//! Functions of UTF-8 text. Those that give a part of their argument do not copy it.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Int32Array};
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::Int32Type;
use itertools::Itertools;
use memchr::memmem;

use super::loops::{booleans, confirm, nulls_of, test_each, values_of};
use super::{Choice, Kernel, casts, constant_integer, only, unary};
use crate::error::{Error, Result, state};
use crate::plan::Expr;
use crate::types::bytes::{BytesBuilder, map_bytes, parts, without_trailing_blanks};
use crate::types::like::{LikePattern, starts_character};
use crate::types::{Kind, Type};

pub fn kernel<'a>(name: &str, args: &'a [Expr]) -> Option<Choice<'a>> {
    use Kind::{Char, Int4, Text};
    let kinds = args.iter().map(|arg| arg.ty().kind()).collect_vec();
    // PostgreSQL refuses to search under other collations, or does so by their rules.
    let can_search = args.iter().all(|arg| arg.ty().has_native_equality());
    let first = |kernel| only(&args[0], kernel);
    let kernel: Kernel = match (name, &kinds[..]) {
        ("~~" | "!~~", [Text | Char, Text]) if can_search => return first(like(args[1].as_text()?, name == "~~")),
        ("~~*" | "!~~*", [Text | Char, Text]) if has_ascii_case(args) => {
            let like = like(&args[1].as_text()?.to_ascii_lowercase(), name == "~~*")?;
            return first(Some(unary(move |texts| like(&[recased(texts, <[u8]>::make_ascii_lowercase)?]))));
        }
        ("lower", [Text]) if has_ascii_case(args) => unary(|texts| recased(texts, <[u8]>::make_ascii_lowercase)),
        ("upper", [Text]) if has_ascii_case(args) => unary(|texts| recased(texts, <[u8]>::make_ascii_uppercase)),
        ("length" | "char_length" | "character_length", [Text]) => measuring(characters),
        ("length" | "char_length" | "character_length", [Char]) => {
            measuring(|text| characters(without_trailing_blanks(text)))
        }
        ("octet_length", [Text | Char]) => measuring(<[u8]>::len),
        ("||", [Text, _] | [_, Text]) => concatenation(args)?,
        ("substring" | "substr", [Text, Int4] | [Text, Int4, Int4]) => Box::new(substring),
        ("left", [Text, Int4]) => counted_part(|text, count| 0..offset_from_either_end(text, count.into())),
        ("right", [Text, Int4]) => counted_part(|text, count| match count {
            0 => 0..0,
            _ => offset_from_either_end(text, count.wrapping_neg().into())..text.len(),
        }),
        ("btrim" | "ltrim" | "rtrim", [Text] | [Text, Text]) => {
            return first(trim(args.get(1).map_or(Some(" "), Expr::as_text)?, [name != "rtrim", name != "ltrim"]));
        }
        ("strpos" | "position", [Text, Text]) if can_search => Box::new(position),
        ("starts_with" | "^@", [Text, Text]) if can_search => Box::new(|operands| {
            let (texts, starts) = (operands[0].as_binary_view(), operands[1].as_binary_view());
            let test = |row| texts.value(row).starts_with(starts.value(row));
            Ok(booleans(BooleanBuffer::collect_bool(texts.len(), test), operands))
        }),
        ("replace", [Text, Text, Text]) if can_search => return first(replace(args[1].as_text()?, args[2].as_text()?)),
        ("split_part", [Text, Text, Int4]) if can_search => {
            return first(split_part(args[1].as_text()?, constant_integer(&args[2])?));
        }
        _ => return None,
    };
    Some((kernel, args))
}

/// Under any other collation, case follows the tables of the server's C library or ICU.
fn has_ascii_case(args: &[Expr]) -> bool {
    let mut named = args.iter().filter_map(|arg| arg.ty().collation_name()).dedup();
    matches!((named.next(), named.next()), (Some("\"C\"" | "\"POSIX\""), None))
}

fn recased(texts: &ArrayRef, recase: fn(&mut [u8])) -> Result<ArrayRef> {
    map_bytes(texts, |text, out| {
        let start = out.len();
        out.extend_from_slice(text);
        recase(&mut out[start..]);
    })
}

fn like(pattern: &str, wanted: bool) -> Option<Kernel> {
    let pattern = LikePattern::new(pattern)?;
    // A view shows the first four bytes of any value.
    let known = pattern.prefix().iter().take(4).rev();
    let (start, mask) = known.fold((0, 0), |(start, mask), byte| (start << 8 | u32::from(*byte), mask << 8 | 0xFF));
    Some(Box::new(move |operands| {
        let texts = operands[0].as_binary_view();
        let likely = test_each(texts.views(), move |view| (view >> 32) as u32 & mask == start);
        let matches = confirm(&likely, |row| pattern.matches(texts.value(row)));
        Ok(booleans(if wanted { matches } else { !&matches }, operands))
    }))
}

fn characters(text: &[u8]) -> usize {
    text.iter().filter(|byte| starts_character(**byte)).count()
}

/// Where the text's first so many characters end.
#[inline]
pub fn offset(text: &[u8], characters: i64) -> usize {
    let mut starts = text.iter().positions(|byte| starts_character(*byte));
    starts.nth(characters.max(0) as usize).unwrap_or(text.len())
}

/// A negative number counts from the end.
fn offset_from_either_end(text: &[u8], count: i64) -> usize {
    offset(text, if count < 0 { characters(text) as i64 + count } else { count })
}

fn measuring(measure: impl Fn(&[u8]) -> usize + Send + Sync + 'static) -> Kernel {
    unary(move |texts| Ok(Arc::new(Int32Array::from_unary(texts.as_binary_view(), |text| measure(text) as i32))))
}

fn concatenation(args: &[Expr]) -> Option<Kernel> {
    let (left, right) = args.iter().map(|arg| casts::conversion(arg.ty(), &Type::text())).collect_tuple()?;
    let (left, right) = (left?, right?);
    Some(Box::new(move |operands| {
        let (lefts, rights) = (left(&operands[..1])?, right(&operands[1..])?);
        let mut texts = BytesBuilder::with_capacity(lefts.len());
        for (left, right) in lefts.as_binary_view().iter().zip(rights.as_binary_view()) {
            match left.zip(right) {
                Some((left, right)) => texts.push(|out| [left, right].iter().for_each(|it| out.extend_from_slice(it))),
                None => texts.push_null(),
            }
        }
        texts.finish()
    }))
}

fn substring(operands: &[ArrayRef]) -> Result<ArrayRef> {
    let (starts, counts) = (values_of::<Int32Type>(&operands[1]), operands.get(2).map(values_of::<Int32Type>));
    let nulls = nulls_of(operands);
    let mut negative = counts.into_iter().flatten().positions(|count| *count < 0);
    if negative.any(|row| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row))) {
        return Err(Error::new(state::SUBSTRING_ERROR, "negative substring length not allowed"));
    }
    Ok(parts(&operands[0], nulls, |row, text| {
        let skipped = i64::from(starts[row]) - 1;
        let start = offset(text, skipped);
        start
            ..counts
                .map_or(text.len(), |counts| start + offset(&text[start..], i64::from(counts[row]) + skipped.min(0)))
    }))
}

fn counted_part(part: fn(&[u8], i32) -> Range<usize>) -> Kernel {
    Box::new(move |operands| {
        let counts = values_of::<Int32Type>(&operands[1]);
        Ok(parts(&operands[0], nulls_of(operands), |row, text| part(text, counts[row])))
    })
}

/// Only of ASCII characters, which are never a part of another.
fn trim(unwanted: &str, [at_start, at_end]: [bool; 2]) -> Option<Kernel> {
    let unwanted = unwanted.is_ascii().then(|| unwanted.as_bytes().to_vec())?;
    Some(unary(move |texts| {
        Ok(parts(texts, texts.nulls().cloned(), |_, text| {
            let end = text.len() - text.iter().rev().take_while(|byte| at_end && unwanted.contains(byte)).count();
            text[..end].iter().take_while(|byte| at_start && unwanted.contains(byte)).count()..end
        }))
    }))
}

fn position(operands: &[ArrayRef]) -> Result<ArrayRef> {
    let (texts, wanted) = (operands[0].as_binary_view(), operands[1].as_binary_view());
    let position = |row| {
        let text = texts.value(row);
        memmem::find(text, wanted.value(row)).map_or(0, |at| characters(&text[..at]) as i32 + 1)
    };
    Ok(Arc::new(Int32Array::new((0..texts.len()).map(position).collect(), nulls_of(operands))))
}

/// The parts of a text between the places where a separator is found. An empty one is found nowhere.
fn fields(text: &[u8], separator: &memmem::Finder) -> impl Iterator<Item = Range<usize>> {
    let (length, mut next) = (separator.needle().len(), Some(0));
    std::iter::from_fn(move || {
        let start = next?;
        let end = separator.find(&text[start..]).filter(|_| length > 0).map(|at| start + at);
        next = end.map(|end| end + length);
        Some(start..end.unwrap_or(text.len()))
    })
}

fn replace(old: &str, new: &str) -> Option<Kernel> {
    let (old, new) = (memmem::Finder::new(old).into_owned(), new.to_owned());
    Some(unary(move |texts| {
        map_bytes(texts, |text, out| {
            let kept = fields(text, &old).map(|field| &text[field]);
            Itertools::intersperse(kept, new.as_bytes()).for_each(|part| out.extend_from_slice(part));
        })
    }))
}

fn split_part(separator: &str, number: i32) -> Option<Kernel> {
    let (separator, skipped) =
        (memmem::Finder::new(separator).into_owned(), usize::try_from(number).ok()?.checked_sub(1)?);
    Some(unary(move |texts| {
        Ok(parts(texts, texts.nulls().cloned(), |_, text| fields(text, &separator).nth(skipped).unwrap_or(0..0)))
    }))
}
