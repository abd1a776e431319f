//! `node load`: files as people save them load like clean ones, and what a file leaves open is never guessed.

use std::io::Write;
use std::process::{Command, Output, Stdio};
use std::sync::Arc;

use arrow::array::*;
use arrow::datatypes::{DataType, Field, Int32Type};
use itertools::Itertools;
use parquet::arrow::ArrowWriter;
use parquet::basic::Compression;
use parquet::data_type::{Int96, Int96Type};
use parquet::file::properties::WriterProperties;
use parquet::file::writer::SerializedFileWriter;
use tempfile::TempDir;

use crate::harness::{Client, Cluster, failed, succeeded};

const SALES: &str = "id int, name text, amount numeric, day date";
const CLEAN: &str = "id,name,amount,day\n1,Zoë Müller,1234.5,2024-02-01\n2,\"a,b;c\",-7.25,2024-01-31\n";
const CLEAN_ROWS: [&str; 2] = ["1|Zoë Müller|1234.5|2024-02-01", "2|a,b;c|-7.25|2024-01-31"];

/// A table `t` in a schema of its own, and a folder for files.
struct Loading {
    client: Client,
    table: String,
    folder: TempDir,
}

impl Loading {
    fn new(schema: &str, columns: &str) -> Self {
        let mut client = Cluster::shared().connect().in_new_schema(schema);
        client.run(&format!("CREATE TABLE t ({columns}); SET TimeZone = UTC; SET shoal.shard_count = 3"));
        Self { client, table: format!("{schema}.t"), folder: TempDir::new().unwrap() }
    }

    fn distributed(mut self) -> Self {
        self.client.run("SELECT create_distributed_table('t', 'id')");
        self
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.folder.path().join(name), content).unwrap();
    }

    fn command(&self, arguments: &str) -> Command {
        let mut command = Cluster::shared().sandbox.node();
        command.current_dir(&self.folder).env("SHOAL_URL", Cluster::shared().url());
        command.args(["load", &self.table]).args(arguments.split_whitespace());
        command
    }

    fn run(&self, arguments: &str) -> Output {
        self.command(arguments).output().unwrap()
    }

    /// The rows in the order of the first column, with `~` for NULL.
    fn rows(&mut self) -> Vec<String> {
        let rows = self.client.rows("SELECT * FROM t ORDER BY 1");
        rows.iter().map(|row| row.iter().map(|value| value.as_deref().unwrap_or("~")).join("|")).collect()
    }

    /// Loads one file, and takes the rows out again.
    #[track_caller]
    fn loaded(&mut self, content: impl AsRef<[u8]>, flags: &str) -> Vec<String> {
        self.write("f", content);
        succeeded(self.run(&format!("f {flags}")));
        let rows = self.rows();
        self.client.run("TRUNCATE t");
        rows
    }

    #[track_caller]
    fn refuses(&mut self, content: impl AsRef<[u8]>, flags: &str, phrases: &[&str]) {
        self.write("f", content);
        let message = failed(self.run(&format!("f {flags}")));
        assert!(phrases.iter().all(|phrase| message.contains(phrase)), "wanted {phrases:?} in: {message}");
        assert_eq!(self.client.value("SELECT count(*) FROM t"), "0");
    }
}

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

fn parquet_file(batch: &RecordBatch, codec: Compression) -> Vec<u8> {
    let properties = WriterProperties::builder().set_compression(codec).build();
    let mut writer = ArrowWriter::try_new(Vec::new(), batch.schema(), Some(properties)).unwrap();
    writer.write(batch).unwrap();
    writer.into_inner().unwrap()
}

fn array(values: impl Array + 'static) -> ArrayRef {
    Arc::new(values)
}

