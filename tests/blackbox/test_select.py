"""SelectObjectContent: the same answers as DuckDB, S3's own dialect, and bad input."""

import bz2
import csv
import gzip
import io
import json
import random
import re
from datetime import UTC, date, datetime
from decimal import Decimal
from pathlib import Path

import pyarrow
import pytest
from botocore.exceptions import EventStreamError
from harness import ALICE, BOB, assert_error, s3_error, sign_v4, wait_until
from harness.fronting import AS_ORIGIN, in_front_of
from harness.tables import CSV, duck, events, records, selected
from pyarrow import parquet

MIB = 1 << 20
ALL = "SELECT * FROM S3Object"
BARE, PARQUET = {"CSV": {}}, {"Parquet": {}}
LINES, DOCUMENT = {"JSON": {"Type": "LINES"}}, {"JSON": {"Type": "DOCUMENT"}}
GZIP, BZIP2 = {"CompressionType": "GZIP"}, {"CompressionType": "BZIP2"}
NAMES = [
    "Ada",
    "Grace",
    "O'Neil",
    'the "Boss"',
    "Doe, Jane",
    "two\nlines",
    "Zoë",
    "李雷",
    " padded ",
    "50%_off",
]
CHANCE = random.Random(9)
PEOPLE = [
    {
        "id": number,
        "name": CHANCE.choice(NAMES),
        "city": CHANCE.choice(["Oslo", "Lima", "Osaka", None]),
        "age": CHANCE.choice([None, *range(-3, 90, 7)]),
        "score": CHANCE.uniform(-100, 100),
        "active": CHANCE.random() < 0.5,
        "joined": f"{CHANCE.randint(1990, 2030)}-{CHANCE.randint(1, 12):02}-17T08:30:15Z",
    }
    for number in range(600)
]


def as_csv(rows, **dialect):
    text = io.StringIO()
    csv.writer(text, **{"lineterminator": "\n"} | dialect).writerows(rows)
    return text.getvalue().encode()


def as_parquet(table, **options):
    file = io.BytesIO()
    parquet.write_table(table, file, **options)
    return file.getvalue()


