"""The directory is the truth: what the POSIX backend promises, on each kind of filesystem."""

import hashlib
import os
import re
import shutil
import stat
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from urllib.parse import quote

import pytest
from disks import Mounts, snapshot, strace
from harness import Gateway, keys, read, s3_error, sign_v4, temporary_files, wait_until
from harness.storage import MANAGED

DERIVED_ETAG = re.compile(r'"[0-9a-f]+-1"')
AWKWARD_KEYS = [
    *["a//b", "/a", "a//", ".", "..", "./a", "a/./b", "a/../b", "../up", "a/.."],
    *[".bucketgate", ".bucketgate/keys/a", "a/.bucketgate-tmp-1", ".nfs0001", ".snapshot/a"],
    *["x" * 255, "x" * 256, "é" * 128, f"a/{'x' * 256}/b", "x" * 1024, "a/" * 511 + "bb"],
]


class Share:
    """One bucket, reached both through S3 and as the directory `path`."""

    def __init__(self, gateway, s3, name):
        self.gateway, self.s3, self.name, self.path = gateway, s3, name, gateway.root / name

    def put(self, key, body=b"", **options):
        return self.s3.put_object(Bucket=self.name, Key=key, Body=body, **options)["ETag"]

    def get(self, key):
        return read(self.s3, self.name, key, ChecksumMode="ENABLED")

    def head(self, key):
        return self.s3.head_object(Bucket=self.name, Key=key, ChecksumMode="ENABLED")

    def delete(self, key):
        self.s3.delete_object(Bucket=self.name, Key=key)

    def keys(self, **options):
        return keys(self.s3, self.name, **options)

    def contents(self):
        return {key: self.get(key) for key in keys(self.s3, self.name)}

    def prefixes(self):
        page = self.s3.list_objects_v2(Bucket=self.name, Delimiter="/")
        return [entry["Prefix"] for entry in page.get("CommonPrefixes", [])]

    def listed_etags(self):
        return [entry["ETag"] for entry in self.s3.list_objects_v2(Bucket=self.name)["Contents"]]

    def assert_no_object(self, key):
        with s3_error(404, "NoSuchKey"):
            self.get(key)

    def write(self, name, body=b"on disk"):
        (self.path / name).parent.mkdir(parents=True, exist_ok=True)
        (self.path / name).write_bytes(body)

    def edit(self, name, body):
        """Rewrites a file in place, as if a second later, so that even a coarse clock shows it."""
        later = (self.path / name).stat().st_mtime_ns + 10**9
        (self.path / name).write_bytes(body)
        os.utime(self.path / name, ns=(later, later))


def md5_etag(body):
    return f'"{hashlib.md5(body).hexdigest()}"'


@pytest.fixture(scope="module", params=["xattr", "sidecar", "fuse-without-xattrs", "kernel-without-openat2"])
def served(request, tmp_path_factory):
    metadata = request.param if request.param in ("xattr", "sidecar") else "auto"
    gateway = Gateway(
        tmp_path_factory.mktemp("files"), settings={"max_buckets": 1000}, backend={"metadata": metadata}
    )
    with ExitStack() as stack:
        wrapper = []
        if request.param == "fuse-without-xattrs":
            mounts = stack.enter_context(Mounts())
            mounts.fuse(gateway.root)
            wrapper = mounts.wrapper
        elif request.param == "kernel-without-openat2":
            wrapper = strace(os.devnull, "openat2", inject="error=ENOSYS")
        stack.callback(gateway.kill)
        yield gateway.start(wrapper=wrapper, umask=0o022), gateway.client()


@pytest.fixture
def share(served):
    gateway, s3 = served
    return Share(gateway, s3, gateway.new_bucket())


@pytest.fixture(params=["xattr", "sidecar"])
def own_share(request, launch):
    """Makes the bucket `share` on a gateway that no other test uses. `like` names a root to use instead."""

    def make(like=None):
        gateway = launch(backend={"metadata": request.param} | ({"root": str(like)} if like else {}))
        (gateway.root / "share").mkdir()
        return Share(gateway, gateway.client(), "share")

    return make


# Objects are files