#[test]
fn encodings_and_compression() {
    let mut sales = Loading::new("load_encodings", SALES);
    let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect_vec();
    let (marked, western) = (format!("\u{feff}{CLEAN}"), encoding_rs::WINDOWS_1252.encode(CLEAN).0.into_owned());
    for file in [
        marked.clone().into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(CLEAN, u16::to_be_bytes),
        western.clone(),
        [gzip(&CLEAN[..10]), gzip(&CLEAN[10..])].concat(),
        zstd::encode_all(CLEAN.as_bytes(), 1).unwrap(),
    ] {
        assert_eq!(sales.loaded(file, ""), CLEAN_ROWS);
    }
    assert_eq!(sales.loaded(b"id,amount\n1,\xa35.25\n", ""), ["1|~|5.25|~"]);
    let russian = encoding_rs::WINDOWS_1251.encode("id,name\n1,Привет из Москвы\n").0;
    sales.refuses(&russian, "", &["f, line 2", "--encoding windows-1251"]);
    assert_eq!(sales.loaded(&russian, "--encoding cp1251"), ["1|Привет из Москвы|~|~"]);
    let mac = encoding_rs::MACINTOSH.encode(CLEAN).0;
    sales.refuses(&mac, "", &["f, line 2", "--encoding"]);
    assert_eq!(sales.loaded(&mac, "--encoding macintosh"), CLEAN_ROWS);
    sales.refuses([CLEAN.as_bytes(), b"3,caf\xe9,1,\n"].concat(), "", &["f, line 4", "not UTF-8"]);
    sales.refuses([&western, "3,café,1,\n".as_bytes()].concat(), "", &["f, line 4", "this line is UTF-8"]);
    sales.refuses(gzip(CLEAN).split_last_chunk::<6>().unwrap().0, "", &["cut off"]);
}

#[test]
fn layouts() {
    let mut sales = Loading::new("load_layouts", SALES);
    for file in [
        &CLEAN.replace('\n', "\r\n"),
        &CLEAN.replace('\n', "\r"),
        "sep=;\nID;Name;AMOUNT;Day;\n1;Zoë Müller;1.234,5;01.02.2024;\n\n2;\"a,b;c\";-7,25;31.01.2024;\n;;;;\n",
        "\"Sales\" by day\nExported,2024-03-01\n\nday\tamount\tname\tid\n2/1/2024\t1,234.5\tZoë Müller\t1\n\
         1/31/2024\t(7.25)\ta,b;c\t2.0",
        "id, name, amount, day, note\n1, Zoë Müller, 1234.5, 1 Feb 2024, x\n2, \"a,b;c\", −7.25, 2024/01/31, y\n",
        "1|Zoë Müller|1234.5|2024-02-01|\n2|a,b;c|-7.25|2024-01-31|\n",
        &CLEAN.replace("\n2,", "\nid,name,amount,day\n2,"),
    ] {
        assert_eq!(sales.loaded(file, ""), CLEAN_ROWS, "{file}");
    }
    sales.refuses("", "", &["f: the file is empty"]);
    sales.refuses("id,name\n1,Smith, J\n", "", &["f, line 2: 3 fields instead of 2"]);
    sales.refuses("id,name,day\n1,a,\n2,b,,\n", "", &["f, line 3: 4 fields, but line 2 has 3"]);
    sales.refuses("id,name\n1,\"open\n2,b\n", "", &["f, line 2: field 2 is never closed"]);
    sales.refuses("name,amount\n,kg\na,1\n", "", &["f, line 2, column amount", "--skip-first 1"]);
    assert_eq!(sales.loaded("name,amount\n,kg\na,1\n", "--skip-first 1"), ["~|a|1|~"]);
    sales.refuses("name,amount\na,1\nTotal,1\n", "", &["f, line 3", "--skip-last 1"]);
    assert_eq!(sales.loaded("name,amount\na,1\nTotal,1\n", "--skip-last 1"), ["~|a|1|~"]);
    sales.refuses(format!("9,above,1,2024-01-01\n{CLEAN}"), "", &["f, line 1", "could be data", "--skip 1"]);
    assert_eq!(sales.loaded(format!("9,above,1,2024-01-01\n{CLEAN}"), "--skip 1"), CLEAN_ROWS);
}

