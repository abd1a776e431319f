//! The decoders of outside bytes, on seeded mutations of good input.

mod checks;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

fn mutate(check: fn(&[u8]), samples: &[&[u8]]) {
    let mut dice = StdRng::seed_from_u64(1);
    samples.iter().for_each(|sample| check(sample));
    for _ in 0..5000 {
        let [base, donor] = [(); 2].map(|()| samples[dice.random_range(..samples.len())]);
        let (mut input, at, from) = (base.to_vec(), dice.random_range(..base.len()), dice.random_range(..donor.len()));
        let (gone, added) = (dice.random_range(at..=base.len()), dice.random_range(from..=donor.len()));
        input.splice(at..gone, donor[from..added].iter().copied());
        assert!(std::panic::catch_unwind(|| check(&input)).is_ok(), "{}", input.escape_ascii());
    }
}

#[test]
fn copy_data_splits_alike_in_any_pieces() {
    mutate(
        checks::copy,
        &[
            b"\x001,a\\,b,\\N\n2,\\x41\\101,\\\n\n\\.\n",
            b"\x011,\"a\"\"b\r\n\",\r\n\\.\r\n",
            b"\x02\"a\\\"\",\"\\\\\"\r2,\\N\r",
            b"\x03PGCOPY\n\xff\r\n\0\0\0\0\0\0\0\0\0\0\x01\0\0\0\x02ab\xff\xff",
            b"\x14\0\x01\0\0\0\x0c\0\x02\0\0\0\0\0\x02\0\x01\x13\x88",
        ],
    );
}

#[test]
fn frames_are_the_bytes_that_were_sent() {
    mutate(checks::frames, &[b"\0\0\0\x08\0\x03\0\0Q\0\0\0\x06;\0D\0\0\0\x0b\0\x01\0\0\0\x01xE\0\0\0\x08Mx\0\0"]);
}

#[test]
fn scripts_parse_or_are_refused() {
    mutate(
        checks::script,
        &[
            b"let $a := spawn map-and-shuffle { TABLE t } distributed by hash(k), output_table = 'u'; sync $a",
            b"spawn { reduce at 'w' { SELECT E'\\'' FROM u }; map { DELETE FROM t } catalog_name = 'c' }",
            b"MULTIQUERY WITH w(x) AS (SELECT $q$;$q$) a: SELECT 1 /* /* */ */ b: TABLE U&\"\\0077\" END",
            b"COPY (SELECT 1) TO STDOUT (FORMAT csv); EXPLAIN (ANALYZE) EXECUTE p(1); FETCH -3 FROM \"c\"",
        ],
    );
}
