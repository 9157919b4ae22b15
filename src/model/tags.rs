//! Tags on objects and buckets.

use serde::{Deserialize, Serialize};

use super::xml::{self, Xml};
use super::{Code, Result, uri};

/// Valid tags, sorted by key.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Tags(Vec<(String, String)>);

impl Tags {
    pub const MAX_ON_OBJECT: usize = 10;
    pub const MAX_ON_BUCKET: usize = 50;

    pub fn new(mut pairs: Vec<(String, String)>, limit: usize) -> Result<Self> {
        let invalid =
            |message: &'static str, key: &str| Err(Code::InvalidTag.with(message).detail("TagKey", key));
        let fits =
            |text: &str, most: usize| text.encode_utf16().count() <= most && !text.contains(char::is_control);
        if pairs.len() > limit {
            return Err(Code::InvalidTag.with(format!("There may be at most {limit} tags.")));
        }
        pairs.sort();
        for (index, (key, value)) in pairs.iter().enumerate() {
            if key.is_empty() || !fits(key, 128) || key.starts_with("aws:") {
                return invalid("A tag's key is 1 to 128 characters, and does not start with aws:.", key);
            } else if !fits(value, 256) {
                return invalid("A tag's value is at most 256 characters.", key);
            } else if pairs[..index].last().is_some_and(|(before, _)| before == key) {
                return invalid("Cannot provide multiple Tags with the same key", key);
            }
        }
        Ok(Self(pairs))
    }

    /// Reads the value of `x-amz-tagging`.
    pub fn from_header(text: &str) -> Result<Self> {
        let query = uri::Query::parse(text)
            .map_err(|_| Code::InvalidArgument.with("x-amz-tagging must be a URL-encoded query."))?;
        Self::new(
            query.iter().map(|(key, value)| (key.to_owned(), value.to_owned())).collect(),
            Self::MAX_ON_OBJECT,
        )
    }

    pub fn from_xml(text: &[u8], limit: usize) -> Result<Self> {
        xml::parse::<Tagging>(text, &["Tagging"])?.tag_set.read(limit)
    }

    pub fn to_xml(&self) -> Xml {
        Xml::document("Tagging", |xml| {
            xml.element("TagSet", |xml| {
                for (key, value) in self.iter() {
                    xml.element("Tag", |xml| {
                        xml.text("Key", key).text("Value", value);
                    });
                }
            });
        })
    }

    pub fn to_header(&self) -> String {
        super::sigv4::canonical_query(self.iter())
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&str, &str)> {
        self.0.iter().map(|(key, value)| (key.as_str(), value.as_str()))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct Tagging {
    pub tag_set: TagSet,
}

#[derive(Default, Deserialize)]
pub struct TagSet {
    #[serde(default, rename = "Tag")]
    tags: Vec<Tag>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct Tag {
    pub key: String,
    pub value: String,
}

impl TagSet {
    pub fn read(self, limit: usize) -> Result<Tags> {
        Tags::new(self.unchecked().0, limit)
    }

    /// For tags that an upstream holds, under rules of its own.
    pub fn unchecked(self) -> Tags {
        let mut pairs: Vec<_> = self.tags.into_iter().map(|tag| (tag.key, tag.value)).collect();
        pairs.sort();
        Tags(pairs)
    }
}