ROWS = [list(PEOPLE[0]), *(list(person.values()) for person in PEOPLE)]
AS_CSV = as_csv(ROWS)
AS_LINES = "".join(json.dumps(person) + "\n" for person in PEOPLE).encode()
TABLE = pyarrow.Table.from_pylist(PEOPLE)
# Every field of CSV is text to S3, and an empty one is the empty text.
READ_CSV = "read_csv('{}', header = true, all_varchar = true, nullstr = 'none')"
READ_JSON = (
    "read_json('{}', columns = {{id: 'bigint', name: 'text', city: 'text', age: 'bigint', score: 'double',"
    " active: 'boolean', joined: 'text'}})"
)
# Each object's bytes, how Select reads it, and which object DuckDB reads in its place, and how.
OBJECTS = {
    "csv": (AS_CSV, CSV, "csv", READ_CSV),
    "csv.gz": (gzip.compress(AS_CSV), CSV | GZIP, "csv", READ_CSV),
    "csv.bz2": (bz2.compress(AS_CSV), CSV | BZIP2, "csv", READ_CSV),
    "jsonl": (AS_LINES, LINES, "jsonl", READ_JSON),
    "jsonl.gz": (gzip.compress(AS_LINES), LINES | GZIP, "jsonl", READ_JSON),
    "jsonl.bz2": (bz2.compress(AS_LINES), LINES | BZIP2, "jsonl", READ_JSON),
    "json": ("\n".join(json.dumps(each, indent=2) for each in PEOPLE).encode(), DOCUMENT, "jsonl", READ_JSON),
} | {
    codec: (as_parquet(TABLE, compression=codec, row_group_size=250), PARQUET, codec, "read_parquet('{}')")
    for codec in ("none", "snappy", "gzip", "zstd")
}
ID, SCORE = "CAST(id AS INT)", "CAST(score AS FLOAT)"
AGE, CITY = "CAST(NULLIF(CAST(age AS STRING), '') AS INT)", "NULLIF(city, '')"
QUERIES = [
    ALL,
    "SELECT s.name, s.id AS n FROM S3Object s LIMIT 7",
    "SELECT NAME, \"city\" FROM s3object AS s WHERE s.city = 'Oslo'",
    f"SELECT id FROM S3Object WHERE {AGE} > 40 AND NOT {SCORE} < 0 OR name = 'O''Neil'",
    f"SELECT id FROM S3Object WHERE NOT ({AGE} <= 40 OR {CITY} <> 'Lima')",
    f"SELECT {AGE} > 9 AND {CITY} = 'Oslo', {AGE} > 9 OR {CITY} = 'Oslo' FROM S3Object",
    f"SELECT id FROM S3Object WHERE {AGE} BETWEEN 4 AND 32 AND {ID} NOT BETWEEN 100 AND 500",
    f"SELECT {CITY} IN ('Oslo', 'Lima'), {AGE} NOT IN (4, 11), {AGE} IN (4, NULL) FROM S3Object",
    f"SELECT id FROM S3Object WHERE {CITY} IS NULL AND {AGE} IS NOT NULL",
    "SELECT name LIKE '%a%e', name NOT LIKE '_o_', name LIKE '%!%!_%' ESCAPE '!' FROM S3Object",
    f"SELECT {ID} * 3 - 1, {ID} / 7, {AGE} % 5, -{AGE}, {SCORE} / 4 + {ID}, 2 + 3 * (4 - 1) FROM S3Object",
    "SELECT UPPER(name), LOWER(name), CHAR_LENGTH(name), name || '/' || joined FROM S3Object",
    "SELECT SUBSTRING(name, 2, 3), SUBSTRING(name FROM 2), SUBSTRING(name FROM 0 FOR 2) FROM S3Object",
    "SELECT TRIM(name), TRIM(LEADING ' A' FROM name), TRIM(TRAILING 'ef' FROM name) FROM S3Object",
    f"SELECT COALESCE({CITY}, name), NULLIF({ID} % 3, 0), CAST(active AS BOOL) FROM S3Object",
    f"SELECT CASE WHEN {AGE} < 18 THEN 'young' WHEN {AGE} < 60 THEN 'grown' END FROM S3Object",
    "SELECT CASE city WHEN 'Oslo' THEN 1 WHEN 'Lima' THEN 2 ELSE 0 END FROM S3Object",
    "SELECT EXTRACT(YEAR FROM CAST(joined AS TIMESTAMP)), EXTRACT(MONTH FROM CAST(joined AS TIMESTAMP))"
    " FROM S3Object WHERE CAST(joined AS TIMESTAMP) >= CAST('2010-06-17T08:30:15Z' AS TIMESTAMP)",
    f"SELECT COUNT(*), COUNT({AGE}), SUM({AGE}), AVG({AGE}), MIN({AGE}), MAX({SCORE}) FROM S3Object",
    f"SELECT SUM({SCORE}) / COUNT(*), MIN(name), MAX(joined) FROM S3Object WHERE CAST(active AS BOOL)",
    f"SELECT COUNT(*), SUM({ID}), MAX({ID}), AVG({ID}) FROM S3Object WHERE {ID} < 0",
    "SELECT id FROM S3Object LIMIT 0",
]


@pytest.fixture
def stored(s3, bucket):
    """Stores an object, and gives the first arguments of a query on it."""

    def store(data, key="k"):
        s3.put_object(Bucket=bucket, Key=key, Body=data)
        return s3, bucket, key

    return store


def peak_memory(gateway):
    return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{gateway.process.pid}/status").read_text())[1]) << 10


@pytest.mark.parametrize("kind", OBJECTS)
def test_select_agrees_with_duckdb(stored, tmp_path, kind):
    data, given, plain, reader = OBJECTS[kind]
    where, file = stored(data), tmp_path / "plain"
    file.write_bytes(OBJECTS[plain][0])
    with duck() as judge:
        judge.execute(f"SET integer_division = true; CREATE TABLE S3Object AS FROM {reader.format(file)}")
        for sql in QUERIES:
            expected = judge.execute(sql.replace("AS FLOAT", "AS DOUBLE")).fetchall()
            got = [tuple(record.values()) for record in records(*where, sql, given)]
            assert got == ([pytest.approx(*expected)] if "SUM" in sql else expected), sql


SAVED = {
    "byte-order mark": b"\xef\xbb\xbf" + AS_CSV,
    "CRLF": as_csv(ROWS, lineterminator="\r\n"),
    "CR": as_csv(ROWS, lineterminator="\r", quoting=csv.QUOTE_ALL),
    "all quoted, after a mark": b"\xef\xbb\xbf" + as_csv(ROWS, quoting=csv.QUOTE_ALL),
    "empty rows": b"\n" + as_csv(ROWS, lineterminator="\n\n"),
    "empty rows with CRLF": as_csv(ROWS, lineterminator="\r\n\r\n"),
    "no last line break": AS_CSV[:-1],
    "comments": b"# exported\n" + as_csv(ROWS[:9]) + b'#,"\n' + as_csv(ROWS[9:]) + b"# the end",
}


