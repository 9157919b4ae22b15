"""Seeded runs of versioned writes, compared after every step with a list of versions per key."""

import random
from urllib.parse import urlencode
from xml.etree import ElementTree

import pytest

# `a` cannot be a plain file while `a/b` is one, and `a-b` sorts between them.
KEYS = ["a", "a-b", "a/b", "a/c/d", "e/"]


def listed(gateway, bucket, size, **query):
    """Every page of ListObjectVersions: (key, id, is a marker, is latest) rows, and common prefixes."""
    rows, prefixes, markers = [], [], {}
    for _ in range(500):
        page = gateway.call("GET", f"/{bucket}?versions&" + urlencode(query | markers | {"max-keys": size}))
        assert page.status == 200, page
        before = len(rows) + len(prefixes)
        for entry in ElementTree.fromstring(page.body):
            key, version, latest, prefix = (
                entry.findtext("{*}" + name) for name in ("Key", "VersionId", "IsLatest", "Prefix")
            )
            rows += [(key, version, entry.tag.endswith("DeleteMarker"), latest == "true")] if key else []
            prefixes += [prefix] if prefix else []
        assert len(rows) + len(prefixes) - before <= size
        if page.text("IsTruncated") == "false":
            return rows, prefixes
        markers = {
            "key-marker": page.text("NextKeyMarker"),
            "version-id-marker": page.text("NextVersionIdMarker"),
        }
        markers = {name: value for name, value in markers.items() if value}
    pytest.fail("the listing never ends")


@pytest.mark.parametrize("metadata", ["auto", "sidecar"])
@pytest.mark.parametrize("seed", range(2))
def test_versions_follow_the_model(launch, metadata, seed):
    gateway, dice = launch(backend={"metadata": metadata}), random.Random(seed)
    bucket, state = gateway.new_bucket(), None
    model = {key: [] for key in KEYS}  # (id, bytes or None for a marker), newest first.

    def call(method, rest, body=b""):
        response = gateway.call(method, f"/{bucket}{rest}", body=body)
        assert response.status < 300, (method, rest, response)
        return response

    for step in range(120):
        key = dice.choice(KEYS)
        [action] = dice.choices(["put", "delete", "remove", "Enabled", "Suspended"], [8, 3, 7, 1, 1])
        print(step, action, key)
        if action in ("Enabled", "Suspended"):
            state = action
            document = f"<VersioningConfiguration><Status>{state}</Status></VersioningConfiguration>"
            call("PUT", "?versioning", document.encode())
        elif action != "remove":
            body = None if action == "delete" else b"" if key.endswith("/") else b"%03d" % step
            headers = call(action.upper(), f"/{key}", body or b"").headers
            version = headers.get("x-amz-version-id", "null")
            assert (version != "null") == (state == "Enabled")
            assert (headers.get("x-amz-delete-marker") == "true") == (body is None and state is not None)
            model[key] = [each for each in model[key] if each[0] != "null" or version != "null"]
            model[key][:0] = [(version, body)] if state or body is not None else []
        elif model[key]:
            version, body = model[key].pop(dice.choice([0, dice.randrange(len(model[key]))]))
            headers = call("DELETE", f"/{key}?versionId={version}").headers
            assert (headers.get("x-amz-delete-marker") == "true") == (body is None)

        for version, body in model[key]:
            assert body is None or call("GET", f"/{key}?versionId={version}").body == body
        live = {
            name: versions[0][1]
            for name, versions in model.items()
            if versions and versions[0][1] is not None
        }
        current = gateway.call("GET", f"/{bucket}/{key}")
        assert (current.status, current.body) == (200, live[key]) if key in live else current.status == 404
        assert call("GET", "?list-type=2").texts("Key") == list(live)

        prefix, delimiter = dice.choice(["", "", "a", "a/"]), dice.choice(["", "/"])
        rows, prefixes = [], set()
        for name in (name for name in KEYS if model[name] and name.startswith(prefix)):
            if delimiter and (at := name.find(delimiter, len(prefix))) >= 0:
                prefixes.add(name[: at + 1])
            else:
                rows += [(name, each, body is None, n == 0) for n, (each, body) in enumerate(model[name])]
        size = dice.choice([1, 2, 5, 1000])
        assert listed(gateway, bucket, size, prefix=prefix, delimiter=delimiter) == (rows, sorted(prefixes))
