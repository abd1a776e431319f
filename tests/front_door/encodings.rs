//! Clients whose encoding is not UTF8.

use shoal::database::postgres::wire::frontend;

use super::floor::UNPLANNED;
use crate::harness::Twin;
use crate::harness::wire::Messages;

fn latin1(text: &str) -> Vec<u8> {
    text.chars().map(|character| u8::try_from(character).unwrap()).collect()
}

#[test]
fn single_byte_encodings_are_converted() {
    let mut twin = Twin::new("encodings");
    twin.script(
        "CREATE TABLE tä (k text, é text[], j jsonb, b bytea); CREATE TABLE here AS VALUES ('é'), ('€')
         CREATE TABLE moved AS TABLE here; INSERT INTO tä VALUES ('€', NULL, NULL, NULL), ('é', '{ü}', '\"ß\"', 'é')
         + SELECT create_distributed_table('tä', 'k')
         SET client_encoding = LATIN1
         + SELECT create_distributed_table('moved', 'column1')",
    );
    let load = Messages::new().query(latin1("COPY tä (k, é) FROM STDIN")).data(&latin1("é\t{à}\nö\t\\N\n"));
    twin.exchange("COPY", load.raw(frontend::COPY_DONE, &[]));
    for sql in [
        "SELECT *, k || 'ñ', length(k) FROM tä WHERE k = 'é' ORDER BY é",
        "SELECT count(*) FROM tä JOIN here ON k = column1 JOIN moved USING (column1)",
        "SELECT k FROM tä ORDER BY k",
        "SELECT 'é', missing FROM tä",
        "COPY (SELECT k, é FROM tä WHERE k <= 'ÿ' ORDER BY k, é) TO STDOUT (HEADER, NULL 'ø')",
        "PREPARE pé (text) AS SELECT count(*) FROM tä WHERE k = $1; EXECUTE pé ('é')",
        "CREATE INDEX ï ON tä (k) WHERE k <> 'é'; ANALYZE tä; SHOW client_encoding",
    ] {
        twin.exchange(sql, Messages::new().query(latin1(sql)));
    }
    for (condition, format) in [("true", 0), ("true", 1), (UNPLANNED, 0), (UNPLANNED, 1)] {
        let sql = format!("SELECT * FROM tä WHERE k = $1 AND {condition} ORDER BY é");
        let parse = Messages::new().raw(frontend::PARSE, &latin1(&format!("\0{sql}\0\0\0")));
        twin.exchange(&sql, parse.bind("", "", &[Some(b"\xe9")], [format; 2]).describe(b'P', "").execute("", 0).sync());
    }
    twin.script(
        "SET client_encoding = WIN1252
         TABLE moved
         - SET client_encoding = LATIN2; TABLE moved
         SET client_encoding = SJIS
         - TABLE moved
         SELECT count(*) FROM here
         RESET client_encoding
         TABLE tä",
    );
}
