"""Runs statements in DuckDB for the benchmark: one JSON string on each line in, one JSON answer on each line out."""

import importlib.resources
import json
import sys
import time

import duckdb

EXTENSION = f"extensions/v{duckdb.__version__}/postgres_scanner.duckdb_extension"


def answer(database: duckdb.DuckDBPyConnection, sql: str) -> dict[str, object]:
    started = time.perf_counter()
    try:
        rows = database.execute(sql).fetchall()
    except duckdb.Error as error:
        return {"Err": str(error)}
    seconds = time.perf_counter() - started
    return {"Ok": [[[None if value is None else str(value) for value in row] for row in rows], seconds]}


def main() -> None:
    database = duckdb.connect(sys.argv[1], config={"autoinstall_known_extensions": False})
    database.load_extension(str(importlib.resources.files("duckdb_extension_postgres_scanner") / EXTENSION))
    database.execute("SET enable_progress_bar = false")  # It would go where the answers do.
    for line in sys.stdin:
        print(json.dumps(answer(database, json.loads(line))), flush=True)


if __name__ == "__main__":
    main()