def test_an_object_is_the_file_at_its_key_byte_for_byte(share):
    body = os.urandom(300_000)
    assert share.put("a/b.bin", body) == md5_etag(body)
    assert (share.path / "a/b.bin").read_bytes() == body
    assert [name for name in os.listdir(share.path / "a") if not name.startswith(".bucketgate")] == ["b.bin"]


def test_others_can_read_what_was_written_under_umask_022(share):
    share.put("d/k", b"1")
    share.put("folder/")
    modes = [stat.S_IMODE((share.path / name).stat().st_mode) for name in (".", "d", "folder", "d/k")]
    assert modes == [0o755, 0o755, 0o755, 0o644]


def test_the_next_request_sees_a_file_written_renamed_or_deleted_on_disk(share):
    share.write("d/one")
    assert (share.keys(), share.get("d/one")) == (["d/one"], b"on disk")
    (share.path / "d/one").rename(share.path / "two")
    assert (share.keys(), share.get("two")) == (["two"], b"on disk")
    share.assert_no_object("d/one")
    (share.path / "two").unlink()
    assert share.keys() == []
    share.assert_no_object("two")


def test_a_directory_renamed_on_disk_takes_its_records_along(share):
    etag = share.put("old/k", b"1", Metadata={"colour": "red"})
    (share.path / "old").rename(share.path / "new")
    assert share.keys() == ["new/k"]
    assert (share.head("new/k")["ETag"], share.head("new/k")["Metadata"]) == (etag, {"colour": "red"})


def test_a_bucket_replaced_or_removed_on_disk_is_seen_at_once(share):
    share.put("old", b"1")
    share.path.rename(share.path.with_name(f"{share.name}-moved"))
    share.write("new")
    assert (share.keys(), keys(share.s3, f"{share.name}-moved")) == (["new"], ["old"])
    shutil.rmtree(share.path)
    with s3_error(404, "NoSuchBucket"):
        share.get("new")


# Records and outside changes


def test_a_foreign_file_has_one_derived_etag_that_changes_with_an_edit(share):
    share.write("k", b"first")
    before = share.head("k")["ETag"]
    assert DERIVED_ETAG.fullmatch(before) and share.listed_etags() == [before]
    share.edit("k", b"FIRST")
    after = share.head("k")["ETag"]
    assert after != before and share.listed_etags() == [after]


def test_foreign_files_of_one_size_and_mtime_have_different_etags(share):
    """s3cmd takes equal ETags for equal bytes, and copies one download in place of the other."""
    names = ["a/k", "b/k", "b/other"]
    for name in names:
        share.write(name, name.encode().ljust(10))
        os.utime(share.path / name, (10**9, 10**9))
    assert len(set(share.listed_etags())) == len(names)


@pytest.mark.parametrize(
    "name, expected", [("a.html", "text/html"), ("a.PNG", "image/png"), ("a", "/octet-stream")]
)
def test_a_foreign_file_gets_its_type_from_its_extension(share, name, expected):
    share.write(name)
    assert expected in share.head(name)["ContentType"]


@pytest.mark.parametrize("new", [b"hello, again", b"HELLO", b""], ids=["append", "same-size", "truncate"])
def test_a_change_on_disk_voids_the_etag_and_the_checksum(share, new):
    old = share.put("k", b"hello", ChecksumAlgorithm="SHA256")
    assert "ChecksumSHA256" in share.head("k")
    share.edit("k", new)
    head = share.head("k")
    assert DERIVED_ETAG.fullmatch(head["ETag"]) and share.listed_etags() == [head["ETag"]]
    assert [name for name in head if name.startswith("Checksum")] == []
    assert share.get("k") == new
    with s3_error(412, "PreconditionFailed"):
        share.put("k", b"lost update", IfMatch=old)


def test_a_change_of_size_alone_voids_the_record(share):
    share.put("k", b"hello")
    before = (share.path / "k").stat()
    share.write("k", b"hello, again")
    os.utime(share.path / "k", ns=(before.st_atime_ns, before.st_mtime_ns))
    assert DERIVED_ETAG.fullmatch(share.head("k")["ETag"])


def test_a_plain_file_takes_the_place_of_an_encrypted_one_that_was_removed(share):
    share.put("k", b"secret", **MANAGED)
    (share.path / "k").unlink()
    share.write("k", b"plain text")
    assert share.contents() == {"k": b"plain text"}
    assert share.s3.list_objects_v2(Bucket=share.name)["Contents"][0]["Size"] == 10


