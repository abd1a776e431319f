//! The flags that settle what a file leaves open.

use arrow::array::timezone::Tz;
use encoding_rs::Encoding;

#[derive(clap::Args, Default)]
#[command(next_help_heading = "Reading the files")]
pub struct Options {
    /// Such as utf-8, windows-1250 or gbk [default: detected]
    #[arg(long, value_name = "NAME", value_parser = encoding)]
    pub encoding: Option<&'static Encoding>,
    /// One character, or `tab` [default: detected]
    #[arg(long, value_name = "CHAR", value_parser = delimiter)]
    pub delimiter: Option<u8>,
    /// What encloses a field
    #[arg(long, value_enum, default_value_t)]
    pub quote: Quote,
    /// A backslash escapes the next character, as in the dumps of PostgreSQL and MySQL
    #[arg(long)]
    pub escapes: bool,
    /// Ignore so many lines at the top
    #[arg(long, value_name = "LINES", default_value_t = 0)]
    pub skip: u64,
    /// Ignore so many rows below the header, such as units
    #[arg(long, value_name = "ROWS", default_value_t = 0)]
    pub skip_first: usize,
    /// Ignore so many rows at the bottom, such as totals
    #[arg(long, value_name = "ROWS")]
    pub skip_last: Option<usize>,
    /// The first row is a header, whatever its names; the fields are taken by position
    #[arg(long, conflicts_with = "no_header")]
    pub header: bool,
    /// The first row is data
    #[arg(long)]
    pub no_header: bool,
    /// The table's column for each field in turn; - drops a field
    #[arg(long, value_name = "NAMES", value_delimiter = ',', allow_hyphen_values = true)]
    pub columns: Option<Vec<String>>,
    /// Drop fields whose name is no column of the table
    #[arg(long)]
    pub ignore_unknown: bool,
    /// A further spelling of NULL, such as n/a; may be repeated
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    pub null: Vec<String>,
    /// In a text column, an empty field is empty text, not NULL
    #[arg(long)]
    pub keep_empty: bool,
    /// Remove the spaces around text
    #[arg(long)]
    pub trim: bool,
    /// The decimal mark [default: detected]
    #[arg(long, value_enum)]
    pub decimal: Option<DecimalMark>,
    /// The order of day, month and year [default: detected]
    #[arg(long, value_enum)]
    pub date_order: Option<DateOrder>,
    /// Two-digit years lie in the hundred years from this one
    #[arg(long, value_name = "YEAR", value_parser = clap::value_parser!(i32).range(1..=9900))]
    pub years_from: Option<i32>,
    /// Numbers in date columns are a spreadsheet's days since this year
    #[arg(long, value_enum, value_name = "YEAR")]
    pub serial_dates: Option<SerialDates>,
    /// The zone of times that name none, such as Europe/Berlin [default: the server's]
    #[arg(long, value_name = "ZONE", value_parser = time_zone)]
    pub time_zone: Option<TimeZone>,
}

#[derive(Clone, Copy, Default, clap::ValueEnum)]
pub enum Quote {
    #[default]
    Double,
    Single,
    None,
}

impl Quote {
    pub fn byte(self) -> Option<u8> {
        match self {
            Self::Double => Some(b'"'),
            Self::Single => Some(b'\''),
            Self::None => None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum DecimalMark {
    #[value(alias = ".")]
    Point,
    #[value(alias = ",")]
    Comma,
}

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum DateOrder {
    Dmy,
    Mdy,
    Ymd,
}

impl DateOrder {
    pub fn sql_name(self) -> &'static str {
        match self {
            Self::Dmy => "DMY",
            Self::Mdy => "MDY",
            Self::Ymd => "YMD",
        }
    }
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum SerialDates {
    #[value(name = "1900")]
    From1900,
    #[value(name = "1904")]
    From1904,
}

#[derive(Clone)]
pub struct TimeZone {
    pub name: String,
    pub rules: Tz,
}

fn encoding(label: &str) -> Result<&'static Encoding, &'static str> {
    [label.to_owned(), label.replace('-', ""), label.replace("cp", "windows-"), label.replace("utf", "utf-")]
        .iter()
        .find_map(|label| Encoding::for_label_no_replacement(label.as_bytes()))
        .ok_or("expected a name such as utf-8, utf-16le, windows-1252, iso-8859-2, shift_jis or gbk")
}

fn delimiter(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        [byte] if !b"\"\\\r\n".contains(byte) => Ok(*byte),
        _ => Err("expected `tab`, or one ASCII character that is no quote, backslash or line break"),
    }
}

fn time_zone(name: &str) -> Result<TimeZone, &'static str> {
    // PostgreSQL would read a bare offset with the opposite sign.
    let rules = name.parse().ok().filter(|_| !name.starts_with(['+', '-']));
    Ok(TimeZone { name: name.into(), rules: rules.ok_or("expected a name such as UTC or Europe/Berlin")? })
}
