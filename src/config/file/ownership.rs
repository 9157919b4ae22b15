//! The keys `file_owner`, `file_group`, `file_mode` and `dir_mode`, which several tables have.

use nix::unistd::{Group, User};
use serde::Deserialize;
use toml::Value;

/// A name or a number, resolved by `look_up`.
fn id(value: Value, what: &str, look_up: impl Fn(&str) -> Option<u32>) -> Result<u32, String> {
    let id = match &value {
        Value::Integer(number) => u32::try_from(*number).ok(),
        Value::String(name) => name.parse().ok().or_else(|| look_up(name)),
        _ => None,
    };
    id.filter(|id| *id != u32::MAX).ok_or_else(|| format!("there is no {what} {value}"))
}

/// Octal text such as `"0660"`. The owner must keep `needed`, or the gateway could not finish its own writes.
fn mode(text: &str, needed: u32, allowed: u32) -> Result<u32, String> {
    let mode =
        u32::from_str_radix(text, 8).ok().filter(|mode| mode & needed == needed && mode & !allowed == 0);
    mode.ok_or_else(|| format!("`{text}` is not an octal mode from {needed:04o} to {allowed:04o}"))
}

macro_rules! key {
    ($name:ident from $written:ty, $text:literal, $read:expr) => {
        #[derive(Clone, Copy, Deserialize)]
        #[serde(try_from = $text)]
        pub struct $name(pub u32);

        impl TryFrom<$written> for $name {
            type Error = String;

            fn try_from(written: $written) -> Result<Self, String> {
                $read(written).map(Self)
            }
        }
    };
}

key!(Owner from Value, "Value", |value| id(value, "user", |name| Some(User::from_name(name).ok()??.uid.as_raw())));
key!(OwningGroup from Value, "Value", |value| id(value, "group", |name| Some(Group::from_name(name).ok()??.gid.as_raw())));
key!(FileMode from String, "String", |text: String| mode(&text, 0o600, 0o777));
key!(DirMode from String, "String", |text: String| mode(&text, 0o700, 0o3777));

/// The four keys of a table that has them as fields.
macro_rules! file_ownership {
    ($entry:expr) => {
        $crate::model::object::FileOwnership {
            owner: $entry.file_owner.map(|key| key.0),
            group: $entry.file_group.map(|key| key.0),
            file_mode: $entry.file_mode.map(|key| key.0),
            dir_mode: $entry.dir_mode.map(|key| key.0),
        }
    };
}
pub(super) use file_ownership;