def test_headers_and_metadata_are_kept_until_the_object_is_replaced(share):
    kept = {"Metadata": {"colour": "red"}, "ContentType": "text/x-note", "CacheControl": "max-age=5"}
    share.put("k.html", b"1", **kept)
    assert kept.items() <= share.head("k.html").items()
    share.put("k.html", b"2")
    assert share.head("k.html")["Metadata"] == {} and "CacheControl" not in share.head("k.html")


def test_a_record_too_large_for_an_xattr_is_kept(share):
    kept = {"Metadata": {"note": os.urandom(950).hex()}, "ContentDisposition": os.urandom(1900).hex()}
    share.put("k", b"1", **kept)
    assert kept.items() <= share.head("k").items()
    share.delete("k")
    assert [path for path in share.path.rglob("*") if path.is_file() and path.stat().st_size > 5000] == []


@pytest.mark.parametrize("metadata, xattrs", [("auto", 1), ("xattr", 1), ("sidecar", 0)])
def test_the_record_is_one_xattr_or_else_a_hidden_file(launch, metadata, xattrs):
    gateway = launch(backend={"metadata": metadata})
    share = Share(gateway, gateway.client(), gateway.new_bucket())
    share.put("d/k", b"1", Metadata={"a": "1", "b": "2"})
    ours = [name for name in os.listxattr(share.path / "d/k") if name.startswith("user.")]
    assert ours == ["user.bucketgate"] * xattrs


@pytest.mark.parametrize("junk", [b"", b"\x01", b"\xff" * 200])
def test_a_file_with_a_damaged_record_is_served_as_a_foreign_one(gateway, s3, bucket, junk):
    share = Share(gateway, s3, bucket)
    share.put("k", b"hello")
    os.setxattr(share.path / "k", "user.bucketgate", junk)
    assert share.get("k") == b"hello" and DERIVED_ETAG.fullmatch(share.listed_etags()[0])


def test_cp_a_of_the_tree_keeps_everything(own_share, tmp_path):
    original = own_share()
    names = sorted(["a", "a/b", "d/plain", "folder/", "x" * 256, "a//b"])
    for name in names:
        original.put(name, Metadata={"was": name}, ContentType="text/x-note", ChecksumAlgorithm="SHA1")
    subprocess.run(["cp", "-a", original.gateway.root, tmp_path / "copy"], check=True)
    copy = own_share(like=tmp_path / "copy")
    assert copy.keys() == names
    for name in names:
        assert copy.head(name) | {"ResponseMetadata": 0} == original.head(name) | {"ResponseMetadata": 0}


def test_reading_changes_nothing_on_disk(share):
    share.write("d/k")
    before = snapshot(share.path)
    assert (share.keys(), share.get("d/k"), share.head("d/k")["ContentLength"]) == (["d/k"], b"on disk", 7)
    assert snapshot(share.path) == before


# Every legal key


@pytest.mark.parametrize(
    "key", AWKWARD_KEYS, ids=lambda key: key if len(key) < 30 else f"{key[:2]}-{len(key)}"
)
def test_a_key_that_posix_cannot_hold_is_stored_listed_read_and_deleted(share, key):
    etag = share.put(key, b"awkward", Metadata={"colour": "red"})
    assert (share.keys(), share.listed_etags(), share.get(key)) == ([key], [etag], b"awkward")
    assert share.head(key)["Metadata"] == {"colour": "red"}
    share.delete(key)
    assert (share.keys(), share.prefixes()) == ([], [])
    share.s3.delete_bucket(Bucket=share.name)
    assert not share.path.exists()


@pytest.mark.parametrize("first, second", [("a", "a/b"), ("a/b", "a"), ("a", "a/"), ("a/", "a")])
def test_a_key_and_a_key_beneath_it_both_exist(share, first, second):
    for key in first, second:
        share.put(key, key.encode())
    assert share.contents() == {first: first.encode(), second: second.encode()}
    assert share.prefixes() == ["a/"]
    share.delete(first)
    assert (share.keys(), share.get(second)) == ([second], second.encode())


