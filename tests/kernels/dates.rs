//! Arithmetic and fields of dates and timestamps.

use super::{Bench, COMPARISONS};
use crate::harness::assert_same;

const DATE_FIELDS: &str = "millennium century decade year isoyear quarter month week day doy dow isodow epoch";

#[test]
fn fields_and_truncation() {
    let mut bench = Bench::new("kernel_fields");
    let table = bench.pairs("date", "bool");
    bench.check_all(&table, DATE_FIELDS.split(' ').map(|field| format!("extract({field} FROM x)")));
    bench.check_each(&table, ["x::timestamp", "date_part('YEAR', x)", "date_part('hour', x)", "date_part('epoch', x)"]);
    bench.check_each(&table, ["year", "week"].map(|unit| format!("date_trunc('{unit}', x::timestamp)")));
    bench.check_each(&table, ["extract(epoch FROM x + interval '1.234567 seconds')"]);

    // A batch without infinities takes a short cut.
    let finite = DATE_FIELDS
        .split(' ')
        .map(|field| format!("CASE WHEN extract(day FROM x) > 0 THEN extract({field} FROM x) END"));
    bench.check_all(&table, finite);
    bench.check_each(&table, ["x::timestamptz", "date_trunc('month', x)"]);

    for ty in ["timestamp", "timestamptz"] {
        let table = bench.pairs(ty, "bool");
        let fields = DATE_FIELDS.split(' ').chain(["hour", "minute", "second"]);
        bench.check_all(&table, fields.map(|field| format!("extract({field} FROM x), date_part('{field}', x)")));
        let units = ["year", "quarter", "month", "week", "day", "hour", "minute", "second"];
        bench.check_all(&table, units.map(|unit| format!("date_trunc('{unit}', x)")));
        bench.check_all(&table, ["x::date", "x::timestamp", "x::timestamptz", "x AT TIME ZONE 'UTC'"]);
    }
}

#[test]
fn other_time_zones_are_left_to_postgres() {
    let mut bench = Bench::new("kernel_zones");
    let table = bench.pairs("timestamptz", "date");
    let sql = format!("SELECT x::date, date_trunc('day', x), x < y, x + interval '1 day' FROM {table} ORDER BY id");
    bench.check(&sql);
    for client in [&mut bench.oracle, &mut bench.cluster] {
        client.run("SET TimeZone = 'America/New_York'");
    }
    assert_same(&mut bench.oracle, &mut bench.cluster, &sql, true);
    bench.check_all(&table, ["extract(hour FROM x AT TIME ZONE 'UTC')"]);
}

#[test]
fn arithmetic() {
    let mut bench = Bench::new("kernel_calendar");
    let table = bench.pairs("date", "int4");
    bench.check_each(&table, ["x + y", "y + x", "x - y"]);
    for ty in ["date", "timestamp", "timestamptz"] {
        let table = bench.pairs(ty, ty);
        bench.check_each(&table, ["x - y"]);
    }
    let table = bench.pairs("date", "timestamp");
    bench.check_all(&table, COMPARISONS.iter().chain(&["y < x"]));
    for ty in ["date", "timestamp", "timestamptz"] {
        let table = bench.pairs(ty, "bool");
        let intervals = ["1 mon", "90 days", "-1 year -1 mon +3 days -00:00:00.5", "1 day -49:00", "290000 years"];
        bench.check_each(&table, intervals.map(|interval| format!("x + interval '{interval}'")));
        bench.check_each(&table, intervals.map(|interval| format!("x - interval '{interval}'")));
        bench.check_each(&table, ["interval '-1 mon' + x"]);
    }
}
