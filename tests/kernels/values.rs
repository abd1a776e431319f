//! Edge values and random values of each type that Shoal computes with.

use itertools::Itertools;

use crate::generator::dice::Dice;

const RANDOM_VALUES: usize = 10;

pub const INTEGERS: [&str; 3] = ["int2", "int4", "int8"];
pub const FLOATS: [&str; 2] = ["float4", "float8"];
pub const OTHERS: [&str; 13] = [
    "numeric",
    "bool",
    "date",
    "time",
    "timestamp",
    "timestamptz",
    "interval",
    "text",
    "varchar",
    "bpchar",
    "bytea",
    "uuid",
    "mood",
];

pub fn types() -> impl Iterator<Item = &'static str> {
    INTEGERS.into_iter().chain(FLOATS).chain(OTHERS)
}

/// With `|` between them.
fn edges(ty: &str) -> &'static str {
    match ty {
        "int2" => "0|1|-1|2|32767|-32768",
        "int4" => "0|1|-1|2|32768|2147483647|-2147483648",
        "int8" => "0|1|-1|2|2147483648|9007199254740993|9223372036854775807|-9223372036854775808",
        "float4" => "0|-0|1|0.1|0.001|999999.9|1e6|16777216|1e-45|3.4028235e38|NaN|Infinity|-Infinity",
        "float8" => {
            "0|-0|1|0.1|0.001|0.0001|0.5|-2.5|2147483647.5|9223372036854775808|999999999999999.9|1e15|5e-324|\
             1.7976931348623157e308|NaN|Infinity|-Infinity"
        }
        "numeric" => {
            "0|0.00|1|1.0|1.00|-1|-1.50|3|9999|10000|0.0001|1e-300|1e400|NaN|Infinity|-Infinity|\
             0.5|-2.5|99.995|32767.5|9223372036854775807|-9223372036854775808|0.9223372036854775808|\
             170141183460469231731687303715884105727|-170141183460469231731687303715884105728"
        }
        "bool" => "t|f",
        "date" => {
            "2000-01-01|2000-02-29|0001-01-01|0001-12-31 BC|4714-11-24 BC|9999-12-31|5874897-12-31|infinity|-infinity|\
             2021-01-03|2024-12-30|2001-01-31|0011-06-01 BC|0101-01-01 BC|294276-12-31|294277-01-01"
        }
        "time" => "00:00|00:00:00.000001|12:00:00.5|23:59:59.999999|24:00",
        "timestamp" | "timestamptz" => {
            "2000-01-01|1999-12-31 23:59:59.999999|0001-01-01|0001-12-31 BC|10000-01-01|infinity|-infinity"
        }
        "interval" => "0|1 day|24 hours|1 mon|30 days|720 hours|-1 day 24 hours|-0.000001 seconds|178000000 years",
        "text" | "varchar" | "bpchar" => {
            "| |a|a |a  |a\t|A|ab|aba|b|%|_|\\|é|éa€|𝄞|\
             twelve bytes|twelve bytes |twelve bytes!|twelve bytes?  |a             |  ab, Éé, aba ,b%"
        }
        "bytea" => "|\\x00|\\x0000|\\x7f|\\x80|\\xff",
        "uuid" => "00000000-0000-0000-0000-000000000000|80000000-0000-0000-0000-00000000000a",
        _ => "sad|fine|glad",
    }
}

fn random(ty: &str, dice: &Dice) -> Option<String> {
    let signed = |bits: usize| (dice.bits() as i64 >> (63 - dice.below(bits))).to_string();
    let digits = |most| dice.several(most, || dice.below(10)).iter().join("");
    let date = || format!("{:04}-{}-{}", 1 + dice.below(3000), 1 + dice.below(12), 1 + dice.below(28));
    let time = || format!("{}:{}:{}.{}", dice.below(24), dice.below(60), dice.below(60), digits(6));
    Some(match ty {
        "int2" => signed(16),
        "int4" => signed(32),
        "int8" => signed(64),
        "float4" | "float8" => format!("{}e{}", signed(64), dice.below(24) as i32 - 20),
        "numeric" => {
            let most = dice.pick(&[3, 9, 25]);
            format!("{}{}.{}", dice.pick(&["", "-"]), digits(most), digits(most))
        }
        "date" => date(),
        "time" => time(),
        "timestamp" | "timestamptz" => format!("{} {}", date(), time()),
        "interval" => format!("{} mons {} days {} seconds", signed(4), signed(8), signed(24)),
        "text" | "varchar" | "bpchar" => dice.several(15, || dice.pick(&["a", "b", " ", "é", "%"])).concat(),
        "bytea" | "uuid" => format!("{:016x}{:016x}", dice.bits(), dice.bits()),
        _ => return None,
    })
}

/// Literals without a type, NULL among them.
pub fn literals(ty: &str, dice: &Dice) -> Vec<String> {
    let values = edges(ty).split('|').map(String::from).chain((0..RANDOM_VALUES).filter_map(|_| random(ty, dice)));
    values.map(|value| format!("'{value}'")).chain(["NULL".to_owned()]).collect()
}
