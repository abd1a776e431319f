"""Uses the table `t` through psycopg and SQLAlchemy, and prints what they return. Takes a URL and a schema."""

import sys
from decimal import Decimal

import psycopg
import sqlalchemy


def query(connection):
    for binary in (False, True):
        cursor = connection.cursor(binary=binary)
        # From the sixth time on, psycopg prepares the statement.
        for limit in range(8):
            cursor.execute("SELECT k, v, n FROM t WHERE k <= %s AND n > %s ORDER BY k", (limit, Decimal("1.25")))
            print(cursor.fetchall(), [(column.name, column.type_code, column.scale) for column in cursor.description])
    with connection.cursor(name="on_server", scrollable=True) as cursor:
        cursor.execute("SELECT k FROM t WHERE v = ANY (%s) ORDER BY k", (["v1", "v2"],))
        print(cursor.fetchmany(3))
        cursor.scroll(-2)
        print(cursor.fetchall())
    with connection.pipeline():
        cursors = [connection.execute("SELECT count(*) FROM t WHERE k > %s", (least,)) for least in range(3)]
    print([cursor.fetchone() for cursor in cursors])
    try:
        with connection.transaction():
            connection.execute("SELECT sum(1 / (k - 2)) FROM t")
    except psycopg.errors.DivisionByZero as error:
        print(error.sqlstate)


def copy(connection):
    for options in ("", "(FORMAT binary)"):
        with connection.cursor().copy(f"COPY t FROM STDIN {options}") as rows:
            rows.set_types(["int4", "text", "numeric"])
            rows.write_row((1000 + len(options), "tab\tand é", None))
        connection.commit()
        with connection.cursor().copy(f"COPY (SELECT * FROM t WHERE k >= 1000 ORDER BY k) TO STDOUT {options}") as rows:
            rows.set_types(["int4", "text", "numeric"])
            print(list(rows.rows()))


def reflect(url, schema):
    engine = sqlalchemy.create_engine(url.replace("postgresql:", "postgresql+psycopg:", 1))
    metadata = sqlalchemy.MetaData(schema=schema)
    metadata.reflect(engine)
    for table in metadata.sorted_tables:
        print(table.name, [(column.name, str(column.type), column.primary_key) for column in table.columns])
        print(sorted(index.name for index in table.indexes))
    t = metadata.tables[f"{schema}.t"]
    totals = sqlalchemy.select(t.c.v, sqlalchemy.func.sum(t.c.n)).where(t.c.k.in_([1, 2, 9])).group_by(t.c.v)
    with engine.connect() as connection:
        print(connection.execute(totals.order_by(t.c.v).limit(5)).all())


def main(url, schema):
    with psycopg.connect(url, options=f"-c search_path={schema}") as connection:
        query(connection)
        copy(connection)
    reflect(url, schema)


if __name__ == "__main__":
    main(*sys.argv[1:])
