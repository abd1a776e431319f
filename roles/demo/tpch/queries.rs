//! The 22 queries: `tpchgen`'s templates, filled with the specification's validation parameters.

#[derive(Clone, Copy)]
pub struct Query {
    pub number: usize,
    parameters: &'static [&'static str],
    /// The templates leave the row limit out.
    pub limit: Option<usize>,
}

/// Q11's fraction, which shrinks as the scale grows.
const FRACTION: &str = "fraction";

const PARAMETERS: [&[&str]; 22] = [
    &["90"],
    &["15", "BRASS", "EUROPE"],
    &["BUILDING", "1995-03-15"],
    &["1993-07-01"],
    &["ASIA", "1994-01-01"],
    &["1994-01-01", "0.06", "24"],
    &["FRANCE", "GERMANY"],
    &["BRAZIL", "AMERICA", "ECONOMY ANODIZED STEEL"],
    &["green"],
    &["1993-10-01"],
    &["GERMANY", FRACTION],
    &["MAIL", "SHIP", "1994-01-01"],
    &["special", "requests"],
    &["1995-09-01"],
    &["1996-01-01"],
    &["Brand#45", "MEDIUM POLISHED", "49", "14", "23", "45", "19", "3", "36", "9"],
    &["Brand#23", "MED BOX"],
    &["300"],
    &["Brand#12", "Brand#23", "Brand#34", "1", "10", "20"],
    &["forest", "1994-01-01", "CANADA"],
    &["SAUDI ARABIA"],
    &["13", "31", "23", "29", "30", "18", "17"],
];

impl Query {
    pub fn all() -> impl Iterator<Item = Self> {
        (1..).zip(PARAMETERS).map(|(number, parameters)| {
            let limit = match number {
                2 | 18 | 21 => Some(100),
                3 => Some(10),
                10 => Some(20),
                _ => None,
            };
            Self { number, parameters, limit }
        })
    }

    pub fn sql(self, scale: f64) -> String {
        let limit = self.limit.map(|limit| format!("\nlimit {limit}")).unwrap_or_default();
        self.unlimited_sql(scale) + &limit
    }

    pub fn unlimited_sql(self, scale: f64) -> String {
        let template = tpchgen::q_and_a::queries::query(self.number as i32).expect("tpchgen has all 22 queries");
        // PostgreSQL has no precision for an interval's leading field.
        let mut sql = template.trim().replace("day (3)", "day");
        let fraction = format!("{:.10}", 0.0001 / scale);
        // Backwards, or :1 would take the start of :10.
        for (index, value) in self.parameters.iter().enumerate().rev() {
            sql = sql.replace(&format!(":{}", index + 1), if *value == FRACTION { &fraction } else { value });
        }
        view_as_cte(&sql).unwrap_or_else(|| sql.trim_end_matches(';').to_owned())
    }
}

/// Q15 creates a view, reads it and drops it. This makes it one statement.
fn view_as_cte(script: &str) -> Option<String> {
    let script = script.strip_prefix("create view ")?.replace(":s", "");
    let mut statements = script.split(';');
    let (name_and_columns, definition) = statements.next()?.split_once(" as\n")?;
    Some(format!("with {name_and_columns} as (\n{definition}\n){}", statements.next()?))
}
