//! The CSV file of `LOAD PARTITIONS`: a header, and a line for each worker, range or value.

use std::io::Read;
use std::path::Path;
use std::time::Duration;

use itertools::Itertools;
use serde_json::{Map, Value, json};
use shoal::error::state;
use shoal::{Error, Result};

use super::declaration::{Arguments, OTHERS};

const LARGEST_FILE: u64 = 16 << 20;
const HTTP_TIMEOUT: Duration = Duration::from_secs(30);
const FIELDS: [&str; 7] =
    ["worker", "distribution_type", "distribution_column", "colocate_with", "from", "to", "value"];
const NULL: &str = "\\N";

pub struct PartitionFile {
    pub arguments: Arguments,
    /// A table's name.
    pub colocate_with: Option<String>,
}

fn malformed(message: impl std::fmt::Display) -> Error {
    Error::new(state::BAD_COPY_FILE_FORMAT, format!("the file of partitions is malformed: {message}"))
}

fn open_url(url: &str) -> Result<Box<dyn Read>> {
    // Only the server that was named is asked.
    let settings = ureq::Agent::config_builder().proxy(None).max_redirects(0).http_status_as_error(false);
    let agent = settings.timeout_global(Some(HTTP_TIMEOUT)).build().new_agent();
    let failed = |code, cause: &dyn std::fmt::Display| Error::new(code, format!("could not fetch the URL: {cause}"));
    let answer = agent.get(url).call().map_err(|error| failed(state::IO_ERROR, &error))?;
    match answer.status() {
        status if status == 200 => Ok(Box::new(answer.into_body().into_reader())),
        status => {
            let code = if status == 404 { state::UNDEFINED_FILE } else { state::IO_ERROR };
            Err(failed(code, &format_args!("the server answers {status}")))
        }
    }
}

fn open_file(path: &Path) -> Result<Box<dyn Read>> {
    let failed = |error: std::io::Error| {
        let code = match error.kind() {
            std::io::ErrorKind::NotFound => state::UNDEFINED_FILE,
            std::io::ErrorKind::PermissionDenied => state::INSUFFICIENT_PRIVILEGE,
            _ => state::IO_ERROR,
        };
        Error::new(code, format!("could not open file \"{}\" for reading: {error}", path.display()))
    };
    if !path.is_absolute() {
        return Err(super::invalid(format!("\"{}\" is neither an absolute path nor an http URL", path.display())));
    } else if !path.metadata().map_err(failed)?.is_file() {
        return Err(Error::new(state::WRONG_OBJECT_TYPE, format!("\"{}\" is not a regular file", path.display())));
    }
    Ok(Box::new(std::fs::File::open(path).map_err(failed)?))
}

impl PartitionFile {
    /// Blocks until the file on the coordinator's host, or the URL, is read.
    pub fn read(location: &str) -> Result<Self> {
        let source = match location.split_once("://").filter(|_| !location.starts_with('/')) {
            None => open_file(Path::new(location))?,
            Some(("file", path)) => open_file(Path::new(path))?,
            Some(("http", _)) => open_url(location)?,
            Some((scheme, _)) => return Err(Error::unsupported(format!("{scheme} URLs are not supported, only http"))),
        };
        let mut content = Vec::new();
        if source.take(LARGEST_FILE + 1).read_to_end(&mut content)? as u64 > LARGEST_FILE {
            return Err(Error::new(state::PROGRAM_LIMIT_EXCEEDED, "the file of partitions is larger than 16 MB"));
        }
        Self::parse(&content)
    }

    fn parse(content: &[u8]) -> Result<Self> {
        let mut reader = csv::ReaderBuilder::new().trim(csv::Trim::Headers).from_reader(content);
        let header = reader.headers().map_err(malformed)?.iter().map(str::to_lowercase).collect_vec();
        let has = |field: &str| header.iter().any(|name| name == field);
        // The message quotes nothing, since the file may be any on this host.
        if !has("worker") || !header.iter().all_unique() || !header.iter().all(|name| FIELDS.contains(&&**name)) {
            return Err(malformed("its first line is not a header")
                .with_hint(format!("Name the field worker, and any of {}.", FIELDS[1..].join(", "))));
        }
        let lines: Vec<_> = reader.records().try_collect().map_err(malformed)?;
        let fields = |field: &str| {
            let at = header.iter().position(|name| name == field);
            lines.iter().map(move |line| at.and_then(|at| line.get(at)).filter(|text| !text.is_empty()))
        };
        let common = |field: &str| {
            let only = fields(field).flatten().map(str::trim).unique().at_most_one();
            only.map(|it| it.map(String::from)).map_err(|_| malformed(format!("its lines differ in {field}")))
        };
        let workers: Option<Vec<_>> = fields("worker").map(|worker| Some(worker?.trim().to_owned())).collect();
        let workers = workers.filter(|it| !it.is_empty()).ok_or_else(|| malformed("a worker is missing"))?;

        let (is_range, is_list, mut partitions) = (has("from") || has("to"), has("value"), Map::new());
        if is_range && is_list {
            return Err(malformed("it has both ranges and values"));
        }
        for (worker, from, to, value) in itertools::izip!(&workers, fields("from"), fields("to"), fields("value")) {
            let first_copy = worker.split('+').next().unwrap_or_default().trim();
            match (partitions.entry(first_copy).or_insert(json!([])), value) {
                (Value::Array(ranges), _) if is_range => ranges.push(json!([from, to])),
                (Value::Array(values), Some(value)) => values.push(json!((value != NULL).then_some(value))),
                (entry, _) => *entry = json!(OTHERS),
            }
        }
        let (column, implied) = (common("distribution_column")?, [(is_range, "range"), (is_list, "list")]);
        let implied = implied.into_iter().find_map(|(holds, kind)| holds.then_some(kind));
        let arguments = Arguments {
            distribution_type: common("distribution_type")?
                .or(implied.or(column.is_none().then_some("arbitrary")).map(String::from)),
            distribution_column: column,
            partitions: implied.map(|_| partitions.into()),
            workers: Some(workers.into_iter().unique().map(Some).collect()),
            ..Arguments::default()
        };
        Ok(Self { arguments, colocate_with: common("colocate_with")? })
    }
}