@pytest.mark.parametrize("alias", ["d//k", "d/./k", "x/../d/k", "/d/k", "d/k/", "d/k/."])
def test_another_spelling_of_a_path_is_another_key(share, alias):
    share.write("d/k")
    share.write("x/k")
    share.assert_no_object(alias)
    share.put(alias, b"other")
    share.delete(alias)
    assert share.get("d/k") == b"on disk"


def test_a_plain_file_wins_over_an_escaped_key_and_a_delete_removes_both(share):
    share.put("a/b", b"1")
    share.put("a", b"escaped")
    share.delete("a/b")
    share.write("a", b"plain")
    assert (share.keys(), share.get("a")) == (["a"], b"plain")
    share.delete("a")
    assert share.keys() == []


# Folders


def test_a_folder_is_a_directory_that_lists_as_a_key_and_outlives_its_children(share):
    share.put("dir/")
    share.put("dir/k", b"1")
    assert share.keys() == ["dir/", "dir/k"]
    share.delete("dir/k")
    assert (share.keys(), share.get("dir/"), (share.path / "dir").is_dir()) == (["dir/"], b"", True)
    share.delete("dir/")
    assert (share.keys(), (share.path / "dir").exists()) == ([], False)


def test_deleting_a_folder_leaves_its_children(share):
    share.put("dir/")
    share.put("dir/k", b"1")
    share.delete("dir/")
    assert share.keys() == ["dir/k"]
    share.assert_no_object("dir/")


def test_a_directory_is_not_an_object(share):
    share.write("dir/k")
    (share.path / "empty").mkdir()
    for key in "dir", "dir/", "empty", "empty/":
        share.assert_no_object(key)
    assert (share.keys(), share.prefixes()) == (["dir/k"], ["dir/"])


def test_directories_made_to_hold_a_file_go_with_the_last_file(share):
    share.put("d/e/one", b"1")
    share.put("d/two", b"2")
    share.delete("d/e/one")
    assert not (share.path / "d/e").exists()
    share.delete("d/two")
    assert (share.prefixes(), (share.path / "d").exists()) == ([], False)


def test_a_directory_that_someone_else_made_is_never_removed_as_a_side_effect(share):
    share.write("theirs/k")
    share.put("theirs/ours/k", b"1")
    for key in "theirs/k", "theirs/ours/k", "theirs":
        share.delete(key)
    assert (share.path / "theirs").is_dir() and not (share.path / "theirs/ours").exists()
    assert share.prefixes() == []


def test_a_put_is_not_lost_to_the_removal_of_its_directory(share):
    def churn(key):
        for _ in range(15):
            share.put(key, b"1")
            assert (share.path / key).read_bytes() == b"1"
            share.delete(key)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(churn, [f"d/e/{n}" for n in range(4)]))
    assert share.keys() == []


# Listing


def test_keys_list_in_the_byte_order_of_the_whole_key(share):
    names = [
        "obj+",
        "obj-/k",
        "obj.",
        "obj/",
        "obj//k",
        "obj/k",
        "obj0",
        "obj1",
        "obj\uff5e",
        "obj\U0001f600",
    ]
    for name in reversed(names):
        share.put(name)
    assert share.keys() == share.keys(PaginationConfig={"PageSize": 1}) == names


def test_a_listing_sees_a_file_made_in_the_same_clock_tick_as_the_last(share):
    with share.gateway.connect() as connection:
        listing = sign_v4(share.gateway.request("GET", f"/{share.name}"))
        for count in range(1, 60):
            (share.path / str(count)).touch()
            assert len(connection.exchange(listing).texts("Key")) == count


def test_a_name_that_is_not_utf8_does_not_fail_a_listing(share):
    for name in b"a", b"bad\xff", b"dir\xfe/k", b"z":
        share.write(os.fsdecode(name))
    assert share.keys() == ["a", "z"]


def test_files_that_vanish_do_not_fail_a_listing(share):
    share.write("stays")

    def churn():
        for _ in range(40):
            for n in range(20):
                share.write(f"goes/{n % 3}/{n}")
            shutil.rmtree(share.path / "goes")

    with ThreadPoolExecutor(1) as pool:
        churning = pool.submit(churn)
        while not churning.done():
            assert share.keys()[-1] == "stays"
        churning.result()
    assert share.keys() == ["stays"]