#[test]
fn names_and_positions() {
    let columns =
        "id serial, first_name text, city text DEFAULT 'Oslo', size int GENERATED ALWAYS AS (length(city)) STORED";
    let mut people = Loading::new("load_names", columns).distributed();
    assert_eq!(people.loaded("First Name,size\nAda,9\n", ""), ["1|Ada|Oslo|4"]);
    people.refuses("id,first_name,ctiy\n1,Ada,Rome\n", "", &["no column \"ctiy\"", "\"city\"", "--ignore-unknown"]);
    assert_eq!(people.loaded("id,first_name,ctiy\n1,Ada,Rome\n", "--ignore-unknown"), ["1|Ada|Oslo|4"]);
    assert_eq!(people.loaded("id,first_name,ctiy\n1,Ada,Rom\n", "--columns id,-,city"), ["1|~|Rom|3"]);
    people.refuses("id,city,City\n1,a,b\n", "", &["fields 2 and 3 both name column \"city\""]);
    people.refuses("city,first_name\na,b\n", "--columns first_name,city", &["unlike in --columns"]);
    // A value that is a column's name does not make a header.
    assert_eq!(people.loaded("7,Ada,city\n", ""), ["7|Ada|city|4"]);
    people.refuses("nr,vorname,ort\n7,Ada,Rom\n", "", &["f, line 1", "--header"]);
    assert_eq!(people.loaded("nr,vorname,ort\n7,Ada,Rom\n", "--header"), ["7|Ada|Rom|3"]);
    people.refuses("Ada,Rom\n", "--columns first_name,city", &["could be a header or data"]);
    assert_eq!(people.loaded("Ada,Rom\n", "--columns first_name,city --no-header"), ["2|Ada|Rom|3"]);
}

#[test]
fn an_ambiguous_value_is_settled_by_the_file_or_a_flag() {
    let mut t = Loading::new("load_doubts", "id int, a numeric, b numeric, c date, d date");
    t.refuses("id;a\n1;1.234\n", "", &["f, line 2, column a", "1.234 or 1234", "--decimal"]);
    t.refuses("id,a\n1,\"1,234\"\n", "", &["f, line 2, column a", "--decimal"]);
    t.refuses("id,a\n1.000,1\n", "", &["f, line 2, column id", "--decimal"]);
    assert_eq!(t.loaded("id;a\n1;1.234\n", "--decimal comma"), ["1|1234|~|~|~"]);
    assert_eq!(t.loaded("id,a\n1,1.234\n", ""), ["1|1.234|~|~|~"]);
    assert_eq!(t.loaded("id,a,b\n1,1.234,\"0,5\"\n", ""), ["1|1234|0.5|~|~"]);
    assert_eq!(t.loaded("id;a;b\n1;1.234;0,5\n2;0.5;\n", ""), ["1|1.234|0.5|~|~", "2|0.5|~|~|~"]);
    t.refuses("id;a\n1;0.5\n2;0,5\n", "", &["f, line 3, column a", "\"0.5\" on line 2"]);
    t.refuses("id;a\n1;0.5\n", "--decimal comma", &["f, line 2, column a", "--decimal"]);

    t.refuses("id,c\n1,01/02/2024\n", "", &["f, line 2, column c", "--date-order"]);
    assert_eq!(t.loaded("id,c\n1,01/02/2024\n", "--date-order mdy"), ["1|~|~|2024-01-02|~"]);
    assert_eq!(t.loaded("id,c,d\n1,01/02/2024,13/02/2024\n", ""), ["1|~|~|2024-02-01|2024-02-13"]);
    t.refuses("id,c\n1,13/02/2024\n2,02/13/2024\n", "", &["f, line 3, column c", "on line 2 has the day first"]);
    t.refuses("id,c\n1,31-Jan-24\n", "", &["--years-from"]);
    t.refuses("id,c\n1,45322\n", "", &["--serial-dates"]);
}

#[test]
fn a_pipe_is_settled_by_its_last_line() {
    let mut t = Loading::new("load_pipe", "id int, day date, filler text").distributed();
    let rows = (0..3000).map(|id| format!("{id},01/02/2024,{}\n", "x".repeat(200))).join("");
    let mut command = t.command("-");
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    write!(child.stdin.take().unwrap(), "id,day,filler\n{rows}3000,13/02/2024,\n").unwrap();
    let output = child.wait_with_output().unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stderr), "", "no bar without a terminal");
    assert_eq!(succeeded(output), "Loaded 3001 rows into load_pipe.t.\n");
    assert_eq!(t.client.value("SELECT count(DISTINCT id) FROM t WHERE day = '2024-02-01'"), "3000");
}

