//! The things that can happen to a bucket, and how they are drawn. Names are few, so that they collide.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};

#[derive(Clone, Debug)]
pub enum Step {
    Put(Key, Body, Condition),
    Get(Key),
    Head(Key),
    Delete(Key),
    Copy {
        from: Key,
        to: Key,
    },
    /// Creates an upload and sends its parts; other steps run before it ends.
    BeginUpload {
        key: Key,
        two_parts: bool,
        last_part: Body,
    },
    CompleteUpload(Index),
    AbortUpload(Index),
    List(Listing),
    OnDisk(Change),
}

/// What someone else on the share does. An `Index` picks one of the plain files that are there.
#[derive(Clone, Debug)]
pub enum Change {
    Create(Key, Body),
    Append(Index),
    EditInPlace(Index),
    Rename(Index, Key),
    Remove(Index),
    MakeDirectory(Key),
}

#[derive(Clone, Debug)]
pub enum Key {
    Named(String),
    /// One of the keys in the bucket at that moment.
    Stored(Index),
}

#[derive(Clone, Copy, Debug)]
pub enum Condition {
    Always,
    IfAbsent,
    IfCurrentEtag,
    IfOtherEtag,
}

#[derive(Clone, Debug)]
pub struct Listing {
    pub v2: bool,
    pub prefix: Cut,
    pub marker: Cut,
    pub delimiter: &'static str,
    pub page_size: usize,
}

/// The first so many characters of a key.
#[derive(Clone, Debug)]
pub struct Cut(pub Key, pub usize);

#[derive(Clone, Copy, Debug)]
pub struct Body {
    pub length: usize,
    pub seed: u8,
}

impl Body {
    pub fn bytes(self) -> Vec<u8> {
        // A prime period, so that a block written at the wrong offset shows.
        let period: Vec<u8> = (0..251).map(|byte| byte ^ self.seed).collect();
        let mut bytes = period.repeat(self.length.div_ceil(period.len()));
        bytes.truncate(self.length);
        bytes
    }
}

fn segment() -> impl Strategy<Value = String> {
    let one_of = |names: &'static [&str]| select(names).prop_map(String::from);
    prop_oneof![
        10 => one_of(&["a", "b"]),
        // `.` and `0` are the bytes on either side of `/`. The last two sort the other way round in UTF-16.
        4 => one_of(&["a.", "a0", "a+", "a b", "a%2F", "a&<", "é", "\u{ff5e}", "\u{1f600}"]),
        2 => Just(String::new()),
        2 => one_of(&[".", "..", ".bucketgate", ".bucketgate-tmp-a"]),
        1 => (255..=256_usize).prop_map(|length| "a".repeat(length)),
    ]
}

fn key(stored_in_ten: u32) -> impl Strategy<Value = Key> {
    let name = vec(segment(), 1..=3).prop_map(|segments| segments.join("/"));
    prop_oneof![
        10 - stored_in_ten => name.prop_filter("an empty key", |name| !name.is_empty()).prop_map(Key::Named),
        stored_in_ten => any::<Index>().prop_map(Key::Stored),
    ]
}

fn body() -> impl Strategy<Value = Body> {
    let length = prop_oneof![5 => Just(0), 14 => 1..40_usize, 1 => 60_000..300_000_usize];
    (length, any::<u8>()).prop_map(|(length, seed)| Body { length, seed })
}

fn listing() -> impl Strategy<Value = Listing> {
    let cut = || {
        let length = prop_oneof![3 => Just(0), 3 => 1..6_usize, 1 => Just(usize::MAX)];
        (key(7), length).prop_map(|(key, length)| Cut(key, length))
    };
    let delimiter = select(&["", "", "/", "/", "/", "a", ".", "a/", "//"][..]);
    (any::<bool>(), cut(), cut(), delimiter, select(&[1000, 1, 2, 3][..])).prop_map(
        |(v2, prefix, marker, delimiter, page_size)| Listing { v2, prefix, marker, delimiter, page_size },
    )
}

fn change() -> impl Strategy<Value = Change> {
    prop_oneof![
        3 => (key(3), body()).prop_map(|(key, body)| Change::Create(key, body)),
        1 => any::<Index>().prop_map(Change::Append),
        1 => any::<Index>().prop_map(Change::EditInPlace),
        2 => (any::<Index>(), key(3)).prop_map(|(file, to)| Change::Rename(file, to)),
        2 => any::<Index>().prop_map(Change::Remove),
        1 => key(2).prop_map(Change::MakeDirectory),
    ]
}

pub fn step() -> impl Strategy<Value = Step> {
    let condition = select(&[Condition::IfAbsent, Condition::IfCurrentEtag, Condition::IfOtherEtag][..]);
    // A part that is not the last takes 5 MiB, so few uploads have one.
    let two_parts = prop::bool::weighted(0.02);
    prop_oneof![
        10 => (key(2), body()).prop_map(|(key, body)| Step::Put(key, body, Condition::Always)),
        4 => (key(5), body(), condition).prop_map(|(key, body, condition)| Step::Put(key, body, condition)),
        3 => key(6).prop_map(Step::Get),
        2 => key(6).prop_map(Step::Head),
        5 => key(7).prop_map(Step::Delete),
        3 => (key(8), key(2)).prop_map(|(from, to)| Step::Copy { from, to }),
        2 => (key(3), two_parts, body())
            .prop_map(|(key, two_parts, last_part)| Step::BeginUpload { key, two_parts, last_part }),
        3 => any::<Index>().prop_map(Step::CompleteUpload),
        1 => any::<Index>().prop_map(Step::AbortUpload),
        8 => listing().prop_map(Step::List),
        10 => change().prop_map(Step::OnDisk),
    ]
}