@pytest.mark.parametrize("how", SAVED)
def test_csv_as_people_save_it_selects_the_rows_of_clean_csv(stored, how):
    header, *rows = csv.reader(io.StringIO(AS_CSV.decode()))
    expected = [dict(zip(header, row, strict=True)) for row in rows]
    assert records(*stored(SAVED[how]), ALL) == expected
    assert records(*stored(gzip.compress(SAVED[how])), ALL, CSV | GZIP) == expected


def test_the_request_says_how_csv_is_read(stored):
    for data, settings, expected in [
        (b"a,b\n1,2\n", {}, [{"_1": "a", "_2": "b"}, {"_1": "1", "_2": "2"}]),
        (b"a,b\n1,2\n", {"FileHeaderInfo": "IGNORE"}, [{"_1": "1", "_2": "2"}]),
        (b"a,b\n1\n1,2,3\n", CSV["CSV"], [{"a": "1"}, {"a": "1", "b": "2", "_3": "3"}]),
        (b"1,2\t3\n", {"FieldDelimiter": "\t"}, [{"_1": "1,2", "_2": "3"}]),
        (b"1 2\n", {"FieldDelimiter": " "}, [{"_1": "1", "_2": "2"}]),
        (
            b"1;2|3\n4|",
            {"FieldDelimiter": ";", "RecordDelimiter": "|"},
            [{"_1": "1", "_2": "2"}, {"_1": "3\n4"}],
        ),
        (b"'1,2',\"\n", {"QuoteCharacter": "'"}, [{"_1": "1,2", "_2": '"'}]),
        (b'"1\\"2"\n', {"QuoteEscapeCharacter": "\\"}, [{"_1": '1"2'}]),
        (b"#1\n%2\n", {"Comments": "%"}, [{"_1": "#1"}]),
        (b"1\r#2\r3\r", {}, [{"_1": "1"}, {"_1": "3"}]),
        (b"#1\n", {"Comments": ""}, [{"_1": "#1"}]),
        (b"", CSV["CSV"], []),
        (b"a,b\n", CSV["CSV"], []),
    ]:
        assert records(*stored(data), ALL, {"CSV": settings}) == expected, (data, settings)


def test_the_request_says_how_the_result_is_written(stored):
    where = stored(b'{"a": "x,y", "b": "say \\"hi\\"", "c": null, "d": 1.5}\n{"a": "z", "d": [1]}\n')
    for wanted, expected in [
        ({"CSV": {}}, '"x,y","say ""hi""",,1.5\nz,,,[1]\n'),
        (
            {"CSV": {"QuoteFields": "ALWAYS", "QuoteCharacter": "'"}},
            "'x,y','say \"hi\"','','1.5'\n'z','','','[1]'\n",
        ),
        (
            {"CSV": {"FieldDelimiter": "\t", "QuoteEscapeCharacter": "\\"}},
            'x,y\t"say \\"hi\\""\t\t1.5\nz\t\t\t[1]\n',
        ),
        ({"CSV": {"RecordDelimiter": "\r\n"}}, '"x,y","say ""hi""",,1.5\r\nz,,,[1]\r\n'),
        (
            {"JSON": {"RecordDelimiter": ";"}},
            '{"a":"x,y","b":"say \\"hi\\"","c":null,"d":1.5};{"a":"z","d":[1]};',
        ),
    ]:
        assert selected(*where, "SELECT a, b, c, d FROM S3Object", LINES, wanted).decode() == expected


def test_paths_lead_into_json(stored):
    rules = [{"id": 1, "tags": ["a", "b"], "by": {"Name": "Ada"}}, {"id": 2, "by": None}, {"expr": "y > x"}]
    where = stored(json.dumps({"skipped": [{"}": '\\"]'}], "Rules": rules}, indent=1))
    each = "FROM S3Object[*].Rules[*] r"
    for sql, expected in [
        (f"SELECT * {each}", rules),
        (f"SELECT id {each}", [{"id": 1}, {"id": 2}, {}]),
        (f"SELECT r.tags[1], r.by.name AS who {each} LIMIT 1", [{"_1": "b", "who": "Ada"}]),
        (f"SELECT r.by.\"name\" AS a, r.by['Name'] AS b {each} LIMIT 1", [{"b": "Ada"}]),
        (f"SELECT r.id {each} WHERE r.by IS NOT MISSING", [{"id": 1}, {"id": 2}]),
        (f"SELECT COUNT(*) {each} WHERE r.by IS NULL", [{"_1": 2}]),
        ("SELECT * FROM S3Object[*].Rules[0].tags[*]", [{"_1": "a"}, {"_1": "b"}]),
        ("SELECT s.Rules[2].expr FROM S3Object s", [{"expr": "y > x"}]),
    ]:
        assert records(*where, sql, DOCUMENT) == expected, sql
    assert records(*stored(json.dumps(rules)), "SELECT * FROM S3Object[*][*]", DOCUMENT) == rules