#[test]
fn text_stays_as_it_is() {
    let mut t = Loading::new("load_text", "id int, note text, flag boolean");
    let file =
        "id,note,flag\n1,,YES\n2,\"\",\"\"\n3,\"a\r\n\"\"b\"\"\t\",WAHR\n4,\\.,NULL\n5, C:\\new ,0\n6,\"NULL\",\n";
    let rows = ["1|~|t", "2||~", "3|a\r\n\"b\"\t|t", "4|\\.|~", "5| C:\\new |f", "6|NULL|~"];
    assert_eq!(t.loaded(file, ""), rows);
    let flagged = t.loaded("id,note,flag\n1,,n/a\n2, a ,t\n3,n/a,f\n", "--keep-empty --trim --null n/a");
    assert_eq!(flagged, ["1||~", "2|a|t", "3|~|f"]);
    t.refuses("1\t\\N\tt\n", "", &["f, line 1, column note", "--null"]);
    let dump = t.loaded("1\t\\N\tt\n2\t\"a\\tb\\\\\tf\n3\t\t\\N\n", "--escapes --quote none");
    assert_eq!(dump, ["1|~|t", "2|\"a\tb\\|f", "3||~"]);
}

#[test]
fn times_keep_their_meaning() {
    let mut t = Loading::new("load_times", "id int, plain timestamp, zoned timestamptz");
    let file = "id,plain,zoned\n1,2024-07-01T12:00:00+03:00,7/13/2024 1:30 PM\n";
    t.refuses(file, "", &["f, line 2, column plain", "--time-zone"]);
    assert_eq!(t.loaded(file, "--time-zone Europe/Berlin"), ["1|2024-07-01 11:00:00|2024-07-13 11:30:00+00"]);
}

#[test]
fn a_bad_row_is_named_and_nothing_is_loaded() {
    let columns = "id int PRIMARY KEY, name varchar(9) NOT NULL, size smallint DEFAULT 1 CHECK (size > 0)";
    for mut t in [Loading::new("load_bad", columns), Loading::new("load_bad_shards", columns).distributed()] {
        t.write("good", "size,name,id\n1,a,1\n1,b,2\n");
        for (row, phrase) in [
            ("5,c,many", "f, line 6, column size: \"many\" is not a number"),
            ("5,c,99999", "f, line 6, column size: value \"99999\" is out of range"),
            ("5,far too long,1", "f, line 6, column name: value too long"),
            ("5,,1", "f, line 6, column name: null value"),
            ("5,c,0", "f, line 6: new row"),
            ("2,c,1", "f, line 6: duplicate key"),
        ] {
            t.write("f", format!("Title\nid,name,size\n3,\"two\nlines\",1\n\n{row}\n6,d,1\n"));
            let message = failed(t.run("good f"));
            assert!(message.contains(phrase), "wanted {phrase} in: {message}");
        }
        // The default makes this a staged load.
        t.refuses("id,name\n1,a\n2,b\n1,c\n", "", &["f, line 4: duplicate key"]);
        t.write("f", "id,name,size\n3,c,2\n");
        succeeded(t.run("good f"));
        assert_eq!(t.rows(), ["1|a|1", "2|b|1", "3|c|2"]);
    }
}

#[test]
fn files_with_different_columns_share_a_transaction() {
    let mut t = Loading::new("load_several", "id int, name varchar(3) DEFAULT 'any'").distributed();
    t.write("ids", "id\n1\n");
    t.write("long", "id,name\n2,long\n");
    t.write("short", "id,name\n2,b\n");
    assert!(failed(t.run("ids long")).contains("long, line 2, column name"));
    assert!(failed(t.run("ids missing")).contains("missing: No such file"));
    assert_eq!(t.rows(), [""; 0]);
    succeeded(t.run("ids short"));
    assert_eq!(t.rows(), ["1|any", "2|b"]);
}