# Confinement


def test_only_directories_and_links_to_them_are_buckets(own_share, tmp_path):
    share = own_share()
    root = share.gateway.root
    (tmp_path / "k").write_bytes(b"linked")
    (root / "linked").symlink_to(tmp_path)
    (root / "dangling").symlink_to(tmp_path / "missing")
    (root / "cycle").symlink_to("cycle")
    (root / "file").touch()
    (root / "lost+found").mkdir()
    os.mkfifo(root / "fifo")
    assert [entry["Name"] for entry in share.s3.list_buckets()["Buckets"]] == ["linked", "share"]
    assert read(share.s3, "linked", "k") == b"linked"
    share.s3.put_object(Bucket="linked", Key="new", Body=b"1")
    assert (tmp_path / "new").read_bytes() == b"1"
    for name in "dangling", "cycle", "file", "fifo":
        with s3_error(404, "NoSuchBucket"):
            keys(share.s3, name)
    assert share.gateway.call("GET", "/lost%2Bfound").status in (400, 404)


def test_a_symlink_that_stays_inside_its_bucket_is_followed(share):
    share.write("real/k")
    (share.path / "to-file").symlink_to("real/k")
    (share.path / "to-dir").symlink_to("real")
    (share.path / "real/round").symlink_to("../to-file")
    expected = ["real/k", "real/round", "to-dir/k", "to-dir/round", "to-file"]
    assert share.contents() == dict.fromkeys(expected, b"on disk")


def test_a_put_or_delete_acts_on_a_symlink_and_not_on_its_target(share):
    share.write("target")
    for name in "replaced", "deleted":
        (share.path / name).symlink_to("target")
    share.put("replaced", b"new")
    share.delete("deleted")
    assert share.contents() == {"replaced": b"new", "target": b"on disk"}


@pytest.mark.parametrize("link", ["symlink", "hard-link"])
def test_an_acl_set_on_a_link_leaves_the_other_name_private_and_keeps_bytes_and_etag(share, link):
    share.put("target", b"bytes")
    if link == "symlink":
        (share.path / "link").symlink_to("target")
    else:
        os.link(share.path / "target", share.path / "link")
    etags = {key: share.head(key)["ETag"] for key in ("link", "target")}
    share.s3.put_object_acl(Bucket=share.name, Key="link", ACL="public-read")
    statuses = {key: share.gateway.call("GET", f"/{share.name}/{key}", account=None).status for key in etags}
    assert statuses == {"link": 200, "target": 403}
    assert share.contents() == dict.fromkeys(etags, b"bytes")
    assert {key: share.head(key)["ETag"] for key in etags} == etags


def test_a_link_cycle_ends(share):
    share.write("d/k")
    for name, target in {"self": "self", "ping": "pong", "pong": "ping", "d/up": "..", "d/here": "."}.items():
        (share.path / name).symlink_to(target)
    listed = share.keys()
    assert "d/k" in listed and len(listed) < 100
    share.assert_no_object("self")
    share.assert_no_object("ping/k")


@pytest.mark.parametrize(
    "key", ["file", "dir/k", "dir/new/k", "absolute/k", "../{other}/k", "d/../../{other}/k"]
)
def test_nothing_outside_the_bucket_is_read_listed_written_or_deleted(share, key):
    other = Share(share.gateway, share.s3, share.gateway.new_bucket())
    other.write("k")
    before = snapshot(other.path)
    share.write("d/inside")
    (share.path / "file").symlink_to(f"../{other.name}/k")
    (share.path / "dir").symlink_to(f"../{other.name}")
    (share.path / "absolute").symlink_to(other.path)
    key = key.format(other=other.name)

    assert (share.keys(), share.prefixes(), share.keys(Prefix=key[:-1])) == (["d/inside"], ["d/"], [])
    share.assert_no_object(key)
    with s3_error(404, "NoSuchKey"):
        share.s3.copy_object(Bucket=share.name, Key="copy", CopySource={"Bucket": share.name, "Key": key})
    share.put(key, b"ours")
    assert share.get(key) == b"ours"
    share.delete(key)
    share.delete(key)
    assert snapshot(other.path) == before