def test_parquets_types_keep_their_values(stored):
    moment = datetime(2024, 2, 29, 12, 30, 15, tzinfo=UTC)
    columns = {
        "small": (pyarrow.int8(), -8, -8),
        "unsigned": (pyarrow.uint32(), 2**32 - 1, 2**32 - 1),
        "large": (pyarrow.int64(), 2**63 - 1, 2**63 - 1),
        "single": (pyarrow.float32(), 0.25, 0.25),
        "money": (pyarrow.decimal128(9, 2), Decimal("-12.34"), -12.34),
        "day": (pyarrow.date32(), date(2024, 2, 29), "2024-02-29T00:00:00Z"),
        "list": (pyarrow.list_(pyarrow.int32()), [1, None], [1, None]),
        "group": (pyarrow.struct({"a": pyarrow.string()}), {"a": "b"}, {"a": "b"}),
        "map": (pyarrow.map_(pyarrow.string(), pyarrow.int32()), {"k": 1}, {"k": 1}),
    } | {
        unit: (pyarrow.timestamp(unit, "UTC"), moment, "2024-02-29T12:30:15Z") for unit in ("ms", "us", "ns")
    }
    table = pyarrow.table(
        {name: pyarrow.array([value, None], kind) for name, (kind, value, _) in columns.items()}
    )
    expected = [{name: value for name, (*_, value) in columns.items()}, dict.fromkeys(columns)]
    assert records(*stored(as_parquet(table)), ALL, PARQUET) == expected


def test_times_follow_amazons_examples(stored):
    where = stored(b"1\n")
    for sql, expected in {
        "DATE_ADD(year, 5, TO_TIMESTAMP('2010-01-01T'))": "2015-01-01T00:00:00Z",
        "DATE_ADD(month, 13, TO_TIMESTAMP('2010T'))": "2011-02-01T00:00:00Z",
        "DATE_ADD(day, -1, TO_TIMESTAMP('2017-01-10T'))": "2017-01-09T00:00:00Z",
        "DATE_DIFF(year, TO_TIMESTAMP('2010-01-01T'), TO_TIMESTAMP('2011-01-01T'))": 1,
        "DATE_DIFF(month, TO_TIMESTAMP('2011T'), TO_TIMESTAMP('2010-05T'))": -8,
        "DATE_DIFF(day, TO_TIMESTAMP('2010-01-01T23:00Z'), TO_TIMESTAMP('2010-01-02T01:00Z'))": 0,
        "EXTRACT(MINUTE FROM TO_TIMESTAMP('2017-01-02T03:04:05+07:00'))": 4,
        "TO_STRING(TO_TIMESTAMP('1969-07-20T20:18Z'), 'MMMM d, y')": "July 20, 1969",
        "TO_STRING(TO_TIMESTAMP('1969-07-20T20:18Z'), 'M-d-yy h:m a')": "7-20-69 8:18 PM",
        "TO_STRING(TO_TIMESTAMP('1969-07-20T20:18Z'), 'y-MM-dd''T''H:m:ssX')": "1969-07-20T20:18:00Z",
        "UTCNOW() > TO_TIMESTAMP('2020T')": True,
    }.items():
        assert records(*where, f"SELECT {sql} FROM S3Object", BARE) == [{"_1": expected}], sql


@pytest.mark.parametrize(
    ("data", "given"),
    [
        (b"id\n1\n22\n333\n4\n", CSV),
        (b"\xef\xbb\xbfid\r\n1\r\n\r\n22\r\n#\r\n333\r\n4", CSV),
        (b'{"id":"1"}\n\n{"id":"22"}\n', LINES),
    ],
    ids=["clean", "untidy", "json"],
)
def test_adjoining_scan_ranges_give_each_record_once(stored, data, given):
    where = stored(data)
    whole = records(*where, ALL, given)
    for cut in range(1, len(data)):
        first = records(*where, ALL, given, ScanRange={"Start": 0, "End": cut - 1})
        assert first + records(*where, ALL, given, ScanRange={"Start": cut}) == whole, cut
    assert records(*where, ALL, given, ScanRange={"End": len(data) - data.rindex(b"\n", 0, -1)}) == whole[-1:]


def test_a_scan_range_takes_the_row_groups_that_start_in_it(stored):
    data, sql = OBJECTS["snappy"][0], "SELECT COUNT(*), MIN(id) FROM S3Object"
    where = stored(data)
    assert records(*where, sql, PARQUET, ScanRange={"Start": 0, "End": 99}) == [{"_1": 250, "_2": 0}]
    assert records(*where, sql, PARQUET, ScanRange={"Start": 100}) == [{"_1": 350, "_2": 250}]


