//! The official answers at scale 1, as `tpchgen` carries them: padded text, numbers rounded to cents.

use tpchgen::q_and_a::answers_sf1;

use crate::client::Answer;

const NUMERIC_TYPE: u32 = 1700;
/// Half a cent, and a little for comparing as floats.
const ROUNDING: f64 = 0.0051;

pub fn difference(query: usize, got: &Answer) -> Option<String> {
    let text = answers_sf1::answer(query as i32).expect("tpchgen has all 22 answers");
    let wanted: Vec<&str> = text.lines().filter(|line| !line.trim().is_empty()).skip(1).collect();
    if wanted.len() != got.rows.len() {
        return Some(format!("{} rows, officially {}", got.rows.len(), wanted.len()));
    }
    wanted.iter().zip(&got.rows).find_map(|(line, row)| {
        let cells = line.split('|').zip(row).zip(&got.columns);
        let agrees = line.split('|').count() == row.len()
            && cells.into_iter().all(|((wanted, got), column)| {
                let (wanted, got) = (wanted.trim(), got.as_deref().unwrap_or_default().trim());
                if column.type_oid == NUMERIC_TYPE {
                    same_number(query, wanted, got)
                } else if query == 11 {
                    // In tpchgen's copy these keys have lost their last two digits.
                    got.get(..got.len().saturating_sub(2)) == Some(wanted)
                } else {
                    got == wanted
                }
            });
        (!agrees).then(|| format!("wrong row {row:?}, officially {line}"))
    })
}

fn same_number(query: usize, wanted: &str, got: &str) -> bool {
    let (Ok(wanted), Ok(got)) = (wanted.parse::<f64>(), got.parse::<f64>()) else { return false };
    // Q17's official figure is three cents off the exact quotient; the specification allows far more.
    (wanted - got).abs() <= if query == 17 { 0.05 } else { ROUNDING }
}
