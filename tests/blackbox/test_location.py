"""Where a bucket lives: in which region, in which backend, or at another gateway."""

import pytest
from harness import assert_error, s3_error


def create(s3, name, constraint):
    s3.create_bucket(Bucket=name, CreateBucketConfiguration={"LocationConstraint": constraint})


def test_a_constraint_places_a_bucket_only_in_a_backend_that_allows_it(launch, tmp_path):
    tables = ""
    for name, placement in ("cold", "true"), ("closed", "false"):
        (tmp_path / name).mkdir()
        tables += f'[backends.{name}]\ntype = "posix"\nroot = "{tmp_path / name}"\nowner = "alice"\n'
        tables += f"placement = {placement}\n"
    gateway = launch(settings={"region": "eu-west-1", "default_backend": "disk"}, tables=tables)
    s3 = gateway.client(region="eu-west-1")
    homes = {"plain": gateway.root, "zoned": tmp_path / "cold", "bare": tmp_path / "cold"}
    for name, constraint in ("plain", "eu-west-1"), ("zoned", "eu-west-1:cold"), ("bare", ":cold"):
        create(s3, name, constraint)
    for constraint in ":closed", "eu-west-1:unknown":
        with s3_error(400, "InvalidLocationConstraint"):
            create(s3, "refused", constraint)
    with s3_error(409, "BucketAlreadyOwnedByYou"):
        create(s3, "plain", ":cold")
    gateway.restart()
    assert [bucket["Name"] for bucket in s3.list_buckets()["Buckets"]] == sorted(homes)
    for name, home in homes.items():
        s3.put_object(Bucket=name, Key="k", Body=name)
        assert (home / name / "k").read_text() == name
        assert s3.head_bucket(Bucket=name)["BucketRegion"] == "eu-west-1"
    assert s3.get_bucket_location(Bucket="zoned")["LocationConstraint"] == "eu-west-1"


@pytest.mark.parametrize(
    "permanent, status, code", [("false", 307, "TemporaryRedirect"), ("true", 301, "PermanentRedirect")]
)
def test_a_bucket_that_lives_elsewhere_is_redirected_there(launch, permanent, status, code):
    there = launch(start=False)
    here = launch(
        tables=f'[redirects.away]\nendpoint = "{there.url}"\nregion = "eu-west-1"\npermanent = {permanent}\n'
    )
    target = "/away/a%20b%0D%0A?x-id=GetObject"
    response = here.call("GET", target, account=None)
    assert_error(response, status, code)
    assert (response.text("Endpoint"), response.text("Bucket")) == (there.host, "away")
    assert response.headers["x-amz-bucket-region"] == "eu-west-1"
    if status == 307:
        assert response.headers["location"] == there.url + target
    for call in ("PUT", "/away"), ("PUT", "/away/k"), ("HEAD", "/away"):
        assert here.call(*call).status == status, call
    assert not (here.root / "away").exists()
    assert here.call("GET", f"/{here.new_bucket()}").status == 200