def test_a_result_streams_with_progress_and_ends_with_its_figures(stored):
    text = b"".join(b"%0200d\n" % number for number in range(5000))
    packed = gzip.compress(text[:999]) + gzip.compress(text[999:])
    received = list(events(*stored(packed), ALL, BARE | GZIP, BARE, RequestProgress={"Enabled": True}))
    pieces = [event["Records"]["Payload"] for event in received if "Records" in event]
    assert b"".join(pieces) == text and len(pieces) > 4
    progress = [event["Progress"]["Details"]["BytesReturned"] for event in received if "Progress" in event]
    assert progress == sorted(progress) and progress[0] < len(text)
    figures = {"BytesScanned": len(packed), "BytesProcessed": len(text), "BytesReturned": len(text)}
    assert received[-2:] == [{"Stats": {"Details": figures}}, {"End": {}}]


def test_a_limit_ends_the_reading(stored):
    *_, stats, _ = events(*stored(b"1234567\n" * MIB), ALL + " LIMIT 1", BARE)
    assert stats["Stats"]["Details"]["BytesScanned"] <= 2 * MIB


def test_a_fault_after_the_first_records_is_an_error_event(stored):
    stream = events(
        *stored(b"%0100d\n" % 1 * 3000 + b"x\n"), "SELECT _1, CAST(_1 AS INT) FROM S3Object", BARE
    )
    received = []
    with pytest.raises(EventStreamError, match="CastFailed"):
        received.extend(stream)
    assert {kind for event in received for kind in event} == {"Records"}


def test_bad_sql_gets_s3s_errors(stored):
    where = stored(b"a,b\n1,x\n")
    for code, *queries in [
        (
            "ParseUnexpectedToken",
            " ",
            "SELECT",
            "SELECT a",
            "SELECT a + FROM S3Object",
            "DROP TABLE S3Object",
        ),
        ("ParseUnexpectedToken", ALL + " WHERE a = 'open", ALL + " LIMIT -1", ALL + " WHERE (a = 1"),
        ("ParseUnexpectedToken", f"SELECT {'(' * 900}a{')' * 900} FROM S3Object"),
        ("UnsupportedSqlOperation", "SELECT * FROM other", ALL + " ORDER BY a", ALL + " GROUP BY a"),
        ("UnsupportedSqlOperation", ALL + " s JOIN S3Object t ON true", f"{ALL} WHERE a IN ({ALL})"),
        ("UnsupportedSqlOperation", "SELECT a, COUNT(*) FROM S3Object", ALL + " WHERE COUNT(*) > 1"),
        ("UnsupportedSqlOperation", "SELECT NOTHING(a) FROM S3Object", "SELECT SUM(MAX(a)) FROM S3Object"),
        ("UnsupportedSqlOperation", "SELECT DISTINCT a FROM S3Object"),
        ("MissingHeaders", "SELECT c FROM S3Object", 'SELECT "A" FROM S3Object'),
        ("CastFailed", "SELECT CAST(b AS INT) FROM S3Object", "SELECT CAST(b AS TIMESTAMP) FROM S3Object"),
        ("EvaluatorInvalidArguments", "SELECT a / 0 FROM S3Object", "SELECT SUM(b) FROM S3Object"),
        ("EvaluatorInvalidArguments", f"SELECT a + {2**63 - 1} FROM S3Object"),
        (
            "ExpressionTooLong",
            f"{ALL} WHERE a = '{'x' * (256 << 10)}'",
            f"SELECT {'a+' * 9000}a FROM S3Object",
        ),
    ]:
        for sql in queries:
            with s3_error(400, code):
                selected(*where, sql)
    assert records(*where, f"SELECT {'a+' * 1500}a FROM S3Object") == [{"_1": 1501}]


def test_a_request_that_contradicts_itself_is_refused(stored, gateway):
    where = stored(b"a\n1\n")
    for given, wanted, options in [
        ({}, None, {}),
        (CSV | LINES, None, {}),
        (CSV, {"CSV": {}, "JSON": {}}, {}),
        ({"CSV": {"FileHeaderInfo": "MAYBE"}}, None, {}),
        ({"CSV": {"FieldDelimiter": "abc"}}, None, {}),
        (PARQUET | GZIP, None, {}),
        (CSV | GZIP, None, {"ScanRange": {"Start": 1}}),
        (DOCUMENT, None, {"ScanRange": {"Start": 1}}),
        (CSV, None, {"ScanRange": {"Start": 2, "End": 1}}),
    ]:
        with s3_error(400, "InvalidRequestParameter"):
            selected(*where, ALL, given, wanted, **options)
    assert_error(gateway.call("POST", f"/{where[1]}/k?select&select-type=2", body=b"<"), 400, "MalformedXML")


