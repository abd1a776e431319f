//! PostgreSQL's types and values as Arrow.
//!
//! Every value survives the trip out of one PostgreSQL and into another unchanged. A type that Shoal
//! knows nothing about travels in its binary form, or as text where that form embeds OIDs.

pub mod binary;
pub mod bytes;
pub(crate) mod calendar;
pub mod key;
pub mod like;
pub(crate) mod numeric;
pub mod quoting;
pub mod text;

use std::sync::{Arc, LazyLock};

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use serde::{Deserialize, Serialize};

/// OIDs from here on belong to users' objects, and differ between servers.
pub const FIRST_USER_OID: u32 = 16384;

/// How the values of a type are held in Arrow, and what Shoal understands of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Kind {
    Bool,
    Int2,
    Int4,
    Int8,
    Float4,
    Float8,
    Numeric,
    /// Days since 2000-01-01.
    Date,
    /// Microseconds since midnight.
    Time,
    /// Microseconds since 2000-01-01.
    Timestamp,
    TimestampTz,
    Interval,
    Text,
    /// `char(n)`, whose trailing blanks do not count.
    Char,
    /// A binary form that compares byte by byte, such as `bytea` and `uuid`.
    Bytes,
    Enum,
    /// A binary form that only PostgreSQL can interpret.
    Opaque,
    /// The text form, because the binary one is missing or holds OIDs of user types.
    Spelled,
    /// A pseudo-type such as `record`, which PostgreSQL cannot read back.
    Pseudo,
}

impl Kind {
    /// Whether an integer is within its range.
    pub(crate) fn holds(self, value: i64) -> bool {
        match self {
            Self::Bool => matches!(value, 0 | 1),
            Self::Int2 => i16::try_from(value).is_ok(),
            Self::Int4 => i32::try_from(value).is_ok(),
            _ => true,
        }
    }

    pub fn of_builtin(oid: u32) -> Option<Self> {
        Some(match oid {
            16 => Self::Bool,
            21 => Self::Int2,
            23 => Self::Int4,
            20 => Self::Int8,
            700 => Self::Float4,
            701 => Self::Float8,
            1700 => Self::Numeric,
            1082 => Self::Date,
            1083 => Self::Time,
            1114 => Self::Timestamp,
            1184 => Self::TimestampTz,
            1186 => Self::Interval,
            25 | 1043 => Self::Text,
            1042 => Self::Char,
            17 | 2950 => Self::Bytes,
            _ => return None,
        })
    }

    pub fn is_integer(self) -> bool {
        matches!(self, Self::Int2 | Self::Int4 | Self::Int8)
    }

    pub fn is_text(self) -> bool {
        matches!(self, Self::Text | Self::Char)
    }

    pub fn is_float(self) -> bool {
        matches!(self, Self::Float4 | Self::Float8)
    }

    pub fn arrow(self) -> DataType {
        match self {
            Self::Bool => DataType::Boolean,
            Self::Int2 => DataType::Int16,
            Self::Int4 | Self::Date => DataType::Int32,
            Self::Int8 | Self::Time | Self::Timestamp | Self::TimestampTz => DataType::Int64,
            Self::Float4 => DataType::Float32,
            Self::Float8 => DataType::Float64,
            _ => DataType::BinaryView,
        }
    }
}

/// The Arrow schema of rows whose columns are of these kinds.
pub fn schema_of(kinds: impl IntoIterator<Item = Kind>) -> SchemaRef {
    let fields = kinds.into_iter().enumerate().map(|(at, kind)| Field::new(format!("c{at}"), kind.arrow(), true));
    Arc::new(Schema::new(fields.collect::<Vec<_>>()))
}

#[derive(Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct TypeDefinition {
    pub oid: u32,
    /// As SQL spells it, with its schema and without a modifier.
    pub name: String,
    pub kind: Kind,
    /// An enum's labels in their order.
    pub labels: Vec<String>,
}

#[derive(Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Collation {
    /// As SQL spells it; none for the database's default.
    pub name: Option<String>,
    pub orders_by_bytes: bool,
    pub equals_by_bytes: bool,
}

