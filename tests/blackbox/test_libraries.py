"""Python's storage and table libraries, with their default settings. `tests/clients/run` has the SDKs."""

import json
import random

import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
from harness import ALICE
from harness.gateway import CHECKOUT
from harness.workout import MANY_KEYS, ODD_KEYS, PROGRAMS, digest, digests, serve, work_out
from pyarrow.fs import FileSelector, S3FileSystem

REGIONS = ["north", "a b+c&é", "50%"]


@pytest.fixture(scope="module", params=["https", "upstream"])
def served(request, tmp_path_factory):
    with serve(tmp_path_factory.mktemp("libraries"), request.param) as served:
        yield served


def program(name):
    python = CHECKOUT / "target/venv-libraries/bin/python"
    assert python.exists(), f"{python} is missing: run `tests/run`"
    return [python, PROGRAMS / "python" / name]


def sales(rows):
    """A table of 1 KiB to a row, which does not compress."""
    generator = random.Random(1)
    return pa.table(
        {
            "id": range(rows),
            "receipt": [generator.randbytes(1024) for _ in range(rows)],
            "region": [REGIONS[row % 3] for row in range(rows)],
        }
    )


def on_disk(path):
    return ds.dataset(path, partitioning="hive").to_table().sort_by("id")


@pytest.mark.parametrize("library", ["minio", "s3fs"])
def test_a_library_does_the_workout(served, tmp_path, library):
    work_out(served, program(f"{library}_workout.py"), tmp_path)


def test_duckdb_queries_and_writes_parquet(served, tmp_path):
    bucket, table = served.endpoint.new_bucket(), sales(12_000)
    top, source = served.root / bucket, f"'s3://{bucket}/a b+é.parquet'"
    pq.write_table(table, top / "a b+é.parquet", row_group_size=1000)
    link = served.endpoint.client().generate_presigned_url(
        "get_object", {"Bucket": bucket, "Key": "a b+é.parquet"}
    )
    parts = f"'s3://{bucket}/parts/*/*.parquet'"
    answers = {
        f"SELECT hex(receipt) FROM {source} WHERE id = 7777": [
            [table["receipt"][7777].as_py().hex().upper()]
        ],
        f"COPY (FROM {source}) TO 's3://{bucket}/whole.parquet'": [[12_000]],
        f"COPY (FROM {source} LIMIT 300) TO 's3://{bucket}/parts' (FORMAT parquet, PARTITION_BY region)": [
            [300]
        ],
        f"SELECT region, count(*) FROM {parts} GROUP BY ALL ORDER BY ALL": [
            [n, 100] for n in sorted(REGIONS)
        ],
        "FROM glob('s3://many/*')": [[f"s3://many/{key}"] for key in MANY_KEYS],
        f"SELECT max(id) FROM read_parquet('{link}')": [[11_999]],
        f"FROM 's3://{bucket}/absent.parquet'": {"status": 404},
    }
    printed = served.run([*program("duckdb_query.py"), *answers], tmp_path).stdout
    assert [json.loads(line) for line in printed.splitlines()] == list(answers.values())
    assert pq.read_table(top / "whole.parquet").equals(table)
    assert on_disk(top / "parts").equals(table[:300])


@pytest.fixture
def arrow(served):
    return S3FileSystem(
        endpoint_override=served.endpoint.url,
        region="us-east-1",
        access_key=ALICE.access_key,
        secret_key=ALICE.secret_key,
        tls_ca_file_path=str(served.authority),
    )


def test_pyarrow_writes_and_filters_parquet(served, arrow):
    bucket, table = served.endpoint.new_bucket(), sales(12_000)
    pq.write_table(table, f"{bucket}/whole.parquet", filesystem=arrow, row_group_size=1000)
    assert pq.read_table(served.root / bucket / "whole.parquet").equals(table)
    assert served.endpoint.call("HEAD", f"/{bucket}/whole.parquet").headers["etag"].endswith('-2"')
    found = pq.read_table(f"{bucket}/whole.parquet", filesystem=arrow, filters=ds.field("id") == 7777)
    assert found.equals(table[7777:7778])

    # The second write removes the files of the first.
    for rows in 600, 300:
        options = {"filesystem": arrow, "existing_data_behavior": "delete_matching"}
        pq.write_to_dataset(table[:rows], f"{bucket}/parts", ["region"], **options)
    assert on_disk(served.root / bucket / "parts").equals(table[:300])
    dataset = ds.dataset(f"{bucket}/parts", filesystem=arrow, partitioning="hive")
    assert dataset.to_table().sort_by("id").equals(table[:300])


def test_pyarrow_moves_lists_and_deletes_files(served, arrow):
    bucket = served.endpoint.new_bucket()
    for key in ODD_KEYS:
        with arrow.open_output_stream(f"{bucket}/{key}") as file:
            file.write(key.encode())
        arrow.move(f"{bucket}/{key}", f"{bucket}/moved/{key}")
    assert digests(served.root / bucket / "moved") == {key: digest(key.encode()) for key in ODD_KEYS}
    assert [file.base_name for file in arrow.get_file_info(FileSelector("many"))] == MANY_KEYS
    with pytest.raises(FileNotFoundError):
        arrow.open_input_file(f"{bucket}/{ODD_KEYS[0]}")
    arrow.delete_dir_contents(bucket)
    assert digests(served.root / bucket) == {}