DAMAGED = {
    "not gzip": (AS_CSV, CSV | GZIP, "InvalidCompressionFormat"),
    "not bzip2": (AS_CSV, CSV | BZIP2, "InvalidCompressionFormat"),
    "cut gzip": (OBJECTS["csv.gz"][0][:-9], CSV | GZIP, "InvalidCompressionFormat"),
    "cut bzip2": (OBJECTS["csv.bz2"][0][:-9], CSV | BZIP2, "InvalidCompressionFormat"),
    "wrong CRC": (OBJECTS["csv.gz"][0][:-8] + bytes(8), CSV | GZIP, "InvalidCompressionFormat"),
    "Latin-1": ("name\nZoë\n".encode("latin-1"), CSV, "InvalidTextEncoding"),
    "UTF-16": ("name\nAda\n".encode("utf-16"), LINES, "InvalidTextEncoding"),
    "open quote": (b'id,name\n1,"Ada\n2,Grace\n', CSV, "CSVParsingError"),
    "cut JSON": (AS_LINES[:-9], LINES, "JSONParsingError"),
    "not JSON": (AS_CSV, DOCUMENT, "JSONParsingError"),
    "deep JSON": (b"[" * 9999 + b"]" * 9999, DOCUMENT, "JSONParsingError"),
    "not Parquet": (AS_CSV, PARQUET, "ParquetParsingError"),
    "empty Parquet": (b"", PARQUET, "ParquetParsingError"),
    "cut Parquet": (OBJECTS["snappy"][0][2000:], PARQUET, "ParquetParsingError"),
    "long CSV": (b"name\n" + b"x" * (MIB + 9) + b"\n", CSV, "OverMaxRecordSize"),
    "long JSON": (b'{"name": "%s"}' % (b"x" * MIB), LINES, "OverMaxRecordSize"),
}


@pytest.mark.parametrize("how", DAMAGED)
def test_a_damaged_object_gets_s3s_error(stored, how):
    data, given, code = DAMAGED[how]
    with s3_error(400, code):
        selected(*stored(data), "SELECT COUNT(name) FROM S3Object", given)


def test_a_small_object_or_query_cannot_take_much_memory(launch):
    gateway = launch()
    s3, bucket, before = gateway.client(), gateway.new_bucket(), peak_memory(gateway)
    count, endless = "SELECT COUNT(a) FROM S3Object", gzip.compress(b"x" * (16 * MIB)) * 64
    zeros = pyarrow.repeat(pyarrow.scalar(0, pyarrow.int8()), 8 * MIB)
    long_row = as_parquet(pyarrow.table({"a": pyarrow.ListArray.from_arrays([0, len(zeros)], zeros)}))
    for data, given, sql in [
        (endless, CSV | GZIP, count),
        (gzip.compress(b'{"a": "') + endless, LINES | GZIP, count),
        (long_row, PARQUET, count),
        (b"a\n" + b"x" * 9999, CSV, f"SELECT {'a||' * 999}a FROM S3Object"),
        (b"a\n" + b"x" * 9999, CSV, f"SELECT {'a,' * 999}a FROM S3Object"),
        (b"a\n" + b"x" * 999_999, CSV, f"SELECT {'MAX(a),' * 900}MAX(a) FROM S3Object"),
    ]:
        s3.put_object(Bucket=bucket, Key="k", Body=data)
        with s3_error(400) as caught:
            selected(s3, bucket, "k", sql, given)
        assert re.match("OverMax|ExpressionTooLong", caught.value.response["Error"]["Code"])
        assert peak_memory(gateway) - before < 96 * MIB, (given, sql[:40])