/// The type of a column or an expression. A domain stands as its base type.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Type {
    definition: Arc<TypeDefinition>,
    pub collation: Option<Arc<Collation>>,
}

macro_rules! builtin_types {
    ($($constructor:ident: $oid:literal, $name:literal, $kind:ident;)*) => {$(
        pub fn $constructor() -> Self {
            static TYPE: LazyLock<Type> = LazyLock::new(|| {
                Type::new(TypeDefinition { oid: $oid, name: $name.into(), kind: Kind::$kind, labels: Vec::new() })
            });
            TYPE.clone()
        }
    )*};
}

impl Type {
    builtin_types! {
        bool: 16, "boolean", Bool;
        // For Shoal's own states, whose bytes no operator is to compare.
        bytea: 17, "bytea", Opaque;
        int2: 21, "smallint", Int2;
        int4: 23, "integer", Int4;
        int8: 20, "bigint", Int8;
        float8: 701, "double precision", Float8;
        float8_array: 1022, "double precision[]", Opaque;
        numeric: 1700, "numeric", Numeric;
        date: 1082, "date", Date;
        timestamp: 1114, "timestamp without time zone", Timestamp;
        text: 25, "text", Text;
        unknown: 705, "unknown", Pseudo;
        record: 2249, "record", Pseudo;
    }

    pub fn new(definition: TypeDefinition) -> Self {
        Self { definition: Arc::new(definition), collation: None }
    }

    pub fn collated(&self, collation: Option<Arc<Collation>>) -> Self {
        Self { definition: self.definition.clone(), collation }
    }

    pub fn oid(&self) -> u32 {
        self.definition.oid
    }

    /// Whether its operators may lie outside `pg_catalog`.
    pub fn needs_search_path(&self) -> bool {
        self.oid() >= FIRST_USER_OID && self.kind() != Kind::Enum
    }

    pub fn name(&self) -> &str {
        &self.definition.name
    }

    pub fn kind(&self) -> Kind {
        self.definition.kind
    }

    pub fn labels(&self) -> &[String] {
        &self.definition.labels
    }

    pub fn is(&self, other: &Self) -> bool {
        self.oid() == other.oid()
    }

    /// The collation's name, unless it is the default.
    pub fn collation_name(&self) -> Option<&str> {
        self.collation.as_ref()?.name.as_deref()
    }

    /// Whether Shoal can tell by itself which values are equal, and so hash and group them.
    pub fn has_native_equality(&self) -> bool {
        match self.kind() {
            Kind::Opaque | Kind::Spelled | Kind::Pseudo => false,
            _ => self.collation.as_ref().is_none_or(|collation| collation.equals_by_bytes),
        }
    }

    pub fn has_native_order(&self) -> bool {
        match self.kind() {
            Kind::Text | Kind::Char => self.collation.as_ref().is_some_and(|collation| collation.orders_by_bytes),
            _ => self.has_native_equality(),
        }
    }

    /// Whether equal values are also indistinguishable, unlike `1.0` and `1.00`.
    pub fn equal_means_identical(&self) -> bool {
        let varies = matches!(self.kind(), Kind::Float4 | Kind::Float8 | Kind::Numeric | Kind::Interval | Kind::Char);
        !varies && self.has_native_equality()
    }

    /// Whether it is an array or a range whose text loses digits or time zones under some settings.
    /// PostgreSQL can sort all of these.
    pub fn has_lossy_text(&self) -> bool {
        ["real[]", "double precision[]", "timestamp with time zone[]", "tstzrange", "tstzmultirange"]
            .contains(&self.name())
    }

    /// Whether values of the two types have comparable canonical keys.
    pub fn shares_keys_with(&self, other: &Self) -> bool {
        let (left, right) = (self.kind(), other.kind());
        let alike = self.is(other)
            || (left.is_integer() && right.is_integer())
            || (left.is_float() && right.is_float())
            || (left == Kind::Text && right == Kind::Text);
        alike && self.has_native_equality() && other.has_native_equality()
    }
}
