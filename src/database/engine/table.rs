//! A table of another engine, and its definition in PostgreSQL's terms.

use serde_json::json;

use super::values::Form;
use crate::catalog::attachment::{Definition, PRIMARY_KEY};
use crate::database::inspect::Description;

#[derive(Clone)]
pub struct ForeignColumn {
    pub name: String,
    /// The engine's name for its type.
    pub own_type: String,
    /// The PostgreSQL type that stands for it.
    pub form: Form,
    pub not_null: bool,
    /// Whether an index starts with it.
    pub indexed: bool,
    /// Bare columns of one family are equal wherever their values are, and unless they are text, in the same order.
    pub family: Option<String>,
}

pub struct ForeignTable {
    pub name: String,
    pub columns: Vec<ForeignColumn>,
    /// The columns of the primary key.
    pub key: Vec<String>,
}

impl ForeignTable {
    pub fn column(&self, name: &str) -> Option<&ForeignColumn> {
        self.columns.iter().find(|column| column.name == name)
    }

    pub fn definition(&self) -> Definition {
        let columns = self.columns.iter().map(|column| {
            let constraint = if column.not_null { " NOT NULL" } else { "" };
            (format!("column {}", column.name), column.form.spelled() + constraint)
        });
        let key = (!self.key.is_empty()).then(|| (PRIMARY_KEY.to_owned(), format!("({})", self.key.join(", "))));
        Definition(columns.chain(key).collect())
    }

    pub fn description(&self, looseness: u8) -> Description {
        let slot = |ForeignColumn { name, form, not_null, .. }: &ForeignColumn| {
            json!({ "name": name, "type": ["pg_catalog", form.type_name()], "is_array": false,
                "modifier": form.modifier, "collation": null, "not_null": not_null })
        };
        let columns: Vec<_> = self.columns.iter().map(slot).collect();
        Description {
            definition: self.definition(),
            is_table: true,
            is_readable: !columns.is_empty(),
            hides_rows: false,
            key: self.key.clone(),
            indexed: self.columns.iter().filter(|it| it.indexed).map(|it| it.name.clone()).collect(),
            blueprint: json!({ "columns": columns, "collations": [], "types": [] }),
            looseness,
        }
    }
}