@pytest.mark.parametrize("codec", ["snappy", "gzip", "zstd"])
def test_a_parquet_page_is_not_inflated_past_its_limit(stored, codec):
    column = pyarrow.repeat("x" * (MIB // 2), 260)
    data = as_parquet(
        pyarrow.table({"a": column}), compression=codec, use_dictionary=False, data_page_size=1 << 30
    )
    with s3_error(400, "OverMaxParquetBlockSize"):
        selected(*stored(data), "SELECT COUNT(a) FROM S3Object", PARQUET)


@pytest.mark.parametrize("version", ["1.0", "2.0"])
@pytest.mark.parametrize("encoding", ["DELTA_LENGTH_BYTE_ARRAY", "DELTA_BYTE_ARRAY"])
def test_delta_encoded_strings_are_read_but_their_count_is_not_trusted(stored, encoding, version):
    rows = [{"a": each["city"], "b": each["name"], "c": None} for each in PEOPLE]
    table = pyarrow.Table.from_pylist(rows, pyarrow.schema([(name, pyarrow.string()) for name in "abc"]))
    options = {"use_dictionary": False, "column_encoding": encoding, "data_page_version": version}
    for codec in "snappy", "zstd", "none":
        data = as_parquet(table, compression=codec, **options)
        assert records(*stored(data), ALL, PARQUET) == rows
    # Each list of column b begins with blocks of 128 values in 4 parts, and a count of 600.
    head = b"\x80\x01\x04\xd8\x04"
    # One block that claims 2 ** 40 equal lengths.
    false = b"\x80\x80\x80\x80\x80\x20" + b"\x01" + b"\x80\x80\x80\x80\x80\x20" + b"\0\0\0"
    for at in data.index(head), data.rindex(head):
        with s3_error(400) as caught:
            selected(*stored(data[:at] + false + data[at + len(false) :]), ALL, PARQUET)
        assert caught.value.response["Error"]["Code"] in ("OverMaxParquetBlockSize", "ParquetParsingError")


def one_string_repeated(size, times):
    indices = pyarrow.repeat(pyarrow.scalar(0, pyarrow.int32()), times)
    return pyarrow.DictionaryArray.from_arrays(indices, ["x" * size])


@pytest.mark.parametrize("version", ["1.0", "2.0"])
def test_a_long_string_is_not_repeated_past_the_limits(launch, version):
    gateway = launch()
    s3, bucket, before = gateway.client(), gateway.new_bucket(), peak_memory(gateway)
    strings = one_string_repeated(MIB // 2, 1100)
    in_one_row = pyarrow.ListArray.from_arrays([0, 1, len(strings)], strings)
    as_prefixes = {"use_dictionary": False, "column_encoding": "DELTA_BYTE_ARRAY"}
    for column, options in [
        (in_one_row, {}),
        # The row is spread over pages, where the writer allows that.
        (in_one_row, {"data_page_size": 1, "write_batch_size": 100}),
        (strings.cast(pyarrow.string()), as_prefixes),
    ]:
        data = as_parquet(pyarrow.table({"a": column}), data_page_version=version, **options)
        assert len(data) < 8 * MIB
        s3.put_object(Bucket=bucket, Key="k", Body=data)
        with s3_error(400, "OverMaxParquetBlockSize"):
            selected(s3, bucket, "k", "SELECT COUNT(a) FROM S3Object", PARQUET)
        assert peak_memory(gateway) - before < 96 * MIB


def test_a_list_of_groups_repeats_neither_a_name_nor_a_string_past_the_limits(stored):
    zeros = pyarrow.repeat(pyarrow.scalar(0, pyarrow.int8()), 2008)

    def one_row(**columns):
        groups = pyarrow.StructArray.from_arrays(columns.values(), list(columns))
        table = pyarrow.table({"a": pyarrow.ListArray.from_arrays([0, len(groups)], groups)})
        return as_parquet(table, compression="none", data_page_version="1.0", store_schema=False)

    # The repetition levels of one row: 0 and seven times 1, then 2,000 times 1.
    true, false = b"\x03\xfe\xa0\x1f\x01", b"\x03\x00\xa0\x1f\x00"
    before, levels, after = one_row(k=zeros, v=one_string_repeated(MIB // 2, len(zeros))).rpartition(true)
    assert levels and true in before
    for data in one_row(**{"n" * 300_000: zeros}), before + false + after:
        with s3_error(400, "OverMaxParquetBlockSize"):
            selected(*stored(data), "SELECT COUNT(a) FROM S3Object", PARQUET)


def test_shared_prefixes_may_come_to_any_size_over_many_rows(stored):
    table = pyarrow.table({"a": one_string_repeated(50_000, 12_000).cast(pyarrow.string())})
    data = as_parquet(table, use_dictionary=False, column_encoding="DELTA_BYTE_ARRAY")
    assert records(*stored(data), "SELECT COUNT(a) AS n FROM S3Object", PARQUET) == [{"n": 12_000}]


def test_the_bit_packed_levels_of_old_writers_are_read(stored):
    rows = [{"a": number} for number in range(48)]
    options = {"compression": "none", "use_dictionary": False, "data_page_version": "1.0"}
    data = as_parquet(pyarrow.Table.from_pylist(rows), **options)
    # The encodings in the page's header, and then 48 definition levels of 1.
    for new, old in (
        (b"\x15\x00\x15\x06\x15\x06", b"\x15\x00\x15\x08\x15\x08"),
        (b"\2\0\0\0\x60\1", b"\xff" * 6),
    ):
        assert data.count(new) == 1
        data = data.replace(new, old)
    assert records(*stored(data), ALL, PARQUET) == rows


@pytest.mark.parametrize("version", ["1.0", "2.0"])
def test_a_dictionary_may_come_to_any_size_over_many_short_rows(stored, version):
    strings = one_string_repeated(100_000, 6000)
    rows = pyarrow.ListArray.from_arrays(range(0, len(strings) + 1, 3), strings)
    data = as_parquet(pyarrow.table({"a": rows}), data_page_version=version)
    assert records(*stored(data), "SELECT COUNT(a) AS n FROM S3Object", PARQUET) == [{"n": 2000}]


@pytest.mark.parametrize("version", ["1.0", "2.0"])
def test_nested_lists_and_shared_prefixes_are_read_over_many_pages(stored, version):
    chance = random.Random(1)

    def some(make):
        return [make() for _ in range(chance.choice([0, 1, 1, 2, 30]))]

    def path():
        return "/srv/" * chance.randrange(60) + str(chance.random())

    rows = [{"a": some(lambda: some(path)), "b": some(lambda: chance.choice("xyz"))} for _ in range(200)]
    options = {"use_dictionary": ["b.list.element"], "data_page_size": 1000, "write_batch_size": 150}
    options["column_encoding"] = {"a.list.element.list.element": "DELTA_BYTE_ARRAY"}
    data = as_parquet(pyarrow.Table.from_pylist(rows), data_page_version=version, **options)
    assert records(*stored(data), ALL, PARQUET) == rows


def test_a_query_ends_when_its_client_leaves(launch):
    gateway = launch()
    s3, bucket = gateway.client(), gateway.new_bucket()
    # Enough records for a first answer, and then 16 GiB of nothing.
    data = bz2.compress(b'"%s"\n' % (b"x" * 99) * 2000) + bz2.compress(b"\n" * (16 * MIB)) * 1024
    s3.put_object(Bucket=bucket, Key="k", Body=data)
    document = (
        f"<SelectRequest><Expression>{ALL}</Expression><ExpressionType>SQL</ExpressionType>"
        "<InputSerialization><CompressionType>BZIP2</CompressionType><JSON/></InputSerialization>"
        "<OutputSerialization><CSV/></OutputSerialization></SelectRequest>"
    )

    def is_running():
        threads = Path(f"/proc/{gateway.process.pid}/task")
        return any(name_of(thread) == "select\n" for thread in threads.iterdir())

    def name_of(thread):
        try:
            return (thread / "comm").read_text()
        except OSError:
            return None

    with gateway.connect() as connection:
        request = gateway.request("POST", f"/{bucket}/k?select&select-type=2", body=document.encode())
        connection.send(sign_v4(request, ALICE))
        assert connection.receive(head_only=True).status == 200
        assert is_running()
    wait_until(lambda: not is_running(), "the query ends", 20)


def test_select_reads_what_a_get_may_read(stored, bob):
    s3, bucket, _ = where = stored(b"a\n1\n")
    with s3_error(403, "AccessDenied"):
        selected(bob, bucket, "k", ALL)
    s3.put_object_acl(Bucket=bucket, Key="k", GrantRead=f"id={BOB.canonical_id}")
    assert records(bob, bucket, "k", ALL) == [{"a": "1"}]

    s3.put_object(Bucket=bucket, Key="k", Body=AS_CSV, ServerSideEncryption="AES256")
    assert records(*where, "SELECT COUNT(*) FROM S3Object") == [{"_1": len(PEOPLE)}]
    s3.put_object(Bucket=bucket, Key="k", Body=OBJECTS["snappy"][0], ServerSideEncryption="AES256")
    assert records(*where, ALL, PARQUET) == PEOPLE
    s3.put_object(Bucket=bucket, Key="k", Body=AS_CSV, StorageClass="GLACIER")
    with s3_error(403, "InvalidObjectState"):
        selected(*where, ALL)
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    s3.delete_object(Bucket=bucket, Key="k")
    with s3_error(404, "NoSuchKey"):
        selected(*where, ALL)


def test_select_reads_the_objects_of_an_upstream(launch):
    origin = launch(**AS_ORIGIN)
    front = launch(**in_front_of(origin.url))
    s3, bucket = front.client(), front.new_bucket()
    for kind in "jsonl.gz", "snappy":
        data, given, *_ = OBJECTS[kind]
        s3.put_object(Bucket=bucket, Key=kind, Body=data)
        assert records(s3, bucket, kind, "SELECT id FROM S3Object WHERE id > 598", given) == [{"id": 599}]
