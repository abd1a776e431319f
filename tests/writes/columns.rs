//! `ALTER TABLE` on the columns of a distributed table.

use super::assert_copies_alike;
use crate::harness::{Cluster, Twin};

#[test]
fn columns_are_added_dropped_renamed_and_converted() {
    let mut twin = Twin::new("altered");
    twin.only_cluster("SET shoal.replicas = 2");
    let mut twin = twin.with_table(40);
    twin.script("CREATE INDEX ON t (v, n) \n CREATE TYPE mood AS ENUM ('sad', 'glad') \n CREATE DOMAIN positive AS int CHECK (VALUE > 0)");
    for change in [
        "ADD plain int, ADD \"%I 'x\" text NOT NULL DEFAULT 'a \"b\", c', ADD list int[] DEFAULT '{1,2}', ADD m mood DEFAULT 'glad'",
        "ADD late int, ALTER late SET DEFAULT 5",
        "ADD half numeric GENERATED ALWAYS AS (n / 2) STORED",
        "ALTER half DROP EXPRESSION",
        "RENAME v TO word",
        "RENAME k TO key",
        "ALTER key TYPE bigint, ALTER n TYPE numeric(9, 1), ADD PRIMARY KEY (key)",
        "ALTER word TYPE int USING substr(word, 2)::int + key, DROP plain",
        "ALTER COLUMN word TYPE int USING -word",
        "DROP n, ADD n date DEFAULT '2020-01-02' CHECK (n > '2000-01-01')",
        "ADD p positive DEFAULT 3",
    ] {
        twin.script(&format!("ALTER TABLE t {change} \n TABLE t"));
    }
    twin.script(
        "INSERT INTO t (key) VALUES (3000000000) \n SELECT * FROM t WHERE key = 7
         ALTER TABLE t ADD id serial, ADD token uuid DEFAULT gen_random_uuid(), ADD own int GENERATED ALWAYS AS IDENTITY
         SELECT count(DISTINCT id), max(id), count(DISTINCT token), count(DISTINCT own) FROM t
         ALTER TABLE t DROP id, DROP token, DROP own
         BEGIN \n ALTER TABLE t ADD c int DEFAULT 1, DROP word \n UPDATE t SET c = key % 5 \n SELECT c, count(*) FROM t GROUP BY c \n ROLLBACK
         ! ALTER TABLE t ADD c int NOT NULL
         ! ALTER TABLE t ALTER word TYPE smallint USING word * 1000
         - ALTER TABLE t DROP key
         - ALTER TABLE t ALTER key TYPE text
         - ALTER TABLE t ALTER key TYPE bigint USING key + 1
         - ALTER TABLE t ALTER word TYPE int USING random()
         - ALTER TABLE t ALTER word TYPE positive
         - DO 'BEGIN ALTER TABLE t ADD c int; END'
         TABLE t",
    );
    twin.copy("COPY t (key, word) FROM STDIN", "50\t1\n");
    twin.script("TABLE t \n TRUNCATE t \n INSERT INTO t (key) VALUES (1) RETURNING *");
    assert_copies_alike(Cluster::shared(), "altered");
}

#[test]
fn every_spelling_of_using_converts() {
    Twin::new("conversions").with_table(9).script(
        r#"ALTER TABLE t * ALTER n TYPE numeric USING n / 100.0; TABLE t
         ALTER TABLE ONLY (t) ALTER v TYPE text USING upper(v); TABLE t
         - ALTER TABLE t ALTER U&"\006E" TYPE int USING n + 1
         ALTER TABLE t ALTER n TYPE int USING NULL, ALTER v TYPE date USING '2020-01-01'; TABLE t"#,
    );
}

#[test]
fn the_shards_keep_the_functions_that_the_catalog_means() {
    let body = "LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN lower($1); END'";
    Twin::new("stored_calls").with_table(9).script(&format!(
        "CREATE FUNCTION indexed(text) RETURNS text {body}; CREATE FUNCTION checked(text) RETURNS text {body}
         CREATE FUNCTION generated(text) RETURNS text {body}; CREATE TABLE here AS SELECT 'x' AS word
         CREATE INDEX ON t (indexed(v))
         ALTER TABLE t ADD CHECK (checked(v) <> 'bad'), ADD g text GENERATED ALWAYS AS (generated(v)) STORED
         - ALTER FUNCTION indexed RENAME TO former
         - ALTER FUNCTION generated RENAME TO former
         - CREATE OR REPLACE FUNCTION checked(text) RETURNS text LANGUAGE plpgsql AS 'BEGIN RETURN max(word) FROM here; END'
         CREATE OR REPLACE FUNCTION checked(text) RETURNS text LANGUAGE plpgsql AS 'BEGIN RETURN upper($1); END'
         INSERT INTO t VALUES (10, 'Bad') RETURNING g"
    ));
}

#[test]
fn a_key_is_widened_with_a_plain_cast() {
    Twin::new("widened_key").with_table(9).script(
        "- ALTER TABLE t ALTER k TYPE bigint USING k + 1
         ALTER TABLE t ALTER k TYPE bigint USING \"k\"::bigint
         SELECT * FROM t WHERE k = 7",
    );
}