#[test]
fn a_table_is_found_by_its_name_in_the_cluster_of_a_folder() {
    let mut t = Loading::new("load_quoted", "id int");
    t.client.run(r#"CREATE TABLE "It's; ""odd""" ("a ""b"", c" int)"#);
    t.write("f", "\"a \"\"b\"\", c\"\n1\n");
    let load = |t: &mut Loading, name: &str| {
        t.table = name.into();
        t.command("f --dir").arg(&Cluster::shared().sandbox.folder).env("SHOAL_URL", "not a URL").output().unwrap()
    };
    succeeded(load(&mut t, r#"load_quoted."It's; ""odd""""#));
    succeeded(load(&mut t, r#"load_quoted.It's; "odd""#));
    assert_eq!(t.client.value(r#"SELECT count(*) FROM "It's; ""odd""""#), "2");
    assert!(failed(load(&mut t, "t; DROP TABLE t")).contains("there is no table \"t; DROP TABLE t\""));
}

#[test]
fn parquet_types_and_codecs() {
    let columns = "id int, price numeric, day date, plain timestamp, zoned timestamptz, span interval, raw bytea, \
                   key uuid, tags text[], sizes int[], doc jsonb, label text, ratio float8";
    let mut t = Loading::new("load_parquet", columns).distributed();
    let mut tags = ListBuilder::new(StringBuilder::new());
    tags.extend([Some(vec![Some("a \"b\"\\"), None, Some("NULL")]), None]);
    let key = FixedSizeBinaryArray::try_from_sparse_iter_with_size([Some([0xab; 16]), None].into_iter(), 16);
    let inner = (Arc::new(Field::new("n", DataType::Int32, true)), array(Int32Array::from(vec![Some(1), None])));
    let batch = RecordBatch::try_from_iter([
        ("Label", array([Some(""), Some("NULL")].into_iter().collect::<DictionaryArray<Int32Type>>())),
        ("unused", array(Int8Array::from(vec![0, 0]))),
        ("ID", array(Float64Array::from(vec![1.0, 2.0]))),
        ("price", array(Decimal128Array::from(vec![Some(1234), None]).with_precision_and_scale(9, 3).unwrap())),
        ("day", array(Date32Array::from(vec![Some(19753), None]))),
        ("plain", array(TimestampNanosecondArray::from(vec![Some(1_500_000_000), None]))),
        ("zoned", array(TimestampMillisecondArray::from(vec![Some(-1000), None]).with_timezone("Asia/Tokyo"))),
        ("span", array(DurationMillisecondArray::from(vec![Some(-90_500), None]))),
        ("raw", array(BinaryArray::from(vec![Some(&b"\0\\\xff"[..]), None]))),
        ("key", array(key.unwrap())),
        ("tags", array(tags.finish())),
        ("sizes", array(ListArray::from_iter_primitive::<Int32Type, _, _>([Some(vec![Some(1), None]), Some(vec![])]))),
        ("doc", array(StructArray::from(vec![inner]))),
        ("ratio", array(Float32Array::from(vec![0.125, f32::NEG_INFINITY]))),
    ])
    .unwrap();
    let wanted = [
        r#"1|1.234|2024-01-31|1970-01-01 00:00:01.5|1969-12-31 23:59:59+00|-00:01:30.5|\x005cff|"#.to_owned()
            + r#"abababab-abab-abab-abab-abababababab|{"a \"b\"\\",NULL,"NULL"}|{1,NULL}|{"n": 1}||0.125"#,
        r#"2|~|~|~|~|~|~|~|~|{}|{"n": null}|NULL|-Infinity"#.to_owned(),
    ];
    let (gzip, zstd) = (Compression::GZIP(Default::default()), Compression::ZSTD(Default::default()));
    for codec in [Compression::SNAPPY, gzip, zstd, Compression::LZ4_RAW] {
        assert_eq!(t.loaded(parquet_file(&batch, codec), ""), wanted);
    }
    t.refuses(&parquet_file(&batch, Compression::SNAPPY)[..500], "", &["f: cannot be read as Parquet"]);
    let ids = RecordBatch::try_from_iter([("id", array((0..5000).chain([1 << 40]).collect::<Int64Array>()))]).unwrap();
    t.refuses(parquet_file(&ids, Compression::SNAPPY), "", &["f, row 5001, column id", "out of range"]);
}

#[test]
fn a_far_date_from_spark_does_not_overflow() {
    let schema = parquet::schema::parser::parse_message_type("message spark { required int96 until; }").unwrap();
    let mut writer = SerializedFileWriter::new(Vec::new(), Arc::new(schema), Default::default()).unwrap();
    let mut group = writer.next_row_group().unwrap();
    let mut column = group.next_column().unwrap().unwrap();
    let julian_day = 5_373_484;
    column.typed::<Int96Type>().write_batch(&[Int96::from(vec![0, 0, julian_day])], None, None).unwrap();
    column.close().unwrap();
    group.close().unwrap();
    let loaded = Loading::new("load_spark", "until timestamp").loaded(writer.into_inner().unwrap(), "");
    assert_eq!(loaded, ["9999-12-31 00:00:00"]);
}
