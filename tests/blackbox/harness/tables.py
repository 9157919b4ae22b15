"""Queries through the gateway's Select, and through DuckDB, which judges those and the reports."""

import json

import duckdb

CSV = {"CSV": {"FileHeaderInfo": "USE"}}


def events(s3, bucket, key, sql, given=CSV, wanted=None, **options):
    return s3.select_object_content(
        Bucket=bucket,
        Key=key,
        Expression=sql,
        ExpressionType="SQL",
        InputSerialization=given,
        OutputSerialization=wanted or {"JSON": {}},
        **options,
    )["Payload"]


def selected(*arguments, **options):
    """The bytes of a result that reached its End event."""
    received = list(events(*arguments, **options))
    assert "End" in received[-1], received[-1]
    return b"".join(event["Records"]["Payload"] for event in received if "Records" in event)


def records(*arguments, **options):
    return [json.loads(line) for line in selected(*arguments, **options).splitlines()]


def duck():
    """A connection that fetches no extension."""
    return duckdb.connect(config={"autoinstall_known_extensions": False, "threads": 1})


def ask(sql, *parameters):
    with duck() as connection:
        return connection.execute(sql, parameters).fetchall()
