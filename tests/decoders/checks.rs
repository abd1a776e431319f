//! What has to hold for any bytes that reach a decoder. The fuzzer runs these too.

use futures::FutureExt;
use shoal::database::postgres::charset::Charset;
use shoal::database::postgres::connection::fields_of;
use shoal::database::postgres::copy_format::{Dialect, Forced, Format};
use shoal::database::postgres::copy_split::Splitter;
use shoal::database::postgres::wire::Frames;
use shoal::sql::lexer::{lex, split_statements};
use shoal::sql::multiquery::{Multiquery, ctes_of};
use shoal::sql::script::{Step, feeds_one_step, flatten, is_step};
use shoal::sql::statement::Statement;
use shoal::types::Kind;
use shoal::types::binary::RowDecoder;

const FORMATS: [Format; 4] = [
    Format::Text,
    Format::Csv { quote: b'"', escape: b'"' },
    Format::Csv { quote: b'"', escape: b'\\' },
    Format::Binary,
];
const KINDS: [Kind; 13] = [
    Kind::Bool,
    Kind::Int2,
    Kind::Int4,
    Kind::Int8,
    Kind::Float8,
    Kind::Numeric,
    Kind::Date,
    Kind::Time,
    Kind::Timestamp,
    Kind::Interval,
    Kind::Text,
    Kind::Char,
    Kind::Bytes,
];

/// The rows of data that arrives so many bytes at a time; none if it is refused.
fn rows_in(format: Format, data: &[u8], step: usize) -> Option<Vec<&[u8]>> {
    let (mut splitter, mut rows, mut start, mut end) = (Splitter::new(format), Vec::new(), 0, 0);
    loop {
        match splitter.next(&data[start..end], end == data.len()).ok()? {
            Some(split) => {
                assert!(split.used > 0, "it would never end");
                rows.extend(split.row);
                start += split.used;
            }
            None if end == data.len() => return Some(rows),
            None => end = data.len().min(end + step),
        }
    }
}

/// The first byte chooses the format and the size of the pieces.
pub fn copy(input: &[u8]) {
    let [choice, data @ ..] = input else { return };
    let (format, choice) = (FORMATS[usize::from(choice % 4)], usize::from(choice / 4));
    let rows = rows_in(format, data, data.len().max(1));
    assert_eq!(rows, rows_in(format, data, choice % 5 + 1), "rows depend on how the data is cut");
    let dialect = Dialect { format, delimiter: b',', null: b"\\N".into() };
    for (row, position) in rows.iter().flatten().flat_map(|row| (0..3).map(move |position| (row, position))) {
        let Some(value) = dialect.field(row, position, Forced::default()).filter(|_| format != Format::Binary) else {
            continue;
        };
        let mut rewritten = row.to_vec();
        dialect.replace_field(&mut rewritten, position, &value);
        assert_eq!(dialect.field(&rewritten, position, Forced::default()), Some(value));
    }
    let mut decoder = RowDecoder::new(vec![KINDS[choice % KINDS.len()]]);
    if decoder.push(data).is_ok()
        && let Ok(Some(batch)) = decoder.take()
    {
        batch.column(0).to_data().validate_full().unwrap();
    }
}

pub fn frames(input: &[u8]) {
    let mut frames = Frames::new(tokio::io::join(std::io::Cursor::new(input.to_vec()), tokio::io::sink()));
    let Some(Ok(startup)) = frames.read_startup().now_or_never() else { return };
    let mut at = startup.len();
    while let Some(Ok(frame)) = frames.read().now_or_never() {
        assert_eq!((input[at], &input[at + 5..][..frame.body.len()]), (frame.tag, &frame.body[..]));
        at += 5 + frame.body.len();
        _ = (frame.to_error(&Charset::Utf8), fields_of(&frame));
    }
}

pub fn script(input: &[u8]) {
    let Ok(sql) = str::from_utf8(input) else { return };
    let tokens = lex(sql, input.len().is_multiple_of(2));
    assert!(tokens.iter().all(|token| sql[token.start..token.end()] == *token.text));
    let statements = flatten(sql, &tokens, &mut Vec::new()).unwrap_or_else(|_| split_statements(&tokens));
    for (at, statement) in statements.iter().enumerate() {
        if is_step(statement) && Step::parse(sql, statement).is_ok() {
            feeds_one_step(sql, &statements[at..]);
        } else if statement.first().is_some_and(|first| first.is("multiquery")) {
            _ = Multiquery::parse(sql, statement).map(|batch| ctes_of(&lex(batch.with, true)).len());
        }
        Statement::classify(sql, statement);
    }
}