@pytest.mark.parametrize("kind", [stat.S_IFIFO, stat.S_IFSOCK], ids=["fifo", "socket"])
def test_a_special_file_is_not_an_object_and_stalls_nothing(share, kind):
    os.mknod(share.path / "special", kind | 0o644)
    (share.path / "link").symlink_to("special")
    assert share.keys() == []
    for key in "special", "link", "special/k":
        share.assert_no_object(key)
    share.delete("special")
    assert stat.S_IFMT((share.path / "special").lstat().st_mode) == kind


@pytest.mark.parametrize(
    "name", [".bucketgate-tmp-1", ".nfs000000000001", ".snapshot/daily/k", "d/.zfs/snapshot/k"]
)
def test_housekeeping_files_are_unlisted_and_unreachable(share, name):
    share.write(name)
    assert (share.keys(), share.prefixes(), share.keys(Prefix=name[:-1])) == ([], [], [])
    share.assert_no_object(name)
    share.put(name, b"a key of the same name")
    share.delete(name)
    assert (share.path / name).read_bytes() == b"on disk"


def test_the_gateways_own_files_are_unlisted_and_unreachable(share):
    names = ["a//b", "d/k", "folder/"]
    for name in names:
        share.put(name)
    share.s3.create_multipart_upload(Bucket=share.name, Key="unfinished")
    own = {str(path.relative_to(share.path)) for path in share.path.rglob("*") if path.is_file()} - {"d/k"}
    assert own and all(".bucketgate" in name for name in own)
    for name in own:
        share.assert_no_object(name)
        share.delete(name)
        assert (share.path / name).exists()
    assert share.keys() == names


def test_deleting_a_bucket_never_removes_a_users_file_named_like_the_gateways_own(share):
    share.write(".bucketgate.toml")
    with s3_error(409, "BucketNotEmpty"):
        share.s3.delete_bucket(Bucket=share.name)
    assert (share.path / ".bucketgate.toml").read_bytes() == b"on disk"


# Atomic writes


def test_a_write_in_progress_or_cut_off_leaves_the_old_object_and_no_litter(share):
    etag = share.put("k", b"old")
    for key in "k", "new/dir/k":
        request = sign_v4(share.gateway.request("PUT", f"/{share.name}/{key}", body=bytes(4 << 20)))
        with share.gateway.connect() as connection:
            connection.send(bytes(request)[:-1])
            assert (share.keys(), share.prefixes(), share.get("k")) == (["k"], [], b"old")
    wait_until(
        lambda: not (share.path / "new").exists() and not temporary_files(share.path), "the litter is gone"
    )
    assert (share.listed_etags(), share.get("k")) == ([etag], b"old")


def test_a_reader_never_sees_one_writes_bytes_with_anothers_record(share):
    def write(letter):
        for _ in range(20):
            share.put("k", letter.encode() * 50_000, Metadata={"letter": letter})

    share.put("k", b"a" * 50_000, Metadata={"letter": "a"})
    with ThreadPoolExecutor(2) as pool:
        writers = [pool.submit(write, letter) for letter in "ab"]
        while not all(writer.done() for writer in writers):
            answer = share.gateway.call("GET", f"/{share.name}/k")
            assert answer.headers["etag"] == md5_etag(answer.body)
            assert answer.body == answer.headers["x-amz-meta-letter"].encode() * 50_000
        for writer in writers:
            writer.result()


@pytest.mark.parametrize("key", ["d/k", "d//k"])
@pytest.mark.parametrize("condition", ["if-none-match", "if-match"])
def test_one_conditional_write_wins_between_two_gateways_on_one_directory(own_share, condition, key):
    share = own_share()
    gateways = share.gateway, own_share(like=share.gateway.root).gateway
    headers = {condition: share.put(key, b"old") if condition == "if-match" else "*"}

    def attempt(n):
        return gateways[n % 2].call("PUT", f"/share/{quote(key)}", headers, b"%d" % n).status

    with ThreadPoolExecutor(16) as pool:
        statuses = list(pool.map(attempt, range(16)))
    assert statuses.count(200) == 1 and set(statuses) <= {200, 409, 412}, statuses
    winner = b"%d" % statuses.index(200)
    assert (share.get(key), share.listed_etags()) == (winner, [md5_etag(winner)])
