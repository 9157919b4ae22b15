//! XML in and out. All text leaves through one escaping writer, and all documents arrive through one guard.

use std::fmt::{self, Display, Write};

use quick_xml::events::Event;
use serde::de::DeserializeOwned;

use super::{Code, Result, S3Error};

pub const DECLARATION: &str = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n";
pub const NAMESPACE: &str = " xmlns=\"http://s3.amazonaws.com/doc/2006-03-01/\"";
const MAX_DEPTH: usize = 16;
/// Room for 10,000 parts with a checksum each.
const MAX_ELEMENTS: usize = 50_000;

/// A document being written. Names are ours; values are escaped.
pub struct Xml(String);

impl Xml {
    /// A document in S3's namespace.
    pub fn document(root: &'static str, content: impl FnOnce(&mut Self)) -> Self {
        Self::with_attributes(root, NAMESPACE, content)
    }

    pub fn with_attributes(
        root: &'static str,
        attributes: &'static str,
        content: impl FnOnce(&mut Self),
    ) -> Self {
        let mut xml = Self(String::with_capacity(512));
        xml.0.push_str(DECLARATION);
        xml.tagged(root, attributes, content);
        xml
    }

    /// A document in S3's namespace, from a type that has its shape.
    pub fn serialized(root: &'static str, value: &impl serde::Serialize) -> Result<Self> {
        let text = quick_xml::se::to_string_with_root(root, value).map_err(S3Error::internal)?;
        Ok(Self([DECLARATION, "<", root, NAMESPACE, &text[1 + root.len()..]].concat()))
    }

    pub fn tagged(
        &mut self,
        name: &str,
        attributes: &'static str,
        content: impl FnOnce(&mut Self),
    ) -> &mut Self {
        self.0.extend(["<", name, attributes, ">"]);
        content(self);
        self.0.extend(["</", name, ">"]);
        self
    }

    pub fn element(&mut self, name: &str, content: impl FnOnce(&mut Self)) -> &mut Self {
        self.tagged(name, "", content)
    }

    pub fn text(&mut self, name: &'static str, value: impl Display) -> &mut Self {
        self.element(name, |xml| xml.content(value))
    }

    pub fn optional(&mut self, name: &'static str, value: Option<impl Display>) -> &mut Self {
        match value {
            Some(value) => self.text(name, value),
            None => self,
        }
    }

    /// Text inside the current element.
    pub fn content(&mut self, value: impl Display) {
        // Writing to a string cannot fail.
        let _ = write!(Escaping(&mut self.0), "{value}");
    }

    /// The content of the root of a document that this writer made.
    pub fn embed(&mut self, document: &str) {
        let root = document.strip_prefix(DECLARATION).and_then(|root| root.split_once('>'));
        self.0.push_str(root.and_then(|(_, rest)| rest.rsplit_once("</")).map_or("", |(content, _)| content));
    }

    pub fn into_string(self) -> String {
        self.0
    }
}

/// Text as it must be written in XML or HTML, in content or between double quotes.
pub fn escape(text: &str) -> String {
    let mut xml = Xml(String::new());
    xml.content(text);
    xml.0
}

struct Escaping<'a>(&'a mut String);

impl Write for Escaping<'_> {
    fn write_str(&mut self, mut text: &str) -> fmt::Result {
        // Control characters become references, as at Amazon: a parser would turn a bare CR into LF.
        let special = |byte: u8| matches!(byte, b'&' | b'<' | b'>' | b'"' | ..=8 | 11..=31);
        while let Some(at) = text.bytes().position(special) {
            self.0.push_str(&text[..at]);
            match text.as_bytes()[at] {
                b'&' => self.0.push_str("&amp;"),
                b'<' => self.0.push_str("&lt;"),
                b'>' => self.0.push_str("&gt;"),
                b'"' => self.0.push_str("&quot;"),
                control => write!(self.0, "&#x{control:X};")?,
            }
            text = &text[at + 1..];
        }
        self.0.push_str(text);
        Ok(())
    }
}

pub fn malformed(cause: impl Display) -> S3Error {
    Code::MalformedXML.with(format!("The XML is not well-formed or does not follow the schema: {cause}."))
}

/// Reads a document whose one root element has one of these names. A DTD is refused.
pub fn parse<T: DeserializeOwned>(bytes: &[u8], roots: &[&str]) -> Result<T> {
    let text = std::str::from_utf8(bytes).map_err(malformed)?.trim_start_matches('\u{feff}');
    let mut reader = quick_xml::Reader::from_str(text);
    reader.config_mut().expand_empty_elements = true;
    let (mut depth, mut elements) = (0, 0);
    loop {
        match reader.read_event().map_err(malformed)? {
            Event::Start(start)
                if depth == 0 && (elements > 0 || !roots.contains(&start.local_name().as_ref())) =>
            {
                return Err(malformed(format_args!("the one root element must be {}", roots[0])));
            }
            Event::Start(_) if depth == MAX_DEPTH => return Err(malformed("elements are nested too deeply")),
            Event::Start(_) if elements == MAX_ELEMENTS => {
                return Err(malformed("there are too many elements"));
            }
            Event::Start(_) => (depth, elements) = (depth + 1, elements + 1),
            Event::End(_) => depth = depth.saturating_sub(1),
            Event::DocType(_) => return Err(malformed("a DTD is not allowed")),
            Event::Text(stray) if depth == 0 && !stray.trim().is_empty() => {
                return Err(malformed("there is text outside the root"));
            }
            Event::Eof if depth > 0 || elements == 0 => return Err(malformed("the document is incomplete")),
            Event::Eof => return quick_xml::de::from_str(text).map_err(malformed),
            _ => {}
        }
    }
}
