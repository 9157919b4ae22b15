//! Where a key lives in a bucket's directory, and which names are not keys.
//!
//! An ordinary key is the file at its own path. The key `dir/` is the file `dir/.bucketgate-folder`. A key that
//! POSIX cannot hold is cut into pieces and percent-encoded under `.bucketgate/keys`.

use std::path::PathBuf;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode, percent_encode};

/// Every name of ours starts with this.
pub const OWN: &str = ".bucketgate";
pub const TEMPORARY_PREFIX: &str = ".bucketgate-tmp-";
/// The file that holds the key of its own directory.
pub const FOLDER: &str = ".bucketgate-folder";
/// Marks a directory that we made, where an xattr cannot.
pub const MADE: &str = ".bucketgate-made";
/// The directory of records for the files beside it.
pub const SIDECARS: &str = ".bucketgate-meta";
pub const ESCAPED_KEYS: &str = ".bucketgate/keys";
pub const UPLOADS: &str = ".bucketgate/uploads";
pub const VERSIONS: &str = ".bucketgate/versions";
/// Present once a bucket has had versioning.
pub const VERSIONED: &str = ".bucketgate/versioned";

/// Snapshot and system directories of NetApp, ZFS, CephFS, Btrfs, GPFS, Synology and QNAP.
const FOREIGN: [&str; 10] = [
    ".snapshot",
    "~snapshot",
    ".zfs",
    ".snap",
    ".snapshots",
    "#snapshot",
    "#recycle",
    "@eaDir",
    "@Recently-Snapshot",
    "@Recycle",
];
const MAX_NAME: usize = 255;
/// Bytes of key in one escaped name: encoded threefold, they still fit [`MAX_NAME`].
const PIECE: usize = 80;
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

/// Whether a directory entry is out of every request's reach. Case is ignored, as some filesystems do.
pub fn is_hidden(name: &[u8]) -> bool {
    let starts =
        |prefix: &str| name.get(..prefix.len()).is_some_and(|n| n.eq_ignore_ascii_case(prefix.as_bytes()));
    matches!(name.first(), Some(b'.' | b'~' | b'#' | b'@'))
        && (starts(OWN)
            || starts(".nfs")
            || starts(".fuse_hidden")
            || FOREIGN.iter().any(|f| f.as_bytes().eq_ignore_ascii_case(name)))
}

pub fn is_plain_name(name: &str) -> bool {
    !matches!(name, "" | "." | "..")
        && name.len() <= MAX_NAME
        && !name.contains('\0')
        && !is_hidden(name.as_bytes())
}

/// The key's own path, if POSIX has one for it.
pub fn plain_path(key: &str) -> Option<PathBuf> {
    match key.strip_suffix('/') {
        Some(folder) => folder.split('/').all(is_plain_name).then(|| [key, FOLDER].concat().into()),
        None => key.split('/').all(is_plain_name).then(|| key.into()),
    }
}

/// Where the key goes when it has no path of its own, or something else holds that path. Directories are
/// `d<piece>` and files `k<piece>`, so the two never clash.
pub fn escaped_path(key: &str) -> PathBuf {
    spell(ESCAPED_KEYS, key)
}

/// The directory of the key's other versions, spelled in the same way.
pub fn versions_path(key: &str) -> PathBuf {
    spell(VERSIONS, key)
}

fn spell(root: &str, key: &str) -> PathBuf {
    let mut path = String::from(root);
    let mut pieces = key.as_bytes().chunks(PIECE).peekable();
    while let Some(piece) = pieces.next() {
        path.push_str(if pieces.peek().is_some() { "/d" } else { "/k" });
        path.extend(percent_encode(piece, ESCAPED));
    }
    path.into()
}

/// The piece of key that an escaped name holds, and whether more follows in a directory.
pub fn unescape(name: &[u8]) -> Option<(Vec<u8>, bool)> {
    let (kind, encoded) = name.split_first()?;
    let piece: Vec<u8> = percent_decode(encoded).collect();
    let canonical = percent_encode(&piece, ESCAPED).flat_map(str::bytes).eq(encoded.iter().copied());
    match (kind, piece.len()) {
        (b'd', PIECE) if canonical => Some((piece, true)),
        (b'k', 1..=PIECE) if canonical => Some((piece, false)),
        _ => None,
    }
}

/// The name that [`unescape`] read.
pub fn escaped_name(piece: &[u8], directory: bool) -> String {
    let mut name = String::from(if directory { "d" } else { "k" });
    name.extend(percent_encode(piece, ESCAPED));
    name
}

pub fn temporary_name() -> String {
    format!("{TEMPORARY_PREFIX}{:016x}{:08x}", fastrand::u64(..), std::process::id())
}

/// Whether [`temporary_name`] could have given this name.
pub fn is_temporary(name: &[u8]) -> bool {
    name.strip_prefix(TEMPORARY_PREFIX.as_bytes())
        .is_some_and(|rest| !rest.is_empty() && rest.iter().all(u8::is_ascii_hexdigit))
}

#[cfg(any(test, feature = "fuzzing"))]
pub fn fuzz(input: &[u8]) {
    if let Some((piece, directory)) = unescape(input) {
        assert_eq!(escaped_name(&piece, directory).as_bytes(), input);
    }
    let key = String::from_utf8_lossy(input);
    let names = escaped_path(&key).into_os_string().into_encoded_bytes();
    let pieces =
        names.split(|byte| *byte == b'/').skip(2).flat_map(|name| unescape(name).expect("our own name").0);
    assert!(pieces.eq(key.bytes()));
    assert!(
        plain_path(&key)
            .iter()
            .flat_map(|path| path.components())
            .all(|step| matches!(step, std::path::Component::Normal(_)))
    );
}

#[cfg(test)]
mod tests {
    use std::os::unix::ffi::OsStrExt;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn an_escaped_path_is_legal_and_gives_its_key_back(key in "(\\PC|/|\\.|%|\0){1,256}") {
            let path = escaped_path(&key);
            let names: Vec<_> = path.strip_prefix(ESCAPED_KEYS).unwrap().iter().map(|name| name.as_bytes()).collect();
            prop_assert!(names.iter().all(|name| name.len() <= MAX_NAME && !name.contains(&0)));
            let back: Vec<u8> = names.iter().flat_map(|name| unescape(name).unwrap().0).collect();
            prop_assert_eq!(back, key.as_bytes());
        }
    }
}
