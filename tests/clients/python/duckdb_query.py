"""Runs each argument as SQL in DuckDB with httpfs, and prints its rows, or its error, as a line of JSON."""

import json
import os
import sys
from importlib.resources import files

import duckdb

scheme, host = os.environ["AWS_ENDPOINT_URL"].split("://")
database = duckdb.connect(config={"autoinstall_known_extensions": False})
# DuckDB checks that the file bears its makers' signature.
extension = files("duckdb_extension_httpfs") / f"extensions/v{duckdb.__version__}/httpfs.duckdb_extension"
database.load_extension(str(extension))
database.execute(f"""
    SET ca_cert_file = '{os.environ["AWS_CA_BUNDLE"]}';
    CREATE SECRET (
        TYPE s3, ENDPOINT '{host}', URL_STYLE 'path', USE_SSL {scheme == "https"},
        REGION '{os.environ["AWS_REGION"]}',
        KEY_ID '{os.environ["AWS_ACCESS_KEY_ID"]}', SECRET '{os.environ["AWS_SECRET_ACCESS_KEY"]}'
    )
""")

for statement in sys.argv[1:]:
    try:
        print(json.dumps(database.execute(statement).fetchall()))
    except duckdb.HTTPException as error:
        print(json.dumps({"status": error.status_code}))
